"""The fields and couplings of ``Pairs``, from its parameters.

A sample cannot determine a free coupling for each pair of sites. So most parameters are shapes
that many pairs share.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array, dot, real
from jaxclone.guides.family import require_shape
from jaxclone.processes.lattice import Lattice

_NEAR = 3
_WAVES = 10


def _translation_invariant(model: Lattice) -> bool:
    return model.grid.periodic and all(rule.at is None for rule in model.rules)


def parameter_shapes(lattice: Lattice) -> dict[str, tuple[int, ...]]:
    shape, sites = lattice.grid.shape, lattice.sites
    if _translation_invariant(lattice):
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


def fields_and_couplings(lattice: Lattice, parameters: dict[str, Array]) -> tuple[Array, Array]:
    """Shaped (sites,) and (sites, sites). The couplings are not yet symmetric."""
    grid, sites = lattice.grid, lattice.sites
    places = grid.coordinates()
    gaps = places[:, None] - places
    if _translation_invariant(lattice):
        profile = require_shape(parameters["couplings"], grid.shape) / 4
        profile = (profile + dot(_periodic_tails(grid.shape), parameters["tails"])).ravel()
        couplings = profile[grid.site_at(gaps.reshape(sites**2, -1)).reshape(sites, sites)]
        return jnp.full(sites, real(parameters["field"])), couplings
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


def _between_reservoirs(sites: int, tails: Array) -> Array:
    """The same on a chain with open ends, whose waves are sines."""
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
