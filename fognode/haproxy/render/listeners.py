"""Where frontends listen, and what a user may say of itself."""

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import NOT_RUN, Namespace
from fognode.haproxy.render import (
    deadlines,
    errors,
)
from fognode.haproxy.render.language import (
    AFTER_RESPONSE,
    WHOLE,
    has_header,
    quoted,
    test,
    when,
)
from fognode.haproxy.render.servers import inner_protocol, inner_socket, mutual_tls, plain

FOR_USERS, FOR_NEIGHBOURS = "users", "peers"  # the inner sockets of a named service

SIZED = has_header("content-length")
WAIT_FOR_BODY = when("http-request wait-for-body time 24h", f"!{WHOLE}", SIZED)
_ALPN = "alpn h2,http/1.1"
# On a reload, an idle connection is closed after its next response, and so never under a request.
_GRACEFUL = "option idle-close-on-response"
# Only the proxy that made a connection may close it when idle, or the close could cross a POST.
FOR_PROXIES = (_GRACEFUL, "timeout client 24h", *errors.IN_KIND)
# The node fills the list while the proxy runs; see `workers.shut_out`.
_NO_REMOVED_SITES = (
    f"acl removed ssl_c_sha1,hex -u {names.REMOVED_ACL} -m str none",
    "http-request set-log-level silent if removed",
    f"http-request return status {NOT_RUN} if removed",
)


def users_listener(site: StaticConfig) -> list[str]:
    tls = f" ssl crt {quoted(site.certificate)} {_ALPN}" if site.certificate else ""
    lines = [f"bind {plain(site.listen)}{tls}", _GRACEFUL, "timeout http-keep-alive 10m", *errors.IN_KIND]
    return lines if site.names_server else [*lines, f"{AFTER_RESPONSE} del-header {names.SERVED_BY_HEADER}"]


def neighbours_listener(site: StaticConfig) -> list[str]:
    assert site.peer_listen is not None
    tls = f"{mutual_tls(site)} {_ALPN * (site.tls is not None)}"
    vetted = _NO_REMOVED_SITES if site.tls else ()
    return [f"bind {plain(site.peer_listen)} {tls}".rstrip(), *FOR_PROXIES, *vetted]


def vetting(site: StaticConfig) -> list[str]:
    """For the headers of a user's request."""
    return [deadlines.KEEP_ASKED, "http-request del-header fogward- -m beg", *_forwarded(site)]


def internal_listener(ns: Namespace, name: str) -> list[str]:
    """A named service is reached through `fognode.haproxy.render.gateway`."""
    return [f"bind {inner_socket(ns, name)} mode 600 {inner_protocol(ns)}", *FOR_PROXIES]


def _forwarded(site: StaticConfig) -> list[str]:
    """What a user says of itself is dropped. What a trusted proxy says is kept, and its own address added."""
    scheme = "https" if site.certificate else "http"
    told = {"For": "%[src]", "Proto": scheme, "Host": "%[req.fhdr(host)]"}
    claims = ["http-request del-header x-forwarded- -m beg", "http-request del-header forwarded"]
    adding = {name: f"http-request add-header X-Forwarded-{name} {value}" for name, value in told.items()}
    if not site.trusted_proxies:
        return [*claims, *adding.values()]
    one_line = test("req.fhdr_cnt(x-forwarded-for)", "eq 1")
    return [
        *(f"acl trusted src {network}" for network in site.trusted_proxies),
        *(f"{line} unless trusted" for line in claims),
        when('http-request set-header X-Forwarded-For "%[req.fhdr(x-forwarded-for)], %[src]"', one_line),
        when(adding.pop("For"), f"!{one_line}"),
        *(when(line, f"!{has_header(f'x-forwarded-{name}')}") for name, line in adding.items()),
    ]
