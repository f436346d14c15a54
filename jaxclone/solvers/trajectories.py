"""Paths of the tilted ensemble, read off the genealogy."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import ArrayLike, PyTree, take
from jaxclone._core.storage import writing
from jaxclone.guides.guide import GuideLike
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process
from jaxclone.results.feynman_kac import Trajectories
from jaxclone.run.batch import Batch
from jaxclone.run.checkpoints.slots import file_at
from jaxclone.run.options import Options
from jaxclone.run.plan import Reader
from jaxclone.run.request import Request
from jaxclone.solvers.pipeline import answer, concluded

#: For each frame: the leaves of its states, and each state's parent in the frame before. Only the
#: clones with living descendants are kept, which under selection are about frames + N log N.
Genealogy = list[tuple[list[np.ndarray], np.ndarray]]


def with_frame(genealogy: Genealogy, leaves: list[np.ndarray], parents: np.ndarray) -> Genealogy:
    frames = [*genealogy, (leaves, parents)]
    for frame in range(len(frames) - 1, 0, -1):
        kept, parents = np.unique(frames[frame][1], return_inverse=True)
        frames[frame] = frames[frame][0], parents
        if kept.size == frames[frame - 1][1].size:
            break
        frames[frame - 1] = take(frames[frame - 1], kept)
    return frames


def path_of(genealogy: Genealogy, clone: int) -> list[np.ndarray]:
    """The leaves of the states of a clone's ancestors, with a first axis over the frames."""
    frames = []
    for leaves, parents in genealogy[::-1]:
        frames.append(take(leaves, clone))
        clone = parents[clone]
    return _stack(frames[::-1])


def _stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _read_frame(batch: Batch) -> list[PyTree]:
    """Each population's genealogy, and the weights of its last frame."""
    seen, origins = batch.look(), fetch(batch.population.lineage.origin)
    leaves = jax.tree.leaves(seen.states)
    return [
        (with_frame(note[0] if note else [], take(leaves, row), origins[row]), seen.weights[row])
        for row, note in enumerate(batch.notes)
    ]


def trajectories(
    model: Process,
    observable: Observed,
    k: ArrayLike,
    *,
    time: float,
    frames: int = 200,
    samples: int = 1,
    guide: GuideLike | None = None,
    checkpoint: writing.Path | None = None,
    self_check: bool = True,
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
        checkpoint: a file from which the same call resumes.
        self_check: as for ``scgf``, but the bias of a time step is not estimated.
        options: as for ``scgf``: clones, burn_in, key, replicas, start, engine, ...
    """
    request = Request.read(model, observable, k, guide, start=options.pop("start", None))
    given = Options.read(time=time, **options)
    plan = request.plan(dataclasses.replace(given, checkpoint=file_at(checkpoint)))
    samples = checks.integer("samples", samples, 1)
    times = np.linspace(plan.timetable.burn_in, plan.time, checks.integer("frames", frames, 2))
    times = np.unique(model.timeline.rounded(times))
    reader = Reader("trajectories", times, _read_frame, follows_lines=True)
    outcome = answer(request, dataclasses.replace(plan, reader=reader), self_check, step_bias=False)
    run, (trees, weights) = outcome.result, zip(*outcome.run.notes, strict=True)
    for k in request.tilts[np.ravel(run.value) == np.inf][:1]:
        raise ValueError(
            f"The SCGF is infinite at k={k.squeeze()}, so no path is typical; lower |k|."
        )
    if run.extinct.any():
        raise ValueError(
            f"clones={plan.clones} all died, so no path reaches the end; use more clones."
        )
    run = concluded(run, plan, self_check)
    generator, paths = np.random.default_rng(plan.seed), []
    for point, sample in np.ndindex(len(request.tilts), samples):
        member = point * plan.replicas + sample % plan.replicas
        shares = weights[member].astype(float)
        paths.append(path_of(trees[member], generator.choice(plan.clones, p=shares / shares.sum())))
    leaves = [x.reshape(*request.shape, samples, *x.shape[1:]) for x in _stack(paths)]
    states = jax.tree.unflatten(jax.tree.structure(model.state_shape()), leaves)
    ancestors = np.array([[parents.size for _, parents in tree] for tree in trees])
    return Trajectories(times, states, ancestors.reshape(*request.shape, plan.replicas, -1), run)
