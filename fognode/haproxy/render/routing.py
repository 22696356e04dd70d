"""`fognode.routing.policy` in HAProxy's frontends and backends."""

from collections.abc import Mapping
from typing import NamedTuple

from fognode.haproxy.names import LOAD_REPORT_HEADER, Namespace
from fognode.haproxy.render import access, deadlines, kinds, prompts
from fognode.haproxy.render.bindings import binding
from fognode.haproxy.render.language import AFTER_RESPONSE, NOW, is_set, let, test, when
from fognode.haproxy.render.script import Script, acl, fetch
from fognode.haproxy.render.servers import slots_of, up_acls
from fognode.model.measurements import Cause, Destination, Tier
from fognode.routing import fairness, inputs, policy
from fognode.routing.expression import TRUE, Condition, Expression, constant


class Size(NamedTuple):
    """The rule with what is `known` folded away, for the requests to which that `applies`."""

    name: str
    known: Mapping[Expression, Expression]
    applies: Condition


ORDINARY = Size("ordinary", policy.ORDINARY, acl(is_set("txn.ordinary")))
UNHURRIED = Size("unhurried", policy.UNHURRIED, acl(is_set("txn.unhurried")))
WHOLE = Size("whole", {}, TRUE)

IS_HELD = is_set("txn.held")
IS_REFUSED = test("var(txn.best)", f"ge {inputs.NEVER}")


def fast_path(ns: Namespace, condition: Condition, *, has_deadline: bool = False) -> list[str]:
    """End the frontend's rules. Every open request is counted, which is quicker and errs on the safe side."""
    bind = binding(ns, Tier.LOCAL, {inputs.IN_FLIGHT: fetch(f"be_conn({ns.server})")})
    script = Script(bind, guard=deadlines.HAS_ONE * has_deadline)
    is_fast = policy.TAKES_FAST_PATH_IN_TIME if has_deadline else policy.TAKES_FAST_PATH
    script.do("http-request allow", is_fast & condition)
    return script.lines


def observe(ns: Namespace) -> list[str]:
    """End the frontend's rules if the site only observes. Even a failed health check then moves nothing."""
    script = Script(binding(ns, Tier.LOCAL))
    script.let("txn.forced", "int(1)", inputs.IS_OBSERVING & ~inputs.IS_UP)
    script.do("http-request allow", inputs.IS_OBSERVING)
    return script.lines


def describe(ns: Namespace) -> list[str]:
    """For a frontend inside the proxy: what the whole rule needs to know of a request."""
    return [*weigh(ns), *prompts.describe(), *kinds.look_up_margins(ns)]


def choose(ns: Namespace) -> list[str]:
    """Place a user's request by the least size of the rule that applies. A refused one takes them all."""
    if all(demand.deadline_ms for _, demand in ns.service.classes):
        return [*describe(ns), *prompts.note_continued(ns), *access.with_reason(ns, place(ns))]
    script = Script(binding(ns, Tier.LOCAL))
    script.let("txn.unhurried", "int(1)", policy.IS_UNHURRIED)
    script.let("txn.ordinary", "int(1)", UNHURRIED.applies & policy.IS_ORDINARY)

    def by(size: Size) -> list[str]:
        placed = access.with_reason(ns, place(ns, size), size.applies)
        return [*placed, when("http-request allow", size.applies.name, f"!{IS_REFUSED}")]

    return [
        *weigh(ns),
        *prompts.describe(),
        *script.lines,
        *_keep_to_session(ns),
        *by(ORDINARY),
        *prompts.note_continued(ns),
        *by(UNHURRIED),
        *kinds.look_up_margins(ns),
        *access.with_reason(ns, place(ns)),
    ]


def weigh(ns: Namespace) -> list[str]:
    """Look a request's kind up, and leave in txn.emphasis how many times as likely it is to be sampled."""
    script = Script(binding(ns, Tier.LOCAL))
    script.let("txn.emphasis", script.value(policy.EMPHASIS))
    return [*kinds.describe(), *kinds.look_up(ns), *script.lines]


def _keep_to_session(ns: Namespace) -> list[str]:
    """End the frontend's rules for a pinned request in no hurry. It counts for the cap and the uplink."""
    if not ns.service.sessions:
        return []
    script = Script(binding(ns, Tier.LOCAL, {inputs.CHOSEN_COST: constant(1)}))
    is_pinned = inputs.IS_PINNED & UNHURRIED.applies
    script.let("txn.to", "var(txn.pinned)")
    script.let("txn.reason", "str(session)", is_pinned)
    script.update(*(each._replace(condition=each.condition & is_pinned) for each in policy.PLACED))
    script.do("http-request allow", is_pinned)
    return script.lines


def admit(ns: Namespace, turn_away: str, *conditions: str) -> list[str]:
    """For a neighbour's request. If it would be late, `turn_away` is done on those conditions."""
    script, is_late = Script(binding(ns, Tier.LOCAL)), acl(IS_REFUSED)

    def take(condition: Condition) -> None:
        script.let("txn.trial", "int(1)", policy.IS_HALF_OPEN_HERE & condition)
        script.update(*(each._replace(condition=each.condition & condition) for each in policy.ADMITTED))

    take(is_unhurried := script.flag(policy.IS_UNHURRIED))
    script.do("http-request allow", is_unhurried)
    script.lines += [*prompts.describe(), *kinds.look_up_margins(ns)]
    script.let("txn.best", script.value(policy.CHECKED_HERE))
    script.let("txn.to", f"str({ns.server})", ~is_late)
    script.let("txn.greatest", f"int({Cause.DEADLINE.value})")
    _settle(script)
    script.lines.append(when(turn_away, IS_REFUSED, *conditions))
    take(~is_late)
    return script.lines


