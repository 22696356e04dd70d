"""The loops by which a joined site announces itself, picks its neighbours and renews its certificate."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from msgspec import UNSET, structs

from fognode.config.addresses import parse_address
from fognode.config.configuration import Configuration, resolve
from fognode.config.node import Link, NodeConfig
from fognode.config.proxy import TlsTable
from fognode.connection.shell import NodeShell
from fognode.discovery.addresses import reached_at, round_trip_ms
from fognode.discovery.folder import Folder, Found
from fognode.discovery.members import RENEWAL_SECONDS, Members
from fognode.discovery.nearest import Nearest
from fognode.haproxy.runtime.workers import shut_out
from fognode.telemetry.log import DedupLogger
from protocol.admission import Roll
from protocol.codec import Refused
from protocol.errors import FogwardError, InputError
from protocol.joining import MOST_CHOSEN, Amend, Announce, Card, Neighbours, decode, encode
from protocol.keys import KeyPair
from protocol.names import name_fault
from protocol.runtime.tasks import off_loop, run_in_background
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

ANNOUNCE_SECONDS = 1.0
PROBES_AT_ONCE = 16
MOST_LOGGED = 20  # refusals from one roll
LOOK_SECONDS = 10.0  # between looks at this host's address, and at the age of its certificate
RENEWAL_ANSWERS = 15  # from a coordinator that is handing the next certificate round, before it is used


def with_found_links(config: Configuration) -> Configuration:
    """The settings as they apply: for a joined site, with the links and the trust that it last had."""
    if config.node.discovery is None:
        return config
    folder = Folder(config.state_file)
    cards, members = folder.open(time.time()).cards, folder.members(config.node.admission_key)
    return resolve(_applied(config.node, folder, cards, members), config.path)


def _applied(
    config: NodeConfig, folder: Folder, cards: Mapping[str, Card], members: Members | None
) -> NodeConfig:
    """What the operator has stated wins."""
    assert config.proxy is not None
    tls = config.proxy.tls or TlsTable(str(folder.certificate), str(folder.trusted))
    links = config.links or tuple(Link(node=name, address=card.address) for name, card in cards.items())
    config = structs.replace(config, links=links, proxy=structs.replace(config.proxy, tls=tls))
    return config if members is None else members.pinned(config)


class Discovering:
    """`on_change` is called when `applied` has changed. A sealed site has `members`."""

    def __init__(self, config: NodeConfig, path: Path, keys: KeyPair, on_change: Callable[[], None]) -> None:
        self.config = config  # as stated
        self._path, self._keys, self._on_change = path, keys, on_change
        self._folder = Folder(path.parent / config.state_file)
        assert config.proxy is not None
        self._proxy_directory = (path.parent / config.proxy.directory).absolute()
        self._found = self._folder.open(time.time())
        self.members = self._folder.members(config.admission_key)
        self._made_at = {name: card.made_at for name, card in self._found.cards.items()}  # of the latest seen
        self._nearest = Nearest(config.id, self._found.chosen, now())
        self._card: Card | None = None
        self._looked: tuple[NodeConfig, float] | None = None
        self._answer: Neighbours | None = None
        self._answered = asyncio.Event()
        self._lacking: Roll | None = None  # at the coordinator
        self._roster: Mapping[str, str] = {}
        self._roster_mark, self._roll_mark, self._renewal_answers = "", "", 0
        self._logger = DedupLogger()

    def applied(self, config: NodeConfig) -> NodeConfig:
        return _applied(config, self._folder, self._found.cards, self.members)

    def start(self, stack: AsyncExitStack, shell: NodeShell) -> None:
        shell.on_neighbours = self._receive
        for work in (self._keep_announcing(shell), self._keep_probing(), self._follow_answers()):
            run_in_background(stack, work)

    def _receive(self, data: bytes) -> None:
        try:
            self._answer = decode(data, Neighbours)
        except Refused as refusal:
            self._logger.tell("answer", logging.ERROR, f"refused a list of neighbours: {refusal}")
            return
        self._answered.set()

    async def _keep_announcing(self, shell: NodeShell) -> None:
        while True:
            if self._looked is None or self._looked[0] is not self.config or now() > self._looked[1]:
                await self._look()
                if self._lacking is not None:
                    shell.announce(encode(Amend(roll=self._lacking)))
            if self._card is not None:
                config = self.config
                assert config.discovery is not None
                stated = tuple(link.node for link in config.links[:MOST_CHOSEN])
                announce = Announce(
                    card=self._card,
                    chosen=stated or self._nearest.choose(config.discovery.nearest, now()),
                    open=not stated,
                    linked={name: card.key for name, card in self._found.cards.items()},
                    roster_mark=self._roster_mark,
                    roll_mark=UNSET if self.members is None else self._roll_mark,
                )
                shell.announce(encode(announce))
            await asyncio.sleep(ANNOUNCE_SECONDS)

    async def _look(self) -> None:
        config = self.config
        try:
            card = await off_loop(self._make_card, config)
        except (OSError, UnicodeError, FogwardError) as error:
            self._logger.tell("card", logging.WARNING, f"this site cannot announce itself: {error}")
            return
        self._card, self._looked = card, (config, now() + LOOK_SECONDS)
        self._logger.tell("card", logging.INFO, f"neighbours are told to reach this site at {card.address}")

    def _make_card(self, config: NodeConfig) -> Card:
        certificates = self._folder.certificates(time.time())
        if len(certificates) == 1:
            self._renewal_answers = 0
        elif self._renewal_answers >= RENEWAL_ANSWERS or not certificates[0].is_valid(time.time()):
            self._folder.renew()  # the old one is announced a little longer, while the proxy changes over
            log.info("renewed this site's certificate")
        card = Card(
            key=self._keys.public,
            address=advertised(config),
            certificates=tuple(each.der for each in certificates),
        )
        if self.members is None:
            return card
        last = self._card or card
        again = structs.replace(card, made_at=last.made_at).signed(self._keys)
        if again == last and time.time() < last.made_at + RENEWAL_SECONDS:
            return last
        return structs.replace(card, made_at=max(time.time(), last.made_at + 1e-3)).signed(self._keys)

    async def _keep_probing(self) -> None:
        while True:
            due = {} if self.config.links else self._nearest.due(PROBES_AT_ONCE, now())
            for name, rtt_ms in zip(
                due, await asyncio.gather(*map(round_trip_ms, due.values())), strict=True
            ):
                self._nearest.add(name, rtt_ms, now())
                if rtt_ms is not None:
                    self._logger.forget(("probe", name))
                elif not self._found.cards:
                    text = f"cannot link to {name!r}: nothing answers at {due[name]}; open that port"
                    self._logger.tell(("probe", name), logging.WARNING, text)
            await asyncio.sleep(ANNOUNCE_SECONDS / 2)

    async def _follow_answers(self) -> None:
        while True:
            await self._answered.wait()
            self._answered.clear()
            assert self._answer is not None
            await self._follow(self._answer)

    async def _follow(self, answer: Neighbours) -> None:
        self._renewal_answers += self._card is not None and len(self._card.certificates) > 1
        held, has_changed = self._found.cards, await self._follow_roll(answer)
        members, gone = self.members, set(answer.removed)
        gone.update(name for name, card in held.items() if members and not members.has(name, card))
        self._nearest.drop(gone)
        if answer.roster is not None:
            self._roster_mark, self._roster = answer.roster_mark, answer.roster
        if answer.roster is not None or has_changed:
            admitted = members.roll.passes if members else self._roster
            self._nearest.set_roster({name: at for name, at in self._roster.items() if name in admitted})
        # A sealed site keeps the card that it has, in place of a false one.
        kept = (*answer.awaited, *(answer.cards if members else ()))
        cards = {name: held[name] for name in kept if name in held and name not in gone}
        cards |= {name: card for name, card in answer.cards.items() if self._is_usable(name, card)}
        found = Found(
            format=self._found.format, cards=dict(sorted(cards.items())), chosen=self._nearest.chosen
        )
        if (found != self._found and await self._keep(found, gone)) or has_changed:
            self._on_change()

    async def _keep(self, found: Found, gone: Collection[str]) -> bool:
        """Says whether the links have changed."""
        held = self._found.cards
        if removed := [der for name in gone if name in held for der in held[name].certificates]:
            await shut_out(self._proxy_directory, removed)
        try:
            await off_loop(self._folder.save, found)
        except (OSError, FogwardError) as error:
            self._logger.tell("save", logging.ERROR, f"the neighbours stay as they were: {error}")
            return False
        self._logger.forget("save")
        self._found = found
        if found.cards != held:
            self._logger.tell(
                "links", logging.INFO, f"linked to {', '.join(map(repr, found.cards)) or 'no site'}"
            )
        return found.cards != held

    async def _follow_roll(self, answer: Neighbours) -> bool:
        """Says whether the members have changed."""
        if self.members is None or self.config.admission_key is None:
            return False
        if (before := self.members.under(self.config.admission_key)) is not self.members:
            self.members, self._roll_mark = before, ""
        if not answer.roll_mark or (answer.roll is UNSET and answer.roll_mark != self._roll_mark):
            return False
        members, refusals = before.taking(answer.roll or None, time.time())
        for line in refusals[:MOST_LOGGED]:
            log.error("%s", line)
        self.members, self._roll_mark = members, answer.roll_mark
        if answer.roll:
            self._lacking = members.lacking_in(answer.roll, self.config.id)
        if members.roll == before.roll:
            return False
        try:
            await off_loop(self._folder.save_members, members)
        except FogwardError as error:
            log.error("the members are not stored: %s", error)
        return True

    def _is_usable(self, name: str, card: Card) -> bool:
        """One site's bad card must not keep the proxy from taking the others'."""
        members = self.members
        if self._found.cards.get(name) == card and (members is None or members.has(name, card)):
            return True
        try:
            if members and (
                fault := members.card_fault(name, card, self._made_at.get(name, 0.0), time.time())
            ):
                raise InputError(fault)
            if name == self.config.id or name_fault(name):
                raise InputError("that cannot be a neighbour's id")
            for der in card.certificates:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
            resolve(structs.replace(self.config, links=(Link(node=name, address=card.address),)), self._path)
        except (ValueError, ssl.SSLError) as error:
            self._logger.tell(("card", name), logging.WARNING, f"cannot link to {name!r}: {error}")
            return False
        self._made_at[name] = card.made_at
        return True


def advertised(config: NodeConfig) -> str:
    """Blocks, and raises OSError if this host has no route to any coordinator."""
    assert config.discovery is not None and config.proxy is not None
    peer_listen = parse_address(config.proxy.peer_listen or "", "proxy.peer_listen")
    if config.discovery.advertise is not None:
        return config.discovery.advertise
    for coordinator in config.coordinators[:-1]:
        try:
            return reached_at(peer_listen, coordinator)
        except OSError:
            continue
    return reached_at(peer_listen, config.coordinators[-1])
