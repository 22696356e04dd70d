"""What a node, a service or a class may be called, everywhere from a scenario file to the wire."""

import hashlib
import unicodedata

MAX_NAME_LENGTH = 128
MAX_NODES = 100_000
MAX_SERVICES = 64
MAX_CLASSES = 16  # of one service at one site
DEFAULT = "default"  # the service, and the class, of a site that names none


def name_fault(name: str) -> str | None:
    """Why `name` cannot be a node's id, or None if it can. Any printable text will do."""
    if not name.strip():
        return "is empty; give it a name"
    if len(name) > MAX_NAME_LENGTH:
        return f"has {len(name)} characters; use at most {MAX_NAME_LENGTH}"
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name):
        return "has a line break or another control character; remove it"
    return None


def about_service(service: str, text: str) -> str:
    """A line for the log, which names its service unless that is the default one."""
    return text if service == DEFAULT else f"service {service!r}: {text}"


def digest(text: str) -> str:
    """A short and harmless stand-in for a name."""
    return hashlib.sha256(text.encode()).hexdigest()[:12]