def _settle(script: Script) -> None:
    """Once a request has been placed or refused."""
    script.let("txn.trial", "int(1)", policy.IS_TRIAL)
    script.update(*policy.JUDGED)
    script.let("txn.held", "int(1)", inputs.IS_SERVED_HERE & fairness.IS_HELD)
    script.let("txn.gives_way", script.value(fairness.GIVES_WAY_MS))


def check_again(ns: Namespace, applies: Condition) -> list[str]:
    """As a request leaves the waiting room."""
    script = Script(binding(ns, Tier.LOCAL), guard=deadlines.HAS_ONE)
    script.let("txn.cause", f"int({Cause.DEADLINE.value})", applies & policy.IS_TOO_LATE_NOW)
    return script.lines


def find_cause(ns: Namespace) -> list[str]:
    """Leave in txn.cause why a request is refused, unless that is known."""
    script, is_unknown = Script(binding(ns, Tier.LOCAL)), "!{ var(txn.cause) -m found }"
    script.lines += [*up_acls(ns), let("txn.among", "int(0)")]
    for destination, offer in _offers(ns).items():
        script.turn_to(binding(ns, destination))
        script.let("txn.among,iflt", script.value(offer.cause))
    script.let("txn.greatest,ifnotexists", "var(txn.among)")
    script.let("txn.cause", script.value(policy.CAUSE_OF_REFUSAL), acl(is_unknown))
    return script.lines


def _offers(ns: Namespace) -> dict[Destination, policy.Offer]:
    offers: dict[Destination, policy.Offer] = {Tier.CLOUD: policy.CLOUD} if ns.service.cloud else {}
    offers |= {Tier.LOCAL: policy.SERVER} if ns.service.server else {}
    return offers | dict.fromkeys(ns.site.neighbours, policy.NEIGHBOUR)


def place(ns: Namespace, size: Size = WHOLE, *, again: bool = False) -> Script:
    """Leave the cheapest destination's backend in txn.to. `again` passes over the one in txn.tried."""
    _, known, applies = size

    def turn_to(destination: Destination) -> None:
        tried = acl(f"{{ var(txn.tried) -m str {ns.backend(destination)} }}")
        retry: dict[Expression, Expression] = {inputs.IS_RETRY: TRUE, inputs.WAS_TRIED: tried}
        script.turn_to(binding(ns, destination, retry if again else known))

    script = Script(binding(ns, Tier.LOCAL, known))
    script.let("txn.to", f"str({ns.refused})")
    script.let("txn.best", f"int({inputs.NEVER})")
    for destination, offer in _offers(ns).items():
        turn_to(destination)
        cost = script.hold(offer.cost)
        wins = (cost < inputs.CHOSEN_COST) & offer.is_eligible
        wins = script.flag(wins) if size is WHOLE else wins
        script.let("txn.to", f"str({ns.backend(destination)})", wins)
        if size is not ORDINARY:
            script.let("txn.unread", script.value(inputs.UNREAD_BYTES), wins)
        script.let("txn.best", script.value(cost), wins)
    turn_to(Tier.LOCAL)
    script.let("txn.trial", "int(1)", policy.IS_HALF_OPEN & applies)
    script.update(*(each._replace(condition=each.condition & applies) for each in policy.PLACED))
    if size is WHOLE:
        _settle(script)
    return script


def examine(ns: Namespace) -> list[str]:
    """For the service's backend, where not every request has been placed. It finds a prompt's replica."""
    script, slots = Script(binding(ns, Tier.LOCAL)), slots_of(ns, Tier.LOCAL)
    script.lines += [*kinds.describe(), kinds.note_stream(), *prompts.describe()]
    script.let("txn.found", script.value(inputs.IN_FLIGHT))
    script.let("txn.unread", script.value(inputs.UNREAD_BYTES))
    if len(slots) > 1:
        script.let("txn.reader", prompts.reader(ns, Tier.LOCAL))
        script.lines += [
            let(
                "txn.at_reader",
                f"srv_conn({ns.server}/{slot.name})",
                test("var(txn.reader)", f"eq {slot.id}"),
            )
            for slot in slots
        ]
        has_reader = acl("{ var(txn.at_reader) -m found }")
        script.let("txn.replica", "var(txn.reader)", has_reader & policy.STAYS_WITH_READER)
    return script.lines


def give_load_report(ns: Namespace) -> list[str]:
    """For the neighbours' frontend, which keeps in txn.received the time at which it had all of a request."""
    script = Script(binding(ns, Tier.LOCAL), AFTER_RESPONSE)
    report = policy.SEALED_LOAD_REPORT if ns.site.is_sealed else policy.LOAD_REPORT
    fields = [*map(script.value, report.values()), f"{NOW},sub(txn.received)"]
    script.do(
        f"{AFTER_RESPONSE} set-header {LOAD_REPORT_HEADER} " + "/".join(f"%[{each}]" for each in fields)
    )
    return script.lines


def hear_load_report(ns: Namespace, neighbour: str, phase: str) -> list[str]:
    """In a response or a health check. A missing field leaves its variable as it was."""
    script = Script(binding(ns, neighbour), phase)
    script.update(*policy.HEARD)
    return script.lines
