"""A network that grows by invitation: the coordinator's folder, a token, and a joining site's folder."""

import asyncio
import contextlib
import math
import re
import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Any

import tomli_w
import zmq

from coordinator.daemon.config import CONFIG_FORMAT as COORDINATOR_FORMAT
from coordinator.daemon.config import CoordinatorConfig, open_store, read_config
from coordinator.membership.enrolment import enrolled_text
from coordinator.membership.invitations import Invitation
from fognode.config.addresses import Address
from fognode.config.configuration import resolve
from fognode.config.node import CONFIG_FORMAT as NODE_FORMAT
from fognode.config.node import NodeConfig
from fognode.connection.uplink import Connections, Uplink
from fognode.haproxy.runtime.preflight import check_ports
from fognode.health.probes import misfits
from fogward.provisioning.energy import may_hold_password, try_meter
from protocol.codec import Refused
from protocol.errors import FogwardError, InputError
from protocol.joining import Join, Token, Verdict, decode, encode
from protocol.keys import KeyPair
from protocol.runtime.files import write_atomically
from protocol.runtime.settings import is_loopback, split_address
from protocol.runtime.validation import validated

ANSWER_SECONDS = 15.0  # longer than a failover
REFUSED_SECONDS = 3.0  # from the first refusal. A new token, or a new leader's tokens, are read in a second
ASK_SECONDS = 1.0

_SILENCES = {
    "key_not_enrolled": "the coordinator at {} does not know the token; make another with `fogward invite`",
    "wrong_server_key": "the token is another network's: the coordinator at {} has a different key",
}


class Unanswered(FogwardError):
    """The coordinator was asked, and may have enrolled the site."""


def found_network(
    folder: Path,
    *,
    host: str,
    port: int,
    http_port: int,
    solving: Mapping[str, float | str] | None = None,
    force: bool = False,
) -> Path:
    """Write a coordinator with no sites, keeping any key and any enrolled sites. Gives its settings' file."""
    hub, address = folder / "coordinator", str(Address(host, port))
    listen = address if is_loopback(host) else f"[::]:{port}" if ":" in host else f"0.0.0.0:{port}"
    settings = {"format": COORDINATOR_FORMAT, "listen": listen, "advertise": address, **(solving or {})}
    file, text = (
        hub / "coordinator.toml",
        tomli_w.dumps(settings | {"http": {"listen": f"127.0.0.1:{http_port}"}}),
    )
    if file.exists() and file.read_bytes() != text.encode() and not force:
        raise InputError(
            f"{file} exists and differs from what init would write; "
            "choose another folder, or add --force to replace the settings and keep the key"
        )
    hub.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        KeyPair.generate().write(hub / "coordinator.key")
    with contextlib.suppress(FileExistsError):
        write_atomically(hub / "enrolled.toml", enrolled_text({}), replace=False)
    write_atomically(file, text)
    return file


async def invite(
    path: Path, uses: int, seconds: float, addresses: Sequence[str] = ()
) -> tuple[Token, Invitation]:
    """Make a token for the coordinator whose settings are at `path`, which need not be running."""
    config = read_config(path)
    if config.privacy == "sealed":
        raise InputError(
            "a sealed network takes no tokens, as its sites must not trust the coordinator for each other's "
            "keys; add a site with `fogward enrol`"
        )
    public = KeyPair.read(path.parent / config.secret_key_file).public
    token = Token(tuple(addresses) or _addresses_of(config), public, KeyPair.generate())
    invitation = Invitation(key=token.keys.public.hex(), expires=time.time() + seconds, uses=uses)
    async with aclosing(open_store(config, path.parent)) as store:
        await store.edit_invitations(lambda known: known.with_new(invitation, time.time()))
    return token, invitation


def _addresses_of(config: CoordinatorConfig) -> tuple[str, ...]:
    if config.advertise is not None:
        return (config.advertise,) if isinstance(config.advertise, str) else config.advertise
    host, port = split_address(config.listen)
    return (f"{socket.gethostname()}:{port}" if host in ("0.0.0.0", "::") else config.listen,)


