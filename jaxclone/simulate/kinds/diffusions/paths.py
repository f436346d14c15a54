"""Untilted paths of a diffusion, which show how fast it relaxes and which wells it has."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, ArrayLike, PyTree, dot, flat, real, where
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.diffusion import Diffusion
from jaxclone.simulate.problem import Problem

_PATHS = 128
_MOST_STEPS, _UNKNOWN_STEPS = 2**14, 128
#: Shifts of each step's normals. They are modest, so that no step leaps over a wall.
_PUSHES = np.outer(np.geomspace(0.1, 4, 16), [1, -1]).ravel()
_PUSHED_STEPS, _SETTLED_STEPS = 256, 1024


def follow(
    problem: Problem[Diffusion],
    key: Array,
    state: PyTree,
    steps: tuple[ArrayLike, ArrayLike],
    push: Array | None = None,
) -> tuple[PyTree, Array]:
    """The state after a range of steps, and what they added to each observable.

    A ``push`` is added to the normals of each step.
    """
    model, observables = problem.model, problem.observables

    def step(number: Array, carried: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        (state, gains), time = carried, number * model.dt
        event = model.possible_events(jax.random.fold_in(key, number), state, time)[0][0]
        if push is not None:
            event += model.noise_at(state).displacement(push * jnp.sqrt(model.dt))
        added = [x.g(state, event, time) + x.h(state, time) * model.dt for x in observables]
        return model.after(state, event), gains + real(added)

    return jax.lax.fori_loop(*steps, step, (state, jnp.zeros(len(observables))))


def pushed_and_settled(problem: Problem[Diffusion]) -> tuple[PyTree, Array]:
    """Where walkers settle that are pushed one way and then let go, and whether each is sound."""
    model, generator = problem.model, np.random.default_rng(0)
    ways = generator.normal(size=(_PUSHES.size // 2, model.noises)).repeat(2, axis=0)
    legs = jnp.array([[0, _PUSHED_STEPS], [_PUSHED_STEPS, _SETTLED_STEPS]], np.int32)

    def walk(key: Array, push: Array) -> tuple[PyTree, Array]:
        def leg(state: PyTree, steps: Array) -> tuple[PyTree, Array]:
            return follow(problem, key, state, (steps[0], steps[1]), (steps[0] == 0) * push)

        state, gains = jax.lax.scan(leg, model.start(key), legs)
        return state, jnp.isfinite(flat([state, gains])).all()

    pushes = _PUSHES[:, None] * ways / np.abs(ways).max(axis=1, keepdims=True)
    return jax.vmap(walk)(jax.random.split(streams.example_key(), _PUSHES.size), real(pushes))


def _paths_on(model: Diffusion, states: PyTree, first: Array, last: Array) -> tuple[PyTree, Array]:
    """The states after those steps, from a start if ``first`` is 0; and a row to judge each by."""

    def run(key: Array, state: PyTree) -> tuple[PyTree, Array]:
        start = where(first == 0, model.start(key), state)
        state = follow(Problem(model, (), None), key, start, (first, last))[0]
        return state, flat([state, model.drift_at(state), model.noise_at(state)])

    return jax.vmap(run)(jax.random.split(streams.example_key(), _PATHS), states)


def steps_to_relax(model: Diffusion) -> int:
    """How many steps the drift, the noise and the confined coordinates remember their values."""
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


def straight_to(problem: Problem[Diffusion], state: PyTree) -> tuple[Array, Array]:
    """The Freidlin-Wentzell action and the time of a straight path from the start, at some speeds.

    Each speed is the cheapest for its time. A direction that has no noise is taken to be free.
    """
    model = problem.model
    start, unravel = ravel_pytree(model.start(streams.example_key()))
    shares = (real(np.arange(_PATHS)) + 0.5) / _PATHS
    step = (flat(state) - start) / _PATHS

    def in_kicks(share: Array) -> tuple[Array, Array]:
        here = unravel(start + share * _PATHS * step)
        amplitudes, wanted = model.noise_at(here).amplitudes, [step, model.drift_at(here)]
        if amplitudes.ndim == 1:
            ahead, drift = (jnp.where(amplitudes != 0, x / amplitudes, 0) for x in wanted)
        else:
            ahead, drift = (dot(jnp.linalg.pinv(amplitudes), x) for x in wanted)
        return ahead, drift

    ahead, drift = jax.vmap(in_kicks)(shares)
    lengths, pulls = (jnp.sum(x**2, axis=1) for x in (ahead, drift))
    hurry = real(np.geomspace(1e-14, 1, 43))[:, None] * (lengths.max() / model.dt / model.dt)
    times = jnp.sqrt(lengths / (pulls + hurry))
    actions = (lengths / times + pulls * times) / 2 - jnp.sum(ahead * drift, axis=1)
    return actions.sum(axis=1), times.sum(axis=1)
