"""A network that grows by invitation: the coordinator's folder, a token, and a joining site's folder."""

import asyncio
import contextlib
import re
import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from coordinator.daemon.config import CONFIG_FORMAT as COORDINATOR_FORMAT
from coordinator.daemon.config import CoordinatorConfig, open_store, read_config
from coordinator.membership.enrolment import enrolled_text
from coordinator.membership.invitations import Invitation
from fognode.config.addresses import Address
from fognode.config.configuration import resolve
from fognode.config.node import CONFIG_FORMAT as NODE_FORMAT
from fognode.config.node import NodeConfig
from fognode.haproxy.runtime.preflight import check_ports
from fognode.health.probes import misfits
from fogward.provisioning.admission import admission_text
from fogward.provisioning.asking import Unanswered, ask_coordinator
from fogward.provisioning.draft import Draft, coordinator_text
from fogward.provisioning.energy import may_hold_password, try_meter
from protocol.admission import Pass, lobby_keys, signer_of
from protocol.errors import FogwardError, InputError
from protocol.joining import Join, Token
from protocol.keys import KeyPair
from protocol.messages import Privacy
from protocol.runtime.files import write_atomically
from protocol.runtime.settings import read_toml, split_address
from protocol.runtime.validation import validated
from protocol.sums import FEWEST_PEERS


class Founded(NamedTuple):
    coordinator_config: Path
    admission_config: Path | None
    new_keys: int


def found_network(
    folder: Path,
    *,
    host: str,
    port: int,
    http_port: int,
    solving: Mapping[str, float | str] | None = None,
    privacy: Privacy = "standard",
    force: bool = False,
) -> Founded:
    """Write a coordinator with no sites, and if sealed an admission key. Keys and enrolled sites are kept."""
    hub, address, draft = folder / "coordinator", str(Address(host, port)), Draft()
    file, own = hub / "coordinator.toml", draft.keys_in(hub / "coordinator.key").public
    settings, admission_file = {"advertise": address, **(solving or {})}, None
    if privacy == "sealed":
        admission_file = folder / "admission/admission.toml"
        key_file = admission_file.with_name("admission.key")
        if not key_file.exists() and file.exists() and "admission_key" in read_toml(file, COORDINATOR_FORMAT):
            raise InputError(
                f"{file} has an admission key, which is not in {admission_file.parent}; edit that file in "
                "place of running init, or if the key is lost, see `fogward rekey --help`"
            )
        admission_key = signer_of(draft.keys_in(key_file))
        settings |= {"privacy": privacy, "admission_key": admission_key.hex()}
        draft.texts[admission_file] = admission_text(address, own, admission_key)
    draft.texts[file] = coordinator_text(host, address, port, http_port, settings)
    draft.write(force)
    with contextlib.suppress(FileExistsError):
        write_atomically(hub / "enrolled.toml", enrolled_text({}), replace=False)
    return Founded(file, admission_file, len(draft.new_keys))


async def invite(
    path: Path, uses: int, seconds: float, addresses: Sequence[str] = ()
) -> tuple[Token, Invitation]:
    """Make a token for the coordinator whose settings are at `path`, which need not be running."""
    config = read_config(path)
    _check_may_invite(config)
    public = KeyPair.read(path.parent / config.secret_key_file).public
    token = Token(tuple(addresses) or _addresses_of(config), public, KeyPair.generate())
    invitation = Invitation(key=token.keys.public.hex(), expires=time.time() + seconds, uses=uses)
    async with aclosing(open_store(config, path.parent)) as store:
        await store.edit_invitations(lambda known: known.with_new(invitation, time.time()))
    return token, invitation


async def tokens(path: Path, revoke: str | None) -> list[Invitation]:
    config = read_config(path)
    if config.admission_key is not None:
        _check_may_invite(config)
    async with aclosing(open_store(config, path.parent)) as store:
        if revoke is not None:
            await store.edit_invitations(lambda known: known.with_revoked(revoke))
        return list((await store.read_invitations()).entries)


def _check_may_invite(config: CoordinatorConfig) -> None:
    if config.privacy == "sealed":
        way = "use --config admission.toml" if config.admission_key else "add a site with `fogward enrol`"
        raise InputError(
            "a sealed network's coordinator cannot invite, as its sites must not trust it for each other's "
            f"keys; {way}"
        )


def _addresses_of(config: CoordinatorConfig) -> tuple[str, ...]:
    if config.advertise is not None:
        return (config.advertise,) if isinstance(config.advertise, str) else config.advertise
    host, port = split_address(config.listen)
    return (f"{socket.gethostname()}:{port}" if host in ("0.0.0.0", "::") else config.listen,)


def site_settings(
    token: Token, name: str, tables: Mapping[str, Mapping[str, Any]], metric: str | None = None
) -> dict[str, Any]:
    """What goes in node.toml. A value that is None is left out."""
    first, *others = token.coordinators
    sealing: dict[str, Any] = {}
    if token.voucher is not None:
        sealing = {"privacy": "sealed", "admission_key": token.voucher.issuer.hex()}
        sealing |= {"min_mask_peers": FEWEST_PEERS, "discreet": True} | ({"metric": metric} if metric else {})
    elif metric is not None:
        raise InputError("--metric is for a sealed network, and this token's is not; leave it out")
    return {
        "id": name,
        "coordinator": token.coordinators if others else first,
        "coordinator_key": token.coordinator_key.hex(),
        **sealing,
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
        asyncio.run(_enrol(token, config.id, KeyPair.read(key_file)))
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


async def _enrol(token: Token, name: str, keys: KeyPair) -> None:
    """A sealed network's coordinator never sees the token's secret, only what that signs."""
    request, guest = Join(name=name, key=keys.public), token.keys
    if token.voucher is not None:
        proof = Pass(name=name, key=keys.public, signer=signer_of(keys), voucher=token.voucher)
        request = Join(name=name, key=keys.public, proof=proof.signed(token.keys))
        guest = lobby_keys(token.coordinator_key)
    await ask_coordinator(token.coordinators, token.coordinator_key, guest, request)
