"""Formulas in the counts, as data. No text of a file is ever run.

A ``Value`` is a *scale* times a *term*. Scales are multiplied out on the host in float64, so a rate
in moles per litre leaves float32 only numbers of the size of the counts. A mass-action law then
shows as a scale times a product of counts. A scale may be traced.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxclone._core.pytrees import Array, Node, is_traced, real

#: The limits on a formula, once its functions and rules are written out.
MOST_DEPTH, MOST_SIZE = 100, 20_000
#: A number that is this close to a whole one, as a share of it, is only rounded.
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    operation: str
    operands: tuple["Value", ...] = ()
    entry: int = 0  # of the state, for the operation "count"
    depth: int = 1
    size: int = 1


class Value(NamedTuple):
    scale: Any
    term: Term | None = None  # None for a constant


def _piecewise(xp: Any, *parts: Any) -> Any:
    found = parts[-1] if len(parts) % 2 else np.nan
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        found = xp.where(condition != 0, value, found)
    return found


def _rounded(way: str, nudge: int) -> Callable[..., Any]:
    """A third of 3 is 1, though a float may say a little less."""
    return lambda xp, x: getattr(xp, way)(x + nudge * 2 * xp.finfo(x.dtype).eps * abs(x))


def _factorial(xp: Any, x: Any) -> Any:
    return xp.round(xp.exp((scipy if xp is np else jax.scipy).special.gammaln(x + 1)))


def _as_named(name: str) -> Callable[..., Any]:
    return lambda xp, *x: functools.reduce(getattr(xp, name), x) if x[1:] else getattr(xp, name)(*x)


COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = ("logical_and", "logical_or", "logical_xor", "logical_not")
ANGLES = [
    arc + name + h for arc in ("", "arc") for name in ("sin", "cos", "tan") for h in ("", "h")
]
#: A factor above 0 can be taken out of these.
HOMOGENEOUS = ("add", "maximum", "minimum", "abs", "fmod")
#: Each takes NumPy or jax.numpy, and then its operands.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _as_named(name) for name in (*COMPARISONS, *LOGICAL, *ANGLES, *HOMOGENEOUS)},
    **{name: _as_named(name) for name in ("multiply", "divide", "power", "exp", "log")},
    "floor": _rounded("floor", +1),
    "ceil": _rounded("ceil", -1),
    "factorial": _factorial,
    "piecewise": _piecewise,
}


def _numpy_for(*numbers: Any) -> Any:
    return jnp if is_traced(numbers) else np


def constant(number: Any) -> Value:
    return Value(number if is_traced(number) else np.float64(number))


def count(entry: int) -> Value:
    return Value(np.float64(1), Term("count", entry=entry))


def snapped(number: Any) -> Any:
    """The nearest whole number, if only rounding stands between them."""
    if is_traced(number) or not abs(number - np.round(number)) <= _ROUNDING * abs(number):
        return number
    return np.round(number)


def _term(operation: str, operands: Sequence[Value]) -> Term:
    inner = [each.term for each in operands if each.term]
    depth, size = 1 + max(x.depth for x in inner), len(operands) + sum(x.size for x in inner)
    if depth > MOST_DEPTH or size > MOST_SIZE:
        raise ValueError(
            f"is over {MOST_DEPTH} levels deep or has over {MOST_SIZE:,} terms, once its functions "
            "and rules are written out; simplify it."
        )
    return Term(operation, tuple(operands), 0, depth, size)


def _unit_of(operands: Sequence[Value]) -> Any:
    """A scale above 0 that is typical of them."""
    varying = [each for each in operands if each.term] or operands
    xp = _numpy_for(*(each.scale for each in varying))
    largest = xp.max(xp.abs(xp.array([each.scale for each in varying])))
    return xp.where((largest > 0) & (largest < np.inf), largest, 1)[()]


def _in_units(value: Value, unit: Any) -> Value:
    return Value(snapped(value.scale / unit), value.term)


def _product(operands: Sequence[Value]) -> Value:
    scale = functools.reduce(operator.mul, (each.scale for each in operands))
    terms = [Value(np.float64(1), each.term) for each in operands if each.term]
    return Value(scale, terms[0].term if len(terms) == 1 else _term("multiply", terms))


@np.errstate(all="ignore")
def applied(operation: str, *operands: Value) -> Value:
    """The value of an operation. What is constant in it is worked out now."""
    scales = [each.scale for each in operands]
    if not any(each.term for each in operands):
        xp = _numpy_for(*scales)
        return Value(1.0 * xp.asarray(_OPERATIONS[operation](xp, *map(xp.asarray, scales)))[()])
    first, last, one = operands[0], operands[-1], np.float64(1)
    if operation == "multiply":
        return _product(operands)
    if operation == "divide":
        terms = [Value(one, each.term) for each in operands]
        return Value(first.scale / last.scale, _term("divide", terms) if last.term else first.term)
    if operation == "power" and not last.term:
        if not is_traced(last.scale) and last.scale == 1:
            return first
        unit = _unit_of([first])
        return Value(unit**last.scale, _term("power", [_in_units(first, unit), last]))
    if operation == "piecewise":
        unit = _unit_of(operands[::2])
        parts = [x if n % 2 else _in_units(x, unit) for n, x in enumerate(operands)]
        return Value(unit, _term(operation, parts))
    if operation in HOMOGENEOUS or operation in COMPARISONS:
        unit = _unit_of(operands)
        term = _term(operation, [_in_units(each, unit) for each in operands])
        return Value(one if operation in COMPARISONS else unit, term)
    return Value(one, _term(operation, operands))


class Formulas(Node):
    """A function from a state to a vector of values. Its numbers are leaves, so they can be swept.

    A step is "count" with an entry of the state, or an operation with a pair for each operand: the
    number of an earlier step or None, and the place of its scale or None for 1.
    """

    _static = ("steps", "results")

    def __init__(self, values: Sequence[Value]):
        steps: list[tuple[Any, ...]] = []
        scales: list[Any] = []
        numbers: dict[Term | None, int | None] = {None: None}

        def listed(value: Value, is_scaled: bool = True) -> tuple[int | None, int | None]:
            if (term := value.term) is not None and term not in numbers:
                has_scales = term.operation not in ("multiply", "divide")
                operands = [listed(each, has_scales) for each in term.operands]
                steps.append((term.operation, *operands) if operands else ("count", term.entry))
                numbers[term] = len(steps) - 1
            if is_scaled:
                scales.append(value.scale)
            return numbers[term], len(scales) - 1 if is_scaled else None

        self.results, self.steps = tuple(map(listed, values)), tuple(steps)
        self.scales = _numpy_for(*scales).array(scales)

    def __call__(self, state: Array) -> Array:
        found: list[Array] = []

        def of(step: int | None, scale: int | None) -> Array:
            term = real(1.0) if step is None else found[step]
            return term if scale is None else real(self.scales)[scale] * term

        for operation, *operands in self.steps:
            if operation == "count":
                found.append(real(state[operands[0]]))
            else:
                found.append(real(_OPERATIONS[operation](jnp, *(of(*x) for x in operands))))
        return real([of(*each) for each in self.results])
