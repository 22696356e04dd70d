"""What `fogward status` prints for a person: of a network, or of one site."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from rich.console import Console

from fogward.cli.energy_units import amount
from protocol.names import DEFAULT
from protocol.sums import FEWEST_PEERS
from protocol.traffic import CAUSES, NOTABLE_ERRORS

SHOWN = 10  # names in a list, and events
TARGET_STATES = {
    "starting": "not yet measured",
    "met": "which is met",
    "recovering": "which is missed for now, so less is being saved",
    "unreachable": "which cannot be met even with every server awake",
}
RESTING = {"asleep": "asleep", "stopping": "going to sleep", "waking": "waking", "failed": "failed to wake"}


def _show_traffic(console: Console, traffic: dict[str, Any]) -> None:
    if traffic["rate"] is None:
        console.print("Measured: no requests in the last 30 s", style="bold")
    else:
        errors = traffic["error_share"]
        console.print(
            f"Measured over 30 s: {traffic['rate']:,.1f} requests/s, of which {errors:.1%} fail",
            style="bold red" if errors >= NOTABLE_ERRORS else "bold",
        )
    if traffic["mean_ms"] is not None:
        mean_ms, p99_ms = traffic["mean_ms"], traffic["p99_ms"]
        console.print(f"  a mean of {mean_ms:,.1f} ms, and a 99th percentile of about {p99_ms:,.0f} ms")
    if (first_ms := traffic.get("first_byte_ms")) is not None and first_ms < 0.9 * (traffic["mean_ms"] or 0):
        console.print(f"  answers are streamed, and begin after a mean of {first_ms:,.1f} ms")
    if (in_time := traffic.get("in_time_share")) is not None:
        console.print(f"  {in_time:.1%} of those with a deadline are answered in time")
    for cause, share in traffic.get("refusals", {}).items():
        console.print(f"  {share:.1%} are refused, as {CAUSES.get(cause, cause)}")
    if traffic["predicted_mean_ms"] is not None:
        verb = "would" if traffic["observing"] else "is predicted to"
        console.print(f"  routing {verb} give a mean of {traffic['predicted_mean_ms']:,.1f} ms")
    for site in traffic["troubled"][:SHOWN]:
        console.print(f"  {site['id']}: {'; '.join(_faults(site))}", style="red")
    if (count := traffic["troubled_count"]) and not traffic["troubled"]:
        console.print(f"  in trouble: {count} of {traffic['reporting']} sites, which are sealed", style="red")
    elif (more := count - SHOWN) > 0:
        console.print(f"  and {more} more in trouble", style="red")
    for own in traffic.get("too_slow", ())[:SHOWN]:
        whose = "" if own["whose"] == "default/default" else f" of {own['whose']}"
        console.print(
            f"  {own['id']}: the deadline{whose} is {own['deadline_ms']:,.0f} ms, "
            f"and a request takes about {own['takes_ms']:,.0f} ms even when idle",
            style="red",
        )
    for own in traffic.get("turned_down", ())[:SHOWN]:
        where = {"local": "its own server", "cloud": "the cloud"}.get(own["destination"], own["destination"])
        console.print(
            f"  {own['id']}: {where} answers {own['status']} to {own['kind']}, so others get it",
            style="yellow",
        )
    for state in ("observing", "drained"):
        if traffic[state]:
            console.print(f"  {state}: {traffic[state]} of {traffic['reporting']} sites")


def _faults(site: dict[str, Any]) -> Iterator[str]:
    if site["proxy_down"]:
        yield "its proxy does not answer"
    if (site["error_share"] or 0) >= NOTABLE_ERRORS:
        yield f"{site['error_share']:.1%} of its requests fail"
    if (site["refused_share"] or 0) >= NOTABLE_ERRORS:
        causes = ", ".join(site.get("refusals", ())) or "full or down"  # an earlier release tells none
        yield f"{site['refused_share']:.1%} are refused ({causes})"
    for state in ("ejected", "down"):
        if site[state]:
            yield f"{state}: {', '.join(site[state])}"


def _show_energy(console: Console, energy: dict[str, Any]) -> None:
    if energy["kwh"] is not None:
        now = "no figure now" if energy["watts"] is None else f"{energy['watts']:,.1f} W now"
        parts = [now, f"{amount(energy['kwh'])} used"]
        if saved := energy["saved_kwh"]:
            share = f" ({abs(saved) / energy['always_on_kwh']:.0%})" if energy["always_on_kwh"] else ""
            parts.append(f"about {amount(abs(saved))} {'saved' if saved > 0 else 'lost'}{share}")
        if (would := energy["would_save_kwh"]) is not None:
            parts.append(f"routing would have {'saved' if would >= 0 else 'cost'} {amount(abs(would))}")
        title = "Energy (simulated)" if energy.get("simulated") else "Energy"
        console.print(f"{title}: {', '.join(parts)}", style="bold")
    if energy["error"]:
        console.print(f"Energy account: {energy['error']}", style="bold red")


def _show_target(console: Console, target: dict[str, Any]) -> None:
    state, source = target["state"], "measured" if target["measured"] else "planned"
    console.print(
        f"Target: a mean of {target['target_mean_ms']:,g} ms, {TARGET_STATES.get(state, state)}",
        style="bold red" if state == "unreachable" else "bold",
    )
    if (mean_ms := target["mean_ms"]) is not None:
        weight = target["energy_weight"]
        console.print(f"  the {source} mean is {mean_ms:,.1f} ms, at an energy weight of {weight:.3g}")


def _show_names(console: Console, states: dict[str, str]) -> None:
    for state, count in Counter(states.values()).most_common():
        names = [name for name in states if states[name] == state]
        console.print(f"  {count} {state}: {', '.join(names[:SHOWN])}{', ...' if count > SHOWN else ''}")


def show_network(console: Console, document: dict[str, Any]) -> None:
    plan, states = document["plan"], {name: node["state"] for name, node in document["nodes"].items()}
    store, leader = document.get("store", {}), document.get("leader")
    if store.get("error"):
        console.print(f"Store: {store['error']}", style="bold red")
    if document.get("role") == "standby":
        where = (
            f"The leader is on {leader['host']}: ask http://{leader['http']}" if leader else "Nobody leads."
        )
        console.print(f"This coordinator is standing by. {where}", style="bold")
        return
    if leader and store["kind"] == "etcd":
        console.print(f"Leader: {leader['host']}, at http://{leader['http']}")
    if (traffic := document.get("traffic")) and traffic["reporting"]:
        _show_traffic(console, traffic)
    elif document["privacy"] == "sealed" and len(states) <= FEWEST_PEERS:
        console.print(f"No traffic or energy to show: a sealed sum takes {FEWEST_PEERS + 1} sites or more")
    if target := document.get("target"):
        _show_target(console, target)
    if energy := document.get("energy"):
        _show_energy(console, energy)
    if plan is None or not plan["node_count"]:
        console.print("No plan yet: the coordinator is waiting for nodes.", style="bold")
    else:
        force = "in force" if plan["in_force"] else "coming into force"
        console.print(f"Plan {plan['version']}, {force}, made {plan['age_seconds']:,.0f} s ago", style="bold")
        console.print(
            f"  {plan['status']}: within {plan['gap']:.3%} of the best after {plan['rounds']} rounds"
        )
        delay, rate = plan["mean_response_without_user_rtt_ms"], plan["total_arrival_rate"]
        mean = f"{rate:,.0f} requests/s at a mean of {delay:.4g} ms, without the users' round trips"
        console.print(f"  {mean if rate >= 0.5 else 'for under one request a second'}")
    console.print(f"Nodes: {len(states)} enrolled, at {document['privacy']} privacy", style="bold")
    _show_names(console, states)
    resting = {
        name if service == DEFAULT else f"{name} ({service})": RESTING[state]
        for name, node in document["nodes"].items()
        for service, state in node.get("sleep", {}).items()
        if state in RESTING
    }
    _show_names(console, resting)
    for fault in document["refused"][:SHOWN]:
        console.print(f"  refused from {fault['node']}: {fault['count']} {fault['reason']}")
    if document["events"]:
        console.print("Recent events", style="bold")
    for event in document["events"][-SHOWN:]:
        who = f"{event['node']}: " if event["node"] else ""
        console.print(f"  {time.strftime('%H:%M:%S', time.localtime(event['time']))} {who}{event['text']}")


def show_site(console: Console, site: dict[str, Any]) -> None:
    contact = "connected to the coordinator" if site["connected"] else "with no coordinator"
    console.print(f"Site {site['id']}, at {site['privacy']} privacy, {contact}", style="bold")
    if (members := site["members"]) is not None:
        console.print(f"  members: {', '.join(members) or 'none known yet'}")
    if traffic := site["traffic"]:
        here = {"id": "here"}
        troubled = [traffic | here] if any(_faults(traffic)) else []
        lists = {key: [own | here for own in traffic[key]] for key in ("too_slow", "turned_down")}
        counts = {"observing": int(traffic["mode"] == "observe"), "drained": int(traffic["drained"])}
        counts |= {"reporting": 1, "troubled_count": len(troubled)}
        _show_traffic(console, traffic | lists | counts | {"troubled": troubled})
    if total := sum((served := site["served_since_start"]).values()):
        shares = (f"{count / total:.0%} {to.removeprefix('site:')}" for to, count in served.items())
        console.print(f"  of {total:,} requests since it started: {', '.join(shares)}")
    if energy := site["energy"]:
        _show_energy(console, energy)
    for name, service in site["services"].items():
        _show_plan(console, "Plan" if name == DEFAULT else f"Plan for {name}", service["routes"])
        _show_model(console, service["model"], service["sleep"])


def _show_plan(console: Console, title: str, routes: dict[str, Any]) -> None:
    which = f"number {routes['version']}" if routes["mode"] == "planned" else "none, so the site stands alone"
    console.print(f"{title}: {which}", style="bold")
    flows = {"here": routes["local"], **{f"to {to}": rate for to, rate in routes["forward"].items()}}
    flows |= {"to the cloud": routes["cloud"], "refused": routes["refused"]}
    flows |= {f"from {name}": rate for name, rate in routes["inflow"].items()}
    if shown := [f"{rate:,.1f} {where}" for where, rate in flows.items() if rate >= 0.05]:
        console.print(f"  requests/s: {', '.join(shown)}")


def _show_model(console: Console, model: dict[str, Any], sleep: str | None) -> None:
    if (server := model["server"]) and (server["requests"] or "service_rate" in server["stated"]):
        size = f"{server['service_ms']:,.1f} ms a request, {server['workers']} at once"
        console.print(f"  its server: {size}, up to {server['service_rate']:,.1f} requests/s")
    if sleep in RESTING:
        console.print(f"  its server: {RESTING[sleep]}")
    if (power := model["power"]) and None not in (
        line := [power[key]["value"] for key in ("static_w", "dynamic_j")]
    ):
        console.print(f"  it draws {line[0]:,.1f} W when idle, and {line[1]:,.3g} J for each request")
    for name, own in (
        model["neighbours"] | ({"the cloud": model["cloud"]} if model["cloud"] else {})
    ).items():
        away = "" if own["time_ms"] is None else f", {own['time_ms']:,.1f} ms"
        console.print(f"  {name}: {own['state']}{away}")
