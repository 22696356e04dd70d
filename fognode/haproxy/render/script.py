"""Expressions of `fognode.routing.expression` as HAProxy's rules.

HAProxy's arithmetic is a chain: a fetch, then converters whose arguments are constants or variables. So any
other operand is first put in a variable. Its conditions are alternatives of terms that must all hold.
"""

from collections.abc import Callable
from itertools import product

from fognode.haproxy.render import language
from fognode.haproxy.render.language import CHECK, REQUEST, RESPONSE, let, test
from fognode.routing.expression import TRUE, Condition, Expression, Number, Scope, Update, substitute, when

Bind = Callable[[Expression], Expression]  # gives each input as a constant, or in terms of those below

_MOST_WORDS = 64  # in one of HAProxy's lines
_MIRRORED = {"lt": "gt", "gt": "lt", "eq": "eq"}


def fetch(sample: str, scope: Scope = Scope.SITE) -> Number:
    return Number("fetch", name=sample, scope=scope)


def variable(name: str, scope: Scope = Scope.SITE) -> Number:
    return Number("var", name=name, scope=scope)


def acl(term: str, scope: Scope = Scope.SITE) -> Condition:
    return Condition("acl", name=term, scope=scope)


class Script:
    """Rules for one phase of a request, in `lines`. Each value is worked out before its first use, once."""

    def __init__(self, bind: Bind, phase: str = REQUEST, guard: str = "") -> None:
        """A request for which `guard` does not hold passes over every rule."""
        self.lines: list[str] = []
        self._guard = [guard] * bool(guard)
        self._bind, self._phase = bind, phase
        self._prefix = {CHECK: "check", RESPONSE: "res"}.get(phase, "txn")
        self._held: dict[Expression, str] = {}

    def turn_to(self, bind: Bind) -> None:
        """Go on to another destination. It reuses the last one's variables: HAProxy keeps them in a list."""
        self._bind = bind
        self._held = {each: name for each, name in self._held.items() if each.scope is not Scope.DESTINATION}

    def value(self, number: Number) -> str:
        """As a sample expression, for the rule that follows."""
        return self._chain(self._bound(number))

    def do(self, action: str, condition: Condition = TRUE) -> None:
        self._add(action, self._bound(condition))

    def let(self, name: str, sample: str, condition: Condition = TRUE) -> None:
        self.do(let(name, sample, phase=self._phase), condition)

    def hold(self, number: Number) -> Number:
        """Its value as it is now, whatever changes later."""
        return variable(self._variable(self._bound(number)), number.scope)

    def update(self, *updates: Update) -> None:
        for each in updates:
            self.let(self._bound(each.variable).name, self.value(each.value), each.condition)

    def flag(self, condition: Condition) -> Condition:
        """Whether it holds now, whatever changes later."""
        return self.hold(when(condition, 1, 0)) > 0

    def _bound(self, expression: Expression) -> Expression:
        return substitute(
            expression, lambda each: each if each.operator in ("fetch", "var", "acl") else self._bind(each)
        )

    def _add(self, action: str, condition: Expression) -> None:
        """A line for each alternative. No action does more for being done twice."""
        alternatives = [[]] * condition.value if condition.is_constant else self._alternatives(condition)
        for terms in alternatives:
            self._add_line(action, terms)

    def _add_line(self, action: str, terms: list[str]) -> None:
        """If it is too long, half of its terms are first summed up in a variable."""
        line, half = language.when(action, *self._guard, *terms), len(terms) // 2
        if len(line.split()) <= _MOST_WORDS or half < 2:
            self.lines.append(line)
            return
        name = f"{self._prefix}.all{len(terms)}"
        self._add_line(let(name, "int(0)", phase=self._phase), [])
        self._add_line(let(name, "int(1)", phase=self._phase), terms[:half])
        self._add_line(action, [language.is_set(name), *terms[half:]])

    def _chain(self, number: Expression) -> str:
        if number.is_constant:
            return f"int({number.value})"
        if number in self._held or number.operator in ("var", "sub", "min", "if"):
            return f"var({self._variable(number)})"
        return self._arithmetic(number)

    def _arithmetic(self, number: Expression) -> str:
        if number.operator == "fetch":
            return number.name
        head, argument = number.operands
        if number.operator != "div" and self._leads_better(argument, head):
            head, argument = argument, head
        return self._applied(head, number.operator, argument)

    def _applied(self, head: Expression, converter: str, argument: Expression) -> str:
        text = argument.value if argument.is_constant else self._variable(argument)
        return f"{self._chain(head)},{converter}({text})"

    def _leads_better(self, one: Expression, other: Expression) -> bool:
        """At the head of a chain, a value needs no variable. One that destinations share is worth one."""

        def rank(each: Expression) -> tuple[bool, bool, Scope]:
            return not each.is_constant, each.operator != "var" and each not in self._held, each.scope

        return rank(one) > rank(other)

    def _variable(self, number: Expression) -> str:
        if number.operator == "var":
            return number.name
        if number not in self._held:
            shared = number.scope is not Scope.DESTINATION
            place = sum((each.scope is not Scope.DESTINATION) == shared for each in self._held)
            name = self._held[number] = f"{self._prefix}.{'ds'[shared]}{place}"
            self._assign(name, number)
        return self._held[number]

    def _assign(self, name: str, number: Expression) -> None:
        def assign(target: str, sample: str, condition: Expression = TRUE) -> None:
            self._add(let(target, sample, phase=self._phase), condition)

        match number.operator, number.operands:
            case _ if self._held.get(number, name) != name or number.is_constant or number.operator == "var":
                assign(name, self._chain(number))
            case "if", (condition, then, otherwise):
                self._assign(name, otherwise)
                assign(name, self._chain(then), condition)
            case "min", (first, second):
                self._assign(name, first)
                assign(f"{name},ifgt", self._chain(second))
            case "sub", (first, second):
                assign(name, self._applied(first, "sub", second))
                assign(f"{name},iflt", "int(0)")
            case _:
                assign(name, self._arithmetic(number))

    def _alternatives(self, condition: Expression, holds: bool = True) -> list[list[str]]:
        if condition.operator == "not":
            return self._alternatives(condition.operands[0], not holds)
        if condition.operator not in ("and", "or"):
            return [["!" * (not holds) + (condition.name or self._comparison(condition))]]
        first, second = (self._alternatives(each, holds) for each in condition.operands)
        if (condition.operator == "or") == holds:
            return first + second
        return [one + other for one, other in product(first, second)]

    def _comparison(self, condition: Expression) -> str:
        (head, argument), operator = condition.operands, condition.operator
        if self._leads_better(argument, head):
            head, argument, operator = argument, head, _MIRRORED[operator]
        if argument.is_constant:
            return test(self._chain(head), f"{operator} {argument.value}")
        return test(self._applied(head, "sub", argument), f"{operator} 0")
