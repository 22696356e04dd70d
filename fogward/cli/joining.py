"""`fogward invite` and `fogward join`."""

import asyncio
import os
import re
import shlex
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from fogward.cli.membership import admitter_option
from fogward.cli.output import deliver, json_option, warn
from protocol.errors import InputError

TOKEN_VARIABLE = "FOGWARD_JOIN_TOKEN"
LONGEST_SECONDS = 366 * 86_400

_PATH = click.Path(path_type=Path)
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


@click.command(short_help="Make a token with which a new site can join.")
@admitter_option
@click.option(
    "--uses", type=click.IntRange(1, 100_000), default=1, show_default=True, help="Sites that may join."
)
@click.option(
    "--expires", default="1h", show_default=True, metavar="TIME", help="Such as 90s, 30m, 12h or 7d."
)
@click.option(
    "--address",
    "addresses",
    multiple=True,
    metavar="HOST:PORT",
    help="Where the site reaches the coordinator; repeat it for standbys.  [default: advertise in FILE]",
)
@click.option("--list", "listing", is_flag=True, help="Show the tokens that have been made, and make none.")
@click.option("--revoke", metavar="ID", help="Withdraw a token, by the id that --list shows.")
@json_option
def invite(
    config: Path,
    uses: int,
    expires: str,
    addresses: tuple[str, ...],
    listing: bool,
    revoke: str | None,
    json_target: str | None,
) -> None:
    """Print a token for `fogward join`. It is a secret, and cannot be shown again.

    \b
    Examples:
      fogward invite --config fog/coordinator/coordinator.toml
      fogward invite --config fog/coordinator/coordinator.toml --uses 10 --expires 1d
      fogward invite --config fog/admission/admission.toml
    """
    from fognode.config.addresses import parse_address
    from fogward.provisioning import admission, joining
    from protocol.runtime.settings import is_loopback, split_address

    if listing or revoke is not None:
        _list_tokens(config, revoke, json_target)
        return
    if len(addresses) > 16:
        raise InputError("--address is given more than 16 times; give one name that has all the addresses")
    places = [str(parse_address(address, "--address")) for address in addresses]
    if admission.is_admission(config):
        with admission.holding(config) as holder:
            token, made = holder.invite(uses, _seconds(expires), places)
    else:
        token, made = asyncio.run(joining.invite(config, uses, _seconds(expires), places))
    result = {"format": 1, "token": token.text(), "id": made.id, "uses": uses, "expires": made.expires}
    if json_target not in (None, "-"):
        os.umask(0o077)
    deliver(result, json_target, lambda _: click.echo(token.text()))
    if sys.stdout.isatty():
        local = all(is_loopback(split_address(address)[0]) for address in token.coordinators)
        click.echo(
            f"For {uses} site{'s' * (uses > 1)}, until {_date(made.expires)}, by way of "
            f"{', '.join(token.coordinators)}{', which only this host can reach' * local}. On the site:\n"
            "  fogward join TOKEN --dir site --id NAME --service HOST:PORT",
            err=True,
        )


def _list_tokens(config: Path, revoke: str | None, json_target: str | None) -> None:
    from fogward.provisioning import admission, joining

    if admission.is_admission(config):
        with admission.holding(config) as holder:
            entries = holder.tokens(revoke)
        warn(holder.refusals)
    else:
        entries = asyncio.run(joining.tokens(config, revoke))
    rows = [
        {
            "id": one.id,
            "state": one.state(time.time()),
            "used": one.used,
            "uses": one.uses,
            "expires": one.expires,
        }
        for one in entries
    ]

    def show(console: Console) -> None:
        console.out(f"{'ID':10}{'STATE':9}{'USED':14}EXPIRES" if entries else "There are no tokens.")
        for one in entries:
            used = f"{one.used} of {one.uses}"
            console.out(f"{one.id:10}{one.state(time.time()):9}{used:14}{_date(one.expires)}")

    deliver({"format": 1, "tokens": rows}, json_target, show)


def _seconds(text: str) -> float:
    found = re.fullmatch(r"(?a)\s*(\d{1,9}(?:\.\d{1,9})?)\s*([smhd]?)\s*", text.lower())
    if not found or not 0 < (seconds := float(found[1]) * _UNITS[found[2]]) <= LONGEST_SECONDS:
        raise InputError(
            f"--expires is {text[:40]!r}; give a time of up to a year, such as 90s, 30m, 12h or 7d"
        )
    return seconds


def _date(unix_time: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(unix_time))


