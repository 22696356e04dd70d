"""A meter that is asked over HTTP: a plug, or a Prometheus exporter."""

import base64
import os
import ssl

import aiohttp

from fognode.config.meter import MeterUrl
from fognode.energy.meters.meter import Meter, MeterError
from fognode.energy.meters.plugs import LOGIN, URLS, plug_reading
from fognode.energy.meters.prometheus import page_reading
from fognode.model.draw import Reading
from protocol.runtime.tasks import off_loop

# After decompression. A plug's whole status is a few kB, and node_exporter's page about 100 kB.
MOST_PLUG_BYTES = 64_000
MOST_PAGE_BYTES = 8_000_000


class WebMeter(Meter):
    """It keeps one connection, follows no redirect, and takes no proxy from the environment."""

    def __init__(self, target: MeterUrl) -> None:
        super().__init__(target.name)
        self._target = target
        self._session: aiohttp.ClientSession | None = None
        self._headers: dict[str, str] = {}

    async def aclose(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def _read(self) -> Reading:
        target = self._target
        try:
            body = await self._get(MOST_PAGE_BYTES if target.metric else MOST_PLUG_BYTES)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise MeterError(_unreachable(error)) from None
        if target.metric is None:
            reading, self.is_simulated = plug_reading(body)
            return reading
        return await off_loop(page_reading, body, target.metric, target.labels)

    async def _get(self, most_bytes: int) -> bytes:
        login = self._target.login
        if self._session is None:
            digest = [aiohttp.DigestAuthMiddleware(*login)] if login else []
            self._session = aiohttp.ClientSession(middlewares=digest)
        async with self._session.get(
            self._target.url, headers=self._headers, allow_redirects=False
        ) as answer:
            if answer.status == 200:
                return await _body(answer, most_bytes)
        # Basic sends the password itself, so it waits for a refusal that does not offer Digest.
        offers_digest = answer.headers.get("WWW-Authenticate", "").lower().startswith("digest")
        if answer.status == 401 and login and not offers_digest and not self._headers:
            self._headers = {"Authorization": f"Basic {base64.b64encode(':'.join(login).encode()).decode()}"}
            return await self._get(most_bytes)
        raise MeterError(f"answers {answer.status}; {_advice(answer.status)}")


async def _body(answer: aiohttp.ClientResponse, most_bytes: int) -> bytes:
    body = bytearray()
    async for chunk in answer.content.iter_any():
        body += chunk
        if len(body) > most_bytes:
            advice = URLS if most_bytes == MOST_PLUG_BYTES else "have the exporter serve fewer metrics"
            raise MeterError(f"answers with over {most_bytes // 1000:,} kB; {advice}")
    return bytes(body)


def _advice(status: int) -> str:
    if status in (401, 403):
        return LOGIN
    if 300 <= status < 400:
        return "a redirect is not followed, so give the URL that it leads to"
    return URLS if status == 404 else "check the URL, with any id in it, and the meter's own log"


def _unreachable(error: Exception) -> str:
    if isinstance(error, ssl.CertificateError):
        return "has a certificate that is not trusted for that name; name its authority in SSL_CERT_FILE"
    if isinstance(error, ssl.SSLError):
        return "does not speak TLS; try http://"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "has a host name that is not found; correct it, or give the address"
    if isinstance(error, OSError) and error.errno:
        return f"cannot be reached ({os.strerror(error.errno)}); check its address, and that it is on"
    return f"gives no whole HTTP answer ({type(error).__name__}); check its address and port"
