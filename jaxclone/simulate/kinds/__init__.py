"""The kinds of model. Each is one object that supplies all its own parts; see ``interface.py``."""

from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.graph import Graph
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess, MatrixProcess
from jaxclone.processes.langevin import Langevin
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.mass_action import NamedNetwork
from jaxclone.simulate.kinds.chains import Chains
from jaxclone.simulate.kinds.diffusions import Diffusions
from jaxclone.simulate.kinds.diffusions.inertia import Inertial
from jaxclone.simulate.kinds.graphs import Graphs
from jaxclone.simulate.kinds.interface import (
    Checks,
    Guides,
    Kind,
    TimeScale,
    kind_of,
    register,
    time_step_of,
)
from jaxclone.simulate.kinds.jumps import Jumps, MarkedJumps, Matrices, NamedNetworks
from jaxclone.simulate.kinds.lattices import Lattices

__all__ = ["Checks", "Guides", "Kind", "TimeScale", "kind_of", "register", "time_step_of"]

register(JumpProcess, Jumps())
register(MatrixProcess, Matrices())
register(NamedNetwork, NamedNetworks())
register(Lattice, Lattices())
register(Graph, Graphs())
register(MarkedJumpProcess, MarkedJumps())
register(MarkovChain, Chains())
register(Diffusion, Diffusions())
register(Langevin, Inertial())
