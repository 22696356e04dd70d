"""The coordinator's HTTP routes."""

from collections import Counter

from aiohttp import web

from coordinator.metrics import CoordinatorMetrics
from coordinator.views import API_FORMAT, Views
from protocol.http import HttpServer, json_response


def coordinator_api(views: Views, traffic: Counter[str]) -> HttpServer:
    async def ready(_request: web.Request) -> web.Response:
        if views.machine.published is None:
            return web.Response(text="no plan yet\n", status=503)
        return web.Response(text="ok\n")

    async def status(_request: web.Request) -> web.Response:
        return json_response(views.status())

    async def plan(_request: web.Request) -> web.Response:
        if (document := views.plan()) is not None:
            return json_response(document)
        version = views.machine.rollout.version
        return json_response(
            {"format": API_FORMAT, "version": version, "status": "waiting", "gap": None, "nodes": {}}, 503
        )

    routes = {"/readyz": ready, "/v1/status": status, "/v1/plan": plan}
    return HttpServer(routes, CoordinatorMetrics(views, traffic), public=["/readyz"])
