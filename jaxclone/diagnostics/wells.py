"""Probing a diffusion for a well that has a higher SCGF than the one its clones are in."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, flat, real, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.guides.guide import PHASE_STATES
from jaxclone.processes.observable import all_h
from jaxclone.processes.states import evenly_weighted
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

#: Shifts of each step's normals. They are modest, so that no step leaps over a wall.
_PUSHES = np.outer(np.geomspace(0.1, 4, 16), [1, -1]).ravel()
_PUSHED_STEPS, _STEPS = 256, 1024
#: The probes' shares of the run's time. The second is only for a first that looks higher.
_SHARES = 0.1, 0.5


def _pushed(problem: Problem) -> tuple[PyTree, Array]:
    """Where walkers settle that are pushed one way and then let go, and whether each is sound."""
    model: Any = problem.model
    ways = np.random.default_rng(0).normal(size=(_PUSHES.size // 2, model.noises)).repeat(2, axis=0)

    def walk(key: Array, push: Array) -> tuple[PyTree, Array]:
        def step(number: Array, carried: Any) -> Any:
            state, sound = carried
            event = model.possible_events(jax.random.fold_in(key, number), state, 0.0)[0][0]
            extra = model.noise_at(state).displacement(push * jnp.sqrt(model.dt))
            state = model.after(state, event + (number < _PUSHED_STEPS) * extra)
            return state, sound & jnp.all(
                jnp.isfinite(flat([state, all_h(problem.observables, state)]))
            )

        return jax.lax.fori_loop(0, _STEPS, step, (model.start(key), jnp.array(True)))

    pushes = _PUSHES[:, None] * ways / np.abs(ways).max(axis=1, keepdims=True)
    return jax.vmap(walk)(jax.random.split(streams.example_key(), _PUSHES.size), real(pushes))


def can_be_probed(result: Result) -> np.ndarray:
    """Where a run is sound enough to compare with."""
    return np.ravel(flags.without(result.causes, {"timestep"}) == "")


def better_wells(
    request: Request, plan: Plan, result: Result, wanted: np.ndarray
) -> dict[int, tuple[float, PyTree]]:
    """For each wanted point that has one: a value that the SCGF exceeds, and states in the well."""
    problems, ceilings, jitted = plan.problems, np.ravel(result._ceiling), Jitted()
    settled: dict[bytes, Any] = {}
    starts, floors = {}, dict[int, float]()
    for point in np.flatnonzero(wanted & problems.tilts.any(axis=1) & (not plan.timed)).tolist():
        if (model := problems.model_key(point)) not in settled:
            settled[model] = Point(jitted, problems.buildable(point)).call(_pushed)
        if (sound := settled[model][1]).any():
            starts[point] = take(settled[model][0], sound)
    # The run's own noise, for one population in unit time.
    noise = np.ravel(result.stderr) * np.sqrt(plan.replicas * (plan.time - plan.burn_in))
    for number, share in enumerate(_SHARES):
        if not starts:
            break
        (probe, ends), floors = _probe(request, plan, starts, share, number), {}
        for point, series, stderr in zip(starts, probe.series[:, 0], probe.stderr, strict=True):
            if stderr == np.inf:
                continue
            early, late = np.array_split(series[probe.times > share * plan.time / 2], 2)
            own = np.diff(late).std() / np.sqrt(2 * late.size)
            error = max(own, noise[point] / np.sqrt(share * plan.time / 4))
            low = late.mean() - (2, 6)[number] * error - (late.mean() - ceilings[point]) / 10
            # Growth that is still falling is that of clones on their way back.
            falling = number and early.mean() > late.mean() + 3 * error
            if low > ceilings[point] and not falling:
                floors[point] = low
        starts = {point: ends[point] for point in floors}
    return {point: (floors[point], starts[point]) for point in floors}


def _probe(
    request: Request, plan: Plan, starts: dict[int, PyTree], share: float, number: int
) -> tuple[Result, dict[int, PyTree]]:
    """One population for each of those points, and the states in which it ends."""
    points, time, ends = np.array(list(starts)), share * plan.time, {}
    key = streams.child_seed(plan.seed, number, 2**32 - 3)
    probe = plan.beside(points, time=time, burn_in=time / 2, replicas=1, key=key)

    def observe(batch: Batch, stop: float) -> Batch:
        if stop == 0:
            return batch.restarted(
                probe, {row: starts[points[n]] for row, n in enumerate(batch.members)}
            )
        if stop == time:
            states = evenly_weighted(*batch.sample(probe), PHASE_STATES)
            ends.update({points[n]: take(states, row) for row, n in enumerate(batch.members)})
        return batch

    asked = dataclasses.replace(request, starts=None).part(points)
    return asked.run(probe, observe), ends
