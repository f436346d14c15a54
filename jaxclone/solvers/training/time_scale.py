"""A model's own time scale, for the functions that choose their own times."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, flat, where
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.process import Process
from jaxclone.processes.rate_bound import exit_and_bound

_PATHS = 128
_MOST_STEPS, _UNKNOWN_STEPS = 2**14, 128


def _rates(model: Any) -> jax.Array:
    def of(key: jax.Array) -> jax.Array:
        state = model.start(key)
        if model.time_dependent:
            return exit_and_bound(model, state)[1][None]
        return model.moves(state)[1] if model.has_moves else model.exit_rate(state)[None]

    return jax.vmap(of)(jax.random.split(jax.random.key(0), 16))


def _paths_on(model: Diffusion, states: PyTree, first: Array, last: Array) -> tuple[PyTree, Array]:
    """The states after those steps, from a start if ``first`` is 0; and a row to judge each by."""
    keys = jax.random.split(streams.example_key(), _PATHS)

    def run(key: Array, state: PyTree) -> tuple[PyTree, Array]:
        def step(number: Array, state: PyTree) -> PyTree:
            events, _ = model.possible_events(
                jax.random.fold_in(key, number), state, number * model.dt
            )
            return model.after(state, events[0])

        state = jax.lax.fori_loop(first, last, step, where(first == 0, model.start(key), state))
        return state, flat([state, model.drift_at(state), model.noise_at(state)])

    return jax.vmap(run)(keys, states)


def _steps_to_relax(model: Diffusion) -> int:
    """After which the drift, the noise and the confined coordinates have forgotten their values."""
    states = jax.tree.map(lambda x: np.zeros((_PATHS, *x.shape), x.dtype), model.state_shape())
    jitted, steps, size = Jitted(model), 16, model.size
    states, earlier = jitted.call(_paths_on, states, np.int32(0), np.int32(steps))
    while steps < _MOST_STEPS:
        states, later = jitted.call(_paths_on, states, np.int32(steps), np.int32(2 * steps))
        if not (np.abs(later) < 1e15).all():
            break
        first, second = (x - x.mean(axis=0, dtype=float) for x in (earlier, later))
        varying = np.ptp(earlier, axis=0) * np.ptp(later, axis=0) > 0
        # The spread of a coordinate that diffuses freely grows by a factor sqrt(2).
        varying[:size] &= (second.std(axis=0) < 1.2 * first.std(axis=0))[:size]
        if not varying.any():
            return _UNKNOWN_STEPS
        memory = np.mean(first * second, axis=0)[varying] / (first.std(0) * second.std(0))[varying]
        if np.quantile(np.abs(memory), 0.9) < 0.3:
            break
        earlier, steps = later, 2 * steps
    return steps


class TimeScale(NamedTuple):
    """Of the untilted model, in its starting states. A diffusion's steps count as its jumps."""

    jump_time: float
    events: float  # how many are possible; for a diffusion, half the steps in which it relaxes

    @staticmethod
    def of(model: Process) -> "TimeScale":
        if isinstance(model, MarkovChain):
            return TimeScale(1, 0)
        if isinstance(model, Diffusion):
            return TimeScale(float(model.dt), _steps_to_relax(model) / 2)
        found = Jitted(model).call(_rates).astype(np.float64)
        usable = found[(found > 0) & np.isfinite(found)]
        rate = usable.sum() / len(found) if usable.size else 1.0
        return TimeScale(1 / rate, usable.size / len(found))

    @property
    def mixing_jumps(self) -> float:
        """Enough for each event to happen a few times."""
        return max(60, 4 * self.events)
