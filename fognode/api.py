"""A node's HTTP routes. They show the site's own traffic, so they are off unless configured."""

from collections.abc import Iterator

from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fognode.shell import NodeShell
from fognode.sleep import STATES, SleepMachine
from protocol.http import HttpServer, json_response
from protocol.metrics import labelled


class NodeMetrics(Collector):
    def __init__(self, shell: NodeShell, sleep: SleepMachine | None) -> None:
        self._shell, self._sleep = shell, sleep

    def collect(self) -> Iterator[Metric]:
        shell = self._shell
        routes = shell.machine.routes
        for name, description, value in (
            ("connected", "1 while there is a connection to the coordinator.", shell.contact == "connected"),
            ("following_plan", "0 while the site stands alone.", routes.mode == "planned"),
            ("plan_version", "The version of the plan in force here.", routes.version),
            ("arrival_rate", "Requests per second that arrive at this site.", routes.arrival_rate),
            ("local_rate", "Of those, the rate to be served here.", routes.local),
            ("cloud_rate", "Of those, the rate to be sent to the cloud.", routes.cloud),
            (
                "inflow_rate",
                "The rate that neighbours are planned to send here.",
                sum(routes.inflow.values()),
            ),
        ):
            yield GaugeMetricFamily(f"fogward_site_{name}", description, value)
        forward = "The rate to be sent to each neighbour."
        yield labelled(GaugeMetricFamily, "fogward_site_forward_rate", forward, ["target"], routes.forward)
        if self._sleep is not None:
            states = {state: state == self._sleep.state for state in STATES}
            meaning = "1 for the state that a server with on_sleep is in."
            yield labelled(GaugeMetricFamily, "fogward_site_server_state", meaning, ["state"], states)
        refused = "Messages and boxes that this node refused."
        yield labelled(
            CounterMetricFamily, "fogward_site_refused_messages", refused, ["reason"], shell.machine.refused
        )
        yield CounterMetricFamily(
            "fogward_site_unsent_messages", "Messages dropped for want of a connection.", shell.unsent
        )


def node_api(shell: NodeShell, sleep: SleepMachine | None) -> HttpServer:
    async def routes(_request: web.Request) -> web.Response:
        return json_response(shell.machine.routes)

    return HttpServer({"/v1/routes": routes}, NodeMetrics(shell, sleep))
