"""The choice of a destination, in HAProxy's own language."""

from fognode.config.proxy import StaticConfig
from fognode.haproxy.names import CLOUD, REFUSED, SERVICE, backend_of, code_of
from fognode.haproxy.render.classes import class_limits
from fognode.haproxy.render.language import TRIED, at_least, is_set, let, rule, test, when
from fognode.haproxy.render.load_reports import at_work, charge, ours_there, pressure
from fognode.haproxy.render.servers import is_up
from fognode.routing.runtime_config import CROWD

LAST_RESORT = 10**17  # the cost of a shut server, which is still better than an error when the cloud is down
NEVER = 4 * 10**18

IS_OPEN = test(rule("open"), "eq 1")
IS_OBSERVING = test(rule("observing"), "eq 1")
_MAY_BE_REFUSED = "{ var(txn.refusal) -m found }"


def shortcut(*conditions: str) -> list[str]:
    """End the frontend's rules if this site's server is so idle that nothing can beat it."""
    easy = test(f"{rule('easy')},sub(txn.present)", "gt 0")
    return [
        let("txn.present", f"be_conn({SERVICE})"),
        when("http-request allow", easy, is_up(SERVICE), *conditions),
    ]


def observe() -> list[str]:
    """End the frontend's rules if the site only observes. Even a failed health check then moves nothing."""
    down = f"!{is_up(SERVICE)}"
    return [let("txn.forced", "int(1)", IS_OBSERVING, down), when("http-request allow", IS_OBSERVING)]


def choose(wiring: StaticConfig, *, again: bool = False) -> list[str]:
    """Leave the cheapest destination's backend in txn.to. `again` passes over the one in txn.tried."""

    def offer(backend: str, *usable: str) -> list[str]:
        untried = [f"!{{ var(txn.tried) -m str {backend} }}"] * again
        cheaper = *usable, is_up(backend), *untried, test("var(txn.cost),sub(txn.best)", "lt 0")
        return [
            let("txn.cost", f"{rule(f'{backend}.ejected')},mul(txn.attended),add(txn.cost)"),
            let("txn.cost", "int(0)", test("var(txn.trial)", f"eq {code_of(backend)}")),
            let("txn.to", f"str({backend})", *cheaper),
            let("txn.best", "var(txn.cost)", *cheaper),
        ]

    def of_class(*parts: str) -> tuple[str, ...]:
        return parts if wiring.classes else ()

    def endured(pressure: str) -> str:
        return test(f"var(txn.endurance),sub({pressure})", "gt 0")

    lines = [
        *class_limits(wiring),
        *pressure(),
        *attendance(),
        let("txn.cloud", rule("cloud")),
        let("txn.to", f"str({REFUSED})"),
    ]
    if not again:
        lines.append(
            let("txn.trial", f"{rule('trial.to')}", trial_is_due(), test(rule("trial.users"), "eq 1"))
        )
    if wiring.cloud is None:
        lines += ["# With no cloud, its price is that of a refusal.", let("txn.best", "var(txn.cloud)")]
    else:
        lines += [
            let("txn.best", f"int({NEVER})"),
            "# The cloud.",
            let("txn.cost", "var(txn.cloud)"),
            *offer(CLOUD, *of_class(f"!{_MAY_BE_REFUSED}")),
        ]
    lines += of_class(let("txn.best", "var(txn.refusal)", _MAY_BE_REFUSED))
    if wiring.service is not None:
        lines += [
            "# This site's server.",
            *at_work(SERVICE, "txn.queue"),
            let("txn.queue", "var(txn.queue),mul(1000)"),
            let("txn.free", rule("free")),
            *_cost(rule("base"), rule("step"), "txn.free", "txn.pressure"),
            let("txn.cost", f"int({LAST_RESORT})", f"!{IS_OPEN}"),
            *offer(SERVICE, test(rule("drained"), "eq 0"), *of_class(endured("txn.pressure"))),
        ]
    for link in map(backend_of, wiring.neighbours):
        quote, near = f"proc.{link}", test(f"{rule(f'{link}.rtt', NEVER)},sub(txn.longest)", "lt 0")
        lines += [
            f"# {link}",
            *ours_there(link, "txn.queue"),
            let("txn.queue", f"var({quote}.others),mul({round(1000 * CROWD)}),div(1000),add(txn.queue)"),
            *_cost(f"var({quote}.base)", f"var({quote}.step)", f"{quote}.free", f"{quote}.pressure"),
            let("txn.cost", f"{rule(f'{link}.toll', NEVER)},add(txn.cost)"),
            *offer(link, is_set(f"{quote}.open"), *of_class(near, endured(f"{quote}.pressure"))),
        ]
    lines += of_class(when("http-request unset-var(txn.trial)", is_set("txn.best")))  # it was barred from it
    return [*lines, take_trial(), charge(f"{{ var(txn.to) -m str {SERVICE} }}")]


def attendance() -> list[str]:
    """Set txn.attended to 1 while the daemon keeps the rules fresh. It follows `pressure`."""
    return [
        let("txn.attended", f"{rule('expires')},sub(txn.now)"),
        at_least("txn.attended"),
        let("txn.attended", "var(txn.attended),bool,add(0)"),
    ]


def trial_is_due() -> str:
    return f"!{test(rule('trial') + f',sub({TRIED})', 'eq 0')}"


def take_trial() -> str:
    return let(TRIED, rule("trial"), is_set("txn.trial"))


def _cost(base: str, step: str, free: str, pressure: str) -> list[str]:
    """Set txn.cost from txn.queue, which is in thousandths of a request."""
    return [
        let("txn.queue", f"var(txn.queue),sub({free})"),
        at_least("txn.queue"),
        let("txn.cost", f"{step},mul(txn.queue),div(1000)"),
        let("txn.cost", f"var(txn.cloud),mul({pressure}),div(1000),add(txn.cost)"),
        let("txn.cost", f"{base},add(txn.cost)"),
    ]
