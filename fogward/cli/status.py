"""`fogward status`."""

import http.client
import json
import time
import urllib.parse
from collections import Counter
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from fogward.cli.output import deliver, json_option
from protocol.errors import FogwardError, InputError

TIMEOUT_SECONDS = 10
SHOWN = 10  # names in a list, and events


@click.command(short_help="Show how a running cluster is doing.")
@click.argument("url", required=False)
@click.option(
    "--config", type=click.Path(path_type=Path), metavar="FILE", help="Take both from coordinator.toml."
)
@click.option("--token-file", type=click.Path(path_type=Path), metavar="FILE", help="The API's token.")
@json_option
def status(url: str | None, config: Path | None, token_file: Path | None, json_target: str | None) -> None:
    """Ask the coordinator at URL (http://127.0.0.1:8080) for its plan, its nodes and recent events.

    \b
    Examples:
      fogward status
      fogward status --config cluster/coordinator/coordinator.toml
    """
    from coordinator.config import read_config
    from protocol.settings import read_token

    token = None
    if config is not None:
        settings = read_config(config).http
        url = url or settings.listen.replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:")
        token = settings.token(config.parent)
    document = _fetch(url or "127.0.0.1:8080", read_token(token_file) if token_file else token)
    deliver(document, json_target, lambda console: _show(console, document))


def _fetch(url: str, token: str | None) -> dict[str, Any]:
    """Straight to the host named, so that no proxy or redirect can be handed the token."""
    url = url if "://" in url else f"http://{url}"
    try:
        parts = urllib.parse.urlsplit(url)
        kind = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}[parts.scheme]
        connection = kind(parts.netloc, timeout=TIMEOUT_SECONDS)
    except (KeyError, ValueError, http.client.InvalidURL):
        raise InputError(f"{url!r} is not a URL such as http://127.0.0.1:8080") from None
    try:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        connection.request("GET", f"{parts.path.rstrip('/')}/v1/status", headers=headers)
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
    if not isinstance(document, dict) or "epoch" not in document:
        raise FogwardError(f"{url} is not a coordinator's API; give the address of listen in its [http]")
    return document


def _show(console: Console, document: dict[str, Any]) -> None:
    plan, states = document["plan"], {name: node["state"] for name, node in document["nodes"].items()}
    if plan is None:
        console.print("No plan yet: the coordinator is waiting for nodes.", style="bold")
    else:
        force = "in force" if plan["in_force"] else "coming into force"
        console.print(f"Plan {plan['version']}, {force}, made {plan['age_seconds']:,.0f} s ago", style="bold")
        console.print(
            f"  {plan['status']}: within {plan['gap']:.3%} of the best after {plan['rounds']} rounds"
        )
        delay, rate = plan["mean_response_without_user_rtt_ms"], plan["total_arrival_rate"]
        console.print(f"  {rate:,.0f} requests/s at a mean of {delay:.4g} ms, without the users' round trips")
    console.print(f"Nodes: {len(states)} enrolled, at {document['privacy']} privacy", style="bold")
    for state, count in Counter(states.values()).most_common():
        names = [name for name in states if states[name] == state]
        console.print(f"  {count} {state}: {', '.join(names[:SHOWN])}{', ...' if count > SHOWN else ''}")
    for fault in document["refused"][:SHOWN]:
        console.print(f"  refused from {fault['node']}: {fault['count']} {fault['reason']}")
    if document["events"]:
        console.print("Recent events", style="bold")
    for event in document["events"][-SHOWN:]:
        who = f"{event['node']}: " if event["node"] else ""
        console.print(f"  {time.strftime('%H:%M:%S', time.localtime(event['time']))} {who}{event['text']}")
