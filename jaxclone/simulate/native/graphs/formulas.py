"""A node's rates as a list of simple steps, which a native loop can work out.

A table would not do: a hub has too many patterns of neighbours, and weights have a continuum. So
the rules are traced. All that depends only on the node's own value is left to JAX, and becomes a
*constant* for each value. What remains is arithmetic on the entries of ``around``.
Nothing here loads LLVM.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxclone._core.pytrees import Array, real, real_dtype
from jaxclone._core.tracing import jaxprs
from jaxclone._core.tracing.identity import cached_by_shape
from jaxclone.processes.graph_rules import GraphRule

#: The operations that ``evaluation.py`` has, by JAX's names for them.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "max", "min", "abs", "sign", "square", "sqrt", "rsqrt"),
    *("pow", "exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n"),
}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_REARRANGING = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "transpose", "rev"),
    *("split", "stack", "unstack", "copy", "stop_gradient"),
}
_INDEXING = ("dynamic_slice", "gather")
_MOST_STEPS = 2000


class Formulas(NamedTuple):
    """A step is an operation with the numbers of earlier steps; or "around" with a value; or
    "constant" with a row of the table of those."""

    steps: tuple[tuple[Any, ...], ...]
    rates: tuple[int, ...]  # the step that gives each rule's

    @property
    def values_read(self) -> tuple[int, ...]:
        return tuple(sorted(step[1] for step in self.steps if step[0] == "around"))


class _UnknownOperationError(Exception):
    pass


class _Later(NamedTuple):
    """An array that depends on ``around``. Each entry is the number of a step."""

    steps: np.ndarray


class _Reader:
    def __init__(self) -> None:
        self.steps: list[tuple[Any, ...]] = []
        self.constants: list[Array] = []

    def _step(self, *step: Any) -> int:
        if len(self.steps) > _MOST_STEPS:
            raise _UnknownOperationError(f"more than {_MOST_STEPS} operations")
        self.steps.append(step)
        return len(self.steps) - 1

    def _each(self, name: str, *operands: Any) -> np.ndarray:
        return np.vectorize(lambda *x: self._step(name, *map(int, x)), [int])(*operands)

    def _steps_of(self, value: Any) -> np.ndarray:
        if isinstance(value, _Later):
            return value.steps
        rows = len(self.constants) + np.arange(np.size(value)).reshape(np.shape(value))
        self.constants += list(real(value).ravel())
        return self._each("constant", rows)

    def _reduced(self, name: str, steps: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        rows = np.moveaxis(steps, axes, range(len(axes)))
        rows = rows.reshape(-1, *rows.shape[len(axes) :])
        return functools.reduce(functools.partial(self._each, name), rows)

    def _rearranged(self, equation: JaxprEqn, data: list[Any], indices: list[Any]) -> list[Any]:
        """The operation is applied to the numbers of the steps, which shows where each goes."""
        offered = list(map(self._steps_of, data))
        with jax.ensure_compile_time_eval():
            tags = (each.astype(real_dtype()) for each in offered)
            found = equation.primitive.bind(*tags, *indices, **equation.params)
        if not isinstance(found, jax.core.Tracer):
            found = found if equation.primitive.multiple_results else [found]
            if all(np.isfinite(each).all() for each in found):
                return [np.asarray(each, int) for each in found]
            raise _UnknownOperationError("an index beyond around")
        # The index depends on the node's own value.
        chosen = self._steps_of(jnp.full(found.shape, jnp.nan))
        for step in np.unique(offered[0]):
            chosen = self._each("select_n", self._steps_of(found == step), chosen, step)
        return [chosen]

    def _converted(self, steps: np.ndarray, given: str, wanted: str) -> np.ndarray:
        """Those are kinds of dtype. Flags and whole numbers are held as floats."""
        if wanted == "b":
            return self._each("ne", steps, self._steps_of(0.0))
        return self._each("truncate", steps) if given == "f" != wanted else steps

    def _whole_power(self, steps: np.ndarray, exponent: int) -> np.ndarray:
        one, times = self._steps_of(np.ones(steps.shape)), functools.partial(self._each, "mul")
        power = functools.reduce(times, [steps] * abs(exponent), one)
        return power if exponent >= 0 else self._each("div", one, power)

    def _product(self, steps: list[np.ndarray], axes: Sequence[Sequence[int]]) -> np.ndarray:
        left, right = (np.moveaxis(x, a, range(len(a))) for x, a in zip(steps, axes, strict=True))
        summed, before = len(axes[0]), left.ndim
        left = left.reshape(left.shape + (1,) * (right.ndim - summed))
        right = np.expand_dims(right, tuple(range(summed, before)))
        return self._reduced("add", self._each("mul", left, right), range(summed))

    def _on_steps(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _REARRANGING:
            return self._rearranged(equation, operands, [])
        if name in _INDEXING and not any(isinstance(x, _Later) for x in operands[1:]):
            return self._rearranged(equation, operands[:1], operands[1:])
        steps = list(map(self._steps_of, operands))
        given, wanted = (each[0].aval.dtype.kind for each in (equation.invars, equation.outvars))
        if not (wanted in "iu" and name.removeprefix("reduce_") in ("and", "or", "not", "div")):
            if name in _ELEMENTWISE and (name != "select_n" or len(steps) == 3):
                return [self._each(name, *steps)]
            if operation := _REDUCTIONS.get(name.removeprefix("reduce_")):
                return [self._reduced(operation, steps[0], params["axes"])]
        if name == "convert_element_type":
            return [self._converted(steps[0], given, wanted)]
        if name == "integer_pow":
            return [self._whole_power(steps[0], params["y"])]
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            return [self._product(steps, params["dimension_numbers"][0])]
        raise _UnknownOperationError(f"JAX's {name}")

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if (inner := jaxprs.called_by(equation)) is not None:
            return jaxprs.results_of(inner, operands, self.apply)
        if any(isinstance(each, _Later) for each in operands):
            return list(map(_Later, self._on_steps(equation, operands)))
        found = equation.primitive.bind(*operands, **equation.params)
        return found if equation.primitive.multiple_results else [found]

    def read(self, rules: Sequence[GraphRule], own: Array, levels: int) -> tuple[Formulas, Array]:
        """The formulas without the steps that no rate needs, and their constants at that value."""

        def rates(rules: Sequence[GraphRule], own: Array, around: Array) -> list[Array]:
            return [rule.rate_of(own, around) for rule in rules]

        program = jax.make_jaxpr(rates)(rules, own, np.zeros(levels, real_dtype()))
        arguments = [*jax.tree.leaves(rules), own, _Later(self._each("around", np.arange(levels)))]
        last = [int(self._steps_of(x)) for x in jaxprs.results_of(program, arguments, self.apply)]
        needed = set(last)
        for number in reversed(range(len(self.steps))):
            name, *operands = self.steps[number]
            if number in needed and name not in ("around", "constant"):
                needed.update(operands)
        places, steps, constants = {x: n for n, x in enumerate(sorted(needed))}, [], []
        for name, *operands in (self.steps[number] for number in places):
            if name == "constant":
                constants.append(self.constants[operands[0]])
                operands = [len(constants) - 1]
            elif name != "around":
                operands = [places[each] for each in operands]
            steps.append((name, *operands))
        return Formulas(tuple(steps), tuple(places[x] for x in last)), real(constants)


def read_formulas(rules: Sequence[GraphRule], levels: int) -> tuple[Formulas, Array]:
    """In a trace: the formulas of those node rules, and their constants for each value."""
    found = []

    def at(own: Array) -> Array:
        formulas, constants = _Reader().read(rules, own, levels)
        found.append(formulas)
        return constants

    constants = jax.vmap(at, out_axes=1)(jnp.arange(levels, dtype=jnp.int32))
    return found[0], constants


def unknown_operation(rules: Sequence[GraphRule], levels: int) -> str | None:
    """What those node rules do with ``around`` that a native loop cannot, if anything."""
    return cached_by_shape(_unknown_operation, rules, levels) or None


def _unknown_operation(rules: Sequence[GraphRule], levels: int) -> str:
    try:
        jax.eval_shape(lambda rules: read_formulas(rules, levels)[1], rules)
    except _UnknownOperationError as error:
        return str(error)
    return ""
