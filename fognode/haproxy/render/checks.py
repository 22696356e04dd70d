"""Health checks: of a service or the cloud over HTTP or gRPC, and of a neighbour's proxy."""

from fognode.config.proxy import HEALTH_PATH, Pool
from fognode.haproxy.names import HOP_HEADER, SERVICE_HEADER, Namespace
from fognode.haproxy.render import sessions
from fognode.haproxy.render.capacity import hear_capacity
from fognode.haproxy.render.cloud import key_header
from fognode.haproxy.render.language import CHECK, let
from fognode.haproxy.render.mix import hear_mix
from fognode.haproxy.render.routing import hear_load_report
from fognode.health.probes import H2_PREFACE, h2_frame
from fognode.routing.runtime_config import REPORT_SECONDS
from protocol.names import digest

# A refused connection takes a server out at once. Anything else takes two checks.
_PACE = "fastinter 250ms downinter 500ms fall 2 rise 2 observe layer4 error-limit 1 on-error mark-down"
UPSTREAM_CHECKED = f"check inter 1s {_PACE}"
LINK_CHECKED = f"check inter {round(1000 * REPORT_SECONDS)}ms {_PACE}"

_DATA, _HEADERS, _SETTINGS = 0, 1, 4
_END_STREAM, _END_HEADERS = 1, 4


def upstream_check(ns: Namespace, pool: Pool) -> list[str]:
    if ns.service.protocol == "grpc":
        return _grpc_check(pool)
    statuses = ",".join(f"{each[0]}-{each[-1]}" for each in ns.service.passing(pool))
    path, key = pool.path + ns.service.health.path, key_header(ns, pool)
    return [
        "option httpchk",
        f"{CHECK} send meth GET uri {path} ver HTTP/1.1 hdr Host {pool.authority}"
        + (f" hdr {key}" if key else ""),
        f"{CHECK} expect status {statuses}",
    ]


def link_check(ns: Namespace, neighbour: str) -> list[str]:
    """Any answer shows that the neighbour is alive. Only a 200 says that it takes work.

    For a named service it must also echo the `tag`, which a proxy that knows of no services does not.
    """
    link, tag = ns.backend(neighbour), ns.tag
    echoed = [let(f"proc.{link}.open", f"res.hdr_cnt({SERVICE_HEADER}),mul(proc.{link}.open)", phase=CHECK)]
    return [
        "option httpchk",
        f"{CHECK} send meth GET uri {HEALTH_PATH} ver HTTP/1.1 hdr Host fogward"
        + f" hdr {HOP_HEADER} {digest(ns.site.id)}"
        + (f" hdr {SERVICE_HEADER} {tag}" if tag else ""),
        f"{CHECK} expect status 100-599",
        let(f"proc.{link}.open", "status,sub(200),not,add(0)", phase=CHECK),
        *(echoed if tag else ()),
        "# The first release gives no load report here, and its last level must not last for ever.",
        let(f"proc.{link}.pressure", "int(0)", phase=CHECK),
        *hear_load_report(ns, neighbour, CHECK),
        *hear_capacity(link),
        *hear_mix(link),
        sessions.hear(link),
    ]


def _grpc_check(pool: Pool) -> list[str]:
    """gRPC's standard health call, written as raw frames because HAProxy cannot send a body with a zero byte.

    It passes if the call ends and its answer is not NOT_SERVING. So a server with no health service passes.
    """
    headers = {
        ":method": "POST",
        ":scheme": "https" if pool.addresses[0].https else "http",
        ":path": "/grpc.health.v1.Health/Check",
        ":authority": pool.authority[:126],
        "content-type": "application/grpc",
        "te": "trailers",
    }
    literals = (
        bytes([0, len(key), *key.encode(), len(text), *text.encode()]) for key, text in headers.items()
    )
    call = h2_frame(_HEADERS, _END_HEADERS, 1, b"".join(literals)) + h2_frame(_DATA, _END_STREAM, 1, bytes(5))
    ended = h2_frame(_HEADERS, _END_STREAM | _END_HEADERS, 1)[3:]
    not_serving = bytes([0, 0, 0, 0, 2, 8, 2])  # a message of two bytes: field 1 is 2
    return [
        "option tcp-check",
        f"tcp-check send-binary {(H2_PREFACE + h2_frame(_SETTINGS, 0, 0) + call).hex()}",
        f"tcp-check expect on-error 'the call did not end' binary {ended.hex()}",
        f"tcp-check expect min-recv 1 on-error 'it answers NOT_SERVING' ! binary {not_serving.hex()}",
    ]
