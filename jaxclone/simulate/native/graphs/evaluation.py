"""The steps of ``formulas.py`` in machine code. Flags are the floats 0 and 1."""

import math
import operator
from collections.abc import Callable, Mapping

import numpy as np

from jaxclone.simulate.native.compiler import functions
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    INTEGER,
    Number,
    absolute,
    full,
    square_root,
    where,
)
from jaxclone.simulate.native.graphs.formulas import Formulas


def _flag(test: Callable[..., Number]) -> Callable[..., Number]:
    return lambda *x: where(test(*x), full(1.0, x[0].count).to(x[0].element), 0)


def _in_float64(function: Callable[..., Number]) -> Callable[..., Number]:
    return lambda *x: function(*(each.to(FLOAT) for each in x)).to(x[0].element)


def _exp(x: Number) -> Number:
    return functions.exp2(x * math.log2(math.e))


def _log(x: Number, of_a_usual_number: Number | None = None) -> Number:
    usual = functions.log(x) if of_a_usual_number is None else of_a_usual_number
    return where(x > 0, where(x < np.inf, usual, x), where(x == 0, 0 * x - np.inf, np.nan))


def _truncated(x: Number) -> Number:
    return where(absolute(x) < 2.0**62, x.to(INTEGER).to(x.element), x)


def _power(x: Number, y: Number) -> Number:
    size = where(y == 0, 1, _exp(y * _log(absolute(x))))
    signed = where(_truncated(y / 2) == y / 2, size, where(_truncated(y) == y, 0 - size, np.nan))
    # A whole power of a whole number must be whole, or it could fall the wrong way at a tie.
    is_whole = (_truncated(x) == x) & (_truncated(y) == y) & (y > 0) & (size < 2.0**40)
    found = where(x < 0, signed, size)
    return where(is_whole, _truncated(found * (1 + 2.0**-42)), found)


def _tanh(x: Number) -> Number:
    falling = functions.exp_and_expm1(-2 * absolute(x))[1]
    return where(x < 0, falling, 0 - falling) / (2 + falling)


_COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq")}
_OPERATIONS: dict[str, Callable[..., Number]] = {
    **{name: _flag(test) for name, test in _COMPARISONS.items()},
    "ne": _flag(lambda x, y: ~(x == y)),
    "and": operator.mul,
    "or": _flag(lambda x, y: x + y > 0),
    "not": lambda x: 1 - x,
    "select_n": lambda flag, first, second: where(flag == 0, first, second),
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": lambda x: 0 - x,
    # As in JAX, a NaN on either side comes through.
    "max": lambda x, y: where((y > x) | ~(y == y), y, x),
    "min": lambda x, y: where((y < x) | ~(y == y), y, x),
    "abs": absolute,
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, x)),
    "truncate": _truncated,
    "square": lambda x: x * x,
    "sqrt": square_root,
    "rsqrt": lambda x: 1 / square_root(x),
    "pow": _in_float64(_power),
    "exp": _exp,
    "exp2": functions.exp2,
    "expm1": lambda x: where(x > 40, _exp(x), functions.exp_and_expm1(x)[1]),
    "log": _in_float64(_log),
    "log1p": _in_float64(lambda x: _log(1 + x, functions.log1p(x))),
    "logistic": lambda x: 1 / (1 + _exp(0 - x)),
    "tanh": _tanh,
}


def node_rates(
    formulas: Formulas, around: Mapping[int, Number], constant: Callable[[int], Number]
) -> list[Number]:
    """Each rule's rate, for a vector of nodes."""
    values: list[Number] = []
    for name, *operands in formulas.steps:
        if name in ("around", "constant"):
            values.append(around[operands[0]] if name == "around" else constant(operands[0]))
        else:
            values.append(_OPERATIONS[name](*(values[each] for each in operands)))
    return [values[each] for each in formulas.rates]
