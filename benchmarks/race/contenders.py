"""Each contender writes its settings into the track's folder, and gives the commands that start it.

Every one has a proxy at each site, and reaches a neighbour through that site's proxy, so that a proxy sees
all of its own server's queue. Every one ejects a server that fails. On a course with deadlines there is no
cloud, and the rivals refuse what they would have sent there.
"""

import json
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import tomli_w

from benchmarks.race.courses import CLASS_HEADER
from benchmarks.race.track import Track
from benchmarks.race.tuning import Tuned, longest_estimate, script_terms
from coordinator.membership.enrolment import enrolled_text
from fognode.config.addresses import Address
from fognode.haproxy.render.language import section
from fognode.haproxy.runtime.process import find_haproxy
from fogward.experiments.demo.service import HEALTH_PATH
from fogward.experiments.loadtest.processes import free_address
from fogward.experiments.simulation.paths import paths_of
from fogward.experiments.simulation.variety import INSTRUCTION_BYTES
from protocol.keys import KeyPair
from protocol.names import DEFAULT

Commands = Iterator[list[str]]

_TIMEOUTS = (f"timeout {what} 30s" for what in ("connect", "client", "server"))
_HAPROXY = section("global", ["nbthread 1", "maxconn 4000"]) + section(
    "defaults", ["mode http", "http-reuse always", "option http-no-delay", *_TIMEOUTS]
)
_REFUSE = "http-request return status 503 hdr Retry-After 1"


def _write(track: Track, name: str, text: str) -> str:
    (track.folder / name).write_text(text)
    return str(track.folder / name)


def fogward(
    track: Track,
    _: Tuned | None = None,
    rtt_ms: float | None = None,
    cloud_rtt_ms: Sequence[float] = (),
    is_sealed: bool = False,
) -> Commands:
    """In the race it is given only addresses and deadlines. `cloud_rtt_ms` is for the first few sites."""
    names, command = [site.id for site in track.course.scenario.sites], [sys.executable, "-m", "fogward"]
    keys, hub = {name: KeyPair.generate() for name in (*names, "coordinator")}, str(free_address())
    for name, pair in keys.items():
        pair.write(track.folder / f"{name}.key")
    _write(track, "enrolled.toml", enrolled_text({name: keys[name].public for name in names}))
    privacy = {"privacy": "sealed" if is_sealed else "standard"}
    settings = tomli_w.dumps(privacy | {"listen": hub, "http": {"listen": str(free_address())}})
    yield [*command, "coordinator", "--config", _write(track, "coordinator.toml", settings)]
    clouds = dict(zip(names, cloud_rtt_ms, strict=False))
    distance = {} if rtt_ms is None else {"rtt_ms": rtt_ms}
    for name, lane in zip(names, track.lanes, strict=True):
        addresses = {key: str(getattr(lane, key)) for key in ("listen", "peer_listen", "service", "cloud")}
        node: dict[str, Any] = {
            "id": name,
            "coordinator": hub,
            "coordinator_key": keys["coordinator"].public.hex(),
            **privacy,
            **({"discreet": True, "min_mask_peers": 2} if is_sealed else {}),
            "secret_key_file": f"{name}.key",
            "state_file": f"{name}.json",
            **({"cloud_rtt_ms": clouds[name]} if name in clouds else {}),
            "links": [
                {"node": names[other], "address": str(address), "public_key": keys[names[other]].public.hex()}
                | distance
                for other, address in lane.neighbours.items()
            ],
            "proxy": addresses | {"health_path": HEALTH_PATH, "directory": name},
        }
        if track.course.deadlines:
            _give_deadlines(node, track.course.deadlines)
        file = _write(track, f"{name}.toml", tomli_w.dumps(node))
        yield from ([*command, role, "--config", file] for role in ("proxy", "node"))


