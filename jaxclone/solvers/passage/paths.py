"""Paths that reach the target, read off the genealogy of a few more populations."""

import dataclasses

import jax
import numpy as np

from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, take
from jaxclone.results.passage import Path
from jaxclone.run.batch import Batch
from jaxclone.run.options import Options
from jaxclone.run.plan import Reader
from jaxclone.simulate.engines.population import Fault
from jaxclone.solvers.passage.design import Design
from jaxclone.solvers.pipeline import run_to_the_end
from jaxclone.solvers.trajectories import path_of, with_frame

_MOST_RUNS, _MOST_LEGS = 8, 2**18


def _read_leg(batch: Batch) -> list[PyTree]:
    """Each population's genealogy, its hits so far, one path of those, and the legs that were read.

    A new hit takes that place with its share of all so far, so the path is drawn by probability.
    """
    notes = [note or [[], 0.0, [], -1] for note in batch.notes]
    steps = fetch(batch.population.steps)
    clones, origins, seeds = fetch(
        (batch.population.clones.clone, batch.population.lineage.origin, batch.population.seed)
    )
    for row, (genealogy, total, path, read) in enumerate(notes):
        if read == steps[row]:
            continue
        own = take(clones, (row, slice(batch.plan.clones)))
        frame = [own.walker.clocks.sum(axis=1, dtype=float), own.walker.heights]
        genealogy = with_frame(genealogy, frame + jax.tree.leaves(own.walker.states), origins[row])
        paid = np.cumsum(own.paid, dtype=float)
        total, draw = total + paid[-1], np.random.default_rng(seeds[row]).random()
        if draw * total < paid[-1]:
            path = path_of(genealogy, int(np.searchsorted(paid, draw * total, "right")))
        goes_on = batch.fault[row] == Fault.NONE
        notes[row] = [genealogy if goes_on else [], total, path, int(steps[row])]
    return notes


def sample_paths(design: Design, options: Options, count: int, most_ticks: float) -> list[Path]:
    """Independent paths. With cycles, each is a passage's last cycle, and is timed from there."""
    design, paths = design.with_scores(0), list[Path]()
    structure = jax.tree.structure(design.legs.model.state_shape())
    first = int(np.ceil(design.settling[0]))
    for number in range(_MOST_RUNS):
        if len(paths) >= count:
            break
        own = dataclasses.replace(options.for_run(number), replicas=count - len(paths))
        plan = design.plan(own, min(most_ticks, _MOST_LEGS * design.leg_ticks))
        legs = np.arange(plan.time + 1.0)
        reader = Reader("paths", legs, _read_leg, follows_lines=True, ends_early=True)
        for _, _, leaves, _ in run_to_the_end(dataclasses.replace(plan, reader=reader)).notes:
            if leaves:
                times, heights, *states = take(list(leaves), slice(first, None))
                paths.append(Path(times - times[0], heights, jax.tree.unflatten(structure, states)))
    return paths
