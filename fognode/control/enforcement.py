"""How far a node's proxy has caught up with the routes, which decides when a plan may be acknowledged."""

from collections import deque
from enum import Enum, auto

from fognode.control.routes import Routes

REMEMBERED_ROUTES = 16  # a proxy that is further behind than this confirms again with later ones


class Proxy(Enum):
    CURRENT = auto()  # it follows the latest routes
    BEHIND = auto()  # it has not confirmed the latest routes
    DOWN = auto()  # it follows no plan, and takes no work from neighbours


class Enforcement:
    """The record of which routes the proxy was given, and which it has confirmed."""

    def __init__(self, now: float) -> None:
        self.proxy = Proxy.BEHIND
        self._behind_since = now
        self._within_plan: deque[Routes] = deque(maxlen=REMEMBERED_ROUTES)
        self._confirmed_plan = False

    @property
    def has_plan(self) -> bool:
        """Whether the proxy sends no more than the latest plan allows."""
        return self._confirmed_plan or self.proxy is not Proxy.BEHIND

    def begin_plan(self, routes: Routes) -> None:
        """A new plan was adopted, and `routes` are the first under it."""
        self._within_plan.clear()
        self._within_plan.append(routes)
        self._confirmed_plan = self.proxy is Proxy.CURRENT

    def issue(self, routes: Routes, now: float) -> None:
        self._within_plan.append(routes)
        if self.proxy is Proxy.CURRENT:
            self.proxy, self._behind_since = Proxy.BEHIND, now

    def confirm(self, routes: Routes | None, now: float) -> None:
        if routes is None:
            self.proxy = Proxy.DOWN
            return
        self._confirmed_plan = self._confirmed_plan or routes in self._within_plan
        self.proxy = Proxy.CURRENT if routes == self._within_plan[-1] else Proxy.BEHIND
        self._behind_since = now

    def expire(self, lease_seconds: float, now: float) -> None:
        """A proxy that confirms nothing for a whole lease is down: what it was last given has run out."""
        if self.proxy is Proxy.BEHIND and now >= self._behind_since + lease_seconds:
            self.proxy = Proxy.DOWN
