"""A whole scenario as the maths sees it: a network for each service, and the figures of all together."""

from collections.abc import Callable, Iterator, Sequence

from coordinator.solver.plan import Flow, NodePlan, summed
from fognode.model.power import draws_power, has_power_figures
from fogward.planning.network import Network
from fogward.scenario.deadlines import has_deadlines
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.solver.arrays import Flags, Floats
from protocol.solver.rounds import Objective

Plans = Sequence[Floats]  # a flow for each link of each network


class Problem:
    """The `networks` of a scenario's services. They share nothing, so each is solved alone."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.networks = [Network(scenario, service) for service in scenario.each_service()]
        self.names, self.has_services = self.networks[0].names, bool(scenario.services)
        self.total_demand = sum(network.total_demand for network in self.networks)
        self.user_rtt_ms = self._mean([network.user_rtt_ms for network in self.networks])
        nodes = [node for network in self.networks for node in network.nodes]
        self.has_power_figures = any(map(has_power_figures, nodes))
        self.draws_power = any(map(draws_power, nodes))
        priced_links = scenario.links.price is not None and bool(scenario.links.price.any())
        self.has_prices = priced_links or any(node.cloud_price or node.serve_price for node in nodes)

    def check(self, objective: Objective) -> None:
        """Raise InputError if `objective` weighs something that the scenario does not state."""
        if objective.energy_weight > 0 and not self.draws_power:
            raise InputError(
                "an energy weight needs power figures, and this scenario has none; "
                "add static_w, dynamic_j or cloud_j to nodes.csv, or leave the weight out"
            )

    def per_request(self, total: float) -> float:
        return total / self.total_demand if self.total_demand > 0 else 0.0

    def mean_response_ms(self, plans: Plans) -> float:
        return self._mean_of(Network.mean_response_ms, plans)

    def price_per_million(self, plans: Plans) -> float:
        return self._mean_of(Network.price_per_million, plans) if self.has_prices else 0.0

    def in_time(self, plans: Plans) -> dict[tuple[str, str], tuple[float, float]]:
        """By service and class, the requests/s that are answered within a deadline, and all that have one."""
        return {
            (network.service.name, name): rates
            for network, flow in self.each(plans)
            if has_deadlines(network.service)
            for name, rates in network.in_time(flow).items()
        }

    def allows(self, plans: Plans) -> bool:
        return all(network.allows(flow) for network, flow in self.each(plans))

    def without_forwarding(self, objective: Objective) -> Plans:
        return [network.without_forwarding(objective) for network in self.networks]

    def watts(self, plans: Plans) -> tuple[Floats, Floats]:
        """What each site's servers draw, and what the cloud draws for that site."""
        server_w, cloud_w = zip(*(network.watts(flow) for network, flow in self.each(plans)), strict=True)
        return sum(server_w[1:], server_w[0]), sum(cloud_w[1:], cloud_w[0])

    def asleep(self, plans: Plans) -> list[Flags]:
        """For each service, the sites whose server sleeps."""
        return [
            (network.power.sleeps & (network.layout.load(flow) == 0))[network.layout.classes.first]
            for network, flow in self.each(plans)
        ]

    def flows(self, plans: Plans) -> list[Flow]:
        return [each for network, flow in self.each(plans) for each in network.flows(flow)]

    def per_link(self, flows: Sequence[Flow]) -> Plans:
        return [network.per_link(flows) for network in self.networks]

    def by_site(self, flows: Sequence[Flow]) -> dict[str, NodePlan]:
        return summed(flows, self.names, refusals=self.has_services)

    def each(self, plans: Plans) -> Iterator[tuple[Network, Floats]]:
        return zip(self.networks, plans, strict=True)

    def _mean_of(self, figure: Callable[[Network, Floats], float], plans: Plans) -> float:
        return self._mean([figure(network, flow) for network, flow in self.each(plans)])

    def _mean(self, figures: Sequence[float]) -> float:
        """Over all requests, of a figure that each service has for its own."""
        each = zip(self.networks, figures, strict=True)
        return sum(self.per_request(network.total_demand) * figure for network, figure in each)
