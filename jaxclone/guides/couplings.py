"""The fields and couplings of ``Pairs``, from its parameters.

A sample cannot determine a free coupling for each pair of sites. So most parameters are shapes
that many pairs share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array, Numbers, dot, real
from jaxclone.guides.family import require_shape
from jaxclone.processes.lattice import Lattice

_NEAR = 3
_WAVES = 10


def translation_invariant(model: Lattice) -> bool:
    uniform = all(rule.at is None for rule in model.rules) and not model.has_factors
    return model.grid.periodic and uniform


def parameter_shapes(lattice: Lattice) -> dict[str, tuple[int, ...]]:
    shape, sites = lattice.grid.shape, lattice.sites
    if translation_invariant(lattice):
        return {"field": (), "couplings": shape, "tails": (4,)}
    shapes = {"field": (sites,), "by_gap": tuple(2 * size - 1 for size in shape)}
    if len(shape) > 1:
        return shapes | {"couplings": (sites, sites)}
    return shapes | {
        "tails": (4,),
        "cosine_tails": (4,),
        "by_centre": (2 * sites - 1,),
        "near": (sites, _NEAR),
        "waves": (min(sites, _WAVES),) * 2,
    }


def spreads(lattice: Lattice) -> dict[str, Array]:
    """Far couplings should follow the shared shapes. Left free, they would fill with noise."""
    if not translation_invariant(lattice):
        return {}
    shape, places = lattice.grid.shape, lattice.grid.coordinates()
    distances = np.minimum(places, shape - places).sum(axis=1).reshape(shape)
    return {"couplings": real(_NEAR / np.maximum(distances, _NEAR)), "tails": jnp.full(4, 4.0)}


def resized(
    parameters: dict[str, np.ndarray], like: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The parameters with each coupling by displacement in its place on a lattice of another size.

    Displacements that are new take the coupling of the furthest old one.
    """
    name = "by_gap" if "by_gap" in like else "couplings"
    old, shape = parameters[name], like[name].shape
    if old.ndim != len(shape):
        return parameters
    gaps = [np.arange(size) - size * (np.arange(size) > size // 2) for size in shape]
    places = [
        np.clip(x, -(size // 2), size // 2) % size for x, size in zip(gaps, old.shape, strict=True)
    ]
    return parameters | {name: old[np.ix_(*places)]}


class Dense(NamedTuple):
    """Symmetric couplings, shaped (sites, sites)."""

    matrix: Array

    def times(self, values: Array) -> Array:
        return dot(self.matrix, values)

    def between(self, first: Numbers | int, second: Numbers | int) -> Array:
        return self.matrix[first, second]

    def row(self, site: Array) -> Array:
        return self.matrix[site]

    def rows(self, columns: np.ndarray) -> tuple[Array, np.ndarray]:
        """Each site's couplings with those columns, in one flat array; and where each
        site's begin."""
        return self.matrix[:, columns].ravel(), np.arange(len(self.matrix)) * columns.size


class Circulant(NamedTuple):
    """Couplings that depend only on the displacement, by which ``profile`` is indexed."""

    profile: Array

    def times(self, values: Array) -> Array:
        shape = self.profile.shape
        spectrum = jnp.fft.rfftn(self.profile).real * jnp.fft.rfftn(real(values).reshape(shape))
        return jnp.fft.irfftn(spectrum, shape).ravel()

    def between(self, first: Numbers | int, second: Numbers | int) -> Array:
        shape = self.profile.shape
        starts, ends = (np.unravel_index(np.asarray(site), shape) for site in (first, second))
        offsets = [np.subtract(start, end) for start, end in zip(starts, ends, strict=True)]
        gaps = np.asarray(np.ravel_multi_index(offsets, shape, mode="wrap"))
        if np.all(gaps == gaps[..., :1]):  # The gradient of a broadcast needs no scatter.
            return jnp.broadcast_to(self.profile.ravel()[gaps[..., :1]], gaps.shape)
        return self.profile.ravel()[gaps]

    def row(self, site: Array) -> Array:
        shape = self.profile.shape
        doubled, shifts = jnp.tile(self.profile, (2,) * len(shape)), jnp.unravel_index(site, shape)
        starts = [size - shift for size, shift in zip(shape, shifts, strict=True)]
        return lax.dynamic_slice(doubled, starts, shape).ravel()

    def rows(self, columns: np.ndarray) -> tuple[Array, np.ndarray]:
        """Along a ring, all the sites' couplings are parts of one row, which stays in the cache."""
        sites = np.arange(self.profile.size)
        along = (columns[0] + np.arange(-sites.size, columns.size)) % sites.size
        if self.profile.ndim == 1 and np.array_equal(along[sites.size :], columns):
            return self.profile[along], sites.size - sites
        return Dense(jax.vmap(self.row)(jnp.asarray(sites))).rows(columns)


def fields_and_couplings(
    lattice: Lattice, parameters: dict[str, Array]
) -> tuple[Array, Dense | Circulant]:
    grid = lattice.grid
    if not translation_invariant(lattice):
        field, matrix = _by_site(lattice, parameters)
        return field, Dense((matrix + matrix.T) / 2)
    profile = require_shape(parameters["couplings"], grid.shape) / 4
    profile += dot(periodic_tails(grid.shape), parameters["tails"])
    mirrored = jnp.roll(jnp.flip(profile), 1, tuple(range(profile.ndim)))
    return jnp.full(grid.size, real(parameters["field"])), Circulant((profile + mirrored) / 2)


def _by_site(lattice: Lattice, parameters: dict[str, Array]) -> tuple[Array, Array]:
    """The fields and the couplings, shaped (sites,) and (sites, sites).

    The couplings are not yet symmetric.
    """
    grid, sites, places = lattice.grid, lattice.sites, lattice.grid.coordinates()
    gaps = places[:, None] - places
    field, couplings = require_shape(parameters["field"], (sites,)), jnp.zeros((sites, sites))
    # A saved guide may have free couplings in place of the shared shapes.
    if "couplings" in parameters:
        couplings += require_shape(parameters["couplings"], (sites, sites))
    if "by_gap" in parameters:
        by_gap = require_shape(parameters["by_gap"], parameter_shapes(lattice)["by_gap"])
        couplings += by_gap[tuple(np.moveaxis(gaps, -1, 0))] / 4
    if len(grid.shape) > 1:
        return field, couplings
    couplings += _between_reservoirs(sites, real(parameters["tails"]))
    if "waves" in parameters:
        couplings += _along_chain(sites, {name: real(x) for name, x in parameters.items()})
    # A sum from the left end makes each parameter the difference that a hop feels.
    return jnp.cumsum(field), couplings


def _tails(stiffness: np.ndarray) -> np.ndarray:
    """Long-range shapes of the couplings, from each wave's eigenvalue q^2 of the Laplacian.

    The loss barely feels a single long wave, so free couplings would leave those to noise. These
    shapes tie them to the shorter waves. 1 / |q| is the repulsion at high current.
    """
    longest = np.min(stiffness[stiffness > 1e-12], initial=4.0)
    squares = np.maximum(stiffness, longest)
    screened = [1 / np.sqrt(squares + screening**2) for screening in (0.0, 0.1, 0.5)]
    return np.stack([*screened, longest**0.25 / squares], axis=-1)


def periodic_tails(shape: tuple[int, ...]) -> np.ndarray:
    """The shapes as functions of the displacement."""
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(size) for size in shape), indexing="ij")
    spectra = _tails(np.sum(2 - 2 * np.cos(waves), axis=0))
    return np.fft.ifftn(spectra, axes=range(len(shape))).real


def _between_reservoirs(sites: int, tails: Array) -> Array:
    """The long-ranged couplings on a chain with open ends, whose waves are sines."""
    numbers = np.arange(1, sites + 1)
    modes = np.sqrt(2 / (sites + 1)) * np.sin(np.pi * np.outer(numbers, numbers) / (sites + 1))
    spectrum = dot(_tails(2 - 2 * np.cos(np.pi * numbers / (sites + 1))), tails)
    return dot(real(modes) * spectrum, modes)


def _along_chain(sites: int, parameters: dict[str, Array]) -> Array:
    """What depends on where a pair is: its mirror image, the longest waves, and near neighbours."""
    x = np.arange(sites)
    modes = real(np.sqrt((2 - (x == 0)) / sites) * np.cos(np.pi * np.outer(x + 0.5, x) / sites))
    spectrum = dot(_tails(2 - 2 * np.cos(np.pi * x / sites)), parameters["cosine_tails"])
    longest = modes[:, :_WAVES]
    waves = dot(modes * spectrum, modes.T) + dot(dot(4 * longest, parameters["waves"]), longest.T)
    near = sum(
        parameters["near"][:, gap - 1, None] * (x - x[:, None] == gap)
        for gap in range(1, _NEAR + 1)
    )
    return waves + parameters["by_centre"][x[:, None] + x] / 4 + near / 2
