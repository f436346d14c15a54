"""A round's Euler step by Newton's method, which needs no compiling and few passes over a sample.

``objective.py`` defines the step. Its residual is nearly linear in the features' weights, so a few
linear solves find it.

Least squares would make the residual orthogonal to the features' flows. It hardly feels an error in
a slow mode, such as a long wave of the density, though that is what biases cloning. So a multiple
of the features themselves is added to those test functions, as in Galerkin's method.
"""

from typing import NamedTuple

import numpy as np

from jaxclone._core.pytrees import PyTree, concatenated, take
from jaxclone.guides.family import Family
from jaxclone.run.sampler import Sample
from jaxclone.simulate.native.lattices.pattern_table import PatternTable
from jaxclone.solvers.training.newton.features import features_of
from jaxclone.solvers.training.newton.moves import after_one_jump, moves_of, tilts_per_time
from jaxclone.solvers.training.objective import (
    EXPLORER_WEIGHT,
    EXPLORERS,
    Assessment,
    Fitted,
    Units,
)

_MOST_ITERATIONS, _MOST_HALVINGS = 4, 8
#: A sample is thinned to about this many sites in all, which bounds the time and the memory.
_MOST_SITES, _LEAST_STATES = 2**21, 256
#: Galerkin's method takes over for modes that are slower than this many times a usual event.
_GALERKIN_RATE = 2
#: A step may be this many times as long as one by gradients. Longer ones let the sample's noise
#: make a slow mode unstable.
_LONGER = 3
#: How many times the prior counts. A rare pattern is fitted from a few states, and one that gets a
#: wild rate traps the clones.
_CAUTION = 10
#: A step is kept unless it raises the loss by this factor, and is the last unless it cuts it so.
_WORSE, _BETTER = 1.5, 0.6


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

    def solve(self, rate: float, iterations: int) -> tuple[PyTree, float]:
        """The parameters after a step of length 1 / ``rate``, and the variance of its residuals."""
        features, prior = self.features, self.features.prior
        values, states = self._centred(features.values), 1 / np.sum(self.shares**2)
        rates = np.concatenate([np.zeros(0), *self.start.rates])
        galerkin = _GALERKIN_RATE * np.median(rates) * values if rates.size else 0
        point, position, loss = self.start, np.zeros(len(prior)), self.explored_loss
        residuals = self._centred(point.potentials[:, None])[:, 0]
        for _ in range(iterations):
            slopes = rate * values - self._centred(features.flows(point.rates))
            tests = slopes + galerkin
            matrix = prior.T @ (tests.T @ slopes) @ prior
            # The square of those residuals that make up the loss, which rare states may do.
            square = np.sum(residuals**4 / np.maximum(self.shares, 1e-300)) / loss
            ridge = _CAUTION * square / states + 1e-12 * np.abs(matrix).max()
            pull = prior.T @ (residuals @ tests) - ridge * position
            if not (np.isfinite(pull).all() and 0 < ridge < np.inf):
                break
            step = np.linalg.solve(matrix + ridge * np.eye(len(matrix)), pull)
            for halvings in range(_MOST_HALVINGS):
                moved = position + step / 2**halvings
                trial = self._at(features.changed(self.start.parameters, prior @ moved))
                left = self._centred(trial.potentials[:, None])[:, 0]
                left -= rate * (values @ (prior @ moved))
                if left @ left < _WORSE * loss:
                    break
            else:
                break
            settled = left @ left > _BETTER * loss and not halvings
            point, position, residuals, loss = trial, moved, left, float(left @ left)
            if settled:
                break
        return point.parameters, loss


class NewtonFits:
    """Fits the families that ``has_features`` accepts."""

    patience = 3

    def __init__(self, table: PatternTable, family: Family, steps: int):
        self.table, self.family, self.iterations = table, family, min(steps, _MOST_ITERATIONS)

    def compile(self, k: np.ndarray, parameters: PyTree, sample: Sample, fits: bool) -> None:
        """There is nothing to compile."""

    @np.errstate(all="ignore")
    def assess(self, k: np.ndarray, parameters: PyTree, sample: Sample) -> Assessment:
        rows = (take((k.astype(float), parameters, sample), row) for row in range(len(k)))
        each = [_Equations(self.table, self.family, *row) for row in rows]
        losses = np.array([(x.loss, x.explored_loss) for x in each])
        return Assessment(losses[:, 0], losses[:, 1], each, None)

    @np.errstate(all="ignore")
    def fit(
        self, k: np.ndarray, parameters: PyTree, seen: Assessment, units: Units, memory: None
    ) -> Fitted:
        pairs = zip(seen.sample, units.rate / _LONGER, strict=True)
        solved = (each.solve(rate, self.iterations) for each, rate in pairs)
        fitted, losses = concatenated(take((x, np.array(loss)), None) for x, loss in solved)
        return Fitted(fitted, None, losses, np.sqrt(losses))