def _give_deadlines(node: dict[str, Any], deadlines: dict[str, int]) -> None:
    del node["proxy"]["cloud"]
    (_, node["proxy"]["deadline_ms"]), *others = deadlines.items()
    classes = [{"name": name, "header": f"{CLASS_HEADER}: {name}", "deadline_ms": ms} for name, ms in others]
    if classes:
        node["services"] = [{"name": DEFAULT, "classes": classes}]


def haproxy(track: Track, tuned: Tuned) -> Commands:
    """`leastconn` or `first`, with a `maxconn` and a weight for each server. The cloud takes the rest."""
    for site, (lane, members) in enumerate(zip(track.lanes, tuned.backends, strict=True)):
        watched = "check inter 5s observe layer7 error-limit 3 on-error mark-down"
        servers = [
            f"server site{path.target} {lane.neighbours.get(path.target, lane.service)} "
            f"weight {weight} maxconn {limit} {watched}"
            for path, weight, limit in members
        ]
        text = [
            _HAPROXY,
            section(
                "frontend users",
                [
                    f"bind {lane.listen}",
                    "use_backend fog if { be_conn_free(fog) gt 0 }",
                    "default_backend cloud",
                ],
            ),
            section("frontend peers", [f"bind {lane.peer_listen}", "default_backend fog"]),
            section(
                "backend fog",
                [f"balance {tuned.mode}", f"use-server site{site} if {{ fe_name -m str peers }}", *servers],
            ),
            section("backend cloud", [_REFUSE if track.course.deadlines else f"server cloud {lane.cloud}"]),
        ]
        yield [find_haproxy(), "-db", "-f", _write(track, f"{site}.cfg", "".join(text))]


def haproxy_hash(track: Track, _: Tuned, bound: float) -> Commands:
    """Consistent hashing with bounded loads, told which bytes of a prompt tell conversations apart."""
    sites = track.course.scenario.sites
    for site, lane in enumerate(track.lanes):
        servers = [
            f"server site{other} {address} id {other + 1} weight {round(10 * sites[other].service_rate)}"
            for other, address in ({site: lane.service} | lane.neighbours).items()
        ]
        hashing = [
            "option http-buffer-request",
            f"balance hash req.body,bytes({INSTRUCTION_BYTES + 100},100)",
            "hash-type consistent",
            f"hash-balance-factor {round(100 * bound)}",
        ]
        users = section("listen users", [f"bind {lane.listen}", *hashing, *servers])
        peers = section("listen peers", [f"bind {lane.peer_listen}", f"server own {lane.service}"])
        yield [find_haproxy(), "-db", "-f", _write(track, f"{site}.cfg", _HAPROXY + users + peers)]


_SCRIPT = """local terms = {%s}
function envoy_on_route(route)
  local sending = %g * tonumber(route:headers():get("content-length") or "0")
  local best, quickest = "cloud", %f + sending
  for name, t in pairs(terms) do
    local cluster = route:getCluster(name)
    local open = cluster:numRequests() + cluster:numPendingRequests()
    local time = t[1] + t[2] * math.max(t[3] * open - t[4], 0) + (name == "%s" and 0 or sending)
    if time < quickest then best, quickest = name, time end
  end
  return best
end"""


def envoy(track: Track, tuned: Tuned) -> Commands:
    """A Lua script sends each request where it should be quickest, which Envoy's own modes cannot express.

    Each cluster has the cloud at a lower priority, which takes its requests while its server is ejected.
    Where there is no cloud, the cluster of that name is empty, so that Envoy answers 503.
    """
    course = track.course
    for site, (lane, paths) in enumerate(zip(track.lanes, paths_of(course.scenario), strict=True)):
        terms = {
            f"site{path.target}": script_terms(course, path, tuned.script)
            for path in (paths.local, *paths.links)
        }
        table = ", ".join(f"{name} = {{{', '.join(map(str, values))}}}" for name, values in terms.items())
        source = _SCRIPT % (
            table,
            tuned.script.sending_weight / track.uplink,
            longest_estimate(course, site, tuned.script),
            f"site{site}",
        )
        lua = _typed(
            "router.cluster_specifiers.lua.v3.LuaConfig",
            source_code={"inline_string": source},
            default_cluster="cloud",
        )
        cloud = [] if course.deadlines else [lane.cloud]
        clusters = [
            _cluster(f"site{other}", [address, *cloud])
            for other, address in ({site: lane.service} | lane.neighbours).items()
        ]
        resources = {
            "listeners": [
                _listener(lane.listen, refuses=not cloud, inline_cluster_specifier_plugin={"extension": lua}),
                _listener(lane.peer_listen, cluster=f"site{site}"),
            ],
            "clusters": [*clusters, _cluster("cloud", cloud)],
        }
        file = _write(track, f"{site}.json", json.dumps({"static_resources": resources}))
        yield [
            os.environ.get("ENVOY", "envoy"),
            "--concurrency",
            "1",
            "--disable-hot-restart",
            "-l",
            "error",
            "-c",
            file,
        ]


