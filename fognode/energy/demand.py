"""The demand that a site has the plan provide for, where servers sleep and take time to wake."""

from fognode.estimation.days import EarlierDays
from fognode.estimation.site import WORTH_A_PLAN
from fognode.estimation.trend import Trend

NO_REQUESTS = 1e-4  # a second. A faded rate under this is none, so that an idle site comes to rest
# Of a fall that is foreseen, the share that is not yet acted on. With all of it, demand that only moves from
# one site to the next would be counted at both.
UNSEEN_FALL = 0.3


class DemandForecast:
    """`rate` is what is expected by the time that a server which is woken now could help.

    A cloud takes a burst until it has outlasted a wake: on a real trace, waking for each trebles the wakes.
    """

    def __init__(self) -> None:
        self.days, self._trend = EarlierDays(), Trend()
        self.has_cloud = True
        self.rate: float | None = None

    def add(self, events: float, seconds: float, local_time: float, lead: float) -> None:
        trend = self._trend
        trend.add(events, seconds, lead)
        self.days.add(events, seconds, local_time, lead)
        ahead = trend.ahead + UNSEEN_FALL * max(trend.level - trend.ahead, 0.0)
        rate = max(ahead, self.days.expected, 0.0 if self.has_cloud else trend.surge)
        if self.rate is None or abs(rate - self.rate) > WORTH_A_PLAN * self.rate:
            self.rate = rate if rate > NO_REQUESTS else 0.0
