"""How a problem depends on time: its period, and whether floats and time steps can follow it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import periods, settings, streams
from jaxclone._core.pytrees import Array, PyTree, dot, flat, like, real, real_dtype, take, where
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.observable import all_g, all_h
from jaxclone.simulate.kinds.interface import time_step_of
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.point import Point

#: The moves after which a state is probed. The start alone may hide a dependence on time.
_PROBED = (31, 0, 15, 7, 3, 1)
_MOST_BLUR = 0.02


class _Drive:
    """One model and its observables, as signals in time."""

    def __init__(self, point: Point, time: float):
        self._point, self._real, self.time = point, real_dtype(), time
        self.model, self.eps = point.problem.model, float(np.finfo(self._real).eps)
        self._states = point.call(_some_states, self._real.type(time))

    def _values(self, times: np.ndarray, part: int) -> np.ndarray:
        end = self._real.type(self.time)
        values = self._point.call(_values, self._states, times.astype(self._real), end)[part]
        return np.nan_to_num(values.astype(float), posinf=1, neginf=-1)

    def signal(self, times: np.ndarray) -> np.ndarray:
        return self._values(times, 0)

    def of_the_model(self, times: np.ndarray) -> np.ndarray:
        return self._values(times, 1)

    def is_rounded_away(self) -> bool:
        """Whether float32 gives other values than float64 does, as where t is added to a date."""
        if self._real != np.float32:
            return False
        span = min(self.time, float(self.model.period or np.inf))
        times = (span * np.random.default_rng(0).random(512)).astype(self._real)
        narrow = self._point.call(_plain_values, self._states, times)
        try:
            with settings.float64():
                point, times = Point(Jitted(), self._point.buildable), times.astype(float)
                wide, nudged = (
                    point.call(_plain_values, self._states, x)
                    for x in (times, times * (1 + 4 * self.eps))
                )
        except (TypeError, ValueError):  # It is written for 32 bits alone.
            return False
        allowed = 0.01 * np.ptp(wide, axis=0) + 2 * np.abs(nudged - wide) + 1e-4 * np.abs(wide)
        strays = (np.abs(narrow - wide) > allowed) & (np.ptp(wide, axis=0) > 1e-4 * np.abs(wide))
        return bool(strays.mean(axis=0).max() > 0.05)


def _for_each_point(problems: Problems, time: float, ask: Callable[[_Drive], float]) -> np.ndarray:
    jitted, found = Jitted(), dict[bytes, float]()
    models = list(map(problems.model_key, range(problems.count)))
    for index, model in enumerate(models):
        if model not in found:
            found[model] = ask(_Drive(Point(jitted, problems.buildable(index)), time))
    return np.array([found[model] for model in models])


def with_a_true_period(problems: Problems, time: float) -> Problems:
    """The problems, once their ``period`` is known to hold for a run of that length.

    A run gives every function the time within that period. So if the model repeats and an
    observable does not, the period is taken away.
    """
    problem = problems.problem(0)
    if not problem.timed or problem.model.period is None:
        return problems
    may_drop = "model.period" in problems.names

    def is_shared(drive: _Drive) -> bool:
        given = float(drive.model.period)
        asked = given, max(time, 2 * given), drive.eps
        name, found = "the model", periods.first_break(drive.of_the_model, *asked)
        if found is None:
            name, found = "the observable", periods.first_break(drive.signal, *asked)
            if found is None or may_drop:
                return found is None
        raise ValueError(
            f"period={given:.8g}, but {name} does not repeat after it, as at t={found:.4g}; pass "
            "a period that holds for the whole run, or leave it out."
        )

    if _for_each_point(problems, time, is_shared).all():
        return problems
    whole = problems.whole()
    return Problems(whole.replace(model=whole.model.replace(period=None)))


def periods_of(problems: Problems, burn_in: float, time: float) -> np.ndarray:
    """The period of each point's model and observables after the burn-in; inf if there is none."""

    def period(drive: _Drive) -> float:
        if drive.is_rounded_away():
            raise ValueError(
                "float32 rounds away the dependence on time, as it does when t is added to a large "
                "date; subtract the date in the function's constants, or switch on float64."
            )
        if drive.model.period is not None:
            return float(drive.model.period)
        if periods.blur(drive.signal, time, drive.eps) > _MOST_BLUR:
            fix = "pass a period= that the model and the observable share, or a shorter time"
            raise ValueError(
                f"time={time:.8g} is too long for {real_dtype()} to follow the changes; {fix}"
                f"{', or switch on float64' * (drive.eps > 1e-9)}."
            )
        found = periods.find_period(lambda times: drive.signal(burn_in + times), time, drive.eps)
        return found or np.inf

    return _for_each_point(problems, time, period)


