"""Splitting as a Feynman-Kac model, which runs through the same pipeline as any other.

One of its steps is a leg of every clone. A clone's weight is then multiplied by the ratio of its
scores after and before, so selection copies those that came nearer to the target. A clone that hits
pays its probability into a *ledger*, with the score taken out again. So the estimate is unbiased
for any score and any number of clones.

For a mean time, Hill's relation needs cycles that begin in the stationary law at home. Home is
where the score is about its usual value. The clones first *settle*, with no score. All the cycles
that begin in a *window* of legs after that are counted, each until it is back at home or hits. Home
is only looked for between legs, which is enough, as the states there form a Markov chain too.
"""

import enum
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import compensated, streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, real
from jaxclone._core.reductions import over_clones
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, alone
from jaxclone.processes.timeline import WholeSteps
from jaxclone.selection.kernel import Kernel
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.lockstep import select_if_uneven
from jaxclone.simulate.engines.population import Engine, Move, Population
from jaxclone.simulate.kinds import Checks, Kind, register
from jaxclone.simulate.passage.legs import Ending, Legs, Limits, Walkers
from jaxclone.simulate.problem import Problem
from jaxclone.solvers.passage.score import HOME_FACTOR, Score
from jaxclone.solvers.passage.walking import Pace, explain

#: Once what is still to come is below this share of the hits, a population plays Russian roulette.
#: Once a run takes longer than expected, the share grows, up to the second number. Otherwise a few
#: clones that wait in a well would take most of the time.
_ROULETTE_SHARE, _MOST_ROULETTE_SHARE = 0.05, 0.25
#: For legs of up to this many ticks, refilling a tile costs more than the cache saves. So their
#: tile is wider, by the second number.
_SHORT_LEG, _WIDER_TILE = 3, 16


class Row(enum.IntEnum):
    """The rows of a ledger. Each is a sum over legs of a clone's probability times something."""

    HITS = 0  # in units of the usual score, and under the number of the clone's first ancestor
    TIME = 1
    EARLY_HITS = 2  # while the clones settle
    EARLY_TIME = 3
    EXPIRED = 4


class Clone(NamedTuple):
    walker: Walkers
    log_score: PyTree  # that its weight holds
    rung: PyTree
    is_counted: PyTree  # whether its hits and its time go into the ledger
    ending: PyTree  # of its last leg
    paid: PyTree  # by that leg, into the row of hits


class Lane(NamedTuple):
    clone: Clone
    ledger: list[PyTree]  # a compensated pair for each row. Selection leaves it in place.


class Splitting(Process):
    """The model whose step is one leg of every clone.

    ``usual`` is the number of legs that a run is expected to take. ``settling`` and ``window`` are
    numbers of legs too, and both are 0 if there are no cycles.
    """

    _static = (*Process._static, "has_short_legs")
    timeline, is_watched = WholeSteps(), False

    def __init__(
        self, legs: Legs, score: Score, pace: Pace, usual: PyTree, settling: PyTree, window: PyTree
    ):
        self.legs, self.score, self.pace, self.observables = legs, score, pace, {}
        self.has_short_legs = bool(pace.ticks <= _SHORT_LEG)
        self.usual_length, self.settling, self.window = usual, settling, window

    def start(self, key: Array) -> Lane:
        walker, zero = self.legs.start(key), real(0.0)
        rung = self.score.rungs(walker.heights)
        return Lane(
            Clone(walker, zero, rung, jnp.equal(self.settling, 0), jnp.int32(0), zero),
            [(zero, zero)] * len(Row),
        )

    def admits(self, state: Lane) -> Array | np.bool_:
        return self.legs.model.admits(state.clone.walker.states)

    def possible_events(self, key: Array, state: Lane, step: Scalar) -> tuple[PyTree, Array]:
        return alone(real(0.0), real(1.0))

    def after(self, state: Lane, event: PyTree) -> Lane:
        return state

    def inspect(
        self, state: Lane, observables: Sequence[Observable], time: Scalar
    ) -> dict[str, PyTree]:
        """All the functions that a leg calls, by which programs and checkpoints are told apart."""
        own = state.clone.walker.states
        return {"legs": self.legs.plain_problem().inspect(streams.example_key(), own, jnp.array(0))}


