"""The plans of several services as one."""

from collections.abc import Mapping

from msgspec import structs

from coordinator.control.effects import Published
from coordinator.solver.combined import combined_history, combined_status
from coordinator.solver.plan import Flow, summed
from protocol.names import DEFAULT


def named_flows(service: str, plan: Published) -> list[Flow]:
    """A flow for each class of each site, where the coordinator knows them."""
    if plan.class_flows:
        return [structs.replace(flow, service=service) for flow in plan.class_flows]
    return [Flow(name, service, DEFAULT, own.to, own.cloud, 0.0) for name, own in plan.flows.items()]


def combined_plan(plans: Mapping[str, Published]) -> Published:
    """Its version is the sum of theirs, so that it rises with any of them."""
    each = plans.values()
    flows = [flow for service, plan in plans.items() for flow in named_flows(service, plan)]
    names = list(dict.fromkeys(name for plan in each for name in plan.names))
    demands = [plan.total_demand for plan in each]
    return Published(
        version=sum(plan.version for plan in each),
        status=combined_status(plan.status for plan in each),
        names=names,
        flows=summed(flows, names, refusals=True) if flows else {},
        total_demand=sum(demands),
        history=combined_history([plan.history for plan in each], demands),
        solve_seconds=max(plan.solve_seconds for plan in each),
        at=max(plan.at for plan in each),
        class_flows=flows,
    )
