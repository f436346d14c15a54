"""From libSBML's tree of a formula to a ``Value``."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from jaxclone.models.sbml.expressions import ANGLES, Value, applied, constant

#: All the formulas of a file may have this many symbols, and be this deep, once written out.
_MOST_SYMBOLS, _MOST_DEPTH = 200_000, 100


def _by_type(prefix: str, **meanings: Any) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{name.upper()}"): x for name, x in meanings.items()}


def _inverse(value: Value) -> Value:
    return applied("divide", constant(1), value)


def _negated(value: Value) -> Value:
    return applied("multiply", constant(-1), value)


def _of_any_number(operation: str, neutral: float) -> Callable[..., Value]:
    return lambda *x: applied(operation, *x) if x[1:] else x[0] if x else constant(neutral)


def _in_a_chain(comparison: str) -> Callable[..., Value]:
    every = _of_any_number("logical_and", 1)
    return lambda *x: every(*(applied(comparison, *pair) for pair in itertools.pairwise(x)))


def _of_one(operation: str) -> Callable[[Value], Value]:
    return lambda x: applied(operation, x)


def _of_two(operation: str) -> Callable[[Value, Value], Value]:
    return lambda x, y: applied(operation, x, y)


def _reciprocals() -> dict[str, Callable[[Value], Value]]:
    found: dict[str, Any] = {}
    for (name, of), h in itertools.product(
        [("sec", "cos"), ("csc", "sin"), ("cot", "tan")], ("", "h")
    ):
        found[name + h] = lambda x, of=of + h: _inverse(applied(of, x))
        found[f"arc{name}{h}"] = lambda x, of=of + h: applied(f"arc{of}", _inverse(x))
    return found


def _quotient(x: Value, y: Value) -> Value:
    whole = applied("divide", applied("add", x, _negated(applied("fmod", x, y))), y)
    return applied("floor", applied("add", whole, constant(0.5)))


_CONSTANTS = _by_type("CONSTANT_", e=math.e, pi=math.pi, true=1, false=0)
_CONSTANTS[libsbml.AST_NAME_AVOGADRO] = 6.02214179e23
_FUNCTIONS: dict[int, Callable[..., Value]] = {
    **_by_type(
        "",
        plus=_of_any_number("add", 0),
        times=_of_any_number("multiply", 1),
        minus=lambda x, y=None: _negated(x) if y is None else applied("add", x, _negated(y)),
        divide=_of_two("divide"),
        power=_of_two("power"),
    ),
    **_by_type(
        "FUNCTION_",
        **{name: _of_one(name) for name in (*ANGLES, "abs", "exp", "floor", "factorial")},
        **_reciprocals(),
        ceiling=_of_one("ceil"),
        ln=_of_one("log"),
        log=lambda base, x: applied("divide", applied("log", x), applied("log", base)),
        power=_of_two("power"),
        root=lambda degree, x: applied("power", x, _inverse(degree)),
        max=_of_any_number("maximum", math.nan),
        min=_of_any_number("minimum", math.nan),
        rem=_of_two("fmod"),
        quotient=_quotient,
        piecewise=lambda first, *rest: applied("piecewise", first, *rest),
    ),
    **_by_type(
        "LOGICAL_",
        AND=_of_any_number("logical_and", 1),
        OR=_of_any_number("logical_or", 0),
        XOR=_of_any_number("logical_xor", 0),
        NOT=_of_one("logical_not"),
        implies=lambda x, y: applied("logical_or", applied("logical_not", x), y),
    ),
    **_by_type(
        "RELATIONAL_",
        lt=_in_a_chain("less"),
        leq=_in_a_chain("less_equal"),
        gt=_in_a_chain("greater"),
        geq=_in_a_chain("greater_equal"),
        eq=_in_a_chain("equal"),
        neq=_of_two("not_equal"),
    ),
}
_INEXACT = {
    libsbml.AST_NAME_TIME: (
        "depends on the time, as an event at a fixed time does; state such a model as a "
        "JumpProcess with time_dependent=True."
    ),
    libsbml.AST_FUNCTION_DELAY: "has a delay; model it by a chain of reactions.",
    libsbml.AST_FUNCTION_RATE_OF: "uses rateOf, which a count that jumps lacks; write it out.",
}


def _operands(node: Any) -> list[Any]:
    """libSBML holds a long sum or product as a deep chain of pairs, which this undoes."""
    kind, later = node.getType(), []
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != kind:
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *later[::-1]]


class Translator:
    """Translates the formulas of one model. An error's text follows the name of what has it."""

    def __init__(self, model: Any, time: Value | None = None):
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._time, self._symbols, self._depth = time, 0, 0

    def value(self, node: Any, meaning_of: Callable[[str], Value]) -> Value:
        self._symbols, self._depth = self._symbols + 1, self._depth + 1
        if self._depth > _MOST_DEPTH or self._symbols > _MOST_SYMBOLS:
            raise ValueError(
                f"is defined by itself; or, with functions and rules written out, it is over "
                f"{_MOST_DEPTH} deep or takes the file past {_MOST_SYMBOLS:,} symbols. Simplify it."
            )
        if node is None:
            raise ValueError("has no formula; give it one.")
        try:
            return self._translated(node, meaning_of)
        finally:
            self._depth -= 1

    def _translated(self, node: Any, meaning_of: Callable[[str], Value]) -> Value:
        kind = node.getType()
        if kind == libsbml.AST_NAME_TIME and self._time is not None:
            return self._time
        if kind in _INEXACT:
            raise ValueError(_INEXACT[kind])
        if kind in _CONSTANTS or node.isNumber():
            return constant(_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue())
        if kind == libsbml.AST_NAME:
            return meaning_of(node.getName())
        operands = [self.value(each, meaning_of) for each in _operands(node)]
        name = node.getName() or node.getOperatorName()
        if kind == libsbml.AST_FUNCTION and name in self._functions:
            definition = self._functions[name]
            names = [
                definition.getArgument(n).getName() for n in range(definition.getNumArguments())
            ]
            if len(names) == len(operands):
                bound = dict(zip(names, operands, strict=True))
                return self.value(definition.getBody(), functools.partial(_argument, name, bound))
        elif kind not in _FUNCTIONS:
            raise ValueError(f"uses the function {name!r}, which is unknown; define it.")
        elif node.hasCorrectNumberArguments() or (
            kind == libsbml.AST_FUNCTION_PIECEWISE and operands
        ):
            return _FUNCTIONS[kind](*operands)
        raise ValueError(
            f"gives {name!r} the wrong number of arguments, {len(operands)}; mend that."
        )


def _argument(function: str, bound: Mapping[str, Value], name: str) -> Value:
    if name not in bound:
        raise ValueError(
            f"calls {function!r}, which uses {name!r}; make that one of its arguments."
        )
    return bound[name]
