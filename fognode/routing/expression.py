"""A small language of whole numbers, in which the routing rule is written once.

An expression is a tree over named inputs. It has no statements, so there is no order to get wrong.
`compiled` turns it into Python, and `fognode.haproxy.render.script` into HAProxy's rules.

No number is negative: subtraction stops at 0, and division rounds down. That is what queues and backlogs
need, and early releases of HAProxy 2.6 take a subtraction from a negative number for an overflow.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

from msgspec import Struct


class Scope(IntEnum):
    """What an input describes: the site, the request's class, or the destination being weighed."""

    SITE, CLASS, DESTINATION = range(3)


class Expression(Struct, frozen=True, cache_hash=True):
    """An operator and its operands; or with none, a "constant" or one of the kinds of input."""

    operator: str
    operands: tuple["Expression", ...] = ()
    name: str = ""
    value: int = 0  # of a constant, or of an input that has been given none
    scope: Scope = Scope.SITE  # the narrowest that it depends on

    @property
    def is_constant(self) -> bool:
        return self.operator == "constant"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no value yet; use &, |, ~ and when()")


class Condition(Expression, frozen=True):
    def __and__(self, other: "Condition") -> "Condition":
        return _apply(Condition, "and", self, other)

    def __or__(self, other: "Condition") -> "Condition":
        return _apply(Condition, "or", self, other)

    def __invert__(self) -> "Condition":
        return _apply(Condition, "not", self)


class Number(Expression, frozen=True):
    def __add__(self, other: "Number | int") -> "Number":
        return _apply(Number, "add", self, other)

    def __sub__(self, other: "Number | int") -> "Number":
        return _apply(Number, "sub", self, other)

    def __mul__(self, other: "Number | int") -> "Number":
        return _apply(Number, "mul", self, other)

    def __floordiv__(self, other: "Number | int") -> "Number":
        return _apply(Number, "div", self, other)

    def __lt__(self, other: "Number | int") -> Condition:
        return _apply(Condition, "lt", self, other)

    def __gt__(self, other: "Number | int") -> Condition:
        return _apply(Condition, "gt", self, other)

    def equals(self, other: "Number | int") -> Condition:
        return _apply(Condition, "eq", self, other)

    def at_most(self, other: "Number | int") -> "Number":
        return _apply(Number, "min", self, other)


def when(condition: Condition, then: Number | int, otherwise: Number | int) -> Number:
    return _apply(Number, "if", condition, then, otherwise)


TRUE, FALSE = Condition("constant", value=1), Condition("constant", value=0)


class Update(NamedTuple):
    """Of a variable that outlasts the request. Updates made together must not read each other's."""

    variable: Number
    value: Number
    condition: Condition = TRUE


E = TypeVar("E", bound=Expression)


def constant(value: int) -> Number:
    return Number("constant", value=value)


_ZERO = constant(0)


def substitute(expression: E, bind: Callable[[Expression], Expression]) -> E:
    """Replace each input with what `bind` gives for it."""

    @cache  # a part is often used many times over
    def replaced(part: Expression) -> Expression:
        if not part.operands:
            return part if part.is_constant else bind(part)
        return _apply(type(part), part.operator, *map(replaced, part.operands))

    return cast(E, replaced(expression))


def _apply(kind: type[E], operator: str, *given: Expression | int) -> E:
    """What constants decide is decided here, so a feature that a site does not use costs it nothing."""
    operands = tuple(constant(int(each)) if isinstance(each, int) else each for each in given)
    first, last = operands[0], operands[-1]
    found: Any = kind(operator, operands, scope=max(each.scope for each in operands))
    if all(each.is_constant for each in operands):
        found = kind("constant", value=int(eval(_PYTHON[operator].format(*(e.value for e in operands)))))
    elif operator == "if" and (first.is_constant or operands[1] == last):
        found = operands[1] if first.value else last
    elif operator in ("add", "sub") and last == _ZERO:
        found = first
    elif operator == "add" and first == _ZERO:
        found = last
    elif (operator in ("mul", "min") and _ZERO in operands) or (operator == "sub" and first == _ZERO):
        found = _ZERO
    elif operator == "div" and last.is_constant and first.operator == "mul" and first.operands[1] == last:
        found = first.operands[0]
    elif operator in ("and", "or") and (first.is_constant or last.is_constant):
        known, other = (first, last) if first.is_constant else (last, first)
        found = other if bool(known.value) == (operator == "and") else known
    return found  # type: ignore[no-any-return]


_PYTHON = {
    "add": "({} + {})",
    "sub": "(_ if (_ := {} - {}) > 0 else 0)",
    "mul": "({} * {})",
    "div": "({} // {})",
    "min": "min({}, {})",
    "if": "({1} if {0} else {2})",
    "lt": "({} < {})",
    "gt": "({} > {})",
    "eq": "({} == {})",
    "and": "({} and {})",
    "or": "({} or {})",
    "not": "(not {})",
}

Values = Mapping[str, int]  # of the inputs of one scope, by name
Compiled = Callable[[Values, Values, Iterable[Values]], list[int]]


def compiled(*expressions: Expression) -> Compiled:
    """A function of a site's, a class's and some destinations' values, that lists each expression for each.

    What the destinations share is worked out once.
    """
    shared: dict[Expression, tuple[str, str]] = {}

    def source(each: Expression) -> str:
        if not each.operands:
            return str(each.value) if each.is_constant else f"{each.scope.name}[{each.name!r}]"
        text = _PYTHON[each.operator].format(*map(source, each.operands))
        return (
            text if each.scope is Scope.DESTINATION else shared.setdefault(each, (f"v{len(shared)}", text))[0]
        )

    results = "; ".join(f"found.append({source(each)})" for each in expressions)
    steps = [*map(" = ".join, shared.values()), "found = []", f"for DESTINATION in destinations: {results}"]
    made: dict[str, Compiled] = {}
    exec("\n ".join(["def function(SITE, CLASS, destinations):", *steps, "return found"]), made)
    return made["function"]
