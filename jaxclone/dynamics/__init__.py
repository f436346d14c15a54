"""Tilted dynamics: one protocol, and an implementation for each kind of model."""

from jaxclone.dynamics.bits import Bits
from jaxclone.dynamics.blocks import AttractingGas, Blocks
from jaxclone.dynamics.chain import ChainDynamics
from jaxclone.dynamics.diffusive import Diffusive
from jaxclone.dynamics.general import General
from jaxclone.dynamics.lattice import LatticeDynamics
from jaxclone.dynamics.marked import Marked
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics
from jaxclone.dynamics.thinned import Thinned
from jaxclone.dynamics.thinned_lattice import ThinnedLattice
from jaxclone.dynamics.timed import timed_type
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.jump import MarkedJumpProcess
from jaxclone.processes.lattice import Lattice, RuleCounts


def dynamics_type(problem: Problem) -> type[Dynamics]:
    """The fastest implementation that is exact for this problem."""
    model = problem.model
    if isinstance(model, MarkovChain):
        return ChainDynamics
    if isinstance(model, Diffusion):
        return Diffusive
    if problem.timed:
        return timed_type(problem)
    if isinstance(model, MarkedJumpProcess):
        return Marked
    counters = all(isinstance(observable, RuleCounts) for observable in problem.observables)
    if not isinstance(model, Lattice) or not counters or problem.guide is not None:
        return General
    if model.has_factors:
        return General
    if Bits.suits(model):
        return Bits
    return AttractingGas if AttractingGas.suits(model) else Blocks


def counts_rules(problem: Problem) -> bool:
    """Whether it is a lattice whose observables are all ``RuleCounts``, as the array paths need."""
    return issubclass(dynamics_type(problem.replace(guide=None)), LatticeDynamics)


def tilt(problem: Problem) -> Dynamics:
    return dynamics_type(problem)(problem)


def thin(dynamics: Dynamics) -> Dynamics:
    """The same on uniformized clocks. With no bound, each state's own exit rate is the tightest."""
    if isinstance(dynamics, LatticeDynamics):
        return ThinnedLattice(dynamics)
    problem = dynamics.problem
    return dynamics if problem.timed or problem.model.rate_bound is None else Thinned(dynamics)
