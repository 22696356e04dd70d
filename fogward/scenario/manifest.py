"""scenario.toml, the optional file that gives a scenario folder its format version."""

import tomllib
from pathlib import Path

from fogward.scenario.tables.text import examine, file_source
from protocol.errors import InputError

FORMAT = 1
MANIFEST = "scenario.toml"
COMPLETE = f"format = {FORMAT}\n"
INCOMPLETE = COMPLETE + "incomplete = true\n"


def check_manifest(folder: Path) -> None:
    """Refuse a folder of a newer format, or one that a writer did not finish replacing."""
    path = folder / MANIFEST
    if not path.exists():
        return
    try:
        with examine(file_source(path), max_bytes=1 << 20).open() as stream:
            values = tomllib.loads(stream.read())
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}; it should read: format = {FORMAT}") from None
    version = values.get("format", FORMAT)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format is {version!r}; give a whole number, such as {FORMAT}")
    if version > FORMAT:
        raise InputError(
            f"{path}: this is format {version}, and this Fogward reads {FORMAT}; upgrade Fogward"
        )
    if values.get("incomplete"):
        raise InputError(f"{folder} was left half written; write it again")
