"""One- and two-body terms on a lattice."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxclone.base import archive, cpu
from jaxclone.base.trees import Array, PyTree, real
from jaxclone.guides.family import Family, require_lattice, require_shape
from jaxclone.processes.lattice import Lattice, at_sites
from jaxclone.processes.process import Process


class _Terms(NamedTuple):
    field: Array
    couplings: Array
    #: For each rule, the couplings among the sites that it touches: (offsets, offsets, sites).
    local: list[Array]


def _translation_invariant(model: Lattice) -> bool:
    return model.grid.periodic and all(rule.at is None for rule in model.rules)


def _tails(stiffness: Any) -> np.ndarray:
    """Long-range shapes of the couplings, from each wave's eigenvalue q^2 of the Laplacian.

    The loss barely feels a single long wave, so free couplings would leave those to noise. These
    shapes tie them to the shorter waves. 1 / |q| is the repulsion at high current.
    """
    longest = np.min(stiffness[stiffness > 1e-12], initial=4.0)
    squares = np.maximum(stiffness, longest)
    screened = [1 / np.sqrt(squares + screening**2) for screening in (0.0, 0.1, 0.5)]
    return np.stack([*screened, longest**0.25 / squares], axis=-1)


def _periodic_tails(shape: tuple[int, ...]) -> np.ndarray:
    """The shapes as functions of the displacement."""
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(size) for size in shape), indexing="ij")
    spectra = _tails(sum(2 - 2 * np.cos(wave) for wave in waves))
    return np.fft.ifftn(spectra, axes=range(len(shape))).real


def _open_couplings(sites: int, tails: Array) -> Array:
    """The same on a chain with open ends, whose waves are sines."""
    numbers = np.arange(1, sites + 1)
    modes = np.sqrt(2 / (sites + 1)) * np.sin(np.pi * np.outer(numbers, numbers) / (sites + 1))
    spectrum = _tails(2 - 2 * np.cos(np.pi * numbers / (sites + 1))) @ tails
    return (real(modes) * spectrum) @ real(modes)


@custom_vmap
def _row_sum(table: Array, rows: Any, factors: Any) -> Any:
    return sum(
        real(factor)[..., None] * table[row] for row, factor in zip(rows, factors, strict=True)
    )


@_row_sum.def_vmap
def _row_sums(size: int, batched: Any, table: Array, rows: Any, factors: Any) -> tuple[Array, bool]:
    """Sum whole rows while they are contiguous, before the clones move to the last axis."""
    axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
    return cpu.stage(lambda: jax.vmap(_row_sum.fun, axes)(table, rows, factors)), True


@archive.storable("pairs_family")
class Pairs(Family):
    """log r = sum h_x n_x + (1/2) sum J_xy n_x n_y.

    On a periodic lattice whose rules act everywhere, h is constant and J depends on x - y alone.
    Otherwise each site and pair has its own term. Clones carry the local fields h + J n and
    update them after each jump, so a tick costs O(sites).
    """

    def init(self, model: Process, key: Array) -> PyTree:
        lattice = require_lattice(self, model)
        shapes: Any = ((), lattice.grid.shape)
        if not _translation_invariant(lattice):
            shapes = (lattice.sites,), (lattice.sites,) * 2
        return {
            "field": jnp.zeros(shapes[0]),
            "couplings": jnp.zeros(shapes[1]),
            "tails": jnp.zeros(4),
        }

    def prepare(self, model: Process, parameters: PyTree) -> _Terms:
        lattice = require_lattice(self, model)
        grid, sites = lattice.grid, lattice.sites
        if _translation_invariant(lattice):
            profile = require_shape(parameters["couplings"], grid.shape) / 4
            profile = (profile + real(_periodic_tails(grid.shape)) @ parameters["tails"]).ravel()
            places = grid.coordinates()
            gaps = grid.site_at((places[:, None] - places).reshape(sites**2, -1))
            couplings = profile[gaps.reshape(sites, sites)]
            field = jnp.full(sites, real(parameters["field"]))
        else:
            couplings = require_shape(parameters["couplings"], (sites, sites))
            field = real(parameters["field"])
            if len(grid.shape) == 1:
                couplings += _open_couplings(sites, real(parameters["tails"]))
                # A sum from the left end makes each parameter the difference that a hop feels.
                field = jnp.cumsum(field)
        couplings = (couplings + couplings.T) / 2
        if lattice.levels == 2:
            # Centred on half filling, the pair terms disturb the one-body terms least.
            field = field - couplings.sum(axis=1) / 2
        footprints = [lattice.footprint(rule) for rule in lattice.rules]
        return _Terms(field, couplings, [couplings[f[:, None], f[None]] for f in footprints])

    def log_r(self, model: Process, parameters: _Terms, state: PyTree) -> Array:
        fields = self.remember(model, parameters, state)
        return jnp.sum(real(state).ravel() * (parameters.field + fields)) / 2

    def remember(self, model: Process, parameters: _Terms, state: PyTree) -> Array:
        highest = jax.lax.Precision.HIGHEST
        return parameters.field + jnp.dot(
            parameters.couplings, real(state).ravel(), precision=highest
        )

    def update(
        self, model: Any, parameters: _Terms, memory: Array, state: PyTree, event: Array
    ) -> Array:
        sites, increments = zip(*model.changes(state, event), strict=True)
        return memory + _row_sum(parameters.couplings, sites, increments)

    def log_ratios(
        self, model: Any, parameters: _Terms, memory: Array, state: PyTree, events: PyTree
    ) -> Array:
        ratios = []
        for (footprint, steps), local in zip(
            model.all_changes(state), parameters.local, strict=True
        ):
            steps = [real(step) for step in steps]
            ratio = sum(
                step * at_sites(memory, sites) for sites, step in zip(footprint, steps, strict=True)
            )
            for a, b in itertools.combinations_with_replacement(range(len(steps)), 2):
                ratio += steps[a] * steps[b] * (local[a, b] * (0.5 if a == b else 1.0))
            ratios.append(ratio)
        return jnp.concatenate(ratios)
