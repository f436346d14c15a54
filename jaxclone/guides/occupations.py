"""Smooth functions of pairs of nearby occupation numbers, for condensates."""

import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, dot, real
from jaxclone._core.storage import archive
from jaxclone.guides.family import require_lattice, require_shape
from jaxclone.guides.local import Local, Term
from jaxclone.processes.process import Process

_KNOTS = 6
_MOST_LEVELS = 1025


def _bumps(levels: int) -> np.ndarray:
    """Gaussians that are evenly spaced in log(1 + n), and sum to 1 at each n."""
    position = np.log1p(np.arange(levels)) / np.log(levels) * (_KNOTS - 1)
    bumps = np.exp(-0.5 * ((position[:, None] - np.arange(_KNOTS)) / 0.8) ** 2)
    return bumps / bumps.sum(axis=1, keepdims=True)


@archive.storable("occupations_family")
class Occupations(Local):
    """log r = sum over x of u(n_x) + T_1(n_x, n_x+1) + ... + T_reach(n_x, n_x+reach), on a chain.

    u(n) is n, and T(n, m) is n m / (n + m), times a smooth function of the logarithms. So a hop's
    ratio stays moderate however full the sites are, as it does in the exact eigenfunction.

    Args:
        reach: the largest distance between the sites of a pair.
        levels: values from levels - 1 up count as one. Default: enough for the lattice's levels or
            for all its particles, up to 1,025; or 129 if it has neither.
    """

    _static = ("reach", "levels")

    def __init__(self, reach: int = 3, levels: int | None = None):
        self.reach = checks.integer("reach", reach, 1)
        self.levels = None if levels is None else checks.integer("levels", levels, 2, 2**13)

    def _levels(self, model: Process) -> int:
        lattice = require_lattice(self, model)
        if len(lattice.grid.shape) > 1:
            raise ValueError(
                f"family=Occupations() does not suit a lattice of shape {lattice.grid.shape}; it "
                "needs a chain, so pass family='pairs'."
            )
        needed = lattice.levels or max(getattr(lattice, "particles", 128) + 1, 2)
        return self.levels or min(needed, _MOST_LEVELS)

    def init(self, model: Process, key: Array) -> PyTree:
        self._levels(model)
        return {"sites": jnp.zeros(_KNOTS), "pairs": jnp.zeros((self.reach, _KNOTS, _KNOTS))}

    def prepare(self, model: Process, parameters: PyTree) -> list[Array]:
        levels = self._levels(model)
        n, bumps = real(np.arange(levels)), real(_bumps(levels))
        weights = require_shape(parameters["pairs"], (self.reach, _KNOTS, _KNOTS))
        smooth = dot(bumps, dot(bumps, weights).mT)
        first, *others = smooth * n[:, None] * n / jnp.maximum(n[:, None] + n, 1)
        alone = n * dot(bumps, parameters["sites"])
        return [table.ravel() for table in (first + alone, *others)]

    def terms(self, model: Process, parameters: list[Array]) -> list[Term]:
        levels = self._levels(model)
        return [Term(((0,), (gap,)), levels, table) for gap, table in enumerate(parameters, 1)]
