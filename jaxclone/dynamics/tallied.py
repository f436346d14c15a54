"""What the tuned lattice paths share: observables that are constant for each rule."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base import streams
from jaxclone.base.cpu import one_pass, stage
from jaxclone.base.trees import Array, real
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics, Survey
from jaxclone.dynamics.search import pick, remainder, select, total
from jaxclone.processes.lattice import Lattice, Tally


class Tallied(Dynamics):
    """Events come in channels. Each channel belongs to one rule and has one tilt."""

    def __init__(self, problem: Problem):
        super().__init__(problem)
        assert isinstance(problem.model, Lattice)
        self.model, self.grid = problem.model, problem.model.grid
        self.tallies = [each for each in problem.observables if isinstance(each, Tally)]
        self.offsets = sorted({offset for rule in self.model.rules for offset in rule.offsets})

    def set_channels(self, rules: Sequence[int], rates: Sequence[Any]) -> None:
        """Channel c runs at ``rates[c]`` times its weight, before the tilt."""
        self.counts = [[real(tally.counts)[rule] for rule in rules] for tally in self.tallies]
        exponents = self.tilted([real(tally.counts)[np.array(rules)] for tally in self.tallies])
        untilted = jnp.stack([real(rate) for rate in rates])
        self.scales = list(jnp.where(untilted == 0, 0, untilted * jnp.exp(exponents)))
        self.inverse_scales = [1 / scale for scale in self.scales]
        self.excesses = list(jnp.where(untilted == 0, 0, untilted * jnp.expm1(exponents)))

    def survey_channels(
        self, weights: Sequence[Array], occupation: Callable[[], Array], detail: Any
    ) -> Survey:
        def rates() -> list[Array]:
            # A function, so that each pass works these products out rather than storing them.
            return [
                scale * real(weight) for scale, weight in zip(self.scales, weights, strict=True)
            ]

        pairs = zip(self.excesses, weights, strict=True)
        excess = total(each * real(weight) for each, weight in pairs)
        flows = [real(occupation()) if tally.occupation else None for tally in self.tallies]
        return self.summarise(stage(lambda: total(rates())), excess, flows, (rates, detail))

    def pick_channel(self, rates: Callable[[], list[Array]], survey: Survey, bits: Array) -> Array:
        return one_pass(lambda: pick(rates(), streams.uniform(bits) * survey.exit_rate))

    def within_channel(
        self, rates: Callable[[], list[Array]], survey: Survey, bits: Array, channel: Array
    ) -> Array:
        """How far into the channel's weights the draw falls."""
        rest = remainder(rates(), streams.uniform(bits) * survey.exit_rate, channel)
        return rest * select(self.inverse_scales, channel)

    def gains(self, channel: Array, active: Array) -> list[Array]:
        return [jnp.where(active, select(counts, channel), 0) for counts in self.counts]
