"""A node's HTTP routes. They show the site's own traffic, so they are off unless configured."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from aiohttp import web
from msgspec import structs
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fognode.connection.shell import NodeShell
from fognode.daemon.account import SiteAccount
from fognode.daemon.service import Service
from fognode.energy.machine import STATES
from fognode.telemetry.metering import Metering
from fognode.telemetry.model_view import model_metrics, model_view
from fognode.telemetry.traffic_view import traffic_metrics, traffic_view
from protocol.energy.serving import energy_metrics, energy_route
from protocol.names import DEFAULT
from protocol.runtime.http import HttpServer, json_response
from protocol.runtime.metrics import labelled
from protocol.runtime.timer import now


class NodeMetrics(Collector):
    def __init__(
        self,
        shell: NodeShell,
        services: Mapping[str, Service],
        metering: Metering | None,
        account: SiteAccount,
    ) -> None:
        self._shell, self._services, self._metering, self._account = shell, services, metering, account

    def _of(self, service: Service) -> Iterator[Metric]:
        routes, inflow = service.routes, sum(service.routes.inflow.values())
        for name, description, value in (
            ("following_plan", "0 while the site stands alone.", routes.mode == "planned"),
            ("plan_version", "The version of the plan in force here.", routes.version),
            ("arrival_rate", "Requests per second that arrive at this site.", routes.arrival_rate),
            ("local_rate", "Of those, the rate to be served here.", routes.local),
            ("cloud_rate", "Of those, the rate to be sent to the cloud.", routes.cloud),
            ("refused_rate", "Of those, the rate to be refused.", routes.refused),
            ("inflow_rate", "The rate that neighbours are planned to send here.", inflow),
        ):
            yield GaugeMetricFamily(f"fogward_site_{name}", description, value)
        forward = "The rate to be sent to each neighbour."
        yield labelled(GaugeMetricFamily, "fogward_site_forward_rate", forward, ["target"], routes.forward)
        if (sleep := service.sleep) is not None:
            states = {state: state == sleep.machine.state for state in STATES}
            meaning = "1 for the state that a server with on_sleep is in."
            yield labelled(GaugeMetricFamily, "fogward_site_server_state", meaning, ["state"], states)
        yield from model_metrics(model_view(service.state, now()))

    def collect(self) -> Iterator[Metric]:
        shell = self._shell
        connected = "1 while there is a connection to the coordinator."
        yield GaugeMetricFamily("fogward_site_connected", connected, shell.contact == "connected")
        failing = "1 while the state file cannot be written."
        yield GaugeMetricFamily("fogward_site_store_failing", failing, shell.store_trouble is not None)
        families: dict[str, Metric] = {}
        for name, service in self._services.items():
            for family in self._of(service):
                samples, family.samples = family.samples, []
                label = {} if self._services.keys() == {DEFAULT} else {"service": name}
                merged = families.setdefault(family.name, family)
                merged.samples += [each._replace(labels=label | each.labels) for each in samples]
        yield from families.values()
        if self._metering is not None:
            yield from traffic_metrics(self._metering)
        account = self._account
        yield from energy_metrics("fogward_site", account.watts, account.this_run, account.keeper.trouble)
        refused = sum((own.machine.refused for own in shell.services.values()), Counter[str]())
        meaning = "Messages and boxes that this node refused."
        yield labelled(CounterMetricFamily, "fogward_site_refused_messages", meaning, ["reason"], refused)
        meaning = "Messages dropped for want of a connection."
        yield CounterMetricFamily("fogward_site_unsent_messages", meaning, shell.unsent)


def node_api(
    shell: NodeShell,
    services: Mapping[str, Service],
    metering: Metering | None,
    account: SiteAccount,
    view: Callable[[], object],
) -> HttpServer:
    def chosen(request: web.Request) -> Service:
        """By ?service=NAME. Without that, the default service, or else the first."""
        name = request.query.get("service", DEFAULT if DEFAULT in services else next(iter(services)))
        if name not in services:
            raise web.HTTPNotFound(text=f"there is no such service; give one of: {', '.join(services)}\n")
        return services[name]

    async def routes(request: web.Request) -> web.Response:
        service = chosen(request)
        about = {"sharing": service.state.sharing, "service": service.name, "services": list(services)}
        return json_response(structs.asdict(service.routes) | about)

    async def model(request: web.Request) -> web.Response:
        return json_response(model_view(chosen(request).state, now()))

    async def traffic(_request: web.Request) -> web.Response:
        return json_response(traffic_view(metering))

    async def site(_request: web.Request) -> web.Response:
        return json_response(view())

    handlers = {"/v1/site": site, "/v1/routes": routes, "/v1/model": model, "/v1/traffic": traffic}
    by_day = {"/v1/energy": energy_route(lambda: account.keeper.ledger)}
    return HttpServer({**handlers, **by_day}, NodeMetrics(shell, services, metering, account))
