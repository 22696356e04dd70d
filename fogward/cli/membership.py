"""`fogward init`, `keygen`, `enrol`, `revoke` and `rekey`."""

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
    from fogward.provisioning.joining import Founded
    from protocol.messages import Privacy

_PATH = click.Path(path_type=Path)
_PORT = click.IntRange(1, 65535)
_config_option = click.option("--config", required=True, metavar="FILE", type=_PATH, help="coordinator.toml.")
admitter_option = click.option(
    "--config",
    required=True,
    metavar="FILE",
    type=_PATH,
    help="coordinator.toml; or if sealed, admission.toml.",
)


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
      fogward init --empty fog --privacy sealed
      fogward init my-city cluster --host coordinator.example.net
    """
    from coordinator.solver.options import Options
    from fogward.planning.profiles import check_metric
    from fogward.provisioning.folders import provision
    from fogward.provisioning.joining import found_network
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
        if folder is not None or peer_address or measured:
            raise InputError("--empty takes one DIR, and no SCENARIO, --peer-address or --measure")
        founded = found_network(
            scenario_folder,
            host=host,
            port=port,
            http_port=http_port,
            solving=solving,
            privacy=privacy,
            force=force,
        )
        _report_founded(founded, options, host, json_target)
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


def _report_founded(founded: "Founded", options: "Options", host: str, json_target: str | None) -> None:
    file, admission = founded.coordinator_config, founded.admission_config
    folder = file.parents[1]

    def show(console: Console) -> None:
        console.out(
            f"Wrote a coordinator with no sites to {folder}. Start it, and make a token for each site:"
        )
        console.out(f"  fogward coordinator --config {shlex.quote(str(file))}")
        console.out(f"  fogward invite --config {shlex.quote(str(admission or file))}")
        console.out(_what_it_learns(options))
        if admission is not None:
            console.out(f"{admission.parent} decides who may join. Keep it away from the coordinator's host.")
        if admission is not None and options.metric == "coupled":
            console.out("The coupled metric is used only if every site joins with --metric coupled.")
        if host == "127.0.0.1":
            console.out("Sites will dial 127.0.0.1. For other hosts, run this again with --host and --force.")

    result = {"format": 1, "coordinator": str(file), "nodes": {}, "new_keys": founded.new_keys}
    deliver(result | ({"admission": str(admission)} if admission else {}), json_target, show)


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
@admitter_option
@json_option
def revoke(name: str, config: Path, json_target: str | None) -> None:
    """Withdraw the key of NAME. A running coordinator drops the node within a second, and plans again.

    With admission.toml, every site of a sealed network refuses it too, whatever the coordinator says later.

    \b
    Example:
      fogward revoke --config coordinator.toml docks
    """
    from coordinator.daemon.config import read_config
    from fogward.provisioning.admission import holding, is_admission

    if is_admission(config):
        with holding(config) as holder:
            holder.remove(name)
        warn(holder.refusals)
        _report("Revoked", name, len(holder.members), json_target)
        return

    def remove(enrolled: dict[str, bytes]) -> None:
        if enrolled.pop(name, None) is None:
            raise InputError(f"{name!r} is not enrolled; `fogward status` gives the names")

    _report("Revoked", name, _edit_enrolled(config, remove), json_target)
    if read_config(config).admission_key is not None:
        warn(["it is still a member, and keeps its id, until it is revoked with --config admission.toml"])


@click.command(short_help="Replace a sealed network's admission key.")
@click.option("--config", required=True, metavar="FILE", type=_PATH, help="admission.toml.")
@json_option
def rekey(config: Path, json_target: str | None) -> None:
    """Make a new admission key. The sites that have joined stay, and all earlier tokens are void.

    The old key signs the new one, so that sites follow by themselves. If it is lost, the coordinator and
    each site are given the new one by hand.

    \b
    Example:
      fogward rekey --config fog/admission/admission.toml
    """
    from fogward.provisioning.admission import holding

    with holding(config) as holder:
        key, is_vouched = holder.replace_key()
    warn(holder.refusals)

    def show(console: Console) -> None:
        console.out(f"The admission key is now {key.hex()}, and earlier tokens are void.")
        console.out(f"It keeps these members; revoke any that you do not know: {', '.join(holder.members)}")
        if not is_vouched:
            console.out("Each site takes new members once its node.toml has that admission_key, and SIGHUP.")

    deliver({"format": 1, "admission_key": key.hex(), "members": holder.members}, json_target, show)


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
