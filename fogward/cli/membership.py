"""`fogward init`, `keygen`, `enrol` and `revoke`."""

import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich.console import Console

from fogward.cli.output import deliver, json_option, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from coordinator.solver.options import Options
    from protocol.messages import Privacy

_PATH = click.Path(path_type=Path)
_PORT = click.IntRange(1, 65535)
_config_option = click.option("--config", required=True, metavar="FILE", type=_PATH, help="coordinator.toml.")


@click.command(short_help="Write settings and keys for a new network.")
@click.argument("scenario_folder", metavar="[SCENARIO]", type=_PATH)
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path, file_okay=False), required=False)
@click.option("--empty", is_flag=True, help="With no SCENARIO: write only a coordinator, for sites to join.")
@click.option(
    "--host", default="127.0.0.1", show_default=True, help="The coordinator's host, as nodes dial it."
)
@click.option("--port", type=_PORT, default=5570, show_default=True, help="Where nodes connect.")
@click.option("--http-port", type=_PORT, default=8080, show_default=True, help="The API's port, on loopback.")
@click.option(
    "--privacy",
    type=click.Choice(["standard", "sealed"]),
    default="standard",
    show_default=True,
    help="sealed shows the coordinator only totals.",
)
@click.option(
    "--metric",
    type=click.Choice(["diagonal", "coupled"]),
    help="When sealed, coupled plans in fewer rounds, but is only for a coordinator that owns no site.",
)
@click.option(
    "--peer-address",
    metavar="HOST:PORT",
    help="For sites with a proxy: where each takes its neighbours' requests, such as {id}.example.net:8001. "
    "{label} is the id as Kubernetes allows it.",
)
@click.option(
    "--measure",
    "measured",
    type=click.Choice(["arrival_rate", "service_rate", "cloud_rtt_ms"]),
    multiple=True,
    help="For sites with a proxy: leave this value out, so that the node measures it. May be repeated.",
)
@click.option(
    "--target-mean-ms", type=float, metavar="MS", help="Use the least energy that keeps the mean under this."
)
@click.option("--force", is_flag=True, help="Replace settings that differ. Keys are always kept.")
@json_option
def init(
    scenario_folder: Path,
    folder: Path | None,
    empty: bool,
    host: str,
    port: int,
    http_port: int,
    privacy: "Privacy",
    metric: str | None,
    peer_address: str | None,
    measured: tuple[str, ...],
    target_mean_ms: float | None,
    force: bool,
    json_target: str | None,
) -> None:
    """Write DIR/coordinator and DIR/nodes/<id>, each ready to copy to its host.

    \b
    Examples:
      fogward init --empty fog --host coordinator.example.net
      fogward init my-city cluster --host coordinator.example.net
    """
    from coordinator.solver.options import Options
    from fogward.planning.profiles import check_metric
    from fogward.provisioning.folders import provision
    from fogward.scenario.reader import load_scenario
    from protocol.runtime.validation import validated
    from protocol.sums import FEWEST_PEERS

    given = {"target_mean_ms": target_mean_ms, "metric": metric}
    solving = {key: value for key, value in given.items() if value is not None}
    options = validated(solving | {"privacy": privacy}, Options)
    host = host.strip("[]")
    if not re.fullmatch(r"(?a)\w[\w.-]{0,252}|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*", host):
        raise InputError(f"--host is {host!r}; give a host name or an address, and the port with --port")
    if port == http_port:
        raise InputError(f"--port and --http-port are both {port}; give two different ports")
    if empty:
        if folder is not None or privacy != "standard" or peer_address or measured:
            raise InputError("--empty takes one DIR, and no SCENARIO, --privacy, --peer-address or --measure")
        _init_empty(scenario_folder, host, port, http_port, solving, force, json_target)
        return
    if folder is None:
        raise InputError("give a SCENARIO and a DIR; or for a network that sites will join, --empty DIR")
    scenario = load_scenario(scenario_folder)
    check_metric(scenario, options)
    warn(scenario.warnings)
    if privacy == "sealed" and len(scenario.sites) <= FEWEST_PEERS:
        warn([f"with under {FEWEST_PEERS + 1} sites, totals hide little, and no traffic or energy is summed"])
    cluster = provision(
        scenario,
        folder,
        host=host,
        port=port,
        http_port=http_port,
        privacy=privacy,
        peer_address=peer_address,
        measured=measured,
        solving=solving,
        force=force,
    )
    hub, nodes = (
        str(cluster.coordinator_config),
        {name: str(path) for name, path in cluster.node_configs.items()},
    )

    def show(console: Console) -> None:
        console.print(
            f"Wrote a coordinator and {len(nodes)} nodes to {folder}, with {cluster.new_keys} new keys."
        )
        console.out(_what_it_learns(options))
        console.print("Copy each folder to its host, then start them in any order:")
        console.print(f"  fogward coordinator --config {shlex.quote(hub)}", soft_wrap=True)
        console.print(f"  fogward node --config {shlex.quote(next(iter(nodes.values())))}", soft_wrap=True)
        if host == "127.0.0.1":
            console.print(
                "The nodes dial 127.0.0.1. For other hosts, run this again with --host and --force."
            )

    deliver(
        {"format": 1, "coordinator": hub, "nodes": nodes, "new_keys": cluster.new_keys}, json_target, show
    )


