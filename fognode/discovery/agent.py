"""The loops by which a joined site announces itself, picks its neighbours and renews its certificate."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from msgspec import structs

from fognode.config.addresses import parse_address
from fognode.config.configuration import Configuration, resolve
from fognode.config.node import Link, NodeConfig
from fognode.config.proxy import TlsTable
from fognode.connection.shell import NodeShell
from fognode.discovery.addresses import reached_at, round_trip_ms
from fognode.discovery.folder import Folder, Found
from fognode.discovery.nearest import Nearest
from fognode.haproxy.runtime.workers import shut_out
from fognode.telemetry.log import DedupLogger
from protocol.codec import Refused
from protocol.errors import FogwardError, InputError
from protocol.joining import MOST_CHOSEN, Announce, Card, Neighbours, decode, encode
from protocol.names import name_fault
from protocol.runtime.tasks import off_loop, run_in_background
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

ANNOUNCE_SECONDS = 1.0
PROBES_AT_ONCE = 16
LOOK_SECONDS = 10.0  # between looks at this host's address, and at the age of its certificate
RENEWAL_ANSWERS = 15  # from a coordinator that is handing the next certificate round, before it is used


def with_found_links(config: Configuration) -> Configuration:
    """The settings as they apply: for a joined site, with the links and the trust that it last had."""
    if config.node.discovery is None:
        return config
    folder = Folder(config.state_file)
    return resolve(_applied(config.node, folder, folder.open(time.time()).cards), config.path)


def _applied(config: NodeConfig, folder: Folder, cards: Mapping[str, Card]) -> NodeConfig:
    """What the operator has stated wins."""
    assert config.proxy is not None
    tls = config.proxy.tls or TlsTable(str(folder.certificate), str(folder.trusted))
    links = config.links or tuple(Link(node=name, address=card.address) for name, card in cards.items())
    return structs.replace(config, links=links, proxy=structs.replace(config.proxy, tls=tls))


class Discovering:
    """`on_change` is called when `applied` has changed."""

    def __init__(self, config: NodeConfig, path: Path, key: bytes, on_change: Callable[[], None]) -> None:
        self.config = config  # as stated
        self._path, self._key, self._on_change = path, key, on_change
        self._folder = Folder(path.parent / config.state_file)
        assert config.proxy is not None
        self._proxy_directory = (path.parent / config.proxy.directory).absolute()
        self._found = self._folder.open(time.time())
        self._nearest = Nearest(config.id, self._found.chosen, now())
        self._card: Card | None = None
        self._looked: tuple[NodeConfig, float] | None = None
        self._answer: Neighbours | None = None
        self._answered = asyncio.Event()
        self._roster_mark, self._renewal_answers = "", 0
        self._logger = DedupLogger()

    def applied(self, config: NodeConfig) -> NodeConfig:
        return _applied(config, self._folder, self._found.cards)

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
        return Card(
            key=self._key,
            address=advertised(config),
            certificates=tuple(each.der for each in certificates),
        )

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
        self._nearest.drop(answer.removed)
        if answer.roster is not None:
            self._roster_mark = answer.roster_mark
            self._nearest.set_roster(answer.roster)
        held = self._found.cards
        cards = {name: held[name] for name in answer.awaited if name in held}
        cards |= {name: card for name, card in answer.cards.items() if self._is_usable(name, card)}
        found = Found(
            format=self._found.format, cards=dict(sorted(cards.items())), chosen=self._nearest.chosen
        )
        if found == self._found:
            return
        if removed := [der for name in answer.removed if name in held for der in held[name].certificates]:
            await shut_out(self._proxy_directory, removed)
        try:
            await off_loop(self._folder.save, found)
        except (OSError, FogwardError) as error:
            self._logger.tell("save", logging.ERROR, f"the neighbours stay as they were: {error}")
            return
        self._logger.forget("save")
        self._found = found
        if found.cards != held:
            self._logger.tell(
                "links", logging.INFO, f"linked to {', '.join(map(repr, found.cards)) or 'no site'}"
            )
            self._on_change()

    def _is_usable(self, name: str, card: Card) -> bool:
        """One site's bad card must not keep the proxy from taking the others'."""
        if self._found.cards.get(name) == card:
            return True
        try:
            if name == self.config.id or name_fault(name):
                raise InputError("that cannot be a neighbour's id")
            for der in card.certificates:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
            resolve(structs.replace(self.config, links=(Link(node=name, address=card.address),)), self._path)
        except (ValueError, ssl.SSLError) as error:
            self._logger.tell(("card", name), logging.WARNING, f"cannot link to {name!r}: {error}")
            return False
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
