"""Where HAProxy finds each input of the routing rule, and the runtime configuration as its map."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import LOAD_REPORT_HEADER, Namespace, namespaces
from fognode.haproxy.render import clients, kinds, prompts
from fognode.haproxy.render.capacity import capacity_entries
from fognode.haproxy.render.classes import is_class
from fognode.haproxy.render.language import NOW, has_header, is_set
from fognode.haproxy.render.mix import mix_entries
from fognode.haproxy.render.script import Bind, acl, fetch, variable
from fognode.haproxy.render.servers import is_up
from fognode.model.demand import Demand
from fognode.model.measurements import Destination, Tier
from fognode.routing import inputs
from fognode.routing.expression import FALSE, Expression, Number, Scope, constant, when
from fognode.routing.inputs import code_of, values_by_destination, values_of, whole
from fognode.routing.policy import LOAD_REPORT
from fognode.routing.runtime_config import RuntimeConfig

MAP_FORMAT = 2
DICE = 2**16  # sides of the die that decides whether a request is sampled


def reported(field: str) -> str:
    """A load report is whole numbers between slashes. The last is the time that the request `spent` there."""
    return f"res.hdr({LOAD_REPORT_HEADER}),word({[*LOAD_REPORT, 'spent'].index(field) + 1},/),add(0)"


def binding(ns: Namespace, destination: Destination, known: Mapping[Expression, Expression] = {}) -> Bind:
    """For rules about `destination`. `known` gives the inputs that are otherwise at that point."""
    backend = ns.backend(destination)
    classes = [own for _, own in ns.service.classes]
    special: dict[Expression, Expression] = {
        inputs.NOW: fetch(NOW),
        inputs.CODE: constant(code_of(destination)),
        inputs.IS_UP: acl(is_up(backend)),
        inputs.IN_FLIGHT: _in_flight(ns, destination),
        inputs.IS_RETRY: FALSE,
        inputs.WAS_TRIED: FALSE,
        inputs.CHOSEN_COST: variable("txn.best"),
        inputs.GREATEST_CAUSE: variable("txn.greatest"),
        inputs.TIME_LEFT: fetch(f"var(txn.left,{inputs.NEVER}),add(0)"),
        inputs.CLIENT: variable("txn.client"),
        inputs.CLIENT_IN_FLIGHT: variable("txn.others"),
        inputs.MAY_WAIT: acl(clients.MAY_WAIT),
        inputs.WAITING: fetch(f"queue({ns.held})") if ns.service.server else constant(0),
        inputs.IS_PINNED: acl("{ var(txn.pinned) -m found }") if ns.service.sessions else FALSE,
        inputs.IS_HOME: acl(f"{{ var(txn.pinned) -m str {backend} }}", Scope.DESTINATION),
        inputs.IS_SERVED_HERE: acl(f"{{ var(txn.to) -m str {ns.server} }}"),
        inputs.BODY_BYTES: variable("txn.bytes"),
        inputs.ASKS_FOR_STREAM: acl(is_set("txn.stream")),
        inputs.IS_CONTINUED: acl(is_set("txn.continued")),
        inputs.UNREAD_BYTES: prompts.unread_at(ns, destination),
        inputs.SHUNNED: fetch(kinds.shunning(backend), Scope.DESTINATION),
        inputs.REPLICAS: fetch(f"nbsrv({ns.server})"),
        inputs.AT_READER: variable("txn.at_reader"),
        **{each: variable(f"txn.{each.name}") for each in inputs.OF_KIND},
        inputs.HAS_REPORT: acl(has_header(LOAD_REPORT_HEADER, "res")),
        **{fact: fetch(reported(field)) for field, fact in inputs.REPORTED.items()},
        **known,
    }

    def of_class(given: Expression, demand: Demand) -> Number:
        if given.operator == "fixed":
            return constant(values_of(demand)[given.name])
        return fetch(ns.setting(given.name, given.value, ns.of_class(demand.name)))

    @cache
    def bind(given: Expression) -> Expression:
        if given in special:
            return special[given]
        if given.scope is Scope.CLASS:
            *others, last = (of_class(given, demand) for demand in classes)
            found = last
            for place, own in enumerate(others):
                found = found if own == last else when(acl(is_class(place)), own, found)
            return found
        of = backend if given.scope is Scope.DESTINATION else None
        if given.operator == "variable":
            return variable(f"proc.{of}.{given.name}" if of else ns.variable(given.name), given.scope)
        return fetch(ns.setting(given.name, given.value, of), given.scope)

    return bind


def _in_flight(ns: Namespace, destination: Destination) -> Number:
    """Streams and slow uploads are open, and yet keep no server busy."""

    def count(sample: str) -> Number:
        return fetch(sample, Scope.DESTINATION)

    backend, table = ns.backend(destination), f"table_conn_cur({ns.long_lived})"
    if destination is Tier.LOCAL:  # some of the slow uploads have all arrived by now, but not which
        more = count(f"str({names.UPLOADS}),{table}") * fetch(ns.setting("uploaded")) // 1000
    else:
        more = count(f"be_conn({backend}{names.REPEATABLE})")
    return count(f"be_conn({backend})") + more - count(f"str({backend}),{table}")


def map_lines(site: StaticConfig, configs: Sequence[RuntimeConfig], expires: float) -> list[str]:
    """`configs` are those of each service. Ejections end at the Unix time `expires`."""
    return [
        f"{key} {value}\n"
        for ns, config in zip(namespaces(site), configs, strict=True)
        for key, value in map_entries(ns, config, expires).items()
    ]


def map_entries(ns: Namespace, config: RuntimeConfig, expires: float) -> dict[str, int]:
    of_site = {
        "format": MAP_FORMAT,
        inputs.LEASE_ENDS.name: round(expires * inputs.SECONDS),
        "cloud.lasting": int(config.cloud_keeps_connections),
        "prompts": int(config.reads_prompts),
        "uploaded": whole(config.uploaded, inputs.THOUSANDTHS),
        **({"room.full_at": config.room.full_at} if config.room and config.room.full_at else {}),
        "sampled.here": math.ceil(DICE * config.sampled_here),
        "sampled.away": math.ceil(DICE * config.sampled_away),
        **(capacity_entries(config.capacity) if config.capacity and not config.is_sealed else {}),
        **(mix_entries(config.own_mix) if config.capacity else {}),
    }
    parts = {ns.prefix: of_site | values_of(config)}
    parts |= {f"{ns.backend(to)}.": values for to, values in values_by_destination(config).items()}
    parts |= {f"{ns.of_class(name)}.": values_of(limits) for name, limits in config.classes.items()}
    found = {start + name: value for start, values in parts.items() for name, value in values.items()}
    return found | kinds.kind_entries(ns, config)
