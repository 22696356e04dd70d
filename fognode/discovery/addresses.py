"""The address at which a site's neighbours reach it, and the round trip to theirs."""

import asyncio
import socket
import time

from fognode.config.addresses import Address
from protocol.runtime.settings import is_loopback, split_address
from protocol.runtime.tasks import off_loop

PROBE_SECONDS = 2.0


def reached_at(peer_listen: Address, coordinator: str) -> str:
    """For a proxy that listens on every address, the one by which this host reaches the coordinator.

    Blocks, and raises OSError if there is no way there.
    """
    if peer_listen.host not in ("0.0.0.0", "::"):
        return str(peer_listen)
    host, port = split_address(coordinator)
    family = socket.AF_INET if peer_listen.host == "0.0.0.0" else socket.AF_UNSPEC
    family, kind, _, _, place = socket.getaddrinfo(host, port, family, socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as route:
        route.connect(place)  # which only looks the route up
        own = route.getsockname()[0].partition("%")[0]
    # On the coordinator's own host its name may lead to loopback. Other hosts know it by that name too.
    return str(Address(host if is_loopback(own) else own, peer_listen.port))


async def round_trip_ms(address: str) -> float | None:
    """The time to connect, which needs no trust between the two sites. None if that fails."""
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            places = await off_loop(socket.getaddrinfo, *split_address(address), 0, socket.SOCK_STREAM)
            probes = await asyncio.gather(
                *(_connect(str(place[4][0]), int(place[4][1])) for place in places[:4])
            )
    except (OSError, UnicodeError):
        return None
    return min((rtt_ms for rtt_ms in probes if rtt_ms is not None), default=None)


async def _connect(host: str, port: int) -> float | None:
    started = time.perf_counter()
    try:
        async with asyncio.timeout(PROBE_SECONDS / 2):
            _, writer = await asyncio.open_connection(host, port)
    except OSError:
        return None
    writer.close()
    return 1000 * (time.perf_counter() - started)
