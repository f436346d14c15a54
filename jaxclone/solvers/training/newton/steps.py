"""A round's Euler step by Newton's method, which needs no compiling and few passes over a sample.

``objective.py`` defines the step. Its residual is nearly linear in the features' weights, so a few
linear solves find it.
"""

import os
from typing import NamedTuple

import numpy as np

from jaxclone._core.pytrees import PyTree, concatenated, take
from jaxclone.guides.family import Family
from jaxclone.run.sampler import Sample
from jaxclone.simulate.native.lattices.pattern_table import PatternTable, PatternTables
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.definition import patterns_for
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.lattice import Lattice
from jaxclone.solvers.training.newton.features import features_of, has_features
from jaxclone.solvers.training.newton.moves import after_one_jump, moves_of, tilts_per_time
from jaxclone.solvers.training.objective import EXPLORER_WEIGHT, EXPLORERS, Assessment, Units

_MOST_ITERATIONS = 4
_MOST_HALVINGS = 8
#: A sample is thinned to about this many sites in all, which bounds the time and the memory.
_MOST_SITES, _LEAST_STATES = 2**21, 256
A = float(os.environ.get("A", 2))
B = float(os.environ.get("B", .3))
R = float(os.environ.get("R", 10))


def _variance(values: np.ndarray, shares: np.ndarray) -> float:
    values = np.where(shares > 0, values, 0)
    return float(shares @ (values - shares @ values) ** 2)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / max(weights.sum(), 1e-300)


class _Point(NamedTuple):
    """Parameters, with the guided rates and the potentials that they give on a sample."""

    parameters: PyTree
    rates: list[np.ndarray]
    potentials: np.ndarray


class _Equations:
    """The potentials of one population's sample, as a function of the guide."""

    def __init__(
        self, table: PatternTable, family: Family, k: np.ndarray, parameters: PyTree, sample: Sample
    ):
        count = len(sample.weights)
        most = min(max(_MOST_SITES // table.model.sites, _LEAST_STATES), count)
        states, weights = take(sample, np.arange(most) * count // most)
        values, weights = states.reshape(most, -1), weights.astype(float)
        values[EXPLORERS] = after_one_jump(table, values[EXPLORERS])
        self.moves = moves_of(table, k, values)
        self.features = features_of(family, table.model, values, self.moves)
        self.diagonal = tilts_per_time(table, k, values)
        for each in self.moves:
            self.diagonal -= np.bincount(each.states, each.rates, most)
        self.start = self._at(parameters)
        potentials = self.start.potentials
        weights[EXPLORERS] *= EXPLORER_WEIGHT
        weights[potentials == -np.inf] = 0
        own = weights.copy()
        own[EXPLORERS] = 0
        self.loss = _variance(potentials, _shares(own))
        self.shares = _shares(np.where(np.isfinite(potentials), weights, 0))
        self.explored_loss = _variance(potentials, self.shares)

    def _at(self, parameters: PyTree) -> _Point:
        pairs = list(zip(self.moves, self.features.log_ratios(parameters), strict=True))
        rates = [each.rates * np.exp(each.exponents + ratios) for each, ratios in pairs]
        potentials = self.diagonal.copy()
        for each, own in zip(self.moves, rates, strict=True):
            potentials += np.bincount(each.states, own, potentials.size)
        return _Point(parameters, rates, potentials)

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        """Columns whose products are the covariances over the sample."""
        columns = np.where(self.shares[:, None] > 0, columns, 0.0)
        columns -= self.shares @ columns
        columns *= np.sqrt(self.shares)[:, None]
        return columns

    def solve(self, units: Units) -> tuple[PyTree, float]:
        """The parameters after the step, and the variance of the residuals that they leave."""
        features, prior = self.features, self.features.prior
        rate, spread, states = B * float(units.rate), float(units.spread), 1 / np.sum(self.shares**2)
        values = self._centred(features.values)
        event_rate = np.median(np.concatenate(self.start.rates))
        point, position, loss = self.start, np.zeros(len(prior)), self.explored_loss
        residuals = self._centred(point.potentials[:, None])[:, 0]
        for _ in range(_MOST_ITERATIONS):
            largest = np.sum(residuals**4 / np.maximum(self.shares, 1e-300)) / loss
            slopes = rate * values - self._centred(features.flows(point.rates))
            tests = slopes + A * event_rate * values
            matrix = prior.T @ (tests.T @ slopes) @ prior
            ridge = R * largest / states + 1e-12 * np.abs(matrix).max()
            pull = prior.T @ (residuals @ tests) - ridge * position
            if not (np.isfinite(pull).all() and ridge > 0):
                break
            step = np.linalg.solve(matrix + ridge * np.eye(len(matrix)), pull)
            for halvings in range(_MOST_HALVINGS):
                moved = position + step / 2**halvings
                change = prior @ moved
                trial = self._at(features.changed(self.start.parameters, change))
                left = self._centred(trial.potentials[:, None])[:, 0] - rate * (values @ change)
                if left @ left < (1.5 if A else 1) * loss:
                    break
            else:
                break
            settled = left @ left > 0.6 * loss and not halvings
            point, position, residuals, loss = trial, moved, left, float(left @ left)
            if settled:
                break
        return point.parameters, loss


def table_for_newton(problem: Problem, family: Family) -> PatternTable | None:
    """The model's pattern table, if it has a whole one and the family has features."""
    if not (isinstance(problem.model, Lattice) and has_features(family, problem.model)):
        return None
    return patterns_for(PatternTables(Jitted()), Problems(problem), 0)


class NewtonFits:
    """Fits the families that ``has_features`` accepts."""

    def __init__(self, table: PatternTable, family: Family):
        self.table, self.family = table, family

    def compile(self, k: np.ndarray, parameters: PyTree, sample: Sample, fits: bool) -> None:
        pass

    @np.errstate(all="ignore")
    def assess(self, k: np.ndarray, parameters: PyTree, sample: Sample) -> Assessment:
        rows = (take((k.astype(float), parameters, sample), row) for row in range(len(k)))
        each = [_Equations(self.table, self.family, *row) for row in rows]
        losses = np.array([(x.loss, x.explored_loss) for x in each])
        return Assessment(*losses.T, each, None)

    @np.errstate(all="ignore")
    def fit(
        self, k: np.ndarray, parameters: PyTree, seen: Assessment, units: Units, memory: None
    ) -> tuple[PyTree, np.ndarray, np.ndarray, None]:
        solved = [each.solve(take(units, row)) for row, each in enumerate(seen.sample)]
        fitted, losses = concatenated(take((x, np.array(loss)), None) for x, loss in solved)
        return fitted, losses, np.sqrt(losses), None
