"""The server lines of a destination.

A host name may have many addresses, and they may change. So it gets several lines, called *slots*, which the
daemon fills and empties while HAProxy runs. A new address takes a fresh slot, because a connection that is in
use stays with the address that its slot had when it was made.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from fognode.config.addresses import Address
from fognode.config.proxy import Pool, StaticConfig
from fognode.haproxy.names import LASTING, RELAYED, Namespace, namespaces
from fognode.haproxy.render.language import quoted
from fognode.model.measurements import Cause, Destination, Tier
from protocol.names import digest

_SLOTS = {Tier.LOCAL: 16, Tier.CLOUD: 8}
_LINK_SLOTS = 4
_NOWHERE = "255.255.255.255"  # in an empty slot. TCP refuses it without sending anything

# A server's id is that of its destination times this, and then its own. It fits HAProxy's 31 bits.
IDS_PER_DESTINATION = 2**16
TIER_IDS = {Tier.LOCAL: 2, Tier.CLOUD: 3}  # those below are left to servers that lead nowhere in particular
_LINK_IDS = range(4, 2**15)

Resolved = Mapping[Address, Sequence[str | None]]  # the IP address in each of a name's slots


class Slot(NamedTuple):
    name: str
    address: Address  # as the operator gave it
    place: int  # among the slots of that address
    id: int  # of its server, in each backend that has one for it. It outlasts changes to the other addresses


def by_backend(site: StaticConfig) -> dict[str, Destination | None]:
    """The destination of each backend of every service. That of a refusal is None."""
    found: dict[str, Destination | None] = {}
    for ns in namespaces(site):
        found |= dict.fromkeys([ns.refused, *map(ns.refused_for, Cause)])
        found |= {ns.backend(each): each for each in ns.destinations}
    return found


def slots_of(ns: Namespace, destination: Destination) -> list[Slot]:
    each = _SLOTS[destination] if isinstance(destination, Tier) else _LINK_SLOTS
    places = {
        f"{digest(repr(address))[:8]}_{index}": (address, index)
        for address in ns.destinations[destination]
        for index in range(each if address.is_name else 1)
    }
    first = destination_id(ns, destination) * IDS_PER_DESTINATION
    ids = _numbered(tuple(places), range(first, first + IDS_PER_DESTINATION))
    return [Slot(name, address, index, ids[name]) for name, (address, index) in places.items()]


def destination_id(ns: Namespace, destination: Destination) -> int:
    """What the id of any of its servers gives, divided by IDS_PER_DESTINATION."""
    if isinstance(destination, Tier):
        return TIER_IDS[destination]
    return _numbered(tuple(ns.site.neighbours), _LINK_IDS)[destination]


@lru_cache(1024)
def _numbered(names: tuple[str, ...], numbers: range) -> dict[str, int]:
    """By its hash, so that a name keeps its number as others come and go. Of two that clash, one moves on."""
    taken: dict[int, str] = {}
    for name in sorted(names):
        place = int(digest(name), 16)
        while numbers[place % len(numbers)] in taken:
            place += 1
        taken[numbers[place % len(numbers)]] = name
    return {name: number for number, name in taken.items()}


def backends_with_slots(ns: Namespace, destination: Destination) -> list[str]:
    """The first has the health checks, and the others follow it."""
    backend = ns.backend(destination)
    if destination is Tier.LOCAL:
        return [backend]
    return [backend, backend + (LASTING if destination is Tier.CLOUD else RELAYED)]


def is_up(backend: str) -> str:
    """The name of the ACL that `up_acls` defines."""
    return f"{backend}.up"


def up_acls(ns: Namespace) -> list[str]:
    lines = [f"acl {is_up(ns.backend(Tier.LOCAL))} always_false"] * (ns.service.server is None)
    for destination in ns.destinations:
        backend = ns.backend(destination)
        lines += [f"acl {is_up(backend)} srv_is_up({backend}/{s.name})" for s in slots_of(ns, destination)]
    return lines


def server_line(slot: Slot, resolved: Resolved, options: str, tracks: str | None = None) -> str:
    """`tracks` is the backend whose health checks it follows."""
    address, follows = slot.address, f" track {tracks}/{slot.name}" if tracks else ""
    options = f"id {slot.id} {options}"
    known = resolved.get(address, ()) if address.is_name else [address.host]
    if slot.place >= len(known) or (host := known[slot.place]) is None:
        return f"server {slot.name} {_NOWHERE}:{address.port} {options}{follows or ' disabled'}"
    return f"server {slot.name} {plain(address._replace(host=host))} {options}{follows}"


def upstream_options(ns: Namespace, pool: Pool, address: Address) -> str:
    if not address.https:
        return _protocol(ns, secure=False)
    authority, name = ("@system-ca" if pool.ca is None else quoted(pool.ca), pool.server_name(address))
    tls = f"ssl verify required ca-file {authority} verifyhost {name} sni str({name}) check-sni {name}"
    return f"{tls} {_protocol(ns, secure=True)}"


def link_options(ns: Namespace) -> str:
    return f"{mutual_tls(ns.site)} {_protocol(ns, secure=ns.site.tls is not None)}".strip()


def mutual_tls(site: StaticConfig) -> str:
    if site.tls is None:
        return ""
    return f"ssl crt {quoted(site.tls.certificate)} ca-file {quoted(site.tls.ca)} verify required"


def inner_socket(ns: Namespace, name: str) -> str:
    """A socket by which the proxy passes a request to another of its own frontends."""
    own = digest(ns.service.name)[:6] * ns.is_behind_gateway  # a socket's path has no room for more
    return quoted(ns.site.directory / f"{own}{name}.sock")


def inner_protocol(ns: Namespace) -> str:
    return _protocol(ns, secure=False)


def plain(address: Address) -> str:
    """HAProxy takes the last colon for the port's, and no brackets."""
    return quoted(address.host) if address.unix else f"{address.host}:{address.port}"


def _protocol(ns: Namespace, *, secure: bool) -> str:
    if ns.service.protocol == "http":
        return "alpn http/1.1" if secure else "proto h1"
    return "alpn h2 check-alpn h2" if secure else "proto h2"