def _what_it_learns(options: "Options") -> str:
    if options.privacy == "standard":
        return (
            "The coordinator will see each site's demand and traffic, and can work out its capacity, caps "
            "and power. To show it only totals, add --privacy sealed."
        )
    told = "Sealed: the coordinator will see names, links and the network's totals, and no figure of one site"
    if options.metric == "coupled":
        return (
            f"{told}; but with the coupled metric, if its owner runs a site, take nearby capacities as known."
        )
    return f"{told}."


def _init_empty(
    folder: Path,
    host: str,
    port: int,
    http_port: int,
    solving: dict[str, float | str],
    force: bool,
    json_target: str | None,
) -> None:
    from fogward.provisioning.joining import found_network

    had_key = (folder / "coordinator/coordinator.key").exists()
    file = str(found_network(folder, host=host, port=port, http_port=http_port, solving=solving, force=force))

    def show(console: Console) -> None:
        console.out(
            f"Wrote a coordinator with no sites to {folder}. Start it, and make a token for each site:"
        )
        console.out(f"  fogward coordinator --config {shlex.quote(file)}")
        console.out(f"  fogward invite --config {shlex.quote(file)}")
        if host == "127.0.0.1":
            console.out("Sites will dial 127.0.0.1. For other hosts, run this again with --host and --force.")

    deliver({"format": 1, "coordinator": file, "nodes": {}, "new_keys": int(not had_key)}, json_target, show)


@click.command(short_help="Make a key for a node or a coordinator.")
@click.argument("file", type=_PATH)
@click.option("--show", is_flag=True, help="Print the public key of an existing FILE.")
@json_option
def keygen(file: Path, show: bool, json_target: str | None) -> None:
    """Write a secret key to FILE, with mode 0600, and print its public key. FILE is never overwritten.

    \b
    Example:
      fogward keygen node.key
    """
    from protocol.keys import KeyPair
    from protocol.runtime.files import check_writable

    keys = KeyPair.read(file) if show else KeyPair.generate()
    if not show:
        check_writable(file)
        try:
            keys.write(file)
        except FileExistsError:
            raise InputError(f"{file} exists and was left as it is; --show prints its public key") from None
    public = keys.public.hex()
    deliver({"format": 1, "public_key": public}, json_target, lambda console: console.out(public))


@click.command(short_help="Let a node join.")
@click.argument("name")
@click.argument("public_key")
@_config_option
@click.option("--replace", is_flag=True, help="Give an enrolled node a new key.")
@json_option
def enrol(name: str, public_key: str, config: Path, replace: bool, json_target: str | None) -> None:
    """Let the holder of PUBLIC_KEY join as NAME. A running coordinator notices within a second.

    \b
    Example:
      fogward enrol --config coordinator.toml docks "$(fogward keygen --show node.key)"
    """
    from protocol.keys import parse_public_key

    key = parse_public_key(public_key, "PUBLIC_KEY")

    def add(enrolled: dict[str, bytes]) -> None:
        if enrolled.get(name, key) != key and not replace:
            raise InputError(f"{name!r} is enrolled with another key; add --replace to change it")
        enrolled[name] = key

    _report("Enrolled", name, _edit_enrolled(config, add), json_target)


@click.command(short_help="Shut a node out.")
@click.argument("name")
@_config_option
@json_option
def revoke(name: str, config: Path, json_target: str | None) -> None:
    """Withdraw the key of NAME. A running coordinator drops the node within a second, and plans again.

    \b
    Example:
      fogward revoke --config coordinator.toml docks
    """

    def remove(enrolled: dict[str, bytes]) -> None:
        if enrolled.pop(name, None) is None:
            raise InputError(f"{name!r} is not enrolled; `fogward status` gives the names")

    _report("Revoked", name, _edit_enrolled(config, remove), json_target)


def _edit_enrolled(config: Path, change: Callable[[dict[str, bytes]], None]) -> int:
    """Change the enrolled nodes, in whichever store the settings name. Gives their number."""
    import asyncio
    from contextlib import aclosing

    from coordinator.daemon.config import open_store, read_config

    async def edit() -> int:
        async with aclosing(open_store(read_config(config), config.parent)) as store:
            return len(await store.edit_enrolled(change))

    return asyncio.run(edit())


def _report(done: str, name: str, count: int, json_target: str | None) -> None:
    text = f"{done} {name!r}. Nodes enrolled: {count}."
    deliver({"format": 1, "node": name, "enrolled": count}, json_target, lambda console: console.out(text))
