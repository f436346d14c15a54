"""Lattices, whose local rules allow faster dynamics and guides of their own."""

import math

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.guides import Clusters, Occupations, Pairs
from jaxclone.guides.family import Family, Sum
from jaxclone.processes.gas import Attraction, LatticeGas
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.dynamics.bits import Bits
from jaxclone.simulate.dynamics.blocks import AttractingGas, Blocks
from jaxclone.simulate.dynamics.lattice import counts_rules
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.kinds.interface import Guides
from jaxclone.simulate.kinds.jumps import Jumps
from jaxclone.simulate.native.choice import LatticeLoops, NativeLoops
from jaxclone.simulate.problem import Problem

_MOST_CLUSTER_ENTRIES = 256


class _LatticeGuides(Guides[Lattice]):
    prefers_tables = False

    def estimated_states(self, model: Lattice) -> float:
        if model.sites > 64:
            return math.inf
        if not isinstance(model, LatticeGas):
            return (model.levels or 2) ** model.sites
        places = model.sites if model.levels == 2 else model.sites + model.particles - 1
        return math.comb(places, model.particles)

    def family(self, problem: Problem[Lattice], asked: Family | None, states: np.ndarray) -> Family:
        model = problem.model
        if asked is not None or _has_spins(model):
            return asked or _wide_clusters(model)
        if len(model.grid.shape) > 1 or model.levels == 2 or states.min() < 0:
            return Pairs()
        # In a condensate, terms that are quadratic in the occupations give wild rates.
        fluid = ~_condensed(states)
        if not fluid.any():
            return Occupations()
        # Quadratic rates need little more than pairs; others need the nonlinear terms too.
        quadratic = isinstance(getattr(model, "rate", None), Attraction)
        return Pairs() if fluid.all() and quadratic else Sum(Occupations(), Pairs())

    def default_start(self, family: Family, parameters: PyTree, states: np.ndarray) -> PyTree:
        if not isinstance(family, Sum):
            return parameters
        occupations, pairs, switch = parameters
        return occupations, pairs, switch * ~_condensed(states)



def _has_spins(model: Lattice) -> bool:
    return "current" not in model.named_observables()


def _wide_clusters(model: Lattice) -> Family:
    shape = model.grid.shape
    if not model.levels: return Clusters()
    if len(shape) > 1: return Clusters(3)
    width = min(model.sites // 2, int(np.log2(_MOST_CLUSTER_ENTRIES) / np.log2(model.levels)))
    return Clusters(width) if width > 5 / np.log2(model.levels) else Clusters()


def _condensed(states: np.ndarray) -> np.ndarray:
    """For each k, whether the fullest site holds far more than its share of the particles."""
    fullest, total = states.max(axis=2).mean(axis=1), states.sum(axis=2).mean(axis=1)
    return fullest > np.minimum(total / 4, 10 * (total / states.shape[2] + 1))


class Lattices(Jumps[Lattice]):
    guides = _LatticeGuides()

    def dynamics(self, problem: Problem[Lattice]) -> Dynamics:
        if problem.guide is not None or not counts_rules(problem):
            return super().dynamics(problem)
        if Bits.suits(problem.model):
            return Bits(problem)
        return (AttractingGas if AttractingGas.suits(problem.model) else Blocks)(problem)

    def native_loops(self, problem: Problem[Lattice]) -> NativeLoops:
        return LatticeLoops(problem)
