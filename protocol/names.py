"""What a node may be called, everywhere from a scenario file to the wire."""

import unicodedata

MAX_NAME_LENGTH = 128
MAX_NODES = 100_000


def name_fault(name: str) -> str | None:
    """Why `name` cannot be a node's id, or None if it can. Any printable text will do."""
    if not name.strip():
        return "is empty; give each node a name"
    if len(name) > MAX_NAME_LENGTH:
        return f"has {len(name)} characters; use at most {MAX_NAME_LENGTH}"
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name):
        return "has a line break or another control character; remove it"
    return None
