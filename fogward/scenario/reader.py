"""Reading a scenario folder, and refusing a wrong one with its file, line and column."""

import math
import os
import re
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

from fognode.model.limits import limit_warnings
from fognode.model.site import Site
from fogward.scenario.fields import Field, stated
from fogward.scenario.folder import find_tables
from fogward.scenario.links import read_links
from fogward.scenario.manifest import MANIFEST, check_manifest
from fogward.scenario.model import Links, Scenario
from fogward.scenario.services import site_fields, with_services
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import quoted
from protocol.errors import InputError
from protocol.names import MAX_NODES, name_fault

_NO_RATES: dict[str, Any] = {"arrival_rate": 0.0, "service_rate": 0.0}  # for where services state them


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from its folder, or from the path of its nodes.csv or workbook.

    Raises InputError for anything wrong; what is merely doubtful is in `Scenario.warnings`.
    """
    files, unread = find_tables(Path(path))
    folder = files["nodes"].path.parent
    check_manifest(folder)
    service_files = (files["servers"], files["demand"]) if "servers" in files else None
    fields = site_fields(with_services=service_files is not None)
    columns = [field.column for field in fields]
    text = files["nodes"].text(columns, MAX_NODES)
    keep_hashed = (folder / MANIFEST).exists()  # the release wrote an id such as #north as it stood
    try:
        nodes = Table(text, columns, max_rows=MAX_NODES, strict=True, keep_hashed=keep_hashed)
    except InputError as error:  # a missing column may be in a file that was not read
        raise InputError("; ".join([str(error), *unread])) from None
    sites = _read_sites(nodes, fields)
    links, warnings = Links(), nodes.warnings + unread
    if "links" in files:
        links = read_links(files["links"], [site.id for site in sites], text.code_page, warnings)
    scenario = Scenario(folder.resolve().name, sites, links, tuple(warnings))
    if service_files is not None:
        return with_services(scenario, *service_files, text.code_page)
    return replace(scenario, warnings=(*warnings, *limit_warnings(sites)))


def _read_sites(table: Table, fields: list[Field]) -> tuple[Site, ...]:
    sites: list[Site] = []
    first_line: dict[str, int] = {}
    for batch in table.batches():
        for row, name in enumerate(batch.texts("id")):
            if fault := name_fault(name):
                raise table.error(batch.lines[row], f"id {fault}")
            earlier = first_line.setdefault(unicodedata.normalize("NFC", name), batch.lines[row])
            if earlier != batch.lines[row]:
                raise batch.error(
                    row, "id", f"that is a duplicate of line {earlier}, so rename or remove one"
                )
        sites.extend(Site(**_NO_RATES | row) for row in stated(batch, fields))
    if not sites:
        raise table.error(table.header_line, "there are no nodes below the header; add a row for each")
    *others, last = sites
    summed = len(others) > 1 and math.isclose(last.service_rate, sum(site.service_rate for site in others))
    if summed and re.fullmatch(r"(grand )?totals?:?|sum(me)?|gesamt", last.id, re.IGNORECASE):
        raise table.error(first_line[last.id], f"id is {quoted(last.id)}, a row of totals; remove it")
    return tuple(sites)
