"""Clones that are steered by the odds of ending beyond a level.

A jump's rate is multiplied by the ratio of the odds after and before it, and a weight undoes that
exactly, so the estimate is unbiased whatever the odds are. With exact ones, every clone reaches the
level by a route that is drawn with its true share.

Such a path is itself a Markov chain, of which a step is a few ticks. So it runs through the same
pipeline as any other model, with its batches, selection and checkpoints.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import compensated, streams
from jaxclone._core.pytrees import Array, Formula, Node, PyTree, Scalar, real, take, where
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Plan
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.solvers.tails.ensembles import AtTilt, Ends, Ensembles, Keeping
from jaxclone.solvers.tails.routes.lumps import Rows
from jaxclone.solvers.tails.routes.odds import Odds

#: The selections on the way. The last step takes all the ticks that are left.
STEPS = 128
_MOST_TICKS = 2**22
#: These keep a steered rate within float32, and a fall of the odds to 0 from being foreseen.
_MOST_LOG_RATIO, _MOST_FALL = 50.0, 8.0


class Route(Node):
    """What steers the clones to the levels on one side."""

    def __init__(self, sign: int, rows: Rows, odds: Odds, start: tuple[PyTree, PyTree] | None):
        self.sign, self.rows, self.odds, self.start = float(sign), rows, odds, start


class Steering(NamedTuple):
    route: Route
    lead: float  # at the start
    ticks: int  # in each step


class _Path(NamedTuple):
    state: PyTree
    total: Array  # A, as a compensated pair
    knot: Array  # the last that was passed
    left: Array  # the time until the next
    log_odds: Array  # the factor that the weight holds for what is to come
    log_weight: Array  # that the last step gained
    steps: Array


class _Paths(MarkovChain):
    is_watched = False  # The hashes of states overflow on purpose.
    listed_moves = log_density = log_initial = None

    def __init__(
        self, model: Process, observable: Observable, route: Route, lead: PyTree, ticks: PyTree
    ):
        self.model, self.observable, self.route = model, observable, route
        self.lead, self.ticks = lead, ticks

    def check_definition(self) -> None:
        """The model's own has been checked."""

    def _log_odds(self, knot: Array, state: PyTree, total: Array) -> Array:
        route = self.route
        row = route.rows.of(self.model, self.observable, state)
        return route.odds.log_chance(knot, row, self.lead + route.sign * total)

    def start(self, key: Array) -> PyTree:
        zero, none, known = real(0.0), jnp.int32(0), self.route.start
        if known is None:
            state, favour = self.model.start(key), zero
        else:
            states, log_law = jax.tree.map(jnp.asarray, known)
            odds = jax.vmap(self._log_odds, (None, 0, None))(none, states, zero)
            chosen = streams.categorical(key, log_law + odds)
            state, favour = take(states, chosen), odds[chosen] - jax.nn.logsumexp(log_law + odds)
        left = real(self.route.odds.spans)[0]
        return _Path(state, jnp.stack([zero, zero]), none, left, real(favour), zero, none)

    def draw(self, key: Array, state: PyTree, step: Scalar = 0) -> PyTree:
        seed, knots = jax.random.key_data(key), len(self.route.odds.spans)
        most = jnp.where(state.steps < STEPS - 1, self.ticks, _MOST_TICKS)

        def goes_on(carried: tuple[Array, _Path]) -> Array:
            count, path = carried
            return (count < most) & (path.knot < knots) & ~jnp.isnan(path.log_weight)

        def tick(carried: tuple[Array, _Path]) -> tuple[Array, _Path]:
            count, path = carried
            words = streams.threefry(seed, count.astype(jnp.uint32), np.uint32(0))
            return count + 1, self._tick(path, *words)

        start = jnp.int32(0), state._replace(log_weight=real(0.0))
        count, path = jax.lax.while_loop(goes_on, tick, start)
        log_odds = self._odds_now(path)
        gained = jnp.where(
            count < _MOST_TICKS, path.log_weight + (log_odds - path.log_odds), np.nan
        )
        return path._replace(log_odds=log_odds, log_weight=gained, steps=path.steps + 1)

    def _odds_now(self, path: _Path) -> Array:
        spans = real(self.route.odds.spans)
        both = jnp.minimum(path.knot + jnp.arange(2), spans.size)
        before, after = jax.vmap(self._log_odds, (0, None, None))(both, path.state, path.total[0])
        passed = 1 - path.left / spans[jnp.minimum(path.knot, spans.size - 1)]
        return before + passed * jnp.maximum(after - before, -_MOST_FALL)

    def _tick(self, path: _Path, timing: Array, choice: Array) -> _Path:
        """Go to the next jump or the next knot. The steered rates are constant until then."""
        model, state, discrete = self.model, path.state, self.model.timeline.discrete
        events, rates = model.moves(state)
        targets = jax.vmap(model.after, (None, 0))(state, events)
        g = jnp.where(rates != 0, jax.vmap(self.observable.g, (None, 0))(state, events), 0)
        h, total = self.observable.h(state), path.total[0]
        knot, gains = (path.knot + (path.left <= 1), g + h) if discrete else (path.knot, g)
        ahead = jax.vmap(self._log_odds, (None, 0, 0))(knot, targets, total + gains)
        ahead = jnp.where(rates != 0, ahead, -jnp.inf)
        here = ahead.max() if discrete else self._log_odds(knot, state, total)
        ratios = jnp.clip(ahead - here, -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
        running = jnp.cumsum(jnp.where(rates >= 0, rates, np.nan) * jnp.exp(ratios))
        chosen, steered = jnp.argmax(running > streams.uniform(choice) * running[-1]), running[-1]
        if discrete:
            jumps, held, log_weight = jnp.array(True), real(1.0), jnp.log(steered / rates.sum())
        else:
            wait = streams.exponential(timing, choice) / steered
            jumps, held = wait < path.left, jnp.minimum(wait, path.left)
            log_weight = jnp.sum(rates * jnp.expm1(ratios)) * held
        arrives, spans = held >= path.left, real(self.route.odds.spans)
        return path._replace(
            state=where(jumps, take(targets, chosen), state),
            total=compensated.add(path.total, h * held + jnp.where(jumps, g[chosen], 0)),
            knot=path.knot + arrives,
            left=jnp.where(
                arrives, spans[jnp.minimum(path.knot + 1, spans.size - 1)], path.left - held
            ),
            log_weight=path.log_weight + log_weight - jnp.where(jumps, ratios[chosen], 0),
        )


def _log_weight(path: _Path, after: _Path) -> Array:
    return after.log_weight


def run_steered(
    ensembles: Ensembles,
    steerings: Sequence[Steering],
    clones: int,
    replicas: int,
    keep: Keeping,
    most_jumps: float | None,
) -> list[AtTilt]:
    """Make one run with each steering. They share a route."""
    request, count = ensembles.request, len(steerings)
    leads, ticks = (Varying(np.array([x[field] for x in steerings])) for field in (1, 2))
    paths = _Paths(request.started_model, request.observables[0], steerings[0].route, leads, ticks)
    problem = Problem(paths, (Observable(Formula(_log_weight)),), Varying(np.ones((count, 1))))
    # The user's engine, selection and back end are for the model's own jumps.
    options = dataclasses.replace(
        ensembles.next_options(clones, replicas),
        time=STEPS, engine="lockstep", selection=None, loop=None, period=None,
    )  # fmt: skip
    plan = Plan.of(Problems(problem), options)
    return ensembles.run_plan(plan, _ends, keep, most_jumps)


def _ends(batch: Batch) -> list[Ends]:
    population = batch.on_host()

    def of(row: int) -> Ends:
        weights, paths = population.weights[row].astype(float), take(population.clones, row)
        alive = (weights > 0) & (batch.fault[row] == Fault.NONE)
        logs = batch.log_normalizer[row] + np.log(weights[alive] / weights.size)
        return Ends(0.0, paths.total[alive].sum(axis=1, dtype=float), logs - paths.log_odds[alive])

    return list(map(of, range(batch.members.size)))
