"""The read-only HTTP server of both daemons, and who may read from it."""

import hmac
import ipaddress
import os
from collections.abc import Awaitable, Callable, Collection, Mapping
from pathlib import Path

import msgspec
from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from protocol.errors import FogwardError
from protocol.runtime.settings import Http, split_address

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class HttpServer:
    """Serves `routes`, /healthz and /metrics. Only /healthz and the `public` routes need no token."""

    def __init__(
        self, routes: Mapping[str, Handler], metrics: Collector, public: Collection[str] = ()
    ) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(metrics)
        ProcessCollector(registry=self._registry)
        self._public = {"/healthz", *public}
        self._token: bytes | None = None
        self._local_names_only = True
        application = web.Application(middlewares=[self._guard], client_max_size=1024)
        application.on_response_prepare.append(_add_headers)
        for path, handler in {"/healthz": _healthy, "/metrics": self._metrics, **routes}.items():
            application.router.add_get(path, handler)
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5, keepalive_timeout=75)

    def protect(self, settings: Http, token: str | None) -> None:
        self._token = None if token is None else token.encode()
        self._local_names_only = token is None and not settings.allow_without_token

    async def start(self, settings: Http, folder: Path) -> None:
        self.protect(settings, settings.token(folder))
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, *split_address(settings.listen)).start()
        except OSError as error:
            await self._runner.cleanup()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise FogwardError(
                f"cannot serve HTTP on {settings.listen}: {cause}; change listen in [http]"
            ) from None

    async def stop(self) -> None:
        await self._runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._local_names_only and not _is_local_name(request.headers.get("Host", "localhost")):
            # A page from anywhere can point its own name at 127.0.0.1 and then read what it finds.
            return json_response({"error": "ask for localhost or an address, or set http.token_file"}, 403)
        if self._token is not None and request.path not in self._public:
            scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(
                offered.encode(errors="replace"), self._token
            ):
                response = json_response({"error": "send the token as Authorization: Bearer TOKEN"}, 401)
                response.headers["WWW-Authenticate"] = "Bearer"
                return response
        return await handler(request)

    async def _metrics(self, _request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(self._registry), headers=headers)


def json_response(document: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(document), status=status, content_type="application/json")


async def _healthy(_request: web.Request) -> web.Response:
    return web.Response(text="ok\n")


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def _is_local_name(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name.lower() == "localhost" or name.lower().endswith(".localhost")
    return True
