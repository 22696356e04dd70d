"""Telling a request's kind, and looking up what the node has learned of it.

Bodies are searched with regular expressions, which work on the start of one that is larger than the buffer.
HAProxy's JSON parser would not, and older builds of it can be stalled by a number with a huge exponent.
"""

from fognode.haproxy.names import MAP_NAME, Namespace
from fognode.haproxy.render.language import let, quoted
from fognode.model.kinds import ANY_KIND
from fognode.routing import inputs
from fognode.routing.inputs import values_of
from fognode.routing.runtime_config import RuntimeConfig

LONGEST_PATH, LONGEST_MODEL = 160, 100  # bytes, of a kind

# A segment that is a number, a date, a hash, a UUID or a long token with a digit. Not /v1 or /resnet50.
_ID = r"/(?=[^/]*\d)([-_.\d]+|[-\da-fA-F]{8,}|\w{16,})(\.\w{1,5})?(?=/|$)"
_MODEL = rf"\x22model\x22\s*:\s*\x22([^\x22]{{1,{LONGEST_MODEL}}})\x22"
_STREAM = r"\x22stream\x22\s*:\s*true"
_EVENTS = "{ req.fhdr(accept) -i -m beg text/event-stream }"
_JSON = r"(?s)^\s*\{.*?"


def replaced(pattern: str, by: str, flags: str = "") -> str:
    return quoted(f'regsub("{pattern}","{by}"{"," * bool(flags)}{flags})')


def in_json(pattern: str) -> tuple[str, str]:
    """The condition that a body is a JSON object with this in it, and a pattern up to its first match."""
    return f"{{ req.body -m reg {quoted(_JSON + pattern)} }}", _JSON + pattern


def describe() -> list[str]:
    """Set txn.kind to the text that `Kind.key` hashes, and txn.bytes to the length of the body."""
    has_model, up_to_model = in_json(_MODEL)
    return [
        let("txn.bytes", "req.body_size"),
        let("txn.path", f"path,field(1,;),bytes(0,{LONGEST_PATH}),{replaced(_ID, '/*', 'g')}"),
        let("txn.model", "req.body," + replaced(f"{up_to_model}.*", r"\1"), has_model),
        let("txn.kind", r"method,concat(\ ,txn.path),concat(\ ,txn.model)"),
        let("txn.kind_key", "var(txn.kind),crc32"),
    ]


def look_up(ns: Namespace) -> list[str]:
    """After `describe`: set a variable for each of `inputs.WORK_OF_KIND`, as `Mix.work_of` would."""
    work = inputs.FIXED_WORK.name
    is_unlisted = f"{{ var(txn.{work}) -m int eq 0 }}"
    return [
        let("txn.listed", "var(txn.kind_key)"),
        let(f"txn.{work}", _entry(ns, work)),
        let("txn.folder", "var(txn.path),word(1,/)", is_unlisted),
        let("txn.listed", r"method,concat(\ /,txn.folder,/**\ ),crc32", is_unlisted),
        let(f"txn.{work}", _entry(ns, work), is_unlisted),
        let("txn.listed", f"int({ANY_KIND.key})", is_unlisted),
        *(let(f"txn.{each.name}", _entry(ns, each.name)) for each in inputs.WORK_OF_KIND),
    ]


def note_stream() -> str:
    return let("txn.stream", "int(1)", in_json(_STREAM)[0], "||", _EVENTS)


def look_up_margins(ns: Namespace) -> list[str]:
    """After `look_up`, for a request that may have a deadline."""
    return [
        note_stream(),
        *(let(f"txn.{it.name}", _entry(ns, it.name)) for it in inputs.MARGINS_OF_KIND),
    ]


def _entry(ns: Namespace, name: str) -> str:
    return f"var(txn.listed),concat(.{ns.prefix}{name}),map_str_int({MAP_NAME},0)"


def shunning(backend: str) -> str:
    return f"var(txn.kind_key),concat(.{backend}.shunned),map_str_int({MAP_NAME},0)"


def kind_entries(ns: Namespace, config: RuntimeConfig) -> dict[str, int]:
    """For the map."""
    works = ((key, values_of(work)) for key, work in config.mix.kinds.items())
    return {f"{key}.{ns.prefix}{name}": value for key, own in works for name, value in own.items()} | {
        f"{key}.{ns.backend(to)}.shunned": 1 + is_barred for (to, key), is_barred in config.shunned.items()
    }
