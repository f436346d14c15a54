"""One- and two-body terms on a lattice."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp

from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.storage import archive
from jaxclone.guides.couplings import (
    Circulant,
    Dense,
    fields_and_couplings,
    parameter_shapes,
    resized,
    spreads,
)
from jaxclone.guides.family import Family, require_lattice
from jaxclone.processes.lattice import Lattice, at_sites
from jaxclone.processes.process import Process


class PairTerms(NamedTuple):
    field: Array
    couplings: Dense | Circulant
    #: For each rule, the couplings among the sites that it touches: (offsets, offsets, sites).
    local: list[Array]


@archive.storable("pairs_family")
class Pairs(Family[Lattice]):
    """log r = sum h_x n_x + (1/2) sum J_xy n_x n_y.

    On a periodic lattice whose rules act everywhere, h is constant and J depends on x - y alone.
    Otherwise both depend on the sites. Clones carry the local fields h + J n and
    update them after each jump, so a tick costs O(sites).
    """

    def init(self, model: Process, key: Array) -> PyTree:
        shapes = parameter_shapes(require_lattice(self, model))
        return {name: jnp.zeros(shape) for name, shape in shapes.items()}

    def _spreads(self, model: Lattice, parameters: PyTree) -> PyTree:
        return super()._spreads(model, parameters) | spreads(model)

    def _carried(self, parameters: PyTree, start: PyTree) -> PyTree:
        if parameters.keys() != start.keys():
            return start
        return super()._carried(resized(parameters, start), start)

    def prepare(self, model: Process, parameters: PyTree) -> PairTerms:
        lattice = require_lattice(self, model)
        field, couplings = fields_and_couplings(lattice, parameters)
        if lattice.levels == 2:
            # Centred on half filling, the pair terms disturb the one-body terms least.
            field = field - couplings.times(jnp.ones(lattice.sites)) / 2
        footprints = [lattice.footprint(rule) for rule in lattice.rules]
        return PairTerms(
            field, couplings, [couplings.between(f[:, None], f[None]) for f in footprints]
        )

    def log_r(self, model: Process, parameters: PairTerms, state: PyTree) -> Array:
        fields = self.remember(model, parameters, state)
        return jnp.sum(real(state).ravel() * (parameters.field + fields)) / 2

    def remember(self, model: Process, parameters: PairTerms, state: PyTree) -> Array:
        return parameters.field + parameters.couplings.times(jnp.ravel(state))

    def update(
        self, model: Lattice, parameters: PairTerms, memory: Array, state: PyTree, event: Array
    ) -> Array:
        changes = model.changes(state, event)
        return memory + sum(
            real(change) * parameters.couplings.row(site) for site, change in changes
        )

    def log_ratios(
        self, model: Lattice, parameters: PairTerms, memory: Array, state: PyTree, events: PyTree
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
