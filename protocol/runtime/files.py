"""Writing files so that a crash leaves the old content or the new, never a mixture."""

import os
import secrets
from pathlib import Path

from protocol.errors import InputError


def write_atomically(path: Path, content: bytes | str, *, mode: int = 0o666, replace: bool = True) -> None:
    """Write `content` durably. Without `replace`, an existing file raises FileExistsError."""
    data = content.encode() if isinstance(content, str) else content
    if replace and path.exists() and not path.is_file() and not path.is_dir():
        path.write_bytes(data)  # a pipe or a device, which must not be renamed over
        return
    path = path.resolve()
    draft = path.with_name(f".{secrets.token_hex(6)}.draft")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            draft.replace(path)
        else:
            path.hardlink_to(draft)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def check_writable(path: Path) -> None:
    """Refuse an output path before the work that would fill it is done."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if path.exists() and not path.is_file():
        return
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {path.parent}")
