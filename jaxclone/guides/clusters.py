"""Small clusters of neighbouring sites, for constrained spins and for hard cores."""

import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.storage import archive
from jaxclone.guides.family import require_lattice, require_shape
from jaxclone.guides.local import Local, Term
from jaxclone.processes.process import Process
from jaxclone.processes.rule import Point


@archive.storable("clusters_family")
class Clusters(Local):
    """log r = sum over x of a table's entry for the values at x, ..., x + width - 1.

    On a grid, a cluster is a square of that width.

    Args:
        width: the sites along a cluster. Default: as many as keep the table within 32 entries,
            and at least 2.
        levels: values from levels - 1 up count as one. Default: the lattice's levels, or 8.
    """

    _static = ("width", "levels")

    def __init__(self, width: int | None = None, levels: int | None = None):
        self.width = None if width is None else checks.integer("width", width, 1)
        self.levels = None if levels is None else checks.integer("levels", levels, 2)

    def _form(self, model: Process) -> tuple[tuple[Point, ...], int]:
        """The offsets of a cluster's sites, and the levels."""
        lattice = require_lattice(self, model)
        levels, shape = self.levels or lattice.levels or 8, lattice.grid.shape
        width = self.width or min(*shape, max(2, int((5 / np.log2(levels)) ** (1 / len(shape)))))
        if width > min(shape) or width ** len(shape) * np.log2(levels) > 20:
            raise ValueError(
                f"Clusters(width={width}, levels={levels}) does not suit a lattice of shape "
                f"{shape}; it needs at least width sites along each axis, and a table of at most "
                "2**20 entries."
            )
        return tuple(np.ndindex(*[width] * len(shape))), levels

    def init(self, model: Process, key: Array) -> PyTree:
        offsets, levels = self._form(model)
        return jnp.zeros(levels ** len(offsets))

    def prepare(self, model: Process, parameters: PyTree) -> Array:
        offsets, levels = self._form(model)
        return require_shape(parameters, (levels ** len(offsets),))

    def terms(self, model: Process, parameters: Array) -> list[Term]:
        return [Term(*self._form(model), parameters)]
