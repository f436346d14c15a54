"""Whether a model's functions stay within the range of their number types, on a few states.

The trace is run again with saturating integers, and with floats that do not lose a unit. A 64-bit
trace would draw other random numbers, and would fall the other way at a tie such as ``x > 0.1``. A
lattice whose patterns are all tabled is checked once on those, and is watched as it runs only if
one of them overflows.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, length, real, real_dtype, take, where
from jaxclone._core.tracing import overflow
from jaxclone._core.tracing.identity import holds_users_code
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process

#: How many states, and how many of each one's events, are tried at once.
STATES, _EVENTS = 16, 16
_FUNCTIONS = (
    "init",
    "the rates or probabilities",
    "the next state",
    "the observable's per_jump",
    "the potential, or the observable's per_time",
    "a function in measure",
)


class Subject(NamedTuple):
    model: Process
    observables: tuple[Observable, ...]
    measures: PyTree = ()


def needs_watching(subject: Subject) -> bool:
    """The built-in models keep within their ranges, or say so themselves. So do diffusions."""
    return holds_users_code(subject) and subject.model.is_watched


def out_of_range(subject: Subject, keys: Array, states: PyTree, step: Scalar = 0) -> Array:
    """Flags shaped (integers or floats, functions), for ``refuse``."""
    model, observables, measures = subject

    def some_events(key: Array, state: PyTree) -> tuple[Array | None, Array]:
        possible = model.possible_events(key, state, step)[1] > 0
        if possible.size <= _EVENTS:
            return None, possible
        shuffled = jnp.arange(possible.size, dtype=np.uint32) + jax.random.key_data(key)[0]
        chosen = jax.lax.top_k(jnp.where(possible, real(shuffled * 40503 % 65521), -1), _EVENTS)[1]
        return chosen, possible[chosen]

    def values(key: Array, state: PyTree, chosen: Array | None, possible: Array) -> PyTree:
        def of(event: PyTree, happens: Array) -> PyTree:
            gains = [jnp.where(happens, each.g(state, event, step), 0) for each in observables]
            return where(happens, model.after(state, event), state), gains

        events, rates = model.possible_events(key, state, step)
        return (
            model.start(key) if holds_users_code(model.init) else (),
            rates,
            *jax.vmap(of)(events if chosen is None else take(events, chosen), possible),
            [each.h(state, step) for each in observables],
            [real(function(state)) for function in dict(measures).values()],
        )

    tried = keys, states, *jax.vmap(some_events)(keys, states)
    found = overflow.three_ways(jax.vmap(values), *tried)
    flags = jnp.stack([_differs(part) for part in found], axis=1)
    lost = _steps_are_lost(states, found[2], drawn=not model.has_moves)
    # A start is judged by its constants, and a state by the size of its step.
    return flags.at[1, 0].set(False).at[1, 2].set(lost)


def changes_a_result(function: Callable[..., PyTree], *arguments: PyTree) -> Array:
    """Whether the range of a number type matters to a function with a first axis of states."""
    return jnp.any(_differs(overflow.three_ways(function, *arguments)))


def _differs(tree: PyTree) -> Array:
    """Whether the results changed, as one flag for integers and one for floats.

    Rounding counts only beside the largest value of its state.
    """
    flags = [jnp.zeros((2, 1), bool)]
    for leaf in (leaf for leaf in jax.tree.leaves(tree) if leaf.size):
        plain, others = jnp.split(leaf.reshape(3, leaf.shape[1], -1), [1])
        far = plain != others
        if leaf.dtype.kind == "f":
            scale = jnp.max(jnp.where(jnp.isfinite(plain), jnp.abs(plain), 0), -1, keepdims=True)
            tolerances = jnp.concatenate(
                [1e-5 * jnp.abs(plain), jnp.broadcast_to(1e-2 * scale, plain.shape)]
            )
            far = jnp.abs(plain - others) > tolerances
            far |= jnp.isnan(plain) != jnp.isnan(others)
        flags.append(far.reshape(2, -1))
    return jnp.any(jnp.hstack(flags), axis=1)


def _steps_are_lost(states: PyTree, targets: PyTree, drawn: bool) -> Array | bool:
    """A drawn step may be tiny by chance, so of those a good share must be lost."""
    flag: Array | bool = False
    for state, (plain, _, other) in zip(*map(jax.tree.leaves, (states, targets)), strict=True):
        if state.dtype.kind == "b":
            continue
        step, error = real(jnp.abs(plain - state[:, None])), real(jnp.abs(other - plain))
        lost, changes = (jnp.sum(x, axis=(0, 1)) for x in (16 * error > step, step + error > 0))
        flag |= jnp.any(4 * lost > changes * drawn)
    return flag


def refuse(flags: np.ndarray) -> None:
    """Raise if any is set; there may be leading axes."""
    for *_, floats, function in np.argwhere(flags)[:1]:
        fix = "count from a nearer origin"
        if real_dtype() == np.float32:
            fix += ", or switch on float64 with jax.config.update('jax_enable_x64', True)"
        if floats:
            raise ValueError(
                f"A number in {_FUNCTIONS[function]} is too large for its float type to change by "
                f"1 (float32 counts to 16,777,216); keep counts as integers, {fix}."
            )
        raise ValueError(
            f"An integer overflows in {_FUNCTIONS[function]}, in a state that was reached (int32 "
            f"ends at 2,147,483,647); convert factors to floats first, as in 1.0 * a * b, {fix}. "
            "Arithmetic that is meant to wrap round needs an unsigned type."
        )


@contextlib.contextmanager
def if_possible() -> Iterator[None]:
    """Turn a failure to trace ``out_of_range`` into a warning, as it must not stop a
    sound model."""
    try:
        yield
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error)[:200]}"
        checks.warn(
            f"This model cannot be checked for overflow ({reason}); keep its numbers small."
        )


def check(subject: Subject, states: PyTree) -> None:
    """Raise if a number overflows in the most extreme of many states, or in some of the others."""
    check_with(functools.partial(Jitted(subject).call, flags_for), states)


def check_with(compiled_flags: Callable[[PyTree], np.ndarray], states: PyTree) -> None:
    """Do as ``check`` does, for a caller who has ``flags_for`` compiled."""
    rows = np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(states)])
    sizes, spread = np.square(np.abs(rows), dtype=float).sum(axis=1), np.linspace(0, 1, 4 * STATES)
    ranks = np.append(spread * (len(rows) - 1), len(rows) - 1 - np.arange(4 * STATES))
    chosen, flags = np.argsort(sizes)[np.maximum(ranks, 0).astype(int)], np.zeros(0)
    with if_possible():
        flags = compiled_flags(take(states, chosen))
    refuse(flags)


def flags_for(subject: Subject, states: PyTree) -> Array:
    keys = jax.random.split(streams.example_key(), length(states))
    return out_of_range(subject, keys, states)
