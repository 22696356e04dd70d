"""A node's HTTP routes. They show the site's own traffic, so they are off unless configured."""

from collections import Counter
from collections.abc import Iterator, Mapping

from aiohttp import web
from msgspec import structs
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fognode.connection.shell import NodeShell
from fognode.daemon.service import Service
from fognode.energy.machine import STATES
from fognode.routing.state import SHARING_MODES
from fognode.telemetry.metering import Metering
from fognode.telemetry.model_view import DESTINATION_STATES, ModelView, model_view
from fognode.telemetry.traffic_view import traffic_metrics, traffic_view
from protocol.names import DEFAULT
from protocol.runtime.http import HttpServer, json_response
from protocol.runtime.metrics import labelled
from protocol.runtime.timer import now


class NodeMetrics(Collector):
    def __init__(self, shell: NodeShell, services: Mapping[str, Service], metering: Metering | None) -> None:
        self._shell, self._services, self._metering = shell, services, metering

    def _of(self, service: Service) -> Iterator[Metric]:
        routes = service.routes
        for name, description, value in (
            ("following_plan", "0 while the site stands alone.", routes.mode == "planned"),
            ("plan_version", "The version of the plan in force here.", routes.version),
            ("arrival_rate", "Requests per second that arrive at this site.", routes.arrival_rate),
            ("local_rate", "Of those, the rate to be served here.", routes.local),
            ("cloud_rate", "Of those, the rate to be sent to the cloud.", routes.cloud),
            ("refused_rate", "Of those, the rate to be refused.", routes.refused),
            (
                "inflow_rate",
                "The rate that neighbours are planned to send here.",
                sum(routes.inflow.values()),
            ),
        ):
            yield GaugeMetricFamily(f"fogward_site_{name}", description, value)
        forward = "The rate to be sent to each neighbour."
        yield labelled(GaugeMetricFamily, "fogward_site_forward_rate", forward, ["target"], routes.forward)
        if (sleep := service.sleep) is not None:
            states = {state: state == sleep.machine.state for state in STATES}
            meaning = "1 for the state that a server with on_sleep is in."
            yield labelled(GaugeMetricFamily, "fogward_site_server_state", meaning, ["state"], states)
        yield from _model_metrics(_model(service))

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
            yield from traffic_metrics(self._metering, *_orders(self._services))
        refused = "Messages and boxes that this node refused."
        yield labelled(
            CounterMetricFamily,
            "fogward_site_refused_messages",
            refused,
            ["reason"],
            sum((own.machine.refused for own in shell.services.values()), Counter()),
        )
        yield CounterMetricFamily(
            "fogward_site_unsent_messages", "Messages dropped for want of a connection.", shell.unsent
        )


def _orders(services: Mapping[str, Service]) -> tuple[bool, bool]:
    """Whether some service is only observed, and whether the site is drained."""
    states = [service.state for service in services.values()]
    return any(state.is_observing for state in states), any(state.is_drained for state in states)


def _model(service: Service) -> ModelView:
    return model_view(service.state, now())


def _model_metrics(model: ModelView) -> Iterator[Metric]:
    """A value that is not known yet has no series."""
    modes = {mode: mode == model.sharing for mode in SHARING_MODES}
    yield labelled(
        GaugeMetricFamily, "fogward_site_sharing", "1 for how work is being shared.", ["mode"], modes
    )
    if (server := model.server) is not None:
        error_ms = server.service_ms_error
        for name, description, value in (
            ("workers", "How many requests the server works on at once.", server.workers),
            ("batch_gain", "How many times more it finishes in full batches.", server.batch_gain),
            ("fast_share", "The share of requests that it answers ahead of its queue.", server.fast_share),
            ("service_seconds", "The time of a request that has it to itself.", server.service_ms / 1000),
            ("service_error_seconds", "The standard error of that time.", error_ms and error_ms / 1000),
            ("service_rate", "Requests per second that it finishes when full.", server.service_rate),
            ("service_rate_low", "The low end of a 90% range for that rate.", server.service_rate_low),
            ("service_rate_high", "The high end, once the server has been full.", server.service_rate_high),
            ("warmth_ratio", "The share of its usual load that a slow start allows.", server.warmth),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"fogward_site_{name}", description, value)
    views = {("local", "local"): model.local, ("cloud", "cloud"): model.cloud}
    views |= {("neighbour", name): view for name, view in model.neighbours.items()}
    known = {key: view for key, view in views.items() if view is not None}
    labels = ["kind", "destination"]
    states = {
        (*key, state): state == view.state for key, view in known.items() for state in DESTINATION_STATES
    }
    meaning = "1 for the state that a destination is in."
    yield labelled(GaugeMetricFamily, "fogward_site_destination_state", meaning, [*labels, "state"], states)
    times = {key: view.time_ms / 1000 for key, view in known.items() if view.time_ms is not None}
    meaning = "The time of a request in the cloud, or the time that a link adds."
    yield labelled(GaugeMetricFamily, "fogward_site_destination_seconds", meaning, labels, times)


def node_api(shell: NodeShell, services: Mapping[str, Service], metering: Metering | None) -> HttpServer:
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
        return json_response(_model(chosen(request)))

    async def traffic(_request: web.Request) -> web.Response:
        observes = any(service.state.stated.observes for service in services.values())
        return json_response(traffic_view(metering, observes, _orders(services)[1]))

    handlers = {"/v1/routes": routes, "/v1/model": model, "/v1/traffic": traffic}
    return HttpServer(handlers, NodeMetrics(shell, services, metering))
