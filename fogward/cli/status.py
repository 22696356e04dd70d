"""`fogward status`."""

import contextlib
import http.client
import json
import socket
import urllib.parse
from pathlib import Path
from typing import Any

import click

from fogward.cli.output import deliver, json_option
from fogward.cli.status_summary import show_network, show_site
from protocol.errors import FogwardError, InputError

TIMEOUT_SECONDS = 10


@click.command(short_help="Show how a running cluster is doing.")
@click.argument("url", required=False)
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Take both from coordinator.toml; or with a node.toml, show that site.",
)
@click.option("--token-file", type=click.Path(path_type=Path), metavar="FILE", help="The API's token.")
@json_option
def status(url: str | None, config: Path | None, token_file: Path | None, json_target: str | None) -> None:
    """Ask the coordinator at URL (http://127.0.0.1:8080) for its users' traffic, its plan and its nodes.

    With --config, a standby hands the question on to the leader. With a site's node.toml, it asks that node,
    which shows its owner all that it knows, however sealed the network is.

    \b
    Examples:
      fogward status
      fogward status --config cluster/coordinator/coordinator.toml
      fogward status --config site/node.toml
    """
    from coordinator.daemon.config import read_config
    from protocol.runtime.settings import read_token

    token = None
    if config is not None and is_a_nodes(config):
        site = _ask_site(config)
        deliver(site, json_target, lambda console: show_site(console, site))
        return
    if config is not None:
        settings = read_config(config).http
        url = url or own_address(settings.listen)
        token = settings.token(config.parent)
    token = read_token(token_file) if token_file else token
    document = _fetch(url or "127.0.0.1:8080", token)
    if config is not None and (leader := _leader_within_reach(document)) is not None:
        with contextlib.suppress(FogwardError):  # the standby's answer says where the leader is
            document = _fetch(leader, token)
    deliver(document, json_target, lambda console: show_network(console, document))


def is_a_nodes(config: Path) -> bool:
    from coordinator.daemon.config import CONFIG_FORMAT
    from protocol.runtime.settings import read_toml

    return not read_toml(config, CONFIG_FORMAT).keys().isdisjoint({"id", "coordinator"})


def _ask_site(path: Path) -> dict[str, Any]:
    import asyncio

    from fognode.config.configuration import read_configuration
    from fognode.connection.orders import ask_status

    config = read_configuration(path)
    if config.proxy is not None:
        site = asyncio.run(ask_status(config.proxy.directory))
    elif (http := config.node.http) is not None:
        site = fetch(own_address(http.listen), "/v1/site", http.token(path.parent), who="node")
    else:
        raise InputError(
            f"{path} has no [proxy] or [http], so its node cannot be asked; add listen in [http]"
        )
    if site.get("id") != config.node.id:
        raise FogwardError("the node that answers is another site's, or is too old for this; restart it")
    return site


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


def fetch(
    url: str, route: str, token: str | None, seconds: float = TIMEOUT_SECONDS, who: str = "coordinator"
) -> dict[str, Any]:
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
        raise FogwardError(f"no {who} answers at {url}: {error.strerror or error}") from None
    except (ValueError, http.client.HTTPException):
        document = None
    finally:
        connection.close()
    return document if isinstance(document, dict) else {}
