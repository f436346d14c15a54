"""Refusing a function that tracing would change without a word."""

import contextlib
import functools
import inspect
import pickle
import random
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import settings
from jaxclone._core.pytrees import PyTree, real_dtype
from jaxclone._core.tracing import jaxprs
from jaxclone._core.tracing.cache import cached
from jaxclone._core.tracing.user_functions import GivenFunction, UserFunction

_MOST_TRACES, _SECONDS = 12, 0.05
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def vet(given: UserFunction, arguments: PyTree) -> None:
    """Raise if the function's random numbers ignore the key, or 32 bits cut its constants."""
    # The same line of code is met again in each program, and at each size of a scan.
    code = getattr(given.function, "__code__", None) or object()
    key = given.name, code, jaxprs.digest(_trace(given, arguments)), settings.of_a_trace()
    cached(("vetted function", key), lambda: _vet(given, arguments))


def _vet(given: UserFunction, arguments: PyTree) -> None:
    trace = _trace(given, arguments)
    if _changes_between_traces(given, arguments, trace):
        raise unrepeatable(f"The function {given.name}")
    # A fixed start is sound however it was made.
    takes_key = given.name != "init" and arguments and jaxprs.is_key(arguments[0])
    key = len(jax.tree.leaves(given))
    ignores_key = takes_key and not jaxprs.depends_on(trace, slice(key, key + 1))
    if ignores_key and jaxprs.draws_numbers(trace):
        raise ValueError(
            f"The function {given.name} draws random numbers but ignores its key, so every "
            "clone would get the same ones at every step; pass its first argument to jax.random."
        )
    if real_dtype() == np.float32:
        kept = list(map(np.array, jaxprs.constants(trace)))
        del trace  # Or JAX would reuse its 32-bit constants.
        _refuse_cut_constants(given, arguments, kept)


def unrepeatable(subject: str) -> ValueError:
    return ValueError(
        f"{subject} draws random numbers that ignore the key, as numpy.random does, or else "
        "differs from call to call. It is traced once, so all clones would share one draw for "
        "good; use jax.random with the key, or draw fixed disorder outside the function."
    )


def _trace(given: UserFunction, arguments: PyTree) -> PyTree:
    return jax.make_jaxpr(lambda given, arguments: given(*arguments))(given, arguments)


def _named_by(function: GivenFunction) -> dict[str, Any]:
    with contextlib.suppress(TypeError, ValueError):
        found = inspect.getclosurevars(getattr(function, "func", function))
        return {**found.globals, **found.nonlocals}
    return {}


def refuse_stale_arrays(given: UserFunction, trace: Any) -> None:
    """While any trace lives, even in an old error, JAX reuses its 32-bit copy of a NumPy array."""
    for name, array in _named_by(given.function).items():
        if type(array) is not np.ndarray or array.dtype not in (np.float64, np.int64):
            continue
        with np.errstate(all="ignore"):
            copies = jaxprs.constants(jax.make_jaxpr(functools.partial(jnp.asarray, array))())
            stale = {x.tobytes() for x in copies if x.tobytes() != array.astype(x.dtype).tobytes()}
        if stale and stale & {x.tobytes() for x in jaxprs.constants(trace)}:
            raise ValueError(
                f"The function {given.name} reads the array {name}, which was changed in place "
                f"while JAX kept its old values; write {name} = {name}.copy()."
            )


def _generator_states(function: GivenFunction) -> bytes:
    """The states of the global random generators, and of those that the function names."""
    named = _named_by(function).values()
    own = [x for x in named if isinstance(x, _GENERATORS) and type(x) is not random.SystemRandom]
    return pickle.dumps((np.random.get_state(), random.getstate(), own))


def _changes_between_traces(given: UserFunction, arguments: PyTree, first: Any) -> bool:
    """A coin may fall alike in every trace, so a generator that each trace uses counts too."""
    began, states = time.monotonic(), [_generator_states(given.function)]
    expected = jaxprs.digest(first)
    while len(states) < 3 or (len(states) < _MOST_TRACES and time.monotonic() < began + _SECONDS):
        if jaxprs.digest(_trace(given, arguments)) != expected:
            return True
        states.append(_generator_states(given.function))
    if len(set(states)) < len(states):
        return False
    time.sleep(_SECONDS)  # Another thread may be the one that draws.
    return _generator_states(given.function) == states[-1]


def _refuse_cut_constants(given: UserFunction, arguments: PyTree, kept: list[np.ndarray]) -> None:
    try:
        with settings.float64():
            wide = _trace(given, arguments)
    except Exception:  # It is written for 32 bits alone, so it has chosen its own types.
        return
    for constant in jaxprs.constants(wide):
        values = constant.ravel()
        rounded = _rounded_starts(values) if given.name == "init" else []
        for value in (*_wrapped_integers(values, kept), *rounded):
            raise ValueError(
                f"The function {given.name} holds the 64-bit number {value}, which 32 bits "
                "cannot; switch on float64 with jax.config.update('jax_enable_x64', True), or "
                "rescale it."
            )


def _wrapped_integers(values: np.ndarray, kept: list[np.ndarray]) -> Iterator[float]:
    """The values whose low 32 bits have taken their place among the ``kept`` constants."""
    if values.dtype not in (np.int64, np.float64, np.float32):
        return
    narrow = np.concatenate([[], *(x.ravel().astype(float) for x in kept if x.dtype.kind in "if")])
    # An integer may have become a float on the way. JAX's own functions use a type's limits.
    sizes, rough = np.abs(values.astype(float)), values.dtype == np.float32
    for value in values[(sizes >= 2**31) & (sizes < 2.0 ** (40 if rough else 62))][:8].tolist():
        wrapped = (int(value) + 2**31) % 2**32 - 2**31
        is_kept = np.isclose(narrow, value, rtol=1e-6).any()
        if not is_kept and np.isclose(narrow, wrapped, 1e-6, 1e-7 * rough * abs(value)).any():
            yield value


def _rounded_starts(values: np.ndarray) -> list[float]:
    """The values that leave float32's range, and counts that lose a digit which was written out."""
    if values.dtype != np.float64:
        return []
    with np.errstate(all="ignore"):
        cut = values.astype(np.float32)
        is_count = (values % 1 == 0) & (values % 10 != 0) & (np.abs(values) < 2.0**53)
    ruined = np.isfinite(values) & (is_count | np.isinf(cut) | (cut == 0))
    # The ends of the range are no constants: jax.random and nan_to_num take them from the dtype.
    limits = np.finfo(np.float64)
    ruined &= ~np.isin(np.abs(values), [limits.tiny, limits.max])
    return values[ruined & (cut != values)][:1].tolist()
