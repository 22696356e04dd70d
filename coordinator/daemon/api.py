"""The coordinator's HTTP routes."""

from collections import Counter

from aiohttp import web

from coordinator.dashboard.feed import Body, Feed
from coordinator.dashboard.page import live_page, scripts
from coordinator.status.metrics import CoordinatorMetrics
from coordinator.status.views import API_FORMAT, Views
from protocol.energy.serving import energy_route
from protocol.runtime.http import Handler, HttpServer, json_response


def coordinator_api(views: Views, traffic: Counter[str]) -> HttpServer:
    feed, page = Feed(views), live_page()
    page_body = Body.of(page.html.encode())

    async def dashboard(request: web.Request) -> web.Response:
        response = _served(request, page_body, "text/html")
        response.headers["Content-Security-Policy"] = f"{page.policy}; frame-ancestors 'none'"
        return response

    async def overview(request: web.Request) -> web.Response:
        return _served(request, feed.overview(), "application/json")

    async def network(request: web.Request) -> web.Response:
        return _served(request, feed.network(), "application/json")

    async def ready(_request: web.Request) -> web.Response:
        if views.ready:
            return web.Response(text="ok\n")
        return web.Response(
            text="no plan yet\n" if views.role == "leader" else "not the leader\n", status=503
        )

    async def status(_request: web.Request) -> web.Response:
        return json_response(views.status())

    async def plan(_request: web.Request) -> web.Response:
        if (document := views.plan()) is not None:
            return json_response(document)
        version = views.machine.rollout.version
        return json_response(
            {"format": API_FORMAT, "version": version, "status": "waiting", "gap": None, "nodes": {}}, 503
        )

    public: dict[str, Handler] = {"/": dashboard, "/readyz": ready}
    public |= {f"/assets/{name}": _script(source) for name, source in scripts().items()}
    guarded: dict[str, Handler] = {"/v1/energy": energy_route(views.ledger)}
    guarded |= {"/v1/status": status, "/v1/plan": plan, "/v1/overview": overview, "/v1/network": network}
    return HttpServer(public | guarded, CoordinatorMetrics(views, traffic), public=public)


def _script(source: bytes) -> Handler:
    body = Body.of(source)

    async def script(request: web.Request) -> web.Response:
        return _served(request, body, "text/javascript")

    return script


def _served(request: web.Request, body: Body, content_type: str) -> web.Response:
    gzipped = "gzip" in map(str.strip, request.headers.get("Accept-Encoding", "").split(","))
    return web.Response(
        body=body.gzipped if gzipped else body.plain,
        headers={"Content-Encoding": "gzip"} if gzipped else None,
        content_type=content_type,
        charset="utf-8",
    )
