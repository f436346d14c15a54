"""Short clusters of neighbouring sites, for constrained spins and condensates."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base import archive, checks
from jaxclone.base.trees import Array, PyTree
from jaxclone.guides.family import Family, require_lattice, require_shape
from jaxclone.processes.lattice import Lattice, at_sites
from jaxclone.processes.process import Process


@archive.storable("clusters_family")
class Clusters(Family):
    """log r = sum over x of a table's entry for the values at x, ..., x + width - 1, on a chain.

    Args:
        width: the sites in a cluster. Default: as many as keep the table within 32 entries,
            and at least 2.
        levels: values from levels - 1 up count as one. Default: the lattice's levels, or 8.
    """

    _static = ("width", "levels")

    def __init__(self, width: int | None = None, levels: int | None = None):
        self.width = None if width is None else checks.integer("width", width, 1)
        self.levels = None if levels is None else checks.integer("levels", levels, 2)

    def _sizes(self, model: Process) -> tuple[Lattice, int, int]:
        lattice = require_lattice(self, model)
        levels = self.levels or lattice.levels or 8
        width = self.width or min(lattice.sites, max(2, int(5 / np.log2(levels))))
        if len(lattice.grid.shape) > 1 or width > lattice.sites or levels**width > 2**20:
            raise ValueError(
                f"Clusters(width={width}, levels={levels}) does not suit a lattice of shape "
                f"{lattice.grid.shape}; it needs a chain of at least width sites, and "
                "levels**width at most 2**20."
            )
        return lattice, width, levels

    def init(self, model: Process, key: Array) -> PyTree:
        _, width, levels = self._sizes(model)
        return jnp.zeros(levels**width)

    def prepare(self, model: Process, parameters: PyTree) -> Array:
        _, width, levels = self._sizes(model)
        return require_shape(parameters, (levels**width,))

    def _codes(self, model: Process, state: Array) -> Any:
        """The table index of the cluster at each site. Clusters wrap round, on any chain."""
        lattice, width, levels = self._sizes(model)
        clipped, sites = jnp.clip(state, 0, levels - 1), np.arange(lattice.sites)
        return sum(clipped[(sites + j) % lattice.sites] * levels**j for j in range(width))

    def log_r(self, model: Process, parameters: Array, state: PyTree) -> Array:
        return jnp.sum(parameters[self._codes(model, state)])

    def log_ratios(
        self, model: Any, parameters: Array, memory: PyTree, state: PyTree, events: PyTree
    ) -> Array:
        lattice, width, levels = self._sizes(model)
        size, codes = lattice.sites, self._codes(model, state)
        terms, ratios = parameters[codes], []
        for rule, (footprint, steps) in zip(lattice.rules, model.all_changes(state), strict=True):
            moved = {
                offset: jnp.clip(state[at] + step, 0, levels - 1)
                - jnp.clip(state[at], 0, levels - 1)
                for (offset,), at, step in zip(rule.offsets, footprint, steps, strict=True)
            }
            ratio: Any = 0.0
            for start in {(offset - j) % size for offset in moved for j in range(width)}:
                at = (np.arange(size) + start) % size
                inside = {offset: (offset - start) % size for offset in moved}
                shift = sum(moved[offset] * levels**j for offset, j in inside.items() if j < width)
                ratio += parameters[at_sites(codes, at) + shift] - at_sites(terms, at)
            ratios.append(ratio)
        return jnp.concatenate(ratios)
