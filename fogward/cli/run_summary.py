"""What `fogward run` prints for a person."""

import math
from collections.abc import Mapping, Sequence

from rich.console import Console
from rich.table import Table

from coordinator.solver.plan import ClassTotal, class_totals
from fogward.planning.problem import Problem
from fogward.planning.result import PoweredNode, Result, Target
from fogward.scenario.model import Scenario

BUSIEST = 5

_VERDICTS = {
    "optimal": "",
    "feasible": "; sleep decisions leave a gap that more rounds cannot close",
    "round_limit": "; stopped at the round limit, short of the tolerance",
    "time_limit": "; stopped at the time limit, short of the tolerance",
}


def show_summary(console: Console, scenario: Scenario, result: Result) -> None:
    demand = sum(site.arrival_rate for site in scenario.sites)
    ends = zip(scenario.links.source.tolist(), scenario.links.target.tolist(), strict=True)
    size = f"{_counted(len(scenario.sites), 'site')}, {_counted(len(set(map(frozenset, ends))), 'link')}"
    console.print(f"{scenario.name}: {size}, {_figure(demand)} requests/s", style="bold")
    totals = class_totals(result.flows)
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="dim", no_wrap=True)
    facts.add_column()
    facts.add_row("Mean response", _response(result))
    if any(total.refused for total in totals):
        facts.add_row("", "in which each refused request counts as its refusal_ms")
    if result.in_time_share is not None:
        facts.add_row("In time", f"{result.in_time_share:.1%} of the requests that have a deadline")
    if result.total_w is not None:
        facts.add_row("Energy", _energy(result))
    if (target := result.target) and target.met and target.always_on_w:
        facts.add_row("Target", _target(target))
        facts.add_row("Saved", _saving(result.total_w or 0.0, target.always_on_w))
    if result.price_per_million:
        facts.add_row("Price", f"{_figure(result.price_per_million)} for a million requests")
    if result.objective_ms is not None and not math.isclose(result.objective_ms, result.mean_response_ms):
        facts.add_row("Objective", f"{_figure(result.objective_ms)} ms")
    proof = f"within {result.gap:.3%} of the best; no plan is under {_figure(result.lower_bound_ms)} ms"
    if target and target.held and result.status == "feasible":
        facts.add_row("Certificate", f"with those servers held, {proof}")
    else:
        facts.add_row("Certificate", proof + _VERDICTS[result.status])
    facts.add_row("Solved by", _method(result))
    if demand > 0:
        facts.add_row("Work served", _destinations(totals, demand))
    console.print(facts)
    if scenario.services:
        console.print()
        console.print(_classes(totals, _in_time(scenario, result)))
    if any(plan.load > 0 for plan in result.nodes.values()):
        console.print()
        console.print(_busiest(scenario, result))


def target_warnings(result: Result, *, priced: bool) -> list[str]:
    """Why a target saved nothing. With `priced`, a cost weight had its say in which plan is the fastest."""
    if (target := result.target) is None:
        return []
    unmet = (
        f"the target of {target.mean_ms:g} ms cannot be met; this is the fastest plan, and the least mean "
        f"that can be had{' at this cost weight' * priced} is {result.mean_response_ms:.6g} ms"
    )
    unpowered = (
        "there is nothing to save, as this scenario has no power figures; "
        "add static_w, dynamic_j and cloud_j to nodes.csv"
    )
    return [unmet] * (not target.met) + [unpowered] * (target.always_on_w is None)


def _target(target: Target) -> str:
    held = f", with {_counted(target.held, 'server')} held awake or asleep" * bool(target.held)
    weight = f"an energy weight of {_figure(target.energy_weight)} ms per joule"
    return f"{target.mean_ms:g} ms, met at {weight}{held}; found in {_counted(target.solves, 'solve')}"


