"""Learning a guide: scout for the phase, train in it, and judge what that gained."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from jaxclone._core import checks, streams
from jaxclone._core.progress import progress_bar
from jaxclone._core.pytrees import take, where_rows
from jaxclone._core.storage import archive
from jaxclone.diagnostics.domain import domain_of
from jaxclone.guides import Smooth
from jaxclone.guides.family import Family, Function
from jaxclone.guides.guide import PHASE_STATES, Guide, Phase
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.process import Process
from jaxclone.run.plan import Options
from jaxclone.run.problems import Problems
from jaxclone.run.request import Request
from jaxclone.run.sampler import GrowthRate, Sampler, with_samplers
from jaxclone.run.scheduler import Task
from jaxclone.simulate.kinds.diffusions.coordinates import smooth_family
from jaxclone.simulate.problem import Problem
from jaxclone.solvers.training.family_choice import (
    default_family,
    exact_table,
    read_family,
    starting_parameters,
)
from jaxclone.solvers.training.rounds import USUAL_ROUNDS, Method, Trained, Trainer, guided
from jaxclone.solvers.training.scouting import Scouted, scout
from jaxclone.solvers.training.time_scale import TimeScale

CLONES = 512


def learn_guide(
    model: Process,
    observable: Any,
    k: Any,
    *,
    key: Any = 0,
    family: Any = None,
    optimizer: Any = None,
    clones: int = CLONES,
    rounds: int | None = None,
    steps: int | None = None,
    progress: bool | None = None,
    start: Any = None,
) -> Guide:
    """Learn an approximate Doob transform for each k, to pass as ``scgf(..., guide=guide)``.

    Unguided runs first look for the phase that dominates. Each round then advances the guided
    populations and moves the guide towards one that makes their potential constant.
    A trial run ends the training; at a k where the guide did not help, it warns and uses none.

    Args:
        model, observable, k, key, progress, start: as for ``scgf``.
        family: "table", "pairs", "occupations", "clusters", "network", "smooth", one of
            ``jaxclone.guides``, or ``Guide(log_r, parameters)`` to train one's own. Default: what
            suits the model.
        optimizer: an optax optimiser. Default: L-BFGS, which has no step size to tune.
        clones: the size of each training population.
        rounds: how many times to draw new populations. Default: 10, and up to 40 while the guide
            still improves.
        steps: the most steps of the optimiser in a round. Default: 30, or 200 with ``optimizer``.
    """
    request = Request.read(model, observable, k, start=start)
    if request.problem().timed:
        raise ValueError(
            "time_dependent=True, but a learned guide does not follow the time; run without one, "
            "or pass scgf a log_r(state) of your own as guide=."
        )
    options = Options(clones, key=key, progress=progress)
    guide = learn(
        request,
        options,
        read_family(request.started_model, family),
        read_method(optimizer, steps, rounds),
    )
    _report(guide)
    return guide


def read_method(
    optimizer: Any = None, steps: int | None = None, rounds: int | None = None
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


def learn(
    request: Request,
    options: Options,
    family: Family | None = None,
    method: Method | None = None,
    scale: TimeScale | None = None,
    scouted: Scouted | None = None,
) -> Guide:
    """The guide, without warnings about it. The caller may have found the last two already."""
    model, tilts, problem = request.started_model, request.tilts, request.problem()
    method, seed = method or read_method(), np.asarray(streams.seed_of(options.key))
    scale, key = scale or TimeScale.of(model), streams.as_key(seed)
    family, solved = (family, None) if method.optimizer else exact_table(request, family)
    if isinstance(model, Diffusion):
        family = family or Smooth()
        if scouted is None:
            _refuse_infinite(request, scale)
    if family is not None and not isinstance(family, Smooth):
        start = starting_parameters(family, model, key, len(tilts))
    stages = 2 + (method.rounds or USUAL_ROUNDS)
    with progress_bar(options.progress, stages * len(tilts), "learning a guide") as bar:

        def tick(points: int) -> None:
            # The number of rounds is not known in advance.
            bar.total = max(bar.total, bar.n + points)
            bar.update(points)

        def train(sampler: Sampler) -> Task[Trained]:
            own = take((tilts, start, states, solved), sampler.points)
            return trainer.train(sampler, *own, lambda: tick(sampler.batch.size))  # type: ignore[call-arg]

        def compile_fits(points: np.ndarray) -> None:
            trainer.compile(*take((tilts, start, states), points), fits=solved is None)  # type: ignore[call-arg, misc]

        scouted = scouted or scout(problem, options, scale, tick)
        states = scouted.states
        if family is None:
            family, start = default_family(model, key, states)
        elif isinstance(family, Smooth):
            family = smooth_family(family, Problem(model, request.observables, tilts[0]), states)
            start = starting_parameters(family, model, key, len(tilts))
        trainer = Trainer(problem, family, method, scale.mixing_jumps)
        own_problem = guided(problem, family, tilts, start)
        trained = with_samplers(own_problem, options, scale, train, compile_fits)
        tick(max(bar.total - bar.n, 0))

    if isinstance(family, Function):
        family = family.frozen(take(start, 0), model.state_shape())
    guide = _assembled(request, family, scouted, trained, scale.jump_time)
    guide.settings = {
        "clones": int(options.clones),
        "rounds": guide.loss.shape[-1] - 1,
        "unsettled": trained.unsettled.tolist(),
        "steps": method.steps,
        "seed": seed.tolist(),
        "libraries": archive.library_versions(),
    }
    return guide


def _refuse_infinite(request: Request, scale: TimeScale) -> None:
    found = domain_of(Problems(request.problem()), scale.mixing_jumps * scale.jump_time).infinite
    if found.any():
        raise ValueError(
            f"The SCGF is infinite at k={request.tilts[found].squeeze().tolist()}, so there is no "
            "guide to learn; pass a smaller |k|."
        )


def _assembled(
    request: Request, family: Family, scouted: Scouted, trained: Trained, jump_time: float
) -> Guide:
    def shaped(values: np.ndarray) -> Any:
        return values.reshape(request.shape + values.shape[1:])[()]

    guide = Guide.for_tilts(family, trained.parameters, request.shape, request.tilts)
    losses, steered, plain = _history(trained.losses), trained.growth, scouted.growth
    floors = _floor(steered, losses[:, -1], jump_time), _floor(plain, losses[:, 0], jump_time)
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(plain.noise / np.maximum(steered.noise, 1e-30), posinf=np.inf)
    # Too few clones err downward, so of two estimates that disagree the higher is the better.
    higher, lower = floors[0] > plain.value + 3 * plain.stderr, steered.value < floors[1]
    # A small gain may be the trial's noise, so the loss, which is known better, must fall too.
    quieter = (gain > 10) | (gain > 1.5) & (losses[:, -1] < 0.75 * losses[:, 0])
    helps = (higher | quieter & ~lower) & request.tilts.any(axis=1) & ~trained.wandering
    guide.helps, guide.gain, guide.loss = shaped(helps), shaped(gain), shaped(losses)
    guide.diverged = shaped(trained.diverged)
    states = where_rows(helps, trained.states, scouted.states)
    clones = jax.tree.leaves(states)[0].shape[1]
    kept = np.linspace(0, clones - 1, min(clones, PHASE_STATES)).astype(int)
    # A value that was reached from another start need not bound that from the model's own.
    digest = dataclasses.replace(request, model=request.started_model, starts=None).digest()
    guide.phase = Phase(take(states, (slice(None), kept)), np.where(helps, *floors), digest)
    return guide


def _floor(growth: GrowthRate, loss: np.ndarray, jump_time: float) -> np.ndarray:
    """A value that a trial run shows the SCGF to exceed.

    The trial is short, so its error bar may miss a slow mode. That moves its value by far less than
    the potential varies between clones. What is left of its start adds about 1 / time.
    """
    rounding = 1e-3 * np.abs(growth.value) + 1e-5 / jump_time
    return growth.value - 6 * growth.stderr - np.sqrt(loss) / 4 - rounding - 2 / growth.time


def _history(losses: np.ndarray) -> np.ndarray:
    """Up to the last round of any k. One that ended sooner repeats its last loss."""
    counts = np.sum(~np.isnan(losses), axis=1, keepdims=True)
    return np.take_along_axis(losses, np.minimum(np.arange(counts.max()), counts - 1), axis=1)


def _report(guide: Guide) -> None:
    def say(where: np.ndarray, finding: str) -> None:
        if where.any():
            tilts = guide.tilts[where]
            k = (tilts[:, 0] if tilts.shape[1] == 1 else tilts).tolist()
            checks.warn(f"At k={k}, {finding}.")

    useless = ~np.ravel(guide.helps) & guide.tilts.any(axis=1)
    say(useless, "the guide does not help, so none is used; another family or more rounds might")
    fix = "lower the optimiser's step, and keep log_r and its gradient finite"
    say(np.ravel(guide.diverged), f"training diverged, so the last good guide was kept; {fix}")
    unsettled = np.array(guide.settings["unsettled"])
    say(unsettled, "the guide was still improving when training ended; pass more rounds")
