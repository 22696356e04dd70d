"""Checking XML as it streams past, before a library that builds it in memory is given it."""

from collections.abc import Callable, Iterable
from xml.parsers import expat

from protocol.errors import InputError

MAX_DEPTH = 64
_MAX_BETWEEN_TAGS = 4 << 20

# Called with each element's name without its prefix, its attributes and its line.
OnElement = Callable[[str, dict[str, str], int], None]


def check_xml(
    label: str,
    blocks: Iterable[bytes] | Iterable[str],
    max_elements: int,
    on_element: OnElement | None = None,
) -> None:
    """Refuse XML that is broken, too deep or too large, or that declares entities, which can multiply it."""
    parser = expat.ParserCreate()
    depth = elements = 0

    def refuse(cause: str) -> InputError:
        return InputError(f"{label} line {parser.CurrentLineNumber}: {cause}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, elements
        depth, elements = depth + 1, elements + 1
        if depth > MAX_DEPTH:
            raise refuse(f"elements are nested more than {MAX_DEPTH} deep, the limit; export it again")
        if elements > max_elements:
            raise refuse(f"there are more than {max_elements:,} elements, the limit; cut it down")
        if on_element:
            on_element(name.rpartition(":")[2], attributes, parser.CurrentLineNumber)

    def end(_name: str) -> None:
        nonlocal depth
        depth -= 1

    def declaration(*_parts: object) -> None:
        raise refuse("it declares XML entities or defaults, which can expand without limit; remove them")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = parser.AttlistDeclHandler = declaration
    try:
        quiet = 0
        for block in blocks:
            before = elements
            parser.Parse(block)
            quiet = 0 if elements > before else quiet + len(block)
            if quiet > _MAX_BETWEEN_TAGS:
                raise refuse(f"one value holds over {_MAX_BETWEEN_TAGS >> 20} MiB, the limit; remove it")
        parser.Parse(b"", True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{label} is not valid XML ({error}); export it again") from None
