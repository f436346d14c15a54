"""What the array program's lattice paths share: observables that are constant for each rule."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array, real
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics, TiltedRates
from jaxclone.dynamics.search import select, total
from jaxclone.processes.lattice import Lattice, RuleCounts


class LatticeDynamics(Dynamics):
    """Events come in channels. Each channel belongs to one rule and has one tilt."""

    def __init__(self, problem: Problem):
        super().__init__(problem)
        assert isinstance(problem.model, Lattice)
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
        self, weights: Sequence[Array], occupation: Array, detail: Any
    ) -> TiltedRates:
        rates, excess = (
            [each * real(weight) for each, weight in zip(scales, weights, strict=True)]
            for scales in (self.scales, self.excesses)
        )
        per_time = [real(occupation) if counter.occupation else None for counter in self.counters]
        return self.summarise(total(rates), total(excess), per_time, (rates, detail))

    def event(self, channel: Array, place: Array) -> Array:
        return place << (len(self.scales) - 1).bit_length() | channel

    def read_event(self, event: Array) -> tuple[Array, Array]:
        """Its channel and its place."""
        bits = (len(self.scales) - 1).bit_length()
        return event & (2**bits - 1), event >> bits

    def increments(self, channel: Array, active: Array) -> list[Array]:
        return [jnp.where(active, select(counts, channel), 0) for counts in self.counts]
