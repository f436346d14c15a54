"""Any jump process, from its plain ``rates`` and ``jump``, with or without a guide."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, where
from jaxclone._core.weighted_search import SumTree
from jaxclone.guides.family import Family
from jaxclone.processes.jump import JumpProcess
from jaxclone.simulate.dynamics.protocol import Dynamics, Jump, TiltedRates, poison_negative
from jaxclone.simulate.problem import Problem


class General(Dynamics[JumpProcess]):
    """Evaluates every rate at every tick. With a guide r, rates gain the factor r(y) / r(x)."""

    working_axis = 0

    def __init__(self, problem: Problem[JumpProcess]):
        super().__init__(problem)
        self.model, self.guide = problem.model, problem.guide
        self.family = Family() if self.guide is None else self.guide.family
        self.parameters = self.guide and self.family.prepare(self.model, self.guide.parameters)
        events = jax.eval_shape(lambda s: self.model.moves(s)[1], problem.state_shape()).size
        self.tile = int(np.clip(2**14 >> (events - 1).bit_length(), 128, 1024))

    def begin(self, clones: PyTree) -> PyTree:
        def remember(state: PyTree) -> PyTree:
            return self.family.remember(self.model, self.parameters, state)

        states = self.unpack(clones)
        return states, jax.vmap(remember)(states)

    def end(self, clones: PyTree) -> PyTree:
        return self.pack(clones[0])

    def read(
        self, state: PyTree, memory: PyTree, time: Scalar = 0.0
    ) -> tuple[Array, Array, list[Array | None]]:
        """One state's rates, the logarithm of each one's tilt, and h of each observable."""
        events, rates = self.model.at(time).moves(state)
        observables = self.problem.observables
        increments = [
            observable.per_jump and jax.vmap(observable.g, (None, 0, None))(state, events, time)
            for observable in observables
        ]
        exponent = jnp.zeros_like(rates) + self.tilted(increments)
        if self.guide is not None:
            exponent += self.family.log_ratios(self.model, self.parameters, memory, state, events)
        per_time = [observable.per_time and observable.h(state) for observable in observables]
        return rates, exponent, per_time

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        def of(state: PyTree, memory: PyTree) -> PyTree:
            # Here, so that a tilt which is the same in all states is worked out once.
            rates, exponent, per_time = self.read(state, memory)
            factors = jnp.exp(exponent)
            if self.guide is None:
                # That spares a test on every rate. The excess still shows a bad factor.
                factors = jnp.where(factors < jnp.inf, factors, 0)
            return rates, factors, jnp.expm1(exponent), per_time

        rates, factors, growth, per_time = jax.vmap(of)(*clones)
        if self.guide is None:
            tree = SumTree(rates, factors, function=lambda r, f: poison_negative(r) * f, axis=1)
            excess = SumTree(rates, growth, function=guarded_product, axis=1)
        else:
            tree = SumTree(tilted := _tilted(rates, factors), axis=1)
            excess = SumTree(tilted, rates, function=jnp.subtract, axis=1)
        return self.summarise(tree.total, excess.total, per_time, tree)

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> Array:
        return rates.detail.choose(draw)

    def jump(
        self, clones: PyTree, events: Array, active: Array, times: Array | None = None
    ) -> Jump:
        def take(
            state: PyTree, memory: PyTree, index: Array, active: Array, time: PyTree
        ) -> PyTree:
            event = self.model.event_at(state, index)
            updated = self.family.update(self.model, self.parameters, memory, state, event)
            increments = [each.g(state, event, time) for each in self.problem.observables]
            increments = [
                jnp.where(active & self.problem.selects, increment, 0) for increment in increments
            ]
            return where(
                active, (self.model.after(state, event), updated), (state, memory)
            ), increments

        states, memories = clones
        return Jump(*jax.vmap(take)(states, memories, events, active, times))


def guarded_product(rates: Array, factors: Array) -> Array:
    # An impossible event may have any g, even NaN.
    return jnp.where(rates == 0, 0, rates * factors)


def _tilted(rates: Array, factors: Array) -> Array:
    return guarded_product(poison_negative(rates), factors)
