"""Any jump process, from its plain ``rates`` and ``jump``, with or without a guide."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxclone.base import streams
from jaxclone.base.cpu import stage
from jaxclone.base.lanes import over_lanes
from jaxclone.base.trees import Array, PyTree, where
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics, Jump, Survey, poison_negative
from jaxclone.dynamics.search import SumTree, column_sums
from jaxclone.guides.family import Family
from jaxclone.processes.jump import JumpProcess


class General(Dynamics):
    """Evaluates every rate at every tick. With a guide r, rates gain the factor r(y) / r(x)."""

    def __init__(self, problem: Problem):
        super().__init__(problem)
        assert isinstance(problem.model, JumpProcess)
        self.model, self.guide = problem.model, problem.guide
        self.family = Family() if self.guide is None else self.guide.family
        self.parameters = self.guide and self.family.prepare(self.model, self.guide.parameters)
        events = jax.eval_shape(lambda s: self.model.moves(s)[1], problem.state_shape()).size
        self.tile = 256 if events <= 16 else 64

    def begin(self, clones: PyTree) -> PyTree:
        def remember(state: PyTree) -> PyTree:
            return self.family.remember(self.model, self.parameters, state)

        return clones, jax.vmap(remember, -1, -1)(clones)

    def end(self, clones: PyTree) -> PyTree:
        return clones[0]

    def read(self, state: PyTree, memory: PyTree) -> tuple[Array, Array, list[Any]]:
        """One state's rates, the logarithm of each one's tilt, and its flows."""
        events, rates = self.model.moves(state)
        observables = self.problem.observables
        gains = [
            observable.per_jump and jax.vmap(observable.g, (None, 0))(state, events)
            for observable in observables
        ]
        exponent = jnp.zeros_like(rates) + self.tilted(gains)
        if self.guide is not None:
            exponent += self.family.log_ratios(self.model, self.parameters, memory, state, events)
        flows = [observable.per_time and observable.h(state) for observable in observables]
        return rates, exponent, flows

    def survey(self, clones: PyTree) -> Survey:
        width = jax.tree.leaves(clones)[0].shape[-1]
        rates, exponent, flows = over_lanes(self.read, *clones)
        rates = stage(lambda: jnp.broadcast_to(rates, (rates.shape[0], width)))

        def times(rates: Array, factor: Array) -> Array:
            # An impossible event may have any g, even NaN.
            return jnp.where(rates == 0, 0, rates * factor)

        if self.guide is None:
            factor, growth = stage(lambda: (jnp.exp(exponent), jnp.expm1(exponent)))
            tilted = stage(lambda: times(poison_negative(rates), factor))
            excess = column_sums(times, rates, growth)
        else:
            tilted = stage(lambda: times(poison_negative(rates), jnp.exp(exponent)))
            excess = column_sums(jnp.subtract, tilted, rates)
        tree = SumTree(tilted)
        return self.summarise(tree.total, excess, flows, tree)

    def jump(self, clones: PyTree, survey: Survey, bits: Array, active: Array) -> Jump:
        def take(state: PyTree, memory: PyTree, index: Array) -> tuple[PyTree, list[Array]]:
            event = self.model.event_at(state, index)
            memory = self.family.update(self.model, self.parameters, memory, state, event)
            gains = [observable.g(state, event) for observable in self.problem.observables]
            return (self.model.after(state, event), memory), gains

        index = stage(lambda: survey.detail.choose(streams.uniform(bits) * survey.exit_rate)[0])
        moved, gains = over_lanes(take, *clones, index)
        active_gain = active & self.problem.selects
        return Jump(
            where(active, moved, clones), [jnp.where(active_gain, gain, 0) for gain in gains]
        )
