"""The text of a list as it was downloaded: plain, gzipped, a workbook, or one of the files in a zip."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from fogward.scenario.importing.locators import locators
from fogward.scenario.tables.archive import members
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.text import Source, Text, file_source
from fogward.scenario.tables.workbook import table_text
from protocol.errors import InputError

_TABLES = (".csv", ".tsv", ".txt", ".geojson", ".json")
_CONVERT = "convert it with: ogr2ogr -t_srs EPSG:4326 sites.geojson FILE"


def list_text(path: Path, columns: Sequence[Column], max_bytes: int) -> Text:
    source = file_source(path)
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        source = _list_in_zip(path)
    elif magic.startswith((b"\0\0\x27\x0a", b"SQLite")):
        raise InputError(f"{path} is a shapefile or a GeoPackage; {_CONVERT}")
    text = table_text(source, columns, max_bytes=max_bytes)
    opening = text.opening()[:200].casefold()
    if opening.startswith(("<!doctype html", "<html")):
        raise InputError(f"{path} is a web page, not the list itself; use the page's download link")
    if opening.startswith(("<?xml", "<kml", "<gpx")):
        raise InputError(f"{path} is XML, such as KML; {_CONVERT}")
    return text


def _list_in_zip(path: Path) -> Source:
    """The only table in a zip or, of several, the only one whose header has positions."""
    files = members(path, "a site list")
    suffixes = {name.suffix.lower() for name in files}
    if PurePosixPath("xl/workbook.xml") in files:
        return file_source(path)
    if PurePosixPath("content.xml") in files or PurePosixPath("xl/workbook.bin") in files:
        raise InputError(f"{path} is an .ods or .xlsb workbook; save it as .xlsx or CSV")
    tables = {name: source for name, source in files.items() if name.suffix.lower() in _TABLES}
    placed = {name: source for name, source in tables.items() if _has_positions(source)}
    if not placed and suffixes & {".shp", ".kml", ".gpkg"}:
        raise InputError(f"{path} holds a shapefile, KML or a GeoPackage; {_CONVERT}")
    if len(choices := placed or tables) != 1:
        names = ", ".join(sorted(repr(name.name) for name in choices)[:5])
        held = f"several lists ({names}); unpack it and give one" if choices else "no CSV or GeoJSON file"
        raise InputError(f"{path} holds {held}")
    return next(iter(choices.values()))


def _has_positions(source: Source) -> bool:
    try:
        with source.open() as stream:
            line = stream.readline(1 << 14).decode("utf-8-sig", "replace")
    except (InputError, EOFError, zlib.error, zipfile.BadZipFile):
        return False
    return line.lstrip().startswith("{") or bool(locators(re.split("[,;\t|]", line)))
