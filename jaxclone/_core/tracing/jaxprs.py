"""Reading traced programs."""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxclone._core.pytrees import Array

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat", "checkpoint")


def is_program(value: object) -> bool:
    return isinstance(value, Jaxpr) or hasattr(value, "consts")


def is_key(value: object) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _walk(program: Any) -> Iterator[Any]:
    """Every equation and constant of a jaxpr and of those nested in it."""
    if isinstance(program, Jaxpr):
        yield from getattr(program, "consts", ())
        atoms = list(program.outvars)
        for equation in program.eqns:
            yield equation
            atoms += equation.invars
            yield from _walk(tuple(equation.params.values()))
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    elif hasattr(program, "consts"):  # Before JAX 0.11, a wrapper holds the constants.
        yield from program.consts
        yield from _walk(program.jaxpr)
    elif isinstance(program, tuple | list):
        for part in program:
            yield from _walk(part)


def equations(program: Any) -> Iterator[JaxprEqn]:
    return (item for item in _walk(program) if hasattr(item, "primitive"))


def constants(program: Any) -> Iterator[np.ndarray]:
    for item in _walk(program):
        if not hasattr(item, "primitive") and not isinstance(item, jax.core.Tracer):
            yield np.asarray(jax.random.key_data(item) if is_key(item) else item)


def digest(program: Any) -> str:
    """A digest of a program's operations and constants.

    Saved guides hold one, so its form must stay.
    """
    state = hashlib.sha256(re.sub(r" at 0x\w+", "", str(program)).encode())
    for constant in constants(program):
        state.update(constant.tobytes())
    return state.hexdigest()


def attachments(program: Any) -> tuple[Hashable, ...]:
    """What a digest knows only by name, such as a callback, as objects to compare."""
    found: list[Any] = []
    for equation in equations(program):
        found.append(equation.primitive)
        # These are new in each trace, and a program that uses one contains its equations.
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            continue
        for value in equation.params.values():
            parts = value if isinstance(value, tuple) else (value,)
            if not any(map(is_program, parts)):
                found.append(value)
    try:
        return tuple(dict.fromkeys(found))
    except TypeError:
        return (object(),)


def depends_on(program: Any, inputs: slice) -> bool:
    """Whether those inputs may affect an output."""
    reached = set(map(id, program.jaxpr.invars[inputs]))
    for equation in program.jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return not reached.isdisjoint(map(id, program.jaxpr.outvars))


def called_by(equation: JaxprEqn) -> Any:
    """The program that an equation simply calls, or None if it is no such call."""
    if equation.primitive.name.startswith(_CALLS):
        return next(value for value in equation.params.values() if is_program(value))
    return None


def evaluate(program: Any, arguments: list[Array], apply: Callable[..., list[Any]]) -> list[Array]:
    return list(map(jnp.asarray, results_of(program, arguments, apply)))


def results_of(program: Any, arguments: list[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Run a program, with ``apply(equation, operands)`` giving the results of each equation."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        kind = atom.aval
        return np.asarray(atom.val, kind.dtype) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def draws_numbers(program: Any) -> bool:
    return any(equation.primitive.name == "random_bits" for equation in equations(program))
