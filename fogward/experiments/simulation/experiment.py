"""One simulation, from a scenario to its summary."""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct, structs

from fogward.experiments.simulation.balancing import Balancing, Tuning
from fogward.experiments.simulation.engine import Simulation
from fogward.experiments.simulation.nodes import Nodes
from fogward.experiments.simulation.observed import Observed
from fogward.experiments.simulation.policies import BALANCERS, Policies, Policy
from fogward.experiments.simulation.replay import Replay
from fogward.experiments.simulation.servers import ServerKind
from fogward.experiments.simulation.summary import Summary, summarise
from fogward.experiments.simulation.variety import Variety, varied
from fogward.experiments.simulation.workload import Workload, draw_workload
from protocol.errors import InputError

MAX_REQUESTS = 20_000_000
WARM_UP_SHARE = 0.1

# By default a run, and each trial of a balancer's settings, has this many requests for each site,
# within these bounds.
RUN_SIZE = (6_000, 400_000, 4_000_000)
TRIAL_SIZE = (500, 60_000, 400_000)

Factor = Annotated[float, Meta(gt=0, le=1000, description="a factor above 0 and up to 1000, such as 1.2")]
Variation = Annotated[float, Meta(ge=0, le=10, description="a coefficient of variation from 0 to 10")]
Seconds = Annotated[float, Meta(gt=0, le=1e9, description="a number of seconds above 0, such as 60")]


class Experiment(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The options of `fogward simulate`."""

    policy: Policy = "plan"
    surge: Factor = 1.0
    seconds: Seconds | None = None
    seed: Annotated[int, Meta(ge=0, description="a whole number, 0 or more")] = 1
    burstiness: Variation = 1.0
    service_cv: Variation = 1.0
    tuning: Tuning = "full"
    servers: Literal["queue", "shared", "batch", "cache"] = "queue"
    requests: Variety = "alike"
    learn: bool = False

    @property
    def server_kind(self) -> ServerKind:
        return "model" if self.requests == "chat" else self.servers


def simulate(policies: Policies, experiment: Experiment, replay: Replay | None = None) -> Summary:
    """The plan is made for the scenario's demand, and the requests come at `surge` times that."""
    rate = total_rate(policies, experiment)
    seconds = experiment.seconds or _size(policies, RUN_SIZE) / rate
    if replay is not None:
        seconds = min(experiment.seconds or math.inf, replay.seconds / experiment.surge)
    elif seconds * rate > MAX_REQUESTS:
        raise InputError(
            f"{seconds:g} s of this demand is {seconds * rate:.3g} requests, and the limit is "
            f"{MAX_REQUESTS:,}; give --seconds {MAX_REQUESTS / rate:.3g} or fewer"
        )
    parts = [
        _play(own, structs.replace(experiment, seed=experiment.seed + 2 * number), seconds, replay)
        for number, own in enumerate(policies.apart())
    ]
    observed = Observed.together([each for each, _ in parts])
    settings = parts[0][1] if len(parts) == 1 else None
    return summarise(
        observed, policies.caps_by_server, experiment.policy, settings, experiment.surge, seconds
    )


def _play(
    policies: Policies, experiment: Experiment, seconds: float, replay: Replay | None
) -> tuple[Observed, Balancing | None]:
    """One service."""
    if not policies.demand.any():
        return Observed(np.zeros(0), np.zeros(len(policies.names)), 0, 0), None
    settings = tuned(policies, experiment, replay)
    workload = workload_of(policies, experiment, seconds, experiment.seed, replay)
    if experiment.policy == "plan":
        simulation = Nodes(policies.scenario, experiment.learn).simulation(experiment.server_kind, workload)
    else:
        proxies = policies.proxies(experiment.policy, settings, experiment.seed)
        simulation = Simulation(policies.scenario, proxies, experiment.server_kind)
    return simulation.play(workload), settings


def tuned(policies: Policies, experiment: Experiment, replay: Replay | None = None) -> Balancing | None:
    """A balancer's best settings for this very demand, surge and all, found on other requests.

    A trace has no others, so its balancer is tuned on the very arrivals that it will meet.
    """
    if experiment.policy not in BALANCERS:
        return None
    seconds = _size(policies, TRIAL_SIZE) / total_rate(policies, experiment)
    trial = workload_of(policies, experiment, seconds, experiment.seed + 1, replay)
    return policies.tune(experiment.policy, trial, experiment.tuning, experiment.server_kind)


def total_rate(policies: Policies, experiment: Experiment) -> float:
    rate = experiment.surge * float(policies.demand.sum())
    if rate < 1e-9:
        raise InputError("no site has any demand; give at least one an arrival_rate above 0")
    return rate


def workload_of(
    policies: Policies, experiment: Experiment, seconds: float, seed: int, replay: Replay | None = None
) -> Workload:
    if replay is not None:
        workload = replay.workload(seconds, experiment.surge, experiment.service_cv, seed)
    else:
        rates, warm_up = experiment.surge * policies.demand, WARM_UP_SHARE * seconds
        workload = draw_workload(rates, seconds, warm_up, seed, experiment.burstiness, experiment.service_cv)
    return varied(workload, experiment.requests, seed)


def _size(policies: Policies, size: tuple[int, int, int]) -> int:
    each, least, most = size
    return min(max(each * len(policies.names), least), most)
