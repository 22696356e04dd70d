"""servers.csv and demand.csv, the two files that give a scenario several services and classes of traffic."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from msgspec import structs

from fognode.model.demand import LONGEST_DEADLINE_MS, Demand
from fognode.model.limits import limit_warnings
from fognode.model.site import SERVER_FIELDS, Site, without_server
from fogward.scenario.deadlines import deadline_warnings
from fogward.scenario.fields import Field, fields_of, positions, sites_named, stated
from fogward.scenario.folder import TableFile
from fogward.scenario.model import Scenario, Service
from fogward.scenario.tables.grid import Batch
from fogward.scenario.tables.header import Column, nearest
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import quoted
from fogward.scenario.tables.writing import csv_text
from protocol.errors import InputError
from protocol.names import DEFAULT, MAX_CLASSES, MAX_SERVICES, name_fault

SERVICE_FILES = ("servers.csv", "demand.csv")
MAX_ROWS = 1_000_000  # of either file
SUMMED = ("arrival_rate", "service_rate")  # the columns of nodes.csv that the two files replace

_KEYS = (
    Column("id", "the id of a node", required=True, headers=("id", "node_id")),
    Column("service", "the name of a service, such as detect", required=True),
)
_Servers = dict[str, dict[int, Site]]  # by service, and then by the site's position
_Demands = dict[str, dict[int, list[Demand]]]


def site_fields(*, with_services: bool) -> list[Field]:
    """The columns of nodes.csv."""
    return [
        replace(field, column=replace(field.column, required=False))
        if with_services and field.name in SUMMED
        else field
        for field in fields_of(Site)
    ]


def with_services(
    scenario: Scenario, servers_file: TableFile, demand_file: TableFile, code_page: str | None
) -> Scenario:
    """`scenario` with the services that the two files state."""
    reader = _Reader(scenario, code_page)
    servers, demands = reader.servers(servers_file), reader.demands(demand_file)
    warnings = [*scenario.warnings, *reader.warnings]
    if any(site.arrival_rate or site.service_rate for site in scenario.sites):
        warnings.append("the rates in nodes.csv are ignored, because servers.csv and demand.csv state them")
    for name in reader.names:
        if name not in servers or name not in demands:
            slip = nearest(name, reader.names.keys() - {name})
            advice = f"; did you mean {quoted(slip)}?" if slip else ""
            lack = "has demand for" if name in servers else "runs"
            warnings.append(f"no site {lack} the service {quoted(name)}{advice}")
    serverless = [structs.replace(without_server(site), arrival_rate=0.0) for site in scenario.sites]
    services = [_service(name, serverless, servers[name], demands[name]) for name in reader.names]
    for service in services:
        warnings += [f"service {service.name}: {text}" for text in _service_warnings(service)]
    return _warned_of_deadlines(replace(assembled(scenario, services), warnings=tuple(warnings)))


def assembled(scenario: Scenario, services: Sequence[Service]) -> Scenario:
    """`scenario` with these services, and with their sums as the rates of its sites."""
    sites = tuple(
        structs.replace(site, **{name: sum(getattr(part, name) for part in parts) for name in SUMMED})
        for site, *parts in zip(scenario.sites, *(service.sites for service in services), strict=True)
    )
    return replace(scenario, sites=sites, services=tuple(services))


def with_deadline(scenario: Scenario, ms: float) -> Scenario:
    """`scenario` with this deadline for every class that has none. With no services, it gains the default."""
    if not 1 <= ms <= LONGEST_DEADLINE_MS:
        raise InputError(f"the deadline is {ms:g} ms; give milliseconds, from 1 up to a day, such as 500")
    unclassed = tuple((Demand(arrival_rate=site.arrival_rate),) for site in scenario.sites)
    services = [
        replace(
            service,
            demands=tuple(
                tuple(structs.replace(own, deadline_ms=own.deadline_ms or float(ms)) for own in demands)
                for demands in service.demands
            ),
        )
        for service in scenario.services or [Service(DEFAULT, scenario.sites, unclassed)]
    ]
    earlier = set(_deadline_warnings(scenario))
    kept = tuple(text for text in scenario.warnings if text not in earlier)
    return _warned_of_deadlines(replace(scenario, services=tuple(services), warnings=kept))


def _warned_of_deadlines(scenario: Scenario) -> Scenario:
    return replace(scenario, warnings=(*scenario.warnings, *_deadline_warnings(scenario)))


def _deadline_warnings(scenario: Scenario) -> list[str]:
    return [
        f"service {service.name}: {text}"
        for service in scenario.services
        for text in deadline_warnings(scenario.links, service)
    ]


class _Reader:
    """The reader of both files, which share their sites and their names of services."""

    def __init__(self, scenario: Scenario, code_page: str | None) -> None:
        self._sites, self._code_page = scenario.sites, code_page
        self._place = positions([site.id for site in scenario.sites])
        self.names: dict[str, None] = {}  # in the order of their first rows
        self.warnings: list[str] = []

    def servers(self, file: TableFile) -> _Servers:
        """A server takes from its site's row of nodes.csv whatever its own row leaves out."""
        servers: _Servers = defaultdict(dict)
        fields = [field for field in fields_of(Site) if field.name in SERVER_FIELDS]
        for _, _, service, site, values in self._rows(file, fields, "service"):
            servers[service][site] = structs.replace(self._sites[site], **values)
        return servers

    def demands(self, file: TableFile) -> _Demands:
        demands: _Demands = defaultdict(lambda: defaultdict(list))
        for batch, row, service, site, values in self._rows(file, fields_of(Demand), "class"):
            if len(demands[service][site]) == MAX_CLASSES:
                raise batch.error(
                    row, "class", f"a service has at most {MAX_CLASSES} at a site, so merge some"
                )
            demands[service][site].append(Demand(**values))
        if not demands:
            raise InputError(f"{file.path} has no rows below its header; add one for each site's demand")
        return demands

    def _rows(
        self, file: TableFile, fields: list[Field], last_key: str
    ) -> Iterator[tuple[Batch, int, str, int, dict[str, Any]]]:
        """Each row's place in the file, its service, its site and its other values. No two have one key."""
        columns = [*_KEYS, *(field.column for field in fields)]
        text = file.text(columns, MAX_ROWS, self._code_page)
        table = Table(text, columns, max_rows=MAX_ROWS, strict=True, is_name=self._place.__contains__)
        first_line: dict[tuple[int, str, str], int] = {}
        for batch in table.batches():
            sites = sites_named(batch, "id", self._place).tolist()
            each = zip(sites, batch.texts("service"), stated(batch, fields), strict=True)
            for row, (site, cell, values) in enumerate(each):
                service = self._service_name(batch, row, cell)
                if "name" in values:
                    values["name"] = _name(batch, row, "class", values["name"])
                line = batch.lines[row]
                earlier = first_line.setdefault((site, service, values.get("name", DEFAULT)), line)
                if earlier != line:
                    advice = (
                        f"line {earlier} already has that for {quoted(self._sites[site].id)}, so remove one"
                    )
                    raise batch.error(row, last_key if last_key in table else "service", advice)
                yield batch, row, service, site, values
        self.warnings += table.warnings

    def _service_name(self, batch: Batch, row: int, cell: str) -> str:
        name = cell if cell in self.names else _name(batch, row, "service", cell)
        self.names[name] = None
        if len(self.names) > MAX_SERVICES:
            raise batch.error(row, "service", f"a network has at most {MAX_SERVICES} services, so split it")
        return name


