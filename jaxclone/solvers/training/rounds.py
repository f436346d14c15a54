"""The rounds of training: draw from the guided population, then fit the guide to that sample.

Training can start from a phase that plain clones leave only because the first rounds are short: the
guide is first fitted before the clones have left.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxclone._core.pytrees import PyTree, real_dtype, where_rows
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.guides.family import Family, Guiding
from jaxclone.run.sampler import GrowthRate, Sample, Sampler
from jaxclone.run.scheduler import Task
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.simulate.survey.definition import patterns_for
from jaxclone.solvers.training.descent import GradientFits
from jaxclone.solvers.training.newton.features import has_features
from jaxclone.solvers.training.newton.steps import NewtonFits
from jaxclone.solvers.training.objective import Assessment, Fits, Objective, Units

MOST_ROUNDS = 40
_SNAPSHOTS = 8
#: The longest Euler step, in units of 1 / (the spread of the potential).
_LONGEST_STEP = 30
#: A rise of the growth rate by less than this share of that spread is no reason to train on.
_SLIGHT = 0.1


class Method(NamedTuple):
    optimizer: (
        optax.GradientTransformationExtraArgs | None
    )  # None for L-BFGS in whitened coordinates
    steps: int
    rounds: int | None
    enough: float = 0.0  # a spread of the potential at which to stop


class Trained(NamedTuple):
    """What training leaves. Each field has a first axis over the points."""

    parameters: PyTree
    losses: np.ndarray  # NaN beyond a point's last round
    diverged: np.ndarray
    unsettled: np.ndarray  # still improving when the default rounds ran out
    states: PyTree
    growth: GrowthRate
    wandering: np.ndarray  # whether log r ran off in the trial


class _Round(NamedTuple):
    """Parameters, and how they did on the population that they produced."""

    parameters: PyTree
    loss: np.ndarray
    explored_loss: np.ndarray
    growth: np.ndarray


def guided(problem: Problem, family: Family, tilts: np.ndarray, parameters: PyTree) -> Problem:
    guide = Guiding(family, jax.tree.map(Varying, parameters))
    return problem.replace(k=Varying(tilts), guide=guide)


def _fits_for(problem: Problem, family: Family, method: Method) -> Fits:
    problems = Problems(problem)
    if not method.optimizer and has_features(family, problem.model):
        table = patterns_for(PatternTables(Jitted()), problems, 0)
        if table is not None:
            return NewtonFits(table, family, method.steps)
    objective = Objective(problems.problem(0).model, problem.observables, family)
    return GradientFits(objective, method.optimizer, method.steps)


class Trainer:
    """Holds what all batches share."""

    def __init__(self, problem: Problem, family: Family, method: Method, mixing_jumps: float):
        self.problem, self.family, self.method = problem, family, method
        self.mixing_jumps = mixing_jumps
        self.fits = _fits_for(problem, family, method)

    def train(
        self,
        sampler: Sampler,
        k: np.ndarray,
        parameters: PyTree,
        states: PyTree,
        ahead: PyTree,
        end_of_round: Callable[[PyTree], None],
    ) -> Task[Trained]:
        """Train from those parameters and states.

        The first round goes straight to the parameters ``ahead``, if there are any.
        """
        own_optimizer, limit = self.method.optimizer is not None, self.method.rounds
        memory, misfit = None, np.full(len(k), np.inf)
        failures, history = np.zeros(len(k)), list[_Round]()
        sampler.restart(states)
        for number in range((limit or MOST_ROUNDS) + 1):
            sampler.steer(guided(self.problem, self.family, k, parameters))
            # Later rounds are longer, as it is slow modes that keep the training going.
            jumps = self.mixing_jumps * max(2, 2 * number / 3 - 4)
            sample, growth = yield from _draw(sampler, jumps)
            if not history:
                sampler.batch.raise_faults()
            seen = self.fits.assess(k, parameters, sample)
            broken = ~sampler.sound | ~np.isfinite(seen.loss)
            failures += broken & (sampler.batch.fault != Fault.EXTINCT)
            latest = _Round(
                parameters, *np.where(broken, 0, [seen.loss, seen.explored_loss, growth])
            )
            history.append(where_rows(broken, history[-1], latest) if history else latest)
            parameters, earlier_states = history[-1].parameters, states
            states = where_rows(broken, states, sampler.states())
            if broken.any():
                sampler.restart(states)
            # The default optimiser starts afresh in each round, so it may recover.
            diverged = failures >= (1 if own_optimizer else 3)
            leaps = ahead is not None and number == 0
            improving = _improving(history, self.fits.patience)
            unsettled = ~diverged & (limit is not None or leaps or improving)
            unsettled &= ~np.all([r.explored_loss < self.method.enough**2 for r in history[-2:]], 0)
            if number == (limit or MOST_ROUNDS) or not unsettled.any():
                break
            if leaps:
                parameters = ahead
            elif not (frozen := diverged | broken | _perfect(history)).all():
                units = _units(seen, misfit)
                fitted, memory, last, misfit = self.fits.fit(k, parameters, seen, units, memory)
                parameters = where_rows(frozen, parameters, fitted)
                # A fixed step jitters about a good guide, so only losing all the gain is a failure.
                worst = np.maximum(history[0].explored_loss, seen.explored_loss)
                failures += ~(last < 10 * worst) & ~frozen
            end_of_round(parameters)

        if len(history) > 1:
            # A last fit that went wild must not stand for the guide or for its phase.
            wild = ~diverged & (history[-1].loss > 10 * np.max([r.loss for r in history[:-1]], 0))
            if wild.any():
                history[-1] = where_rows(wild, history[-2], history[-1])
                sampler.restart(where_rows(wild, earlier_states, states))
        parameters = where_rows(diverged, parameters, _settled(history[1:] or history))
        sampler.steer(guided(self.problem, self.family, k, parameters))
        yield from sampler.advance(2 * self.mixing_jumps)
        may_run_off = kind_of(self.problem.model).guides.may_run_off
        before = may_run_off and self.fits.assess(k, parameters, _repeated(sampler.sample())).log_r
        trial = yield from sampler.measure(16 * self.mixing_jumps)
        wandering = np.zeros(len(k), bool)
        if may_run_off:
            after = self.fits.assess(k, parameters, _repeated(sampler.sample())).log_r
            wandering = _has_run_off(before, after)
        states = where_rows(sampler.sound, sampler.states(), states)
        losses = np.full((len(k), (limit or MOST_ROUNDS) + 1), np.nan)
        losses[:, : len(history)] = np.transpose([each.loss for each in history])
        unsettled &= limit is None
        return Trained(parameters, losses, diverged, unsettled, states, trial, wandering)

    def compile(self, k: np.ndarray, parameters: PyTree, states: PyTree, fits: bool) -> None:
        """Side by side, where each would otherwise wait for the results of the one before."""
        states = jax.tree.map(lambda leaf: leaf.repeat(_SNAPSHOTS, axis=1), states)
        weights: Any = np.zeros(jax.tree.leaves(states)[0].shape[:2], real_dtype())
        self.fits.compile(k, parameters, Sample(states, weights), fits)


def _units(seen: Assessment, misfit: np.ndarray) -> Units:
    spread = np.sqrt(np.where(seen.explored_loss > 0, seen.explored_loss, 1))
    # Only what the family cannot fit makes a long step unsafe.
    rate = np.maximum(np.fmin(misfit, spread), spread / _LONGEST_STEP)
    return Units(spread, rate.astype(spread.dtype))


def _draw(sampler: Sampler, jumps: float) -> Task[tuple[Sample, np.ndarray]]:
    """Several snapshots as one sample, and the mean growth rate between them."""
    growths, samples = [], []
    for _ in range(_SNAPSHOTS):
        growths.append((yield from sampler.advance(jumps / _SNAPSHOTS)).value)
        samples.append(sampler.sample())
    pooled = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *samples)
    return pooled, np.mean(growths, axis=0)


def _repeated(sample: Sample) -> Sample:
    """Repeat the sample up to the size that is compiled."""
    return jax.tree.map(lambda leaf: leaf.repeat(_SNAPSHOTS, axis=1), sample)


def _has_run_off(before: Any, after: np.ndarray) -> np.ndarray:
    """Whether log r keeps moving or spreading. Its growth would then count towards the SCGF."""
    before, after = (np.nan_to_num(each).astype(float) for each in (before, after))
    spread = before.std(axis=1) + 0.01
    moved = np.abs(after.mean(axis=1) - before.mean(axis=1))
    return (moved > spread) | (after.std(axis=1) > 2 * spread)


def _perfect(history: list[_Round]) -> np.ndarray:
    """For each k, whether the loss is down to rounding."""
    first, last = history[0], history[-1]
    return last.explored_loss <= np.maximum(1e-8 * first.explored_loss, (3e-6 * last.growth) ** 2)


def _improving(history: list[_Round], patience: int) -> np.ndarray:
    """For each k, whether the last rounds still raised the growth rate or cut the loss."""
    losses = np.array([each.explored_loss for each in history])
    growths = np.array([each.growth for each in history])
    imperfect = ~_perfect(history)
    if len(history) <= 2 * patience:
        return imperfect
    noise = np.sqrt(np.mean(np.diff(growths[-6:], axis=0) ** 2, axis=0) / 2)
    # Slow modes make the growth wander by more than that noise, but little against the spread.
    least = np.maximum(1.5 * noise, _SLIGHT * np.sqrt(losses[-1]))
    before, after = growths[-2 * patience :].reshape(2, patience, -1).mean(axis=1)
    few = patience - 2
    earlier, latest = (np.median(x[-few:], axis=0) for x in (losses[: -few - 1], losses))
    climbing, falling = after - before > least, latest < 0.6 * earlier
    # An early round that overshot would hide a steady climb from those means.
    rises = np.diff(growths[-patience - 1 :], axis=0)
    climbing |= (rises.min(axis=0) > 0) & (rises.mean(axis=0) > _SLIGHT * np.sqrt(losses[-1]))
    return imperfect & (climbing | falling)


def _settled(history: list[_Round]) -> PyTree:
    """The mean of the last rounds, which cancels their noise; the best count most."""
    recent = history[-min(-(-len(history) // 2), 5) :]
    losses = np.array([each.explored_loss for each in recent], np.float64) + 1e-300
    weights = losses.min(axis=0) / losses

    def mean(*leaves: np.ndarray) -> np.ndarray:
        total = np.einsum("rk,rk...->k...", weights / weights.sum(axis=0), np.array(leaves))
        return total.astype(leaves[0].dtype)

    return jax.tree.map(mean, *(each.parameters for each in recent))
