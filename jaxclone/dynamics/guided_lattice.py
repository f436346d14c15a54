"""A lattice under a guide, rule by rule."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base.cpu import stage
from jaxclone.base.lanes import over_lanes
from jaxclone.base.trees import Array, PyTree, real
from jaxclone.dynamics.general import General, times
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Survey, poison_negative
from jaxclone.dynamics.search import SumTree, column_sums, even_rows


class GuidedLattice(General):
    """Tilts each rule's rates in one pass, and keeps only the few rows of a rule at an edge."""

    model: Any

    def __init__(self, problem: Problem):
        super().__init__(problem)
        sites = self.model.sites
        allowed = (np.flatnonzero(self.model.grid.allowed(rule)) for rule in self.model.rules)
        self.rows = [rows if 0 < rows.size <= sites // 2 else slice(None) for rows in allowed]
        self.events = np.concatenate(
            [number * sites + np.arange(sites)[rows] for number, rows in enumerate(self.rows)]
        ).astype(np.int32)

    def survey(self, clones: PyTree) -> Survey:
        width, observables = clones[0].shape[-1], self.problem.observables
        counts = self.tilted([real(observable.counts) for observable in observables])  # type: ignore[attr-defined]

        def kept(by_rule: list[Array]) -> list[Array]:
            return [
                jnp.broadcast_to(values, (self.model.sites, width))[rows]
                for values, rows in zip(by_rule, self.rows, strict=True)
            ]

        def tilt() -> list[Array]:
            ratios = over_lanes(
                lambda state, memory: self.family.ratios_by_rule(
                    self.model, self.parameters, memory, state
                ),
                *clones,
            )
            return [
                times(poison_negative(own), jnp.exp(counts[number] + ratio))
                for number, (own, ratio) in enumerate(zip(rates, kept(ratios), strict=True))
            ]

        rates = stage(lambda: kept(over_lanes(self.model.rates_by_rule, clones[0])))
        tilted = stage(tilt)
        excess = sum(column_sums(jnp.subtract, *pair) for pair in zip(tilted, rates, strict=True))
        padding = jnp.zeros((even_rows(self.events.size) - self.events.size, width))
        tree = SumTree(stage(lambda: jnp.concatenate([*tilted, padding])))
        flows = over_lanes(self.flows, clones[0])
        return self.summarise(tree.total, excess, flows, tree)

    def event(self, state: PyTree, index: Array) -> Array:
        return jnp.asarray(self.events)[index]