def _typed(kind: str, **fields: Any) -> dict[str, Any]:
    return {"name": kind, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **fields}}


def _place(address: Address) -> dict[str, Any]:
    return {"address": {"socket_address": {"address": address.host, "port_value": address.port}}}


def _cluster(name: str, by_priority: list[Address]) -> dict[str, Any]:
    endpoints = [
        {"priority": rank, "lb_endpoints": [{"endpoint": _place(each)}]}
        for rank, each in enumerate(by_priority)
    ]
    ejection = {"max_ejection_percent": 50, "consecutive_5xx": 3}
    return {
        "name": name,
        "load_assignment": {"cluster_name": name, "endpoints": endpoints},
        "outlier_detection": ejection,
    }


def _listener(address: Address, *, refuses: bool = False, **action: Any) -> dict[str, Any]:
    host = {
        "name": "any",
        "domains": ["*"],
        "routes": [{"match": {"prefix": "/"}, "route": action | {"timeout": "30s"}}],
    }
    refusal = {
        "filter": {"response_flag_filter": {"flags": ["UH"]}},  # no healthy upstream
        "headers_to_add": [{"header": {"key": "Retry-After", "value": "1"}}],
    }
    manager = _typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=str(address.port),
        route_config={"virtual_hosts": [host]},
        http_filters=[_typed("filters.http.router.v3.Router")],
        **({"local_reply_config": {"mappers": [refusal]}} if refuses else {}),
    )
    return _place(address) | {"filter_chains": [{"filters": [manager]}]}


def traefik(track: Track, _: Tuned, cloud_weight: float) -> Commands:
    """`leasttime`, weighted by workers. The simulator has no model of it, so it races at two settings."""
    sites = track.course.scenario.sites
    for site, lane in enumerate(track.lanes):
        weights = {
            address: sites[other].workers
            for other, address in ({site: lane.service} | lane.neighbours).items()
        }
        weights[lane.cloud] = cloud_weight * sum(each.workers for each in sites) / len(sites)
        fog = {
            "strategy": "leasttime",
            "passiveHealthCheck": {"maxFailedAttempts": 3, "failureWindow": "10s"},
            "servers": [
                {"url": f"http://{address}", "weight": round(10 * weight)}
                for address, weight in weights.items()
            ],
        }
        balancers = {"users": fog, "peers": {"servers": [{"url": f"http://{lane.service}"}]}}
        routing = {
            "routers": {
                name: {"entryPoints": [name], "rule": "PathPrefix(`/`)", "service": name}
                for name in balancers
            },
            "services": {name: {"loadBalancer": balancer} for name, balancer in balancers.items()},
        }
        static = {
            "global": {"checkNewVersion": False, "sendAnonymousUsage": False},
            "entryPoints": {
                "users": {"address": str(lane.listen)},
                "peers": {"address": str(lane.peer_listen)},
            },
            "providers": {
                "file": {"filename": _write(track, f"{site}-routing.toml", tomli_w.dumps({"http": routing}))}
            },
        }
        yield [
            os.environ.get("TRAEFIK", "traefik"),
            "--configFile",
            _write(track, f"{site}.toml", tomli_w.dumps(static)),
        ]
