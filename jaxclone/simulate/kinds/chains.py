"""Markov chains in discrete time."""

from types import MappingProxyType

import jax

from jaxclone._core.pytrees import Array
from jaxclone.processes.chain import MarkovChain
from jaxclone.simulate.dynamics.chain import ChainDynamics
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.discrete import DISCRETE
from jaxclone.simulate.kinds.interface import Guides, Kind, TimeScale, WalkChecks
from jaxclone.simulate.passage.steps import ChainLegs
from jaxclone.simulate.problem import Problem


class _ChainGuides(Guides[MarkovChain]):
    def growth(self, rates: Array, exponents: Array) -> Array:
        return jax.nn.logsumexp(exponents, b=rates)


class Chains(Kind[MarkovChain]):
    engines = MappingProxyType({"lockstep": DISCRETE})
    checks, guides, legs = WalkChecks(), _ChainGuides(), ChainLegs

    def dynamics(self, problem: Problem[MarkovChain]) -> Dynamics:
        return ChainDynamics(problem)

    def time_scale(self, model: MarkovChain) -> TimeScale:
        return TimeScale(1, 0)
