"""The files in a zip, read without unpacking it."""

import zipfile
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from fogward.scenario.tables.text import Source
from protocol.errors import InputError

_UNREADABLE = (zipfile.BadZipFile, OSError, NotImplementedError, ValueError)


def members(path: Path, meant: str) -> dict[PurePosixPath, Source]:
    """The files in the zip at `path`, which is `meant` to be "a site list" or the like."""
    try:
        with zipfile.ZipFile(path) as archive:
            listed = archive.infolist()
    except _UNREADABLE as error:
        raise InputError(f"cannot open {path} as a zip ({error}); give {meant}, or fetch it again") from None
    names = (PurePosixPath(member.filename.replace("\\", "/")) for member in listed)
    # zipfile reads no more than the declared size, so a limit on that holds even if it is a lie.
    return {
        name: Source(f"{path}: {name}", partial(_open, path, member), member.file_size)
        for name, member in zip(names, listed, strict=True)
        if not member.is_dir() and "__MACOSX" not in name.parts
    }


def _open(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{path} is encrypted or unusually compressed; unpack it first")
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)  # which keeps the file open for as long as it needs it
    except _UNREADABLE as error:
        raise InputError(f"{path} is damaged or cut short ({error}); fetch it again") from None
