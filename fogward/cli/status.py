"""`fogward status`."""

import contextlib
import http.client
import json
import socket
import time
import urllib.parse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from fogward.cli.energy_units import amount
from fogward.cli.output import deliver, json_option
from protocol.errors import FogwardError, InputError
from protocol.names import DEFAULT
from protocol.sums import FEWEST_PEERS
from protocol.traffic import CAUSES, NOTABLE_ERRORS

TIMEOUT_SECONDS = 10
SHOWN = 10  # names in a list, and events
TARGET_STATES = {
    "starting": "not yet measured",
    "met": "which is met",
    "recovering": "which is missed for now, so less is being saved",
    "unreachable": "which cannot be met even with every server awake",
}
RESTING = {"asleep": "asleep", "stopping": "going to sleep", "waking": "waking", "failed": "failed to wake"}


@click.command(short_help="Show how a running cluster is doing.")
@click.argument("url", required=False)
@click.option(
    "--config", type=click.Path(path_type=Path), metavar="FILE", help="Take both from coordinator.toml."
)
@click.option("--token-file", type=click.Path(path_type=Path), metavar="FILE", help="The API's token.")
@json_option
def status(url: str | None, config: Path | None, token_file: Path | None, json_target: str | None) -> None:
    """Ask the coordinator at URL (http://127.0.0.1:8080) for its users' traffic, its plan and its nodes.

    With --config, a standby hands the question on to the leader.

    \b
    Examples:
      fogward status
      fogward status --config cluster/coordinator/coordinator.toml
    """
    from coordinator.daemon.config import read_config
    from protocol.runtime.settings import read_token

    token = None
    if config is not None:
        settings = read_config(config).http
        url = url or own_address(settings.listen)
        token = settings.token(config.parent)
    token = read_token(token_file) if token_file else token
    document = _fetch(url or "127.0.0.1:8080", token)
    if config is not None and (leader := _leader_within_reach(document)) is not None:
        with contextlib.suppress(FogwardError):  # the standby's answer says where the leader is
            document = _fetch(leader, token)
    deliver(document, json_target, lambda console: _show(console, document))


def _leader_within_reach(document: dict[str, Any]) -> str | None:
    """The API of the leader that a standby names, unless it is on the loopback of another host."""
    from protocol.runtime.settings import is_loopback, split_address

    leader = document.get("leader") if document.get("role") == "standby" else None
    if leader is None or (
        is_loopback(split_address(leader["http"])[0]) and leader["host"] != socket.gethostname()
    ):
        return None
    return str(leader["http"])


def own_address(listen: str) -> str:
    return listen.replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:")


def _fetch(url: str, token: str | None) -> dict[str, Any]:
    url = url if "://" in url else f"http://{url}"
    if "epoch" not in (document := fetch(url, "/v1/status", token)):
        raise FogwardError(f"{url} is not a coordinator's API; give the address of listen in its [http]")
    return document


def fetch(url: str, route: str, token: str | None, seconds: float = TIMEOUT_SECONDS) -> dict[str, Any]:
    """Straight to the host named, so that no proxy or redirect can be handed the token.

    It is empty if the answer is no JSON object.
    """
    url = url if "://" in url else f"http://{url}"
    try:
        parts = urllib.parse.urlsplit(url)
        kind = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}[parts.scheme]
        connection = kind(parts.netloc, timeout=seconds)
    except (KeyError, ValueError, http.client.InvalidURL):
        raise InputError(f"{url!r} is not a URL such as http://127.0.0.1:8080") from None
    try:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        connection.request("GET", f"{parts.path.rstrip('/')}{route}", headers=headers)
        response = connection.getresponse()
        if response.status == 401:
            raise FogwardError(f"{url} wants {'another' if token else 'a'} token; give it with --token-file")
        document = json.loads(response.read())
    except OSError as error:
        raise FogwardError(f"no coordinator answers at {url}: {error.strerror or error}") from None
    except (ValueError, http.client.HTTPException):
        document = None
    finally:
        connection.close()
    return document if isinstance(document, dict) else {}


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


def _show(console: Console, document: dict[str, Any]) -> None:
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
