"""Fitting any differentiable guide by its gradients, in compiled programs."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxclone._core.pytrees import PyTree, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.run.sampler import Sample
from jaxclone.run.scheduler import in_threads
from jaxclone.solvers.training.fitting import fit
from jaxclone.solvers.training.objective import Assessment, Fitted, Objective, Units
from jaxclone.solvers.training.whitening import Whitening, blank_whitening, sketch, whitening

#: The most rounds that share one whitening.
_MOST_USES = 3


class _Coordinates(NamedTuple):
    whitening: Whitening | None
    units: Units  # in which it was made
    uses: int = 1


class GradientFits:
    """Each compiled function is batched over a batch's k.

    With no ``optimizer`` it uses L-BFGS, in whitened coordinates.
    """

    patience = 5

    def __init__(self, objective: Objective, optimizer: Any, steps: int):
        self.whitens = optimizer is None
        # An optimiser is a pair of functions, which may capture values as any others do.
        optimizer = optimizer and tuple(map(jax.tree_util.Partial, optimizer))
        self._assess = Jitted(objective).mapped(Objective.assess)
        self._sketch = Jitted(objective).mapped(sketch)
        self._fit = Jitted((objective, optimizer)).mapped(_fit, steps=steps)
        self._first_state = Jitted(optimizer).mapped(_first_state)

    def compile(self, k: np.ndarray, parameters: PyTree, sample: Sample, fits: bool) -> None:
        """Side by side, where each would otherwise wait for the results of the one before."""
        weights, state = sample.weights, self._first_state(parameters)
        size = sum(x[0].size for x in jax.tree.leaves(parameters))
        units, coordinates = Units(weights[:, 0], weights[:, 0]), None
        calls: list[Any] = [(self._assess, k, parameters, sample)]
        if fits and self.whitens:
            coordinates = take(take(blank_whitening(size, weights.shape[1]), None), [0] * len(k))
            calls.append((self._sketch, k, parameters, sample, units))
        if fits:
            calls.insert(0, (self._fit, k, parameters, state, coordinates, sample, units, weights))
        in_threads(lambda call: call[0](*call[1:], run=False), calls, len(calls))

    def assess(self, k: np.ndarray, parameters: PyTree, sample: Sample) -> Assessment:
        return self._assess(k, parameters, sample)

    def fit(
        self, k: np.ndarray, parameters: PyTree, seen: Assessment, units: Units, memory: Any
    ) -> Fitted:
        state, coordinates = memory or (self._first_state(parameters), None)
        coordinates = self._coordinates(k, parameters, seen.sample, units, coordinates)
        fitted = self._fit(
            k, parameters, state, coordinates.whitening, seen.sample, units, seen.log_r
        )
        return fitted._replace(memory=(fitted.memory, coordinates))

    def _coordinates(
        self, k: np.ndarray, parameters: PyTree, sample: Sample, units: Units, last: Any
    ) -> _Coordinates:
        """Whitened coordinates.

        They cost more than the fit, so are reused once the loss has levelled off.
        """
        if not self.whitens:
            return _Coordinates(None, units)
        if (
            last
            and last.uses < _MOST_USES
            and np.allclose(np.array(units), np.array(last.units), 0.15, 0)
        ):
            return last._replace(uses=last.uses + 1)
        sketches = self._sketch(k, parameters, sample, units)
        each = [whitening(rows, sample.weights.shape[1]) for rows in sketches]
        return _Coordinates(jax.tree.map(lambda *parts: np.stack(parts), *each), units)


def _fit(parts: tuple[Objective, Any], *arguments: PyTree, steps: int) -> Fitted:
    objective, own = parts
    optimizer = optax.GradientTransformationExtraArgs(*own) if own else optax.lbfgs(linesearch=None)
    return fit(objective, optimizer, steps, *arguments)


def _first_state(optimizer: Any, parameters: PyTree) -> PyTree:
    return optimizer and optimizer[0](parameters)