def _saving(total_w: float, always_on_w: float) -> str:
    saved_w = max(always_on_w - total_w, 0.0)
    return (
        f"{_figure(saved_w)} W, or {saved_w / always_on_w:.1%} of the {_figure(always_on_w)} W of always-on"
    )


def _response(result: Result) -> str:
    alone, planned = result.without_forwarding_ms, result.mean_response_ms
    if alone <= 0 or abs(planned / alone - 1) < 0.005:
        return f"{_figure(planned)} ms, about the same as without forwarding"
    change = f"{abs(planned / alone - 1):.0%} {'less' if planned < alone else 'more'}"
    return f"{_figure(planned)} ms, {change} than {_figure(alone)} ms without forwarding"


def _energy(result: Result) -> str:
    text = f"{_figure(result.joules_per_request or 0)} J a request; {_figure(result.total_w or 0)} W"
    if result.cloud_w:
        text += f", of which {_figure(result.cloud_w)} W in the cloud"
    asleep = sum(isinstance(node, PoweredNode) and node.asleep for node in result.nodes.values())
    return f"{text}; {_counted(asleep, 'server')} asleep" if asleep else text


def _method(result: Result) -> str:
    name = "subgradient" if result.algorithm == "subgradient" else f"ADMM-VS ({result.metric})"
    sealed = ", sealed" if result.privacy == "sealed" else ""
    where = "in this process" if result.processes == 1 else f"on {result.processes} processes"
    return f"{name}{sealed}: {_counted(result.rounds, 'round')}, {result.solve_seconds:.2f} s {where}"


def _destinations(totals: Sequence[ClassTotal], demand: float) -> str:
    rates = map(sum, zip(*map(_rates, totals), strict=True))
    parts = zip(("on site", "on neighbours", "in the cloud", "refused"), rates, strict=True)
    return ", ".join(f"{rate / demand:.1%} {where}" for where, rate in parts if rate or where != "refused")


def _in_time(scenario: Scenario, result: Result) -> dict[tuple[str, str], str]:
    """The share of each class that has a deadline, by service and class."""
    if result.in_time_share is None:
        return {}
    problem = Problem(scenario)
    rates = problem.in_time(problem.per_link(result.flows))
    return {key: f"{timely / asked:.1%}" for key, (timely, asked) in rates.items()}


def _classes(totals: Sequence[ClassTotal], in_time: Mapping[tuple[str, str], str]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in ("Service", "Class"):
        table.add_column(heading, overflow="fold")
    for heading in ("Demand", "On site", "Neighbours", "Cloud", "Refused", *["In time"] * bool(in_time)):
        table.add_column(heading, justify="right", no_wrap=True)
    for total in totals:
        rates = _rates(total)
        cells = [f"{rate:,.1f}" for rate in (sum(rates), *rates)]
        share = [in_time.get((total.service, total.class_name), "")] * bool(in_time)
        table.add_row(total.service, total.class_name, *cells, *share)
    return table


def _rates(total: ClassTotal) -> tuple[float, ...]:
    return total.local, total.forwarded, total.cloud, total.refused


def _busiest(scenario: Scenario, result: Result) -> Table:
    serving = [site for site in scenario.sites if result.nodes[site.id].load > 0]
    serving.sort(key=lambda site: result.nodes[site.id].load / site.service_rate, reverse=True)
    table = Table(
        box=None, pad_edge=False, header_style="dim", caption="Rates are requests/s.", caption_justify="left"
    )
    table.add_column("Busiest sites", overflow="fold")
    for heading in ("Busy", "Serves", "Demand", "On site", "Neighbours", "Cloud"):
        table.add_column(heading, justify="right", no_wrap=True)
    for site in serving[:BUSIEST]:
        plan = result.nodes[site.id]
        local = plan.to.get(site.id, 0.0)
        rates = plan.load, site.arrival_rate, local, sum(plan.to.values()) - local, plan.cloud
        table.add_row(site.id, f"{plan.load / site.service_rate:.0%}", *(f"{rate:,.1f}" for rate in rates))
    return table


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
