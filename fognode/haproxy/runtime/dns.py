"""Following host names: looking them up, and the commands that put their addresses in a proxy's slots."""

import asyncio
import socket
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from fognode.config.addresses import Address
from fognode.config.proxy import StaticConfig
from fognode.haproxy.names import Namespace, namespaces
from fognode.haproxy.render.servers import Slot, backends_with_slots, slots_of
from fognode.haproxy.runtime.status import Status
from fognode.model.measurements import Destination
from protocol.runtime.timer import now

PAUSE_SECONDS = 5.0
LOOKUP_SECONDS = 3.0  # for all of a site's names. One that takes longer keeps the addresses that it had


class Resolver:
    """It looks names up in the background, since a slow answer must not hold up routing."""

    def __init__(self) -> None:
        self._lookup: asyncio.Task[dict[Address, list[str]]] | None = None
        self._due_at = now()

    def poll(self, static: StaticConfig) -> dict[Address, list[str]]:
        """What has been found since the last call."""
        found = {}
        if self._lookup is not None and self._lookup.done():
            found, self._lookup = self._lookup.result(), None
        if self._lookup is None and now() >= self._due_at and (wanted := names_in(static)):
            self._due_at = now() + PAUSE_SECONDS
            self._lookup = asyncio.create_task(asyncio.to_thread(look_up, wanted))
        return found


def names_in(static: StaticConfig) -> set[Address]:
    each = (addresses for ns in namespaces(static) for addresses in ns.destinations.values())
    return {address for addresses in each for address in addresses if address.is_name}


def look_up(names: Collection[Address]) -> dict[Address, list[str]]:
    """Every address of each name that has any, IPv4 first. It blocks."""
    pool = ThreadPoolExecutor(8)
    asked = {
        name: pool.submit(socket.getaddrinfo, name.host, name.port, type=socket.SOCK_STREAM) for name in names
    }
    answered = wait(asked.values(), LOOKUP_SECONDS).done
    pool.shutdown(wait=False, cancel_futures=True)
    return {
        name: [ip for _, ip in sorted({(family, str(place[0])) for family, *_, place in answer.result()})]
        for name, answer in asked.items()
        if answer in answered and answer.exception() is None
    }


def in_use(static: StaticConfig, status: Status) -> dict[Address, list[str | None]]:
    """What each name's slots hold now."""
    each = (found for ns in namespaces(static) for found in _named_slots(ns, status))
    return {slots[0].address: held for _, slots, held in each}


def commands(ns: Namespace, status: Status, found: Mapping[Address, Sequence[str]]) -> Iterator[str]:
    """New addresses are opened before old ones are closed, and an old one finishes its requests."""
    for destination, slots, held in _named_slots(ns, status):
        wanted, backend = found.get(slots[0].address), ns.backend(destination)
        if wanted is None:
            continue
        # Slots are taken in turn, so the one that was emptied last is reused last.
        start = max((place + 1 for place, ip in enumerate(held) if ip is not None), default=0)
        turn = [*range(start, len(slots)), *range(start)]
        stale = [slots[place] for place in turn if held[place] not in (None, *wanted)]
        empty = [slots[place] for place in turn if held[place] is None]
        for ip, slot in zip([ip for ip in wanted if ip not in held], empty, strict=False):
            yield from (
                f"set server {each}/{slot.name} addr {ip}" for each in backends_with_slots(ns, destination)
            )
            yield f"set server {backend}/{slot.name} state ready"
        yield from (f"set server {backend}/{slot.name} state maint" for slot in stale)


def _named_slots(ns: Namespace, status: Status) -> Iterator[tuple[Destination, list[Slot], list[str | None]]]:
    for destination, addresses in ns.destinations.items():
        if (backend := status.backends.get(ns.backend(destination))) is not None:
            ips = {server.name: server.ip for server in backend.servers}
            for name in (address for address in addresses if address.is_name):
                slots = [slot for slot in slots_of(ns, destination) if slot.address == name]
                yield destination, slots, [ips.get(slot.name) for slot in slots]
