"""Lattices, whose local rules allow faster dynamics and guides of their own."""

import math

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.guides import Clusters, Occupations, Pairs
from jaxclone.guides.couplings import translation_invariant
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

#: The most entries of a table of clusters: alone on a chain, alone on a grid, and beside pairs.
_ON_A_CHAIN, _ON_A_GRID, _BESIDE_PAIRS = 256, 512, 16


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
        if chosen := asked or _for_few_levels(problem):
            return chosen
        if _has_spins(model):
            return Clusters()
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
        if not (isinstance(family, Sum) and isinstance(family.families[0], Occupations)):
            return parameters
        occupations, pairs, switch = parameters
        return occupations, pairs, switch * ~_condensed(states)

    def for_holding_a_phase(self, model: Lattice) -> Family | None:
        """Wide clusters tell the empty stretch round a localised phase from the gaps within it."""
        return _clusters(model, _ON_A_CHAIN) if _has_spins(model) else None


def _has_spins(model: Lattice) -> bool:
    """Whether it is a chain along which nothing flows."""
    return len(model.grid.shape) == 1 and "current" not in model.named_observables()


def _clusters(model: Lattice, entries: int) -> Clusters | None:
    """The widest clusters whose table has at most so many entries, if they span several sites."""
    if not model.levels:
        return None
    shape = model.grid.shape
    sites = np.log2(entries) / np.log2(model.levels)
    # Half of a short chain says all that a cluster of the whole would.
    width = min(int(sites ** (1 / len(shape))), *shape, max(model.sites // 2, 5))
    return Clusters(width) if width > 1 else None


def _for_few_levels(problem: Problem[Lattice]) -> Family | None:
    """A richer family, for a lattice whose patterns all fit in a table. That makes fits cheap."""
    model, loops = problem.model, LatticeLoops(problem)
    if loops.lacks() or not loops.coverage("lockstep", 0).complete:
        return None
    chain = len(model.grid.shape) == 1
    if all(len(rule.written()) <= 1 for rule in model.rules):
        return _clusters(model, _ON_A_CHAIN if chain else _ON_A_GRID)
    if chain and model.levels == 2 and translation_invariant(model):
        near = _clusters(model, _BESIDE_PAIRS)
        return near and Sum(near, Pairs())
    return None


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
