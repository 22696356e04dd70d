"""The coordinator's Prometheus metrics, read from its state when they are asked for."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from coordinator.control.target import State
from coordinator.status.energy import RESTING
from coordinator.status.views import Document, Views
from protocol.energy.serving import energy_metrics
from protocol.runtime.metrics import labelled
from protocol.runtime.timer import now

# Metric, the key of the plan's totals that it shows, its unit there, and its help.
_PLAN_GAUGES = (
    ("plan_version", "version", 1, "The version of the current plan."),
    ("plan_gap_ratio", "gap", 1, "How far from the optimum the plan can be at most."),
    ("plan_age_seconds", "age_seconds", 1, "Time since the plan was made."),
    ("plan_in_force", "in_force", 1, "1 once every node may send all that the plan gives it."),
    ("plan_rounds", "rounds", 1, "Rounds that the plan took."),
    ("plan_solve_seconds", "solve_seconds", 1, "Time that the plan took."),
    ("plan_arrival_rate", "total_arrival_rate", 1, "Requests per second that the plan places."),
    (
        "plan_response_without_user_rtt_seconds",
        "mean_response_without_user_rtt_ms",
        1e-3,
        "The plan's mean response time, less the users' own round trips.",
    ),
)


class CoordinatorMetrics(Collector):
    def __init__(self, views: Views, traffic: Counter[str]) -> None:
        self._views, self._traffic = views, traffic

    def collect(self) -> Iterator[Metric]:
        views, traffic = self._views, self._traffic
        summary = views.summary()
        plan = summary["plan"]
        yield GaugeMetricFamily("fogward_ready", "1 while there is a plan with some node in it.", views.ready)
        yield GaugeMetricFamily("fogward_leader", "0 on a standby.", views.role == "leader")
        yield GaugeMetricFamily(
            "fogward_store_failing",
            "1 while the state or the enrolled nodes cannot be used.",
            bool(views.trouble()),
        )
        if plan is not None:
            for name, key, unit, description in _PLAN_GAUGES:
                yield GaugeMetricFamily(f"fogward_{name}", description, plan[key] * unit)
            yield GaugeMetricFamily(
                "fogward_plan_converged",
                "0 if the last solve stopped short of its tolerance.",
                plan["status"] not in ("round_limit", "time_limit"),
            )
        plans = {name: own["plan"] for name, own in summary["services"].items() if own["plan"]}
        for name, key, unit, description in _PLAN_GAUGES if plans else ():
            values = {service: own[key] * unit for service, own in plans.items()}
            yield labelled(GaugeMetricFamily, f"fogward_service_{name}", description, ["service"], values)
        states = views.node_states() if views.role == "leader" else {}
        counts = dict.fromkeys(("planned", "joining", "slow", "absent"), 0) | Counter(states.values())
        yield labelled(GaugeMetricFamily, "fogward_nodes", "Enrolled nodes.", ["state"], counts)
        planned = {name: state == "planned" for name, state in states.items()}
        yield labelled(
            GaugeMetricFamily, "fogward_node_planned", "1 if the node is in the plan.", ["node"], planned
        )
        if (account := views.account) is not None:
            yield from energy_metrics("fogward", account.watts, account.this_term, account.keeper.trouble)
            rest = dict.fromkeys(RESTING, 0) | Counter(views.resting().values())
            meaning = "Sites with a server that has been powered down."
            yield labelled(GaugeMetricFamily, "fogward_resting_sites", meaning, ["state"], rest)
        if (summing := views.machine.summing) is not None and views.role == "leader":
            yield from _sum_metrics(summary["traffic"], now() - summing.summed_at)
        if (target := summary["target"]) is not None:
            yield from _target_metrics(target)
        counters = (
            ("events", "Joins, losses, plans and faults.", ["kind"], views.event_counts),
            (
                "refused_messages",
                "Messages refused from enrolled nodes.",
                ["node", "reason"],
                views.refused,
            ),
            ("messages", "Messages on the wire.", ["direction"], {way: traffic[way] for way in _WAYS}),
            ("message_bytes", "Their size.", ["direction"], {way: traffic[f"{way}_bytes"] for way in _WAYS}),
            (
                "unsent_messages",
                "Messages dropped.",
                ["cause"],
                {why: traffic[why] for why in ("full", "unreachable")},
            ),
        )
        for name, description, labels, values in counters:
            yield labelled(CounterMetricFamily, f"fogward_{name}", description, labels, values)
        yield CounterMetricFamily(
            "fogward_cut_connections", "Connections closed for sending too much at once.", traffic["cut"]
        )
        yield CounterMetricFamily(
            "fogward_unknown_keys", "Tries with a key that is not enrolled.", traffic["unknown_key"]
        )


def _sum_metrics(traffic: Document, age_seconds: float) -> Iterator[Metric]:
    """A sealed network's sites have other owners, whose own metrics the coordinator's cannot count on."""
    yield GaugeMetricFamily("fogward_sum_age_seconds", "Time since the last whole sum.", age_seconds)
    for name, key, unit, description in (
        ("request_rate", "rate", 1, "Requests per second of all users, over 30 s."),
        ("error_ratio", "error_share", 1, "The share of those that failed."),
        ("in_time_ratio", "in_time_share", 1, "Of those with a deadline, the share answered in time."),
        ("response_seconds", "mean_ms", 1e-3, "Their mean response time."),
        ("troubled_sites", "troubled_count", 1, "Sites with failing requests, or a server down or ejected."),
    ):
        if traffic[key] is not None:
            yield GaugeMetricFamily(f"fogward_sum_{name}", description, traffic[key] * unit)


def _target_metrics(target: Document) -> Iterator[Metric]:
    for name, key, unit, description in (
        ("target_mean_seconds", "target_mean_ms", 1e-3, "The target for the mean response."),
        ("target_reached_seconds", "mean_ms", 1e-3, "The recent mean that is held against it."),
        ("target_energy_weight", "energy_weight", 1, "The weight in use, in milliseconds per joule."),
    ):
        if target[key] is not None:
            yield GaugeMetricFamily(f"fogward_{name}", description, target[key] * unit)
    states = {state: state == target["state"] for state in get_args(State)}
    yield labelled(GaugeMetricFamily, "fogward_target_state", "1 for the target's state.", ["state"], states)


_WAYS = ("sent", "received")
