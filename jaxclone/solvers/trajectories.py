"""Paths of the tilted ensemble, read off the genealogy."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, take
from jaxclone.processes.process import Process
from jaxclone.results.feynman_kac import Trajectories
from jaxclone.results.statistics import flags
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Options
from jaxclone.run.request import Request
from jaxclone.solvers.pipeline import run_diffusion


class Genealogy:
    """Keeps only the clones with living descendants: about frames + N log N under selection."""

    def __init__(self) -> None:
        self.states: list[PyTree] = []
        self.parents: list[np.ndarray] = []

    def add(self, states: PyTree, parents: np.ndarray) -> None:
        self.states.append(states)
        self.parents.append(parents)
        for frame in range(len(self.states) - 1, 0, -1):
            kept, self.parents[frame] = np.unique(self.parents[frame], return_inverse=True)
            if kept.size == self.parents[frame - 1].size:
                break
            self.states[frame - 1] = take(self.states[frame - 1], kept)
            self.parents[frame - 1] = self.parents[frame - 1][kept]

    def path(self, clone: int) -> PyTree:
        frames = []
        for states, parents in zip(self.states[::-1], self.parents[::-1], strict=True):
            frames.append(take(states, clone))
            clone = parents[clone]
        return _stack(frames[::-1])


def _stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def trajectories(
    model: Process,
    observable: Any,
    k: Any,
    *,
    time: float,
    frames: int = 200,
    samples: int = 1,
    guide: Any = None,
    **options: Any,
) -> Trajectories:
    """Sample paths with probability proportional to exp(k A_time).

    Memory depends on ``frames`` and ``clones``, not on ``time``. The last few correlation times of
    a path are not yet typical of its bulk.

    Args:
        model, observable, k, time, guide: as for ``scgf``.
        frames: at how many even times, from ``burn_in`` to ``time``, to keep the state.
        samples: how many paths to return for each k. They are dealt to the replicas in turn, and
            only those of different replicas are independent.
        options: as for ``scgf``: clones, burn_in, key, replicas, start, engine, ...
    """
    request = Request.read(model, observable, k, guide, start=options.pop("start", None))
    plan = request.plan(Options.read(time=time, **options))
    samples = checks.integer("samples", samples, 1)
    times = np.linspace(plan.burn_in, plan.time, checks.integer("frames", frames, 2))
    times = np.unique(np.round(times) if plan.discrete else times)
    plan.stops = np.union1d(plan.stops, times)
    trees = [Genealogy() for _ in range(plan.populations)]
    weights = np.zeros((plan.populations, plan.clones))

    def observe(batch: Batch, stop: float) -> Batch:
        if stop not in times:
            return batch
        population, place = batch.population, plan.placement
        assert population is not None
        seen, origins = batch.look(plan), fetch(population.lineage.origin)
        for row, member in enumerate(batch.members[: batch.size]):
            trees[member].add(take(seen.states, row), origins[row])
        weights[batch.members] = seen.weights
        fresh = place.put(np.indices(origins.shape, np.int32)[1], place.by_population)
        population = population._replace(lineage=population.lineage._replace(origin=fresh))
        return dataclasses.replace(batch, population=population)

    run = (
        run_diffusion(request, plan, observe, False)
        if plan.diffuses
        else request.run(plan, observe)
    )
    for k in request.tilts[np.ravel(run.value) == np.inf][:1]:
        raise ValueError(
            f"The SCGF is infinite at k={k.squeeze()}, so no path is typical; lower |k|."
        )
    if run.extinct.any():
        raise ValueError(
            f"clones={plan.clones} all died, so no path reaches the end; use more clones."
        )
    flags.warn(run.labels(), run.causes)
    generator, paths = np.random.default_rng(plan.seed), []
    for point, sample in np.ndindex(len(request.tilts), samples):
        member = point * plan.replicas + sample % plan.replicas
        clone = generator.choice(plan.clones, p=weights[member] / weights[member].sum())
        paths.append(trees[member].path(clone))
    states = jax.tree.map(lambda x: x.reshape(*request.shape, samples, *x.shape[1:]), _stack(paths))
    ancestors = np.array([[parents.size for parents in tree.parents] for tree in trees])
    return Trajectories(times, states, ancestors.reshape(*request.shape, plan.replicas, -1), run)
