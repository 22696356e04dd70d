"""The [[services]] tables of a node.toml, made from a scenario."""

import re
from collections.abc import Collection
from typing import Any
from urllib.parse import quote

import tomli_w
from msgspec import structs

from fognode.model.demand import Demand
from fognode.model.site import SERVER_FIELDS, Site
from fogward.scenario.model import Scenario
from protocol.names import DEFAULT

CLASS_HEADER = "X-Class"


def services_text(scenario: Scenario, place: int, measured: Collection[str]) -> str:
    """For the site at `place`. A scenario does not say how requests are told apart, so the names stand in."""
    parts = []
    for service in scenario.services:
        site, demands = service.sites[place], service.demands[place]
        table: dict[str, Any] = {"name": service.name}
        if service.name != DEFAULT:
            table["path_prefix"] = f"/{quote(service.name, safe='')[:400]}/"
        table |= _stated(site, SERVER_FIELDS, measured) if site.service_rate else {}
        if "arrival_rate" not in measured:
            table["arrival_rate"] = site.arrival_rate
        parts.append(f"[[services]]\n{tomli_w.dumps(table)}")
        for demand in sorted(demands, key=lambda own: own.name == DEFAULT):
            table = {"name": demand.name}
            if demand.name != DEFAULT:
                value = demand.name if re.fullmatch(r"[!-~]+", demand.name) else quote(demand.name)[:400]
                table["header"] = f"{CLASS_HEADER}: {value}"
            table |= _stated(demand, Demand.__struct_fields__[1:], measured)
            parts.append(f"[[services.classes]]\n{tomli_w.dumps(table)}")
    advice = "\n# With a [proxy], give each service its addresses, and say how its requests are recognised.\n"
    return advice + "\n".join(parts) if parts else ""


def _stated(values: Site | Demand, keys: Collection[str], measured: Collection[str]) -> dict[str, Any]:
    return {
        field.name: getattr(values, field.name)
        for field in structs.fields(values)
        if field.name in keys and getattr(values, field.name) != field.default and field.name not in measured
    }
