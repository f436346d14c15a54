"""Large deviations of Markov processes by cloning algorithms, in JAX."""

from jaxclone import exact, guides, models, plot, selection
from jaxclone.base.checks import ReliabilityWarning
from jaxclone.drivers.bound import lower_bound
from jaxclone.drivers.eigen import control, eigen
from jaxclone.drivers.feynman_kac import feynman_kac
from jaxclone.drivers.files import load
from jaxclone.drivers.learning import learn_guide
from jaxclone.drivers.runner import Interrupted
from jaxclone.drivers.scgf import scgf
from jaxclone.drivers.studies import compare, convergence
from jaxclone.drivers.sweep import sweep
from jaxclone.drivers.tail import tail_probability
from jaxclone.drivers.trajectories import trajectories
from jaxclone.engines.pure import init, step
from jaxclone.guides.guide import Guide
from jaxclone.processes import observables
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.gas import LatticeGas
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.rule import Rule
from jaxclone.results.extrapolation import extrapolate
from jaxclone.results.scgf import Result

__version__ = "0.1.0"

__all__ = [
    "Guide",
    "Interrupted",
    "JumpProcess",
    "Lattice",
    "LatticeGas",
    "MarkedJumpProcess",
    "MarkovChain",
    "Observable",
    "ReliabilityWarning",
    "Result",
    "Rule",
    "compare",
    "control",
    "convergence",
    "eigen",
    "exact",
    "extrapolate",
    "feynman_kac",
    "guides",
    "init",
    "learn_guide",
    "load",
    "lower_bound",
    "models",
    "observables",
    "plot",
    "scgf",
    "selection",
    "step",
    "sweep",
    "tail_probability",
    "trajectories",
]
