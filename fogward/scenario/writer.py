"""Writing a scenario folder that reads back as the same scenario."""

import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from fognode.site import Site
from fogward.scenario.manifest import COMPLETE, INCOMPLETE, MANIFEST
from fogward.scenario.model import Scenario
from fogward.tables.writing import Cell, csv_text
from protocol.errors import InputError
from protocol.files import write_atomically

_FILES = ("nodes.csv", "links.csv")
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
    if not replace and folder.exists() and any(file.name.casefold() in _FILES for file in folder.iterdir()):
        raise InputError(f"{folder} already holds a scenario; give another folder, or --force to replace it")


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
        write_atomically(draft / "nodes.csv", _nodes_text(scenario.sites))
        write_atomically(draft / "links.csv", _links_text(scenario))
        write_atomically(draft / MANIFEST, COMPLETE)
        if existing:
            write_atomically(folder / MANIFEST, INCOMPLETE)
            for name in (*_FILES, MANIFEST):
                (draft / name).replace(folder / name)
        else:
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _nodes_text(sites: tuple[Site, ...]) -> str:
    names = [
        field.name
        for field in msgspec.structs.fields(Site)
        if field.required or any(getattr(site, field.name) != field.default for site in sites)
    ]
    return csv_text(names, ([getattr(site, name) for name in names] for site in sites))


def _links_text(scenario: Scenario) -> str:
    """One row for a link that is the same both ways, and a `one_way` row for any other."""
    links, ids = scenario.links, [site.id for site in scenario.sites]
    pair, back = links.source * len(ids) + links.target, links.target * len(ids) + links.source
    order = np.argsort(pair)
    reverse = order[np.searchsorted(pair[order], back).clip(max=len(links) - 1)]
    one_way = (pair[reverse] != back) | (links.rtt_ms[reverse] != links.rtt_ms)
    listed = order[(one_way | (links.source < links.target))[order]]
    header = ["source", "target", "rtt_ms", "one_way"][: 4 if one_way.any() else 3]

    def rows() -> Iterator[tuple[Cell, ...]]:
        for start in range(0, len(listed), _BATCH_ROWS):
            batch = listed[start : start + _BATCH_ROWS]
            columns = (
                column[batch].tolist() for column in (links.source, links.target, links.rtt_ms, one_way)
            )
            for source, target, rtt_ms, single in zip(*columns, strict=True):
                yield (ids[source], ids[target], rtt_ms, single)[: len(header)]

    return csv_text(header, rows())
