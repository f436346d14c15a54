"""Tilted dynamics: one protocol, and an implementation for each kind of model."""

from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.jump import MarkedJumpProcess
from jaxclone.processes.lattice import Lattice, RuleCounts
from jaxclone.simulate.dynamics.bits import Bits
from jaxclone.simulate.dynamics.blocks import AttractingGas, Blocks
from jaxclone.simulate.dynamics.chain import ChainDynamics
from jaxclone.simulate.dynamics.diffusive import Diffusive
from jaxclone.simulate.dynamics.general import General
from jaxclone.simulate.dynamics.lattice import LatticeDynamics
from jaxclone.simulate.dynamics.marked import Marked
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.dynamics.thinned import Thinned
from jaxclone.simulate.dynamics.thinned_lattice import ThinnedLattice
from jaxclone.simulate.dynamics.timed import timed_type
from jaxclone.simulate.problem import Problem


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