def _name(batch: Batch, row: int, column: str, cell: str) -> str:
    if fault := name_fault(cell):
        raise batch.table.error(batch.lines[row], f"{column} {fault}")
    return unicodedata.normalize("NFC", cell)


def _service(
    name: str, serverless: Sequence[Site], servers: dict[int, Site], demands: dict[int, list[Demand]]
) -> Service:
    sites, classes = list(serverless), [tuple(demands.get(place, ())) for place in range(len(serverless))]
    for place in servers.keys() | demands.keys():
        rate = sum((demand.arrival_rate for demand in classes[place]), 0.0)
        sites[place] = structs.replace(servers.get(place, sites[place]), arrival_rate=rate)
    return Service(name, tuple(sites), tuple(classes))


def _service_warnings(service: Service) -> list[str]:
    far = {
        demand.name: None
        for site, demands in zip(service.sites, service.demands, strict=True)
        for demand in demands
        if demand.cloud and demand.max_rtt_ms is not None
        if demand.max_rtt_ms < (site.cloud_rtt_ms if demand.cloud_rtt_ms is None else demand.cloud_rtt_ms)
    }
    return limit_warnings(service.sites) + [
        f"class {name} may still go to the cloud, which is further than its max_rtt_ms; "
        "to keep it out, set cloud to false"
        for name in far
    ]


def service_texts(scenario: Scenario) -> dict[str, str]:
    """The two files by name, or nothing for a scenario without services."""
    if not scenario.services:
        return {}
    servers = [
        (service.name, site, server)
        for service in scenario.services
        for site, server in zip(scenario.sites, service.sites, strict=True)
        if server != without_server(server)
    ]
    differing = [
        name
        for name in SERVER_FIELDS
        if name in SUMMED or any(getattr(site, name) != getattr(server, name) for _, site, server in servers)
    ]
    demands = [
        (site.id, service.name, demand)
        for service in scenario.services
        for site, classes in zip(service.sites, service.demands, strict=True)
        for demand in classes
    ]
    given = [
        field
        for field in structs.fields(Demand)
        if field.required or any(getattr(demand, field.name) != field.default for *_, demand in demands)
    ]
    return {
        "servers.csv": csv_text(
            ["id", "service", *differing],
            ([site.id, name, *(getattr(server, key) for key in differing)] for name, site, server in servers),
        ),
        "demand.csv": csv_text(
            ["id", "service", *(field.encode_name for field in given)],
            ([*keys, *(getattr(demand, field.name) for field in given)] for *keys, demand in demands),
        ),
    }