def unresolved(problems: Problems, time: float) -> np.ndarray:
    """For each point, whether its functions change faster than its time steps can see.

    Longer steps miss such a drive just as much, so comparing with them shows no bias.
    """

    def slips(drive: _Drive) -> bool:
        span = min(time, float(drive.model.period or np.inf))
        return periods.slips_between(drive.signal, time_step_of(drive.model), span, drive.eps)

    if not problems.problem(0).timed:
        return np.zeros(problems.count, bool)
    return _for_each_point(problems, time, slips)


def _some_states(problem: Problem, time: Array) -> PyTree:
    model, key = problem.model, streams.example_key()

    def move(state: PyTree, key: Array) -> tuple[PyTree, PyTree]:
        when, which, how = jax.random.split(key, 3)
        events, rates = model.possible_events(how, state, time * jax.random.uniform(when))
        chosen = jnp.argmax((rates > 0) * (1 + jax.random.uniform(which, rates.shape)))
        return where(rates[chosen] > 0, model.after(state, take(events, chosen)), state), state

    states = jax.lax.scan(move, model.start(key), jax.random.split(key, max(_PROBED) + 1))[1]
    return take(states, np.array(_PROBED[: max(1, 64 // flat(take(states, 0)).size)]))


def _mixed(values: PyTree) -> Array:
    values = jnp.nan_to_num(flat(values), posinf=1, neginf=-1)
    return dot(values, np.random.default_rng(0).uniform(0.5, 1.5, values.size))


def _plain_values(problem: Problem, states: PyTree, times: Array) -> Array:
    """As ``_values``, but with no random draw, since another precision gives other draws."""
    drawn = ("targets", "log_r", "measures") + ("g",) * (not problem.model.has_moves)

    def of(state: PyTree, time: Array) -> Array:
        found = problem.inspect(streams.example_key(), state, time)
        return jnp.stack([_mixed([0, found[name]]) for name in found if name not in drawn])

    states = like(problem.state_shape(), states)
    return jax.lax.map(lambda t: jax.vmap(of, (0, None))(states, t).ravel(), times, batch_size=256)


def _values(problem: Problem, states: PyTree, times: Array, end: Array) -> tuple[Array, Array]:
    """A few numbers for each time, which change whenever a function does.

    The second set is for the model alone. It has each rate in units of its own usual size too, so
    that a rare event is not lost beside the others.
    """

    def moves(state: PyTree, time: Array) -> tuple[PyTree, Array]:
        return problem.model.possible_events(streams.example_key(), state, time)

    def usual_rates(state: PyTree) -> Array:
        some = end * real(np.random.default_rng(0).random(32))
        return jax.vmap(moves, (None, 0))(state, some)[1].max(axis=0)

    def of(state: PyTree, usual: Array, time: Array) -> tuple[Array, Array]:
        events, rates = moves(state, time)
        gains = jax.vmap(lambda event: all_g(problem.observables, state, event, time))(events)
        own = [events, rates]
        every = [*own, *gains.T, *all_h(problem.observables, state, time)]
        own.append(jnp.where(rates > 0, rates / (rates + usual), 0))
        return jnp.stack(list(map(_mixed, every))), jnp.stack(list(map(_mixed, own)))

    def at(time: Array) -> tuple[Array, Array]:
        every, own = jax.vmap(of, (0, 0, None))(states, usual, time)
        return every.ravel(), own.ravel()

    usual = jax.vmap(usual_rates)(states)
    return jax.lax.map(at, times, batch_size=256)
