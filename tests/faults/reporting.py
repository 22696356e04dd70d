"""A simulated network whose sites also report traffic and energy, and whose messages are all kept."""

from msgspec import structs

from fogward.planning.profiles import deal_profiles
from protocol.energy.usage import Tally, Usage
from protocol.sums import FEWEST_PEERS
from protocol.traffic import Report, Traffic, bucket_of
from tests.faults.network import SimulatedNetwork

MEAN_MS = 80.0


class Reporting(SimulatedNetwork):
    """As `init` makes it; with `discreet`, as `join` does. Demand and meters have no noise to hide in.

    `meddle(name, message)` gives what is delivered in a message's place.
    """

    def __init__(self, scenario, options, discreet=False, seed=0):
        super().__init__(scenario, options, seed=seed)
        dealt = deal_profiles(scenario, options.privacy, self.public, None, options.metric, FEWEST_PEERS)
        self.profiles = {own.site.id: structs.replace(own, is_discreet=discreet) for own in dealt}
        self.meddle, self.seen, self.used = lambda name, message: message, [], {}
        self.at(0.0, self._report)

    def watts(self, name):
        site, routes = self.profiles[name].site, self.routes(name)
        return site.pue * (site.static_w + site.dynamic_j * (routes.local + sum(routes.inflow.values())))

    def of(self, kind, name=None):
        return [message for node, message in self.seen if isinstance(message, kind) and name in (None, node)]

    def _send(self, name, message, deliver):
        message = self.meddle(name, message)
        self.seen.append((name, message))
        super()._send(name, message, deliver)

    def _report(self):
        for name, process in self.nodes.items():
            rate, watts = self.profiles[name].site.arrival_rate, self.watts(name)
            self.used[name] = used = self.used.get(name, Usage()) + Usage(1.0, watts, watts)
            traffic = Traffic(
                rate=rate,
                mean_ms=MEAN_MS,
                times=((bucket_of(MEAN_MS), rate),),
                deadline_rate=rate,
                in_time_rate=0.9 * rate,
                timed=rate * used.seconds,
                timed_ms=MEAN_MS * rate * used.seconds,
            )
            process.machine.report = Report(services={"default": traffic}, energy=Tally(1, 1, used, watts))
        self.at(self.now + 1, self._report)
