"""The server lines of a destination.

A host name may have many addresses, and they may change. So it gets several lines, called *slots*, which the
daemon fills and empties while HAProxy runs. A new address takes a fresh slot, because a connection that is in
use stays with the address that its slot had when it was made.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fognode.config.addresses import Address
from fognode.config.proxy import Pool, StaticConfig
from fognode.haproxy.names import LASTING, OWN, REFUSED, RELAYED, backend_of, scoped
from fognode.haproxy.render.language import quoted
from fognode.model.measurements import Destination, Tier
from protocol.names import digest

_SLOTS = {Tier.LOCAL: 16, Tier.CLOUD: 8}
_LINK_SLOTS = 4
_NOWHERE = "255.255.255.255"  # in an empty slot. TCP refuses it without sending anything

Resolved = Mapping[Address, Sequence[str | None]]  # the IP address in each of a name's slots


class Slot(NamedTuple):
    name: str
    address: Address  # as the operator gave it
    place: int  # among the slots of that address


def destinations(wiring: StaticConfig) -> dict[Destination, tuple[Address, ...]]:
    upstreams = {Tier.LOCAL: wiring.service, Tier.CLOUD: wiring.cloud}
    found: dict[Destination, tuple[Address, ...]]
    found = {place: upstream.addresses for place, upstream in upstreams.items() if upstream is not None}
    found.update((name, (address,)) for name, address in wiring.neighbours.items())
    return found


def by_backend(site: StaticConfig) -> dict[str, Destination | None]:
    """The destination of each backend of every service. That of a refusal is None."""
    found: dict[str, Destination | None] = {}
    for own in site.each_service:
        found[scoped(own, REFUSED)] = None
        found |= {scoped(own, backend_of(each)): each for each in destinations(own)}
    return found


def slots_of(wiring: StaticConfig, destination: Destination) -> list[Slot]:
    if isinstance(destination, Tier):
        addresses, each = destinations(wiring)[destination], _SLOTS[destination]
    else:
        addresses, each = (wiring.neighbours[destination],), _LINK_SLOTS
    return [
        Slot(f"{digest(repr(address))[:8]}_{index}", address, index)
        for address in addresses
        for index in range(each if address.is_name else 1)
    ]


def backends_with_slots(destination: Destination) -> list[str]:
    """The first has the health checks, and the others follow it."""
    backend = backend_of(destination)
    if destination is Tier.LOCAL:
        return [backend]
    return [backend, backend + (LASTING if destination is Tier.CLOUD else RELAYED)]


def is_up(backend: str) -> str:
    """The name of the ACL that `up_acls` defines."""
    return f"{backend}.up"


def up_acls(wiring: StaticConfig) -> list[str]:
    lines = [f"acl {is_up(backend_of(Tier.LOCAL))} always_false"] * (wiring.service is None)
    for destination in destinations(wiring):
        backend = backend_of(destination)
        lines += [
            f"acl {is_up(backend)} srv_is_up({backend}/{s.name})" for s in slots_of(wiring, destination)
        ]
    return lines


def server_line(slot: Slot, resolved: Resolved, options: str, tracks: str | None = None) -> str:
    """`tracks` is the backend whose health checks it follows."""
    address, follows = slot.address, f" track {tracks}/{slot.name}" if tracks else ""
    known = resolved.get(address, ()) if address.is_name else [address.host]
    if slot.place >= len(known) or (host := known[slot.place]) is None:
        return f"server {slot.name} {_NOWHERE}:{address.port} {options}{follows or ' disabled'}"
    return f"server {slot.name} {plain(address._replace(host=host))} {options}{follows}"


def upstream_options(wiring: StaticConfig, upstream: Pool, address: Address) -> str:
    if not address.https:
        return _protocol(wiring, secure=False)
    authority, name = (
        "@system-ca" if upstream.ca is None else quoted(upstream.ca),
        upstream.server_name(address),
    )
    tls = f"ssl verify required ca-file {authority} verifyhost {name} sni str({name}) check-sni {name}"
    return f"{tls} {_protocol(wiring, secure=True)}"


def link_options(wiring: StaticConfig) -> str:
    return f"{mutual_tls(wiring)} {_protocol(wiring, secure=wiring.tls is not None)}".strip()


def mutual_tls(wiring: StaticConfig) -> str:
    if wiring.tls is None:
        return ""
    return f"ssl crt {quoted(wiring.tls.certificate)} ca-file {quoted(wiring.tls.ca)} verify required"


def inner_socket(wiring: StaticConfig, name: str) -> str:
    """A socket by which the proxy passes a request to another of its own frontends."""
    own = "" if wiring.name is None else digest(wiring.name)[:6]  # a socket's path has no room for more
    return quoted(wiring.directory / f"{own}{name.removeprefix(OWN)}.sock")


def inner_protocol(wiring: StaticConfig) -> str:
    return _protocol(wiring, secure=False)


def plain(address: Address) -> str:
    """HAProxy takes the last colon for the port's, and no brackets."""
    return quoted(address.host) if address.unix else f"{address.host}:{address.port}"


def _protocol(wiring: StaticConfig, *, secure: bool) -> str:
    if wiring.protocol == "http":
        return "alpn http/1.1" if secure else "proto h1"
    return "alpn h2 check-alpn h2" if secure else "proto h2"
