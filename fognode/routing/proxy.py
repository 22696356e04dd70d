"""A proxy in Python, for the simulator and the forecast: the routing rule compiled, and its state."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from fognode.model.demand import Demand
from fognode.model.kinds import Request
from fognode.model.measurements import Cause, Destination, Tier
from fognode.routing import deadlines, fairness, inputs, policy, prompts
from fognode.routing.expression import Condition, Number, Scope, Update, Values, compiled, substitute, when
from fognode.routing.inputs import CODE, NEVER, SECONDS, code_of, values_by_destination, values_of
from fognode.routing.runtime_config import RuntimeConfig

_State = dict[str, int]


def _of_each(part: Callable[[policy.Offer], Number]) -> Number:
    """One expression for any destination."""
    not_cloud = when(CODE.equals(code_of(Tier.LOCAL)), part(policy.SERVER), part(policy.NEIGHBOUR))
    return when(CODE.equals(code_of(Tier.CLOUD)), part(policy.CLOUD), not_cloud)


def _updater(updates: Sequence[Update]) -> Callable[[_State, _State, _State], None]:
    compute = compiled(*(when(each.condition, each.value, each.variable) for each in updates))
    targets = [(each.variable.name, each.variable.scope is Scope.SITE) for each in updates]

    def update(site: _State, kind: _State, destination: _State) -> None:
        for place, value in enumerate(compute(site, kind, (destination,))):
            name, is_of_site = targets[place]
            (site if is_of_site else destination)[name] = value

    return update


def _defaults(scope: Scope, *kinds: str) -> _State:
    return {own.name: own.value for own in inputs.INPUTS if own.scope is scope and own.operator in kinds}


_IS_FAST = (policy.TAKES_FAST_PATH & ~deadlines.HAS_DEADLINE) | policy.TAKES_FAST_PATH_IN_TIME
_stays = compiled(~inputs.IS_RETRY & (_IS_FAST | inputs.IS_OBSERVING))
_COST = _of_each(lambda it: when(it.is_eligible, it.cost, NEVER))
_costs, _ordinary_costs = compiled(_COST), compiled(substitute(_COST, lambda it: policy.ORDINARY.get(it, it)))
_time_and_cost = compiled(_of_each(lambda it: it.time), _of_each(lambda it: it.cost))
_is_closed, _turns_away = compiled(policy.IS_CLOSED), compiled(policy.TURNS_AWAY)
_causes, _cause = compiled(_of_each(lambda it: it.cause)), compiled(policy.CAUSE_OF_REFUSAL)
_checked, _holding = compiled(policy.CHECKED_HERE), compiled(fairness.IS_HELD)
_is_too_late_now = compiled(policy.IS_TOO_LATE_NOW)
_judged = _updater(policy.JUDGED)
_load_report = compiled(*(policy.LOAD_REPORT[name] for name in inputs.REPORTED))
_placed, _asked, _admitted, _heard = map(
    _updater, (policy.PLACED, policy.ASKED, policy.ADMITTED, policy.HEARD)
)
_REPORTED = [each.name for each in inputs.REPORTED.values()]
_UNKNOWN_KIND = {each.name: 0 for each in inputs.OF_KIND}
_SETTINGS = {scope: _defaults(scope, "setting") for scope in Scope}
_MATCHES = [Condition("fact", name=str(place)) for place in range(len(prompts.PREFIXES) + 1)]
_unread = compiled(prompts.unread_bytes(inputs.BODY_BYTES, _MATCHES[1:], _MATCHES[0]))


def unread(body_bytes: int, has_prefix: Sequence[bool], has_conversation: bool) -> int:
    """See `fognode.routing.prompts`."""
    facts = {each.name: int(has) for each, has in zip(_MATCHES, (has_conversation, *has_prefix), strict=True)}
    return _unread(facts | {inputs.BODY_BYTES.name: body_bytes}, {}, ({},))[0]


class Proxy:
    """Times are seconds. The caller keeps each destination's facts, such as "in_flight", true in `at`."""

    def __init__(self, config: RuntimeConfig, neighbours: Iterable[str], classes: Sequence[Demand]) -> None:
        self.site = _defaults(Scope.SITE, "variable", "fact")
        destinations: list[Destination] = [Tier.CLOUD, Tier.LOCAL, *neighbours]
        self.at = {
            to: _defaults(Scope.DESTINATION, "variable", "fact") | {CODE.name: code_of(to)}
            for to in destinations
        }
        self._classes = {own.name: values_of(own) for own in classes}
        self._any_class, self._server = self._classes[classes[0].name], self.at[Tier.LOCAL]
        self._choices, self._offers = [*self.at], [*self.at.values()]
        self._costs = _ordinary_costs
        self.configure(config)

    def configure(self, config: RuntimeConfig) -> None:
        self.config = config
        self.site |= _SETTINGS[Scope.SITE] | values_of(config)
        for name, values in self._classes.items():
            values |= _SETTINGS[Scope.CLASS] | (
                values_of(config.classes[name]) if name in config.classes else {}
            )
        settings = values_by_destination(config)
        for destination, values in self.at.items():
            values |= _SETTINGS[Scope.DESTINATION] | settings.get(destination, {})

    def describe(
        self, request: Request, unread_bytes: Mapping[Destination, int] = {}, is_continued: bool = False
    ) -> None:
        """Of the requests that are placed or weighed from now on. Until then, each is ordinary."""
        self._costs = _costs
        work, key = self.config.mix.work_of(request.kind), request.kind.key
        self.site |= _UNKNOWN_KIND | (values_of(work) if work else {})
        self.site[inputs.BODY_BYTES.name] = request.body_bytes
        self.site[inputs.ASKS_FOR_STREAM.name] = request.asks_for_stream
        self.site[inputs.IS_CONTINUED.name] = is_continued and self.config.reads_prompts
        for to, facts in self.at.items():
            is_barred = self.config.shunned.get((to, key))
            facts[inputs.SHUNNED.name] = 0 if is_barred is None else 1 + is_barred
            facts[inputs.UNREAD_BYTES.name] = unread_bytes.get(to, 0)

    def hurry(self, time_left: float) -> None:
        """Likewise, give them a deadline, or with infinity none."""
        self._costs, self.site[inputs.TIME_LEFT.name] = _costs, int(min(max(time_left, 0) * SECONDS, NEVER))

    def place(self, now: float, class_name: str, *, only_look: bool = False) -> Destination | None:
        """Where a user's request goes, or None if it is refused."""
        site, kind = self._at(now), self._classes[class_name]
        if _stays(site, kind, (self._server,))[0]:
            return Tier.LOCAL
        costs = self._costs(site, kind, self._offers)
        least = min(*costs, NEVER)
        chosen = self._choices[costs.index(least)] if least < NEVER else None
        if not only_look:
            site[inputs.CHOSEN_COST.name], site[inputs.IS_SERVED_HERE.name] = least, chosen is Tier.LOCAL
            _placed(site, kind, self._server)
            if self._costs is _costs:
                _judged(site, kind, self._server)
        return chosen

    def holds(self, class_name: str) -> bool:
        """Whether a request for this site's server goes by the waiting room."""
        return bool(_holding(self.site, self._classes.get(class_name, self._any_class), (self._server,))[0])

    def cause(self, now: float, class_name: str) -> Cause:
        """Of the refusal that has just been made."""
        site, kind = self._at(now), self._classes[class_name]
        site[inputs.GREATEST_CAUSE.name] = max(_causes(site, kind, self._offers))
        return Cause(_cause(site, kind, (self._server,))[0])

    def is_still_in_time(self, now: float) -> bool:
        """Of a request that is leaving the waiting room."""
        return not _is_too_late_now(self._at(now), self._any_class, (self._server,))[0]

    def retry(self, now: float, class_name: str, tried: Destination) -> Destination | None:
        """Where a request goes that has come back from `tried` unserved."""
        self.site[inputs.IS_RETRY.name] = self.at[tried][inputs.WAS_TRIED.name] = True
        chosen = self.place(now, class_name)
        self.site[inputs.IS_RETRY.name] = self.at[tried][inputs.WAS_TRIED.name] = False
        return chosen

    def weigh(self, now: float, class_name: str, destination: Destination) -> tuple[float, float]:
        """The time that a request is predicted to take there, and its cost."""
        time, cost = _time_and_cost(self._at(now), self._classes[class_name], (self.at[destination],))
        return time / SECONDS, cost / SECONDS

    def admit(self, now: float, may_turn_away: bool = True, class_name: str = "") -> bool:
        """Whether a neighbour's request is served."""
        site, kind = self._at(now), self._classes.get(class_name, self._any_class)
        is_served = not (may_turn_away and _turns_away(site, kind, (self._server,))[0])
        if is_served and self._costs is _costs:
            [site[inputs.CHOSEN_COST.name]] = _checked(site, kind, (self._server,))
            _judged(site, kind, self._server)
            is_served = site[inputs.CHOSEN_COST.name] < NEVER
        (_admitted if is_served else _asked)(site, kind, self._server)
        return is_served

    def load_report(self, now: float) -> Values:
        return dict(
            zip(_REPORTED, _load_report(self._at(now), self._any_class, (self._server,)), strict=True)
        )

    def hear(self, neighbour: str, report: Values) -> None:
        self.site |= report
        _heard(self.site, self._any_class, self.at[neighbour])

    def check(self, neighbour: str, other: "Proxy", now: float) -> None:
        """Make a health check of `other`, which is that neighbour's proxy."""
        [is_closed] = _is_closed(other._at(now), other._any_class, (other._server,))
        self.at[neighbour][inputs.NEIGHBOUR_OPEN.name] = not is_closed
        self.hear(neighbour, other.load_report(now))

    def _at(self, now: float) -> _State:
        self.site["now"] = int(now * SECONDS)
        return self.site
