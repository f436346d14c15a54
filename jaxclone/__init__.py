"""Large deviations of Markov processes by cloning algorithms, in JAX."""

from jaxclone import exact, guides, models, selection
from jaxclone.drivers.runner import Interrupted
from jaxclone.drivers.scgf import scgf
from jaxclone.engines.pure import init, step
from jaxclone.guides.guide import Guide
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.gas import LatticeGas
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.rule import Rule
from jaxclone.results.diagnostics import ReliabilityWarning
from jaxclone.results.scgf import Result
