"""How a problem depends on time: its period, and whether the floats can still tell its times."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import periods, streams
from jaxclone._core.pytrees import Array, PyTree, dot, flat, real_dtype, take, where
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.observable import all_g, all_h
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.point import Point

#: The moves after which a state is probed. The start alone may hide a dependence on time.
_PROBED = (31, 0, 15, 7, 3, 1)
_MOST_BLUR = 0.02


def periods_of(problems: Problems, burn_in: float, time: float) -> np.ndarray:
    """The period of each point's model and observables after the burn-in; inf if there is none."""
    jitted, found = Jitted(), dict[bytes, float]()
    models = list(map(problems.model_key, range(problems.count)))
    for index, model in enumerate(models):
        if model not in found:
            found[model] = _period(Point(jitted, problems.buildable(index)), burn_in, time)
    return np.array([found[model] for model in models])


def _period(point: Point, burn_in: float, time: float) -> float:
    real, given = real_dtype(), point.problem.model.period
    states, eps = point.call(_some_states, real.type(time)), float(np.finfo(real).eps)

    def signal(times: np.ndarray) -> np.ndarray:
        values = point.call(_values, states, times.astype(real))
        return np.nan_to_num(values.astype(float), posinf=1, neginf=-1)

    if given is not None:
        shifts = periods.Shifts(signal, float(given))
        if shifts.mismatch(np.array([float(given)]))[0] > _MOST_BLUR:
            raise ValueError(
                f"period={given:.8g}, but the model and the observable do not repeat after it; "
                "pass a period that they share, or leave it out."
            )
        return float(given)
    if periods.blur(signal, time, eps) > _MOST_BLUR:
        fix = "pass the model's period=, or a shorter time" + ", or switch on float64" * (
            eps > 1e-9
        )
        raise ValueError(f"time={time:.8g} is too long for {real} to follow the changes; {fix}.")
    return periods.find_period(lambda times: signal(burn_in + times), time, eps) or np.inf


def _some_states(problem: Problem, time: Array) -> PyTree:
    model, key = problem.model, streams.example_key()

    def move(state: PyTree, key: Array) -> tuple[PyTree, PyTree]:
        when, which, how = jax.random.split(key, 3)
        events, rates = model.possible_events(how, state, time * jax.random.uniform(when))
        chosen = jnp.argmax((rates > 0) * (1 + jax.random.uniform(which, rates.shape)))
        return where(rates[chosen] > 0, model.after(state, take(events, chosen)), state), state

    states = jax.lax.scan(move, model.start(key), jax.random.split(key, max(_PROBED) + 1))[1]
    return take(states, np.array(_PROBED[: max(1, 64 // flat(take(states, 0)).size)]))


def _values(problem: Problem, states: PyTree, times: Array) -> Array:
    """A few numbers for each time, which change whenever a function does."""

    def mixed(values: PyTree) -> Array:
        values = jnp.nan_to_num(flat(values), posinf=1, neginf=-1)
        return dot(values, np.random.default_rng(0).uniform(0.5, 1.5, values.size))

    def of(state: PyTree, time: Array) -> Array:
        events, rates = problem.model.possible_events(streams.example_key(), state, time)
        gains = jax.vmap(lambda event: all_g(problem.observables, state, event, time))(events)
        parts = events, rates, gains, all_h(problem.observables, state, time)
        return jnp.stack(list(map(mixed, parts)))

    return jax.lax.map(lambda t: jax.vmap(of, (0, None))(states, t).ravel(), times, batch_size=256)
