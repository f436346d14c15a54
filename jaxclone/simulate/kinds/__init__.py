"""The kinds of model. Each is one object that supplies all its own parts; see ``interface.py``."""

from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess, MatrixProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.kinds.chains import Chains
from jaxclone.simulate.kinds.diffusions import Diffusions
from jaxclone.simulate.kinds.interface import (
    Checks,
    Guides,
    Kind,
    TimeScale,
    kind_of,
    register,
    time_step_of,
)
from jaxclone.simulate.kinds.jumps import Jumps, MarkedJumps, Matrices
from jaxclone.simulate.kinds.lattices import Lattices

__all__ = ["Checks", "Guides", "Kind", "TimeScale", "kind_of", "register", "time_step_of"]

register(JumpProcess, Jumps())
register(MatrixProcess, Matrices())
register(Lattice, Lattices())
register(MarkedJumpProcess, MarkedJumps())
register(MarkovChain, Chains())
register(Diffusion, Diffusions())
