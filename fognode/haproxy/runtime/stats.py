"""One service's `Stats`, from HAProxy's status and variables."""

from collections import Counter
from collections.abc import Mapping

from fognode.haproxy.names import LASTING, REPEATABLE, Namespace
from fognode.haproxy.render.capacity import read_capacity
from fognode.haproxy.render.mix import read_mix
from fognode.haproxy.runtime.status import ServerStatus, Status
from fognode.model.capacity import Capacity, Curve
from fognode.model.kinds import Mix
from fognode.model.measurements import Destination, Stats, Tier
from fognode.routing.inputs import SECONDS, THOUSANDTHS

_CURVE = {"base": SECONDS, "step": SECONDS, "free": THOUSANDTHS}


def wanted_variables(ns: Namespace) -> list[str]:
    heard = (
        f"{ns.backend(to)}.{name}"
        for to in ns.site.neighbours
        for name in ("open", "capacity", "mix", "others", *_CURVE)
    )
    return [f"{ns.prefix}arrivals", *(ns.of_class(label.class_) for label in ns.service.labels), *heard]


def stats_of(ns: Namespace, status: Status, variables: Mapping[str, str], present: int) -> Stats:
    value = Counter({name: int(word) for name, word in variables.items() if word.isdecimal()})
    sent, up, faults = {}, set(), {}
    capacities, costs = dict[Destination, Capacity](), dict[Destination, Curve]()
    mixes, others = dict[Destination, Mix](), dict[Destination, float]()
    for to in ns.destinations:
        name = ns.backend(to)
        sent[to] = sum(status.backend(name + end).total for end in ("", LASTING, REPEATABLE))
        if not any(server.up for server in status.backend(name).servers):
            faults[to] = _fault(status.backend(name).servers)
        elif isinstance(to, Tier) or value[f"{name}.open"]:
            up.add(to)
        if (capacity := read_capacity(variables.get(f"{name}.capacity", ""))) is not None:
            capacities[to] = capacity
        if (mix := read_mix(variables.get(f"{name}.mix", ""))) is not None:
            mixes[to], others[to] = mix, value[f"{name}.others"] / THOUSANDTHS
        if capacity or mix:
            costs[to] = Curve(*(value[f"{name}.{part}"] / unit for part, unit in _CURVE.items()))
    by_class = {label.class_: value[ns.of_class(label.class_)] for label in ns.service.labels}
    run, arrivals = status.variables["started"], value[f"{ns.prefix}arrivals"]
    return Stats(
        run, arrivals, sent, frozenset(up), present, faults, by_class, capacities, costs, mixes, others
    )


def _fault(servers: list[ServerStatus]) -> str:
    if not servers:
        return "its name has no address"
    if servers[0].check.endswith("OK"):
        return "it has yet to pass twice"
    if servers[0].check == "HANA":
        return "requests to it could not connect"
    return f"it answers {servers[0].check_status}" if servers[0].check == "L7STS" else servers[0].check_text