class _Lanes(Dynamics[Splitting]):
    clone_axis = 0

    def __init__(self, problem: Problem[Splitting]):
        super().__init__(problem)
        tile = problem.model.legs.tile
        self.tile = tile and tile * (_WIDER_TILE if problem.model.has_short_legs else 1)

    def pack(self, states: PyTree) -> PyTree:
        return states

    def unpack(self, clones: PyTree) -> PyTree:
        return clones


def _split(
    dynamics: _Lanes,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
) -> Move:
    model, chosen = dynamics.problem.model, select_if_uneven(kernel, layout, population, seeds[0])
    legs, score, number = model.legs, model.score, population.steps.astype(jnp.int32)
    clones = layout.copy(population.clones.clone, chosen.parents, 0)
    spare = layout.lanes - layout.clones
    weights = jnp.pad(chosen.weights, (0, spare))
    lottery = streams.threefry(seeds[1], *np.full(2, 2**32 - 1, np.uint32))
    # Legs of one length could keep the clones in step with a period of the model, such as a parity.
    has_cycles = model.settling > 0
    ticks = model.pace.ticks + has_cycles * streams.below(lottery[0], model.pace.ticks + 1)
    limits = Limits(
        ticks.astype(jnp.int32), (weights > 0) * model.pace.span, score.ceilings[clones.rung]
    )
    leg = legs.take(clones.walker, limits, layout, seeds[1])
    walkers, endings = leg.walkers, jnp.where(weights > 0, leg.endings, Ending.HOME)

    log_masses = jnp.log(weights / layout.clones) + (population.growth.sum() - clones.log_score)
    masses, is_early = jnp.exp(log_masses), number < model.settling
    hit = endings == Ending.HIT
    paid = jnp.where(hit & clones.is_counted, jnp.exp(log_masses - score.log_usual), 0)
    ancestors = jnp.pad(population.lineage.origin[chosen.parents], (0, spare))
    times = masses * leg.durations
    entries = [jnp.zeros_like(paid).at[ancestors].add(paid), times * clones.is_counted]
    entries += [masses * (hit & is_early), times * is_early, masses * (endings == Ending.EXPIRED)]
    ledger = list(map(compensated.add_parts, population.clones.ledger, entries))

    rungs, left = score.rungs(walkers.heights), legs.time_left(walkers)
    features = jax.vmap(legs.features, out_axes=1)(walkers.states)
    log_scores = score.log_chance(features, rungs, left if legs.goal.has_deadline else None)
    is_home = has_cycles & (log_scores <= score.log_usual + np.log(HOME_FACTOR))
    is_counted = clones.is_counted | (is_home & (number + 1 >= model.settling))
    is_over = (number + 1 >= model.settling + model.window) & (is_home | ~is_counted)
    goes_on = (endings == Ending.GOES_ON) & ~is_over
    log_scores = jnp.where(is_counted, log_scores, score.log_usual)
    log_weights = jnp.where(goes_on, log_scores - clones.log_score, -jnp.inf)

    ahead = jnp.exp(population.growth.sum() - score.log_usual)
    (so_far,) = over_clones(sums=[population.clones.ledger[Row.HITS][0]])
    overdue = jnp.maximum(real(number) / model.usual_length, 1)
    least = so_far * jnp.minimum(_ROULETTE_SHARE * overdue, _MOST_ROULETTE_SHARE)
    survival = jnp.where(ahead < least, ahead / least, 1)
    log_weights += jnp.where(streams.uniform(lottery[1]) < survival, -jnp.log(survival), -jnp.inf)
    log_weights = jnp.where(endings >= Ending.BROKEN, jnp.nan, log_weights)
    return chosen.move(
        population.timing._replace(duration=real(1.0)),
        clones=Lane(Clone(walkers, log_scores, rungs, is_counted, endings, paid), ledger),
        log_weights=layout.collect(log_weights),
        increments=jnp.zeros((1, layout.clones)),
        jumps=layout.collect(leg.ticks),
    )


class _SplittingChecks(Checks[Splitting]):
    def explain(
        self, model: Splitting, when: str, states: Lane, found: Mapping[str, PyTree]
    ) -> None:
        clones = states.clone
        explain(model.legs, clones.walker, clones.ending, float(model.pace.span))


class _SplittingKind(Kind[Splitting]):
    engines = MappingProxyType({"lockstep": Engine("lockstep", _split)})
    checks = _SplittingChecks()

    def dynamics(self, problem: Problem[Splitting]) -> Dynamics:
        return _Lanes(problem)


register(Splitting, _SplittingKind())
