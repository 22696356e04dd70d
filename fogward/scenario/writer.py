"""Writing a scenario folder that reads back as the same scenario."""

import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from fognode.model.site import Site
from fogward.scenario.folder import SUFFIXES, TABLES
from fogward.scenario.manifest import COMPLETE, INCOMPLETE, MANIFEST
from fogward.scenario.model import Scenario
from fogward.scenario.services import SERVICE_FILES, SUMMED, service_texts
from fogward.scenario.tables.writing import Cell, csv_text
from protocol.errors import InputError
from protocol.runtime.files import write_atomically

_BATCH_ROWS = 1 << 14


def check_folder(folder: Path) -> None:
    """Refuse a folder that can be neither made nor written in."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, and a folder is needed; give another name")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write {folder}: no permission to write in {nearest}")


def check_destination(folder: Path, *, replace: bool) -> None:
    """Refuse a place where a scenario cannot go, before the work of making one is done."""
    check_folder(folder)
    held = {file.name.casefold() for file in folder.iterdir()} if folder.exists() else set()
    if not replace and held & {name + suffix for name in TABLES for suffix in SUFFIXES}:
        raise InputError(f"{folder} already holds a scenario; give another folder, or --force to replace it")
    if {"servers.xlsx", "demand.xlsx"} <= held:
        raise InputError(
            f"{folder} has servers.xlsx and demand.xlsx, which would be read with the new scenario; "
            "move them, or give another folder"
        )


def write_scenario(scenario: Scenario, path: str | os.PathLike[str], *, replace: bool = False) -> None:
    """Write `scenario` as the folder `path`, leaving any other files there alone.

    A new folder appears whole or not at all. In an existing one the files are swapped in only once all
    are on disk, under a mark that makes the reader refuse a mixture of old and new.
    """
    folder = Path(path)
    check_destination(folder, replace=replace)
    folder.parent.mkdir(parents=True, exist_ok=True)
    existing = folder.exists()
    draft = (folder if existing else folder.parent) / f".{secrets.token_hex(6)}.draft"
    draft.mkdir()
    try:
        texts = {"nodes.csv": _nodes_text(scenario), "links.csv": _links_text(scenario)}
        texts |= service_texts(scenario) | {MANIFEST: COMPLETE}
        for name, text in texts.items():
            write_atomically(draft / name, text)
        if existing:
            write_atomically(folder / MANIFEST, INCOMPLETE)
            for name in SERVICE_FILES:
                (folder / name).unlink(missing_ok=True)
            for name in texts:
                (draft / name).replace(folder / name)
        else:
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _nodes_text(scenario: Scenario) -> str:
    sites = scenario.sites
    names = [
        field.name
        for field in msgspec.structs.fields(Site)
        if field.required or any(getattr(site, field.name) != field.default for site in sites)
        if not (scenario.services and field.name in SUMMED)
    ]
    return csv_text(names, ([getattr(site, name) for name in names] for site in sites))


def _links_text(scenario: Scenario) -> str:
    """One row for a link that is the same both ways, and a `one_way` row for any other."""
    links, ids = scenario.links, [site.id for site in scenario.sites]
    pair, back = links.source * len(ids) + links.target, links.target * len(ids) + links.source
    order = np.argsort(pair)
    reverse = order[np.searchsorted(pair[order], back).clip(max=len(links) - 1)]
    values = {"rtt_ms": links.rtt_ms} | ({} if links.price is None else {"price": links.price})
    one_way = pair[reverse] != back
    for column in values.values():
        one_way |= column[reverse] != column
    listed = order[(one_way | (links.source < links.target))[order]]
    columns = values | ({"one_way": one_way} if one_way.any() else {})

    def rows() -> Iterator[tuple[Cell, ...]]:
        for start in range(0, len(listed), _BATCH_ROWS):
            batch = listed[start : start + _BATCH_ROWS]
            cells = (column[batch].tolist() for column in (links.source, links.target, *columns.values()))
            for source, target, *rest in zip(*cells, strict=True):
                yield ids[source], ids[target], *rest

    return csv_text(["source", "target", *columns], rows())