@click.command(short_help="Add this host to a network, with a token.")
@click.argument("token", required=False, envvar=TOKEN_VARIABLE)
@click.option("--token-file", type=_PATH, metavar="FILE", help="Read the token from FILE.")
@click.option(
    "--dir", "folder", required=True, type=click.Path(path_type=Path, file_okay=False), metavar="DIR"
)
@click.option("--id", "name", metavar="ID", help="The site's name.  [default: this host's]")
@click.option("--listen", default="0.0.0.0:8000", show_default=True, metavar="HOST:PORT", help="For users.")
@click.option(
    "--peer-listen", default="0.0.0.0:8001", show_default=True, metavar="HOST:PORT", help="For neighbours."
)
@click.option(
    "--service", multiple=True, metavar="ADDRESS", help="This site's service; repeat it for replicas."
)
@click.option("--cloud", metavar="ADDRESS", help="The service in the cloud, if there is one.")
@click.option(
    "--deadline-ms",
    type=click.IntRange(1, 86_400_000),
    metavar="MS",
    help="Refuse at once what would take longer than this.",
)
@click.option("--advertise", metavar="HOST:PORT", help="Where neighbours reach --peer-listen, if elsewhere.")
@click.option("--protocol", type=click.Choice(["http", "h2", "grpc"]), help="The service's.  [default: http]")
@click.option("--health-path", metavar="PATH", help="For health checks of the service.  [default: /]")
@click.option("--http-listen", metavar="HOST:PORT", help="Serve the node's metrics at this loopback address.")
@click.option(
    "--power-meter",
    metavar="METER",
    help="A plug's or an exporter's URL, rapl, nvidia, or a command in quotes that prints watts.",
)
@click.option("--on-sleep", metavar="COMMAND", help="Powers the server down. In quotes; no shell runs it.")
@click.option("--on-wake", metavar="COMMAND", help="Powers it up again. With both, the server may sleep.")
@click.option("--cloud-j", type=float, metavar="JOULES", help="The energy of one request in the cloud.")
@click.option(
    "--metric",
    type=click.Choice(["diagonal", "coupled"]),
    help="In a sealed network, coupled allows quicker plans. Choose it only if the coordinator owns no site.",
)
@click.option("--no-served-by", is_flag=True, help="Do not tell users which site served them.")
@json_option
def join(
    token: str | None,
    token_file: Path | None,
    folder: Path,
    name: str | None,
    listen: str,
    peer_listen: str,
    service: tuple[str, ...],
    cloud: str | None,
    deadline_ms: int | None,
    advertise: str | None,
    protocol: str | None,
    health_path: str | None,
    http_listen: str | None,
    power_meter: str | None,
    on_sleep: str | None,
    on_wake: str | None,
    cloud_j: float | None,
    metric: str | None,
    no_served_by: bool,
    json_target: str | None,
) -> None:
    """Make a key in DIR, enrol it with the coordinator that made TOKEN, and write DIR/node.toml.

    To keep the token out of the process list, use --token-file or set FOGWARD_JOIN_TOKEN.

    \b
    Examples:
      fogward join "$token" --dir site --id docks --service 127.0.0.1:9000
      fogward join "$token" --dir site --service 127.0.0.1:9000 --power-meter rapl \\
          --on-sleep "systemctl stop app" --on-wake "systemctl start app"
    """
    import socket

    from fognode.discovery.agent import advertised
    from fogward.provisioning import energy, joining
    from protocol.joining import Token
    from protocol.runtime.settings import is_loopback, read_text, split_address

    text = read_text(token_file) if token_file else token
    if not text:
        raise InputError(
            f"give the token that `fogward invite` printed, or --token-file, or {TOKEN_VARIABLE}"
        )
    invitation, file = Token.parse(text), folder / "node.toml"
    proxy = {
        "listen": listen,
        "peer_listen": peer_listen,
        "service": service[0] if len(service) == 1 else service,
    }
    tables: dict[str, dict[str, Any]] = {
        "proxy": {key: value or None for key, value in proxy.items()}
        | {"cloud": cloud, "protocol": protocol, "health_path": health_path, "deadline_ms": deadline_ms}
        | {"served_by": False if no_served_by else None},
        "discovery": {"advertise": advertise},
    }
    if http_listen:
        tables["http"] = {"listen": http_listen}
    settings = joining.site_settings(
        invitation, socket.gethostname() if name is None else name, tables, metric
    )
    settings |= energy.energy_settings(power_meter, on_sleep, on_wake, cloud_j)
    config, watts = joining.join(invitation, folder, settings)
    address = None
    with suppress(OSError):
        address = advertised(config)
    warn([*joining.misgivings(config, file), *energy.missing_programs(settings, folder)])
    if cloud and cloud_j is None and power_meter:
        warn(
            [f"with no --cloud-j, the cloud's energy counts as 0 and draws work there; set cloud_j in {file}"]
        )
    if not service:
        warn(["with no --service, this site only forwards"])
    if (
        address
        and is_loopback(split_address(address)[0])
        and not is_loopback(split_address(config.coordinators[0])[0])
    ):
        warn([f"other hosts cannot reach {address}; change peer_listen, or set advertise in [discovery]"])

    def show(console: Console) -> None:
        console.out(
            f"Joined as {config.id!r}. Users come to {listen}, and neighbours to {address or peer_listen}."
        )
        if config.admission_key is not None:
            console.out(
                f"The network is sealed, and its admission key starts with {config.admission_key[:16]}."
            )
        if watts is not None:
            console.out(f"The meter reads {watts:,.1f} W.")
        if energy.may_hold_password(settings):
            console.out(f"Only its owner can read {file}, as it may hold a password.")
        console.out(f"Start it with:\n  fogward up --config {shlex.quote(str(file))}")

    result = {"format": 1, "node": config.id, "config": str(file), "advertise": address}
    deliver(result if watts is None else result | {"watts": watts}, json_target, show)
