"""The paper's claims beside what was measured. The tests are fixed here, and are the same for every city."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from fogward.experiments.study.convergence import NEAR, PUBLISHED, SUBGRADIENT, TUNED
from fogward.experiments.study.findings import SWEPT_ITERATIONS, Findings, percent
from fogward.experiments.study.sweep import MODEL_NAMES, MODELS, RURAL, URBAN

HALF = 0.4  # the least cut that counts as "around 50%"
DOUBLE = 1.8  # the least ratio that counts as "almost doubled"
NO_BETTER = 1.01
ITERATIONS = 14


@dataclass(frozen=True)
class Trial:
    """A claim under one `condition`. `values` and `shown` have an entry for each load of the study."""

    condition: str
    values: list[float | None]
    shown: list[str]
    holds: list[bool]
    verdict: str


@dataclass(frozen=True)
class Claim:
    """One of the paper's claims, the test that decides it, and its trials."""

    claim: str
    test: str
    trials: list[Trial]


def judge(findings: Findings) -> list[Claim]:
    sweep, loads = findings.sweep, findings.loads
    radius = findings.city.rule_name("radius")

    def cut(model: str, load: float) -> float:
        alone, together = (sweep[model, rule, load].response_ms(URBAN) for rule in ("none", "radius"))
        return 1 - together / alone if alone else 0.0

    def gain(model: str, load: float) -> float:
        return _ratio(*(sweep[model, rule, load].processed_per_node() for rule in ("nearest", "none")))

    def rural_gain(model: str, load: float) -> float:
        return _ratio(*(sweep[model, rule, load].processed_per_node(RURAL) for rule in ("radius", "nearest")))

    def by_model(
        measure: Callable[[str, float], float], form: str, passes: Callable[[float], bool]
    ) -> list[Trial]:
        trials = []
        for model in MODELS:
            values = [measure(model, load) for load in loads]
            holds = [passes(value) for value in values]
            shown = [format(value, form) for value in values]
            trials.append(Trial(MODEL_NAMES[model], list(values), shown, holds, verdict(loads, holds)))
        return trials

    return [
        Claim(
            "Forwarding cuts urban response time by about half",
            f"Cut in the mean of areas 1–3, from no cooperation to links {radius}, is {HALF:.0%} or more",
            by_model(cut, "z.0%", lambda value: value >= HALF),
        ),
        Claim(
            "The nearest neighbour alone nearly doubles the frames processed",
            f"Frames processed, nearest neighbour over no cooperation, is {DOUBLE:g} or more",
            by_model(gain, ".2f", lambda value: value >= DOUBLE),
        ),
        Claim(
            f"In rural areas, links {radius} are no better than the nearest neighbour",
            f"Frames processed in areas 4–5, {radius} over nearest neighbour, is {NO_BETTER:g} or less",
            by_model(rural_gain, ".2f", lambda value: value <= NO_BETTER),
        ),
        Claim(
            f"Both methods converge in under {ITERATIONS} iterations",
            f"Iterations to within {NEAR:.0%} of optimal, at the best step size, are under {ITERATIONS}",
            [_convergence(findings, method) for method in (SUBGRADIENT, PUBLISHED, TUNED)],
        ),
    ]


def verdict(loads: list[float], holds: list[bool]) -> str:
    if all(holds):
        return "Holds at every load"
    if not any(holds):
        return "Does not hold at any load"
    runs = [
        [load for load, _ in run]
        for held, run in groupby(zip(loads, holds, strict=True), lambda p: p[1])
        if held
    ]
    spans = [percent(run[0]) + (f" to {percent(run[-1])}" if len(run) > 1 else "") for run in runs]
    return f"Holds only at {', and at '.join(spans)} load"


def _convergence(findings: Findings, method: str) -> Trial:
    counts = [
        next(descent for descent in findings.descents[load] if descent.method == method).iterations_to(NEAR)
        for load in findings.loads
    ]
    holds = [count is not None and count < ITERATIONS for count in counts]
    shown = [
        str(count) if count and count <= SWEPT_ITERATIONS else f">{SWEPT_ITERATIONS}" for count in counts
    ]
    return Trial(method, list(counts), shown, holds, verdict(findings.loads, holds))


def _ratio(one: float, other: float) -> float:
    return one / other if other else 1.0
