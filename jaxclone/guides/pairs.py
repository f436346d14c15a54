"""One- and two-body terms on a lattice."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone.base import archive
from jaxclone.base.trees import Array, PyTree, real
from jaxclone.guides.family import Family, require_lattice, require_shape
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process


class _Terms(NamedTuple):
    field: Array
    couplings: Array
    #: For each rule, the couplings among the sites that it touches: (offsets, offsets, sites).
    local: list[Array]


def _translation_invariant(model: Lattice) -> bool:
    return model.grid.periodic and all(rule.at is None for rule in model.rules)


def _smoothing(shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """A gain for each wavelength, which makes the loss about equally steep in all of them.

    Hops feel the second difference of the couplings, so long waves would otherwise learn slowly.
    """
    waves = np.meshgrid(
        *(np.pi * np.fft.fftfreq(n) * (2 if periodic else 1) for n in shape), indexing="ij"
    )
    return 1 / np.sqrt(sum(2 - 2 * np.cos(wave) for wave in waves) + (np.pi / max(shape)) ** 2)


@archive.storable("pairs_family")
class Pairs(Family):
    """log r = sum h_x n_x + (1/2) sum J_xy n_x n_y.

    On a periodic lattice whose rules act everywhere, h is constant and J depends on x - y alone.
    Otherwise each site and pair has its own term. Clones carry the local fields h + J n and
    update them after each jump, so a tick costs O(sites).
    """

    def init(self, model: Process, key: Array) -> PyTree:
        lattice = require_lattice(self, model)
        if _translation_invariant(lattice):
            return {"field": jnp.zeros(()), "couplings": jnp.zeros(lattice.grid.shape)}
        return {"field": jnp.zeros(lattice.sites), "couplings": jnp.zeros((lattice.sites,) * 2)}

    def prepare(self, model: Process, parameters: PyTree) -> _Terms:
        lattice = require_lattice(self, model)
        grid, sites = lattice.grid, lattice.sites
        if _translation_invariant(lattice):
            spectrum = require_shape(parameters["couplings"], grid.shape)
            profile = jnp.fft.ifftn(spectrum * _smoothing(grid.shape, True)).real
            gaps = grid.site_at(
                np.diff(grid.coordinates()[np.indices((sites, sites)).reshape(2, -1)], axis=0)[0]
            )
            couplings = real(profile).ravel()[gaps.reshape(sites, sites)]
            field = jnp.full(sites, real(parameters["field"]))
        else:
            couplings = require_shape(parameters["couplings"], (sites, sites))
            field = real(parameters["field"])
            if len(grid.shape) == 1:
                # Sums from the left end make the parameters the differences that hops feel.
                couplings, field = (
                    jnp.cumsum(jnp.cumsum(couplings, 0), 1) / sites,
                    jnp.cumsum(field),
                )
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
        for site, increment in model.changes(state, event):
            memory = memory + real(increment) * parameters.couplings[site]
        return memory

    def log_ratios(
        self, model: Any, parameters: _Terms, memory: Array, state: PyTree, events: PyTree
    ) -> Array:
        ratios = []
        for (footprint, steps), local in zip(
            model.all_changes(state), parameters.local, strict=True
        ):
            steps = [real(step) for step in steps]
            ratio = sum(step * memory[sites] for sites, step in zip(footprint, steps, strict=True))
            for a, b in itertools.combinations_with_replacement(range(len(steps)), 2):
                ratio += steps[a] * steps[b] * (local[a, b] * (0.5 if a == b else 1.0))
            ratios.append(ratio)
        return jnp.concatenate(ratios)
