"""Learning a guide: scout for the phase, train in it, and judge what that gained."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxclone._core import checks, streams
from jaxclone._core.progress import progress_bar
from jaxclone._core.pytrees import ArrayLike, PyTree, Shaped, take, where_rows
from jaxclone._core.storage import archive, writing
from jaxclone._core.streams import Key
from jaxclone.diagnostics.domain import domain_of
from jaxclone.guides.family import Family, Function
from jaxclone.guides.guide import PHASE_STATES, Guide, Phase
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process
from jaxclone.run.checkpoints.slots import journal_at
from jaxclone.run.execution import handing_back
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.run.sampler import GROWTH_FORM, GrowthRate, Sampler, Stage, with_samplers
from jaxclone.run.scheduler import Task
from jaxclone.simulate.kinds.interface import TimeScale, kind_of
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.support import require_learnable
from jaxclone.solvers.training.family_choice import (
    as_learned,
    carried,
    exact_table,
    read_family,
    starting_parameters,
)
from jaxclone.solvers.training.rounds import Method, Trained, Trainer, guided
from jaxclone.solvers.training.scouting import Scouted, scout

CLONES = 512
_USUAL_ROUNDS = 10


def learn_guide(
    model: Process,
    observable: Observed,
    k: ArrayLike,
    *,
    key: Key = 0,
    family: str | Family | Guide | None = None,
    optimizer: optax.GradientTransformation | None = None,
    clones: int = CLONES,
    rounds: int | None = None,
    steps: int | None = None,
    progress: bool | None = None,
    start: PyTree = None,
    checkpoint: writing.Path | None = None,
) -> Guide:
    """Learn an approximate Doob transform for each k, to pass as ``scgf(..., guide=guide)``.

    Unguided runs first look for the phase that dominates. Each round then advances the guided
    populations and moves the guide towards one that makes their potential constant.
    A trial run ends the training; at a k where the guide did not help, it warns and uses none.

    Args:
        model, observable, k, key, progress, start: as for ``scgf``.
        family: "table", "pairs", "occupations", "clusters", "nodes", "network", "smooth", one of
            ``jaxclone.guides``, or ``Guide(log_r, parameters)`` to train one's own. Default: what
            suits the model. A learned guide is trained on from its nearest k, also on a lattice of
            another size.
        optimizer: an optax optimiser. Default: Newton's method or L-BFGS, with no step to tune.
        clones: the size of each training population.
        rounds: how many times to draw new populations. Default: 6 or 10, and up to 40 while the
            guide still improves.
        steps: the most steps of the optimiser in a round. Default: 30, or 200 with ``optimizer``.
        checkpoint: a file that keeps the scouting and the training of each k as they end, so that
            the same call need not repeat them. With ``optimizer`` it keeps only the scouting.
    """
    request = Request.read(model, observable, k, start=start)
    require_learnable(request.problem(), family)
    asked = read_family(request.started_model, family), read_method(optimizer, steps, rounds)
    with journal_at(checkpoint, "learn_guide", request.problem(), key) as journal:
        options = Options(clones, key=key, progress=progress, checkpoint=journal)
        guide = learn(request, options, *asked, earlier=as_learned(family)).guide
    _report(guide, request.tilts)
    return guide


def read_method(
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    rounds: int | None = None,
) -> Method:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer={optimizer!r} is not from optax; pass one like optax.adam(0.01)."
        )
    usual_steps = 30 if optimizer is None else 200
    return Method(
        optimizer and optax.with_extra_args_support(optimizer),
        checks.integer("steps", usual_steps if steps is None else steps, 1),
        None if rounds is None else checks.integer("rounds", rounds, 1),
    )


class Learned(NamedTuple):
    """A guide, with its phase and its gains for a flat list of k."""

    guide: Guide
    phase: Phase
    gains: np.ndarray
    noises: np.ndarray  # the variance that one guided clone's weight gains in unit time


def learn(
    request: Request,
    options: Options,
    asked: Family | None,
    method: Method,
    scale: TimeScale | None = None,
    scouted: Scouted | None = None,
    earlier: Guide | None = None,
) -> Learned:
    """The guide, without warnings about it. Training goes on from an ``earlier`` one.

    The caller may have found the ``scale`` and ``scouted`` already.
    """
    model, tilts, problem = request.started_model, request.tilts, request.problem()
    seed, guides = np.asarray(streams.seed_of(options.key)), kind_of(model).guides
    scale, key = scale or kind_of(model).time_scale(model), streams.as_key(seed)
    asked, solved = (asked, None) if method.optimizer else exact_table(request, asked)
    if scouted is None:
        _refuse_infinite(request, scale)
    if asked is not None:  # A family that does not suit the model is refused before any run.
        starting_parameters(asked, model, key, len(tilts))
    stages = (2 + (method.rounds or _USUAL_ROUNDS)) * len(tilts)
    with progress_bar(options.progress, stages, "learning a guide", options.stages) as bar:

        def tick(points: int) -> None:
            # The number of rounds is not known in advance.
            bar.total = max(bar.total, bar.n + points)
            bar.update(points)

        with handing_back(lambda _: None):
            scouted = scouted or scout(problem, options, scale, tick)
        states = scouted.states
        family = guides.family(Problem(model, request.observables, tilts[0]), asked, states)
        start = starting_parameters(family, model, key, len(tilts))
        start = start if asked else guides.default_start(family, start, states)
        trainer = Trainer(problem, family, method, scale.mixing_jumps)
        ahead = carried(earlier, tilts, start) if earlier and solved is None else solved
        latest = jax.tree.map(np.array, start)

        def train(sampler: Sampler) -> Task[Trained]:
            def end_of_round(parameters: PyTree) -> None:
                for whole, own in zip(*map(jax.tree.leaves, (latest, parameters)), strict=True):
                    whole[sampler.points] = own
                tick(sampler.batch.size)

            k, parameters, own, further = take((tilts, start, states, ahead), sampler.points)
            return trainer.train(sampler, k, parameters, own, further, end_of_round)

        def compile_fits(points: np.ndarray) -> None:
            k, parameters, own = take((tilts, start, states), points)
            trainer.compile(k, parameters, own, fits=solved is None)

        def guide_with(parameters: PyTree) -> Guide:
            kept = family
            if isinstance(family, Function):
                kept = family.frozen(take(start, 0), model.state_shape())
            return Guide.for_tilts(kept, parameters, request.shape, tilts)

        # Nothing tells whether a user's optimiser is the one that an earlier call had.
        blank = np.zeros(1)
        form = Trained(start, blank, blank, blank, states, GROWTH_FORM, blank)
        stage = None if method.optimizer else Stage(f"training {method}", (states, ahead), form)
        with handing_back(lambda _: guide_with(latest)):
            own_problem = guided(problem, family, tilts, start)
            trained = with_samplers(own_problem, options, scale, train, stage, compile_fits)
        tick(max(bar.total - bar.n, 0))
    settings = {
        "clones": int(options.clones),
        "rounds": _history(trained.losses).shape[-1] - 1,
        "unsettled": trained.unsettled.tolist(),
        "steps": method.steps,
        "seed": seed.tolist(),
        "libraries": archive.library_versions(),
    }
    guide = guide_with(trained.parameters)._with(settings=settings)
    return _judged(request, guide, scouted, trained, scale.jump_time)


def _refuse_infinite(request: Request, scale: TimeScale) -> None:
    found = domain_of(Problems(request.problem()), scale.mixing_jumps * scale.jump_time).infinite
    if found.any():
        raise ValueError(
            f"The SCGF is infinite at k={request.tilts[found].squeeze().tolist()}, so there is no "
            "guide to learn; pass a smaller |k|."
        )


def _judged(
    request: Request, guide: Guide, scouted: Scouted, trained: Trained, jump_time: float
) -> Learned:
    """Say at which k the guide helps, by comparing its trial run with the scouting."""

    def shaped(values: np.ndarray) -> Shaped:
        return values.reshape(request.shape + values.shape[1:])[()]

    losses, steered, plain = _history(trained.losses), trained.growth, scouted.growth
    floors = _floor(steered, losses[:, -1], jump_time), _floor(plain, losses[:, 0], jump_time)
    with np.errstate(invalid="ignore"):
        ratio = plain.noise / np.maximum(steered.noise, 1e-30)
        gain = np.nan_to_num(ratio, posinf=np.inf)
    # Too few clones err downward, so of two estimates that disagree the higher is the better.
    higher, lower = floors[0] > plain.value + 3 * plain.stderr, steered.value < floors[1]
    # A small gain may be the trial's noise, so the loss, which is known better, must fall too.
    quieter = (gain > 10) | (gain > 1.5) & (losses[:, -1] < 0.75 * losses[:, 0])
    helps = (higher | quieter & ~lower) & request.tilts.any(axis=1) & ~trained.wandering
    states = where_rows(helps, trained.states, scouted.states)
    clones = jax.tree.leaves(states)[0].shape[1]
    kept = np.linspace(0, clones - 1, min(clones, PHASE_STATES)).astype(int)
    # A value that was reached from another start need not bound that from the model's own.
    digest = dataclasses.replace(request, model=request.started_model, starts=None).digest()
    phase = Phase(take(states, (slice(None), kept)), np.where(helps, *floors), digest)
    found = {"helps": helps, "gain": gain, "loss": losses, "diverged": trained.diverged}
    guide = guide._with(phase=phase, **jax.tree.map(shaped, found))
    return Learned(guide, phase, gain, steered.noise * clones)


def _floor(growth: GrowthRate, loss: np.ndarray, jump_time: float) -> np.ndarray:
    """A value that a trial run shows the SCGF to exceed.

    The trial is short, so its error bar may miss a slow mode. That moves its value by far less than
    the potential varies between clones. What is left of its start adds about 1 / time.
    """
    rounding = 1e-3 * np.abs(growth.value) + 1e-5 / jump_time
    return growth.value - 6 * growth.stderr - np.sqrt(loss) / 4 - rounding - 2 / growth.time


def _history(losses: np.ndarray) -> np.ndarray:
    """The losses up to the last round of any k. One that ended sooner repeats its last loss."""
    counts = np.sum(~np.isnan(losses), axis=1, keepdims=True)
    return np.take_along_axis(losses, np.minimum(np.arange(counts.max()), counts - 1), axis=1)


def _report(guide: Guide, all_tilts: np.ndarray) -> None:
    def say(where: np.ndarray, finding: str) -> None:
        if where.any():
            tilts = all_tilts[where]
            k = (tilts[:, 0] if tilts.shape[1] == 1 else tilts).tolist()
            checks.warn(f"At k={k}, {finding}.")

    useless = ~np.ravel(guide.helps) & all_tilts.any(axis=1)
    say(useless, "the guide does not help, so none is used; another family or more rounds might")
    fix = "lower the optimiser's step, and keep log_r and its gradient finite"
    say(np.ravel(guide.diverged), f"training diverged, so the last good guide was kept; {fix}")
    unsettled = np.array(guide.settings["unsettled"])
    say(unsettled, "the guide was still improving when training ended; pass more rounds")
