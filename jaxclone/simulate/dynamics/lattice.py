"""What the array program's lattice paths share: observables that are constant for each rule."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.weighted_search import select, total
from jaxclone.processes.lattice import Lattice, RuleCounts
from jaxclone.simulate.dynamics.protocol import Dynamics, TiltedRates
from jaxclone.simulate.problem import Problem

_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _cells(table: Array, rows: Array) -> Any:
    lanes = table.shape[1]
    return table.ravel().at[rows * lanes + jnp.arange(lanes, dtype=jnp.int32)]


def counts_rules(problem: Problem[Lattice]) -> bool:
    """Whether the rates are the same at all sites, and the observables only count the rules."""
    counted = all(isinstance(observable, RuleCounts) for observable in problem.observables)
    return counted and not problem.model.has_factors and not problem.timed


class LatticeDynamics(Dynamics[Lattice]):
    """Events come in channels. Each channel belongs to one rule and has one tilt."""

    def __init__(self, problem: Problem[Lattice]):
        super().__init__(problem)
        self.model, self.grid = problem.model, problem.model.grid
        self.counters = [each for each in problem.observables if isinstance(each, RuleCounts)]
        self.offsets = sorted({offset for rule in self.model.rules for offset in rule.offsets})

    def set_channels(self, rules: Sequence[int], rates: Sequence[Any]) -> None:
        """Channel c runs at ``rates[c]`` times its weight, before the tilt."""
        self.counts = [[real(counter.counts)[rule] for rule in rules] for counter in self.counters]
        exponents = self.tilted(
            [real(counter.counts)[np.array(rules)] for counter in self.counters]
        )
        untilted = jnp.stack([real(rate) for rate in rates])
        self.scales = list(jnp.where(untilted == 0, 0, untilted * jnp.exp(exponents)))
        self.excesses = list(jnp.where(untilted == 0, 0, untilted * jnp.expm1(exponents)))

    def channel_rates(
        self, weights: Sequence[Array], occupation: Array, detail: PyTree
    ) -> TiltedRates:
        rates, excess = (
            [each * real(weight) for each, weight in zip(scales, weights, strict=True)]
            for scales in (self.scales, self.excesses)
        )
        per_time = [real(occupation) if counter.occupation else None for counter in self.counters]
        return self.summarise(total(rates), total(excess), per_time, (rates, detail))

    def survey(self, clones: Array) -> tuple[Array, list[Array], Array]:
        """The excess of the tilted exit rate, each rule's highest rate, and the occupation."""
        raise NotImplementedError

    def by_site(self, clones: Array) -> Array:
        """The form for ``read`` and ``add``, in which each site is stored once."""
        return clones

    def from_sites(self, sites: Array) -> Array:
        return sites

    def read(self, sites: Array, places: Array) -> Array:
        """The last axis of ``places`` runs over the clones."""
        return _cells(sites, places).get(**_IN_BOUNDS).astype(jnp.int32)

    def add(self, sites: Array, places: Array, changes: Array) -> Array:
        """Add the changes to the sites at those places, in place."""
        added = _cells(sites, places).add(changes.astype(sites.dtype), **_IN_BOUNDS)
        return added.reshape(sites.shape)

    def event(self, channel: PyTree, place: PyTree) -> PyTree:
        return place << (len(self.scales) - 1).bit_length() | channel

    def read_event(self, event: Array) -> tuple[Array, Array]:
        """An event's channel and its place."""
        bits = (len(self.scales) - 1).bit_length()
        return event & (2**bits - 1), event >> bits

    def increments(self, channel: Array, active: Array) -> list[Array]:
        return [jnp.where(active, select(counts, channel), 0) for counts in self.counts]
