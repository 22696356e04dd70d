"""One simulation, from a scenario to its summary."""

from typing import Annotated

from msgspec import Meta, Struct

from fogward.simulation.balancing import Balancing, Tuning
from fogward.simulation.engine import play
from fogward.simulation.policies import BALANCERS, Policies, Policy
from fogward.simulation.summary import Summary, summarise
from fogward.simulation.workload import Workload, draw_workload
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


def simulate(policies: Policies, experiment: Experiment) -> Summary:
    """The plan is made for the scenario's demand, and the requests come at `surge` times that."""
    rate = total_rate(policies, experiment)
    seconds = experiment.seconds or _size(policies, RUN_SIZE) / rate
    if seconds * rate > MAX_REQUESTS:
        raise InputError(
            f"{seconds:g} s of this demand is {seconds * rate:.3g} requests, and the limit is "
            f"{MAX_REQUESTS:,}; give --seconds {MAX_REQUESTS / rate:.3g} or fewer"
        )
    settings = tuned(policies, experiment)
    proxies = policies.proxies(experiment.policy, settings, experiment.seed)
    observed = play(policies.scenario, proxies, workload_of(policies, experiment, seconds, experiment.seed))
    caps = dict(zip(policies.names, policies.caps.tolist(), strict=True))
    return summarise(observed, caps, experiment.policy, settings, experiment.surge, seconds)


def tuned(policies: Policies, experiment: Experiment) -> Balancing | None:
    """A balancer's best settings for this very demand, surge and all, found on other requests."""
    if experiment.policy not in BALANCERS:
        return None
    seconds = _size(policies, TRIAL_SIZE) / total_rate(policies, experiment)
    trial = workload_of(policies, experiment, seconds, experiment.seed + 1)
    return policies.tune(experiment.policy, trial, experiment.tuning)


def total_rate(policies: Policies, experiment: Experiment) -> float:
    rate = experiment.surge * float(policies.demand.sum())
    if rate < 1e-9:
        raise InputError("no site has any demand; give at least one an arrival_rate above 0")
    return rate


def workload_of(policies: Policies, experiment: Experiment, seconds: float, seed: int) -> Workload:
    rates = experiment.surge * policies.demand
    return draw_workload(
        rates, seconds, WARM_UP_SHARE * seconds, seed, experiment.burstiness, experiment.service_cv
    )


def _size(policies: Policies, size: tuple[int, int, int]) -> int:
    each, least, most = size
    return min(max(each * len(policies.names), least), most)