def site_settings(token: Token, name: str, tables: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """What goes in node.toml. A value that is None is left out."""
    first, *others = token.coordinators
    return {
        "id": name,
        "coordinator": token.coordinators if others else first,
        "coordinator_key": token.coordinator_key.hex(),
    } | {
        title: {key: value for key, value in table.items() if value is not None}
        for title, table in tables.items()
    }


def join(token: Token, folder: Path, settings: dict[str, Any]) -> tuple[NodeConfig, float | None]:
    """Enrol a new site, and write its key and node.toml. A refusal leaves nothing behind.

    Gives the settings, and the watts that the meter read, if there is one.
    """
    file, key_file = folder / "node.toml", folder / "node.key"
    if file.exists():
        raise InputError(
            f"{file} exists, so a site has joined from here; to change its addresses, edit that file, "
            "and for another site, choose another --dir"
        )
    config = validated(settings, NodeConfig, "cannot join")
    try:
        resolve(config, file)
    except InputError as error:  # there is no such file yet, so name the flag
        fault = str(error).removeprefix(f"{file}: ")
        raise InputError(
            re.sub(r"^proxy\.(\w+)", lambda key: f"--{key[1].replace('_', '-')}", fault)
        ) from None
    made = [path for path in (key_file, folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        meter = settings.get("power_meter")
        watts = None if meter is None else asyncio.run(try_meter(meter, folder))
        if not key_file.exists():
            KeyPair.generate().write(key_file)
        asyncio.run(_enrol(token, Join(name=config.id, key=KeyPair.read(key_file).public)))
    except Unanswered:
        raise  # the key stays, so that the same command can finish the work
    except (FogwardError, OSError):
        for path in made:
            with contextlib.suppress(OSError):
                path.unlink() if path == key_file else path.rmdir()
        raise
    head = f"# After a change, send `fogward up` SIGHUP.\nformat = {NODE_FORMAT}\n"
    write_atomically(
        file, head + tomli_w.dumps(settings), mode=0o600 if may_hold_password(settings) else 0o666
    )
    return config, watts


def misgivings(config: NodeConfig, file: Path) -> list[str]:
    """What would keep a new site from serving if it started now."""
    static = resolve(config, file).proxy
    assert static is not None
    found = asyncio.run(misfits(static))
    try:
        check_ports(static)
    except InputError as error:
        found.append(f"{error}, in {file}")
    return found


async def _enrol(token: Token, request: Join) -> None:
    """Ask until there is a verdict. Asking twice does no harm, and only the leader answers."""
    loop, answers = asyncio.get_running_loop(), asyncio.Queue[bytes]()
    started, asked, delay, refused_at = loop.time(), False, "", math.inf
    where = ", ".join(token.coordinators)

    def ask() -> None:
        nonlocal asked
        asked |= connections.send_to_all(encode(request))

    first, *others = (f"tcp://{address}" for address in token.coordinators)
    uplink = Uplink(first, token.coordinator_key, token.keys, tuple(others))
    with zmq.Context() as context:
        connections = Connections(context, uplink, answers.put_nowait, ask)
        with contextlib.closing(connections):
            while loop.time() < started + ANSWER_SECONDS:
                try:
                    verdict = decode(await asyncio.wait_for(answers.get(), ASK_SECONDS), Verdict)
                except (TimeoutError, Refused):
                    silence = _SILENCES.get(connections.contact or "")
                    refused_at = min(refused_at, loop.time()) if silence else refused_at
                    if silence and not asked and loop.time() > refused_at + REFUSED_SECONDS:
                        raise InputError(silence.format(where)) from None
                    ask()
                    connections.renew_if_silent(3 * ASK_SECONDS)
                    continue
                if verdict.refusal is None:
                    return
                if not verdict.try_again:
                    raise InputError(verdict.refusal)
                delay = verdict.refusal
    if asked:
        raise Unanswered(f"{delay or f'the coordinator at {where} gave no answer'}; run this command again")
    raise FogwardError(
        f"no coordinator answers at {where}; start it with `fogward coordinator`, and check that this host "
        "can reach that port. The token is still good"
    )
