"""Timing one request to a neighbour's proxy or to the cloud."""

import asyncio
import contextlib
import ssl
import time

from fognode.proxy.configuration import HEALTH_PATH
from fognode.proxy.settings import Address, Wiring
from protocol.errors import InputError


class Prober:
    """Each probe gives a round trip in milliseconds, or None if nothing answered."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._peer_tls: ssl.SSLContext | None = None
        self._cloud_tls: ssl.SSLContext | None = None
        try:
            if wiring.tls is not None:
                self._peer_tls = ssl.create_default_context(cafile=wiring.tls.ca)
                self._peer_tls.check_hostname = False  # as between the proxies, the authority is the proof
                self._peer_tls.load_cert_chain(wiring.tls.certificate, password=lambda: b"")
            if wiring.cloud.https:
                self._cloud_tls = ssl.create_default_context(cafile=wiring.cloud_ca)
        except OSError as error:
            raise InputError(
                f"cannot load the TLS files of [proxy] ({error.strerror}); give PEM files, "
                "with the certificate and its unencrypted key together in proxy.tls.certificate"
            ) from None

    async def neighbour(self, name: str) -> float | None:
        return await self._time(self._wiring.neighbours[name], HEALTH_PATH, self._peer_tls)

    async def cloud(self) -> float | None:
        return await self._time(self._wiring.cloud, self._wiring.health_path, self._cloud_tls)

    async def _time(self, address: Address, path: str, tls: ssl.SSLContext | None) -> float | None:
        """Connecting is left out, since the proxy keeps its connections open."""
        with contextlib.suppress(OSError):
            async with asyncio.timeout(self._wiring.health_timeout_ms / 1000):
                reader, writer = await asyncio.open_connection(address.host, address.port, ssl=tls)
                try:
                    sent = time.perf_counter()
                    writer.write(f"HEAD {path} HTTP/1.1\r\nHost: {address}\r\n\r\n".encode())
                    if await reader.read(4096):
                        return 1000 * (time.perf_counter() - sent)
                finally:
                    writer.close()
        return None
