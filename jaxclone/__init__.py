"""Large deviations of Markov processes by cloning algorithms, in JAX."""

from jaxclone import exact, guides, models, observables, plot, selection
from jaxclone.api.extrapolate import extrapolate
from jaxclone.api.feynman_kac import feynman_kac
from jaxclone.api.load import load
from jaxclone.api.lower_bound import lower_bound
from jaxclone.api.probability import probability
from jaxclone.api.pure_steps import init, step
from jaxclone.api.scgf import scgf
from jaxclone.api.studies import compare, convergence
from jaxclone.api.sweep import sweep
from jaxclone.api.trajectories import trajectories
from jaxclone.base.checks import ReliabilityWarning
from jaxclone.eigenfunctions.control import control
from jaxclone.eigenfunctions.eigen import eigen
from jaxclone.eigenfunctions.tail_probability import tail_probability
from jaxclone.guides.guide import Guide
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.gas import LatticeGas
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.rule import Rule
from jaxclone.results.scgf import Result
from jaxclone.runtime.run import Interrupted
from jaxclone.training.learn_guide import learn_guide

__version__ = "0.1.0"

__all__ = [
    "Diffusion",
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
    "probability",
    "scgf",
    "selection",
    "step",
    "sweep",
    "tail_probability",
    "trajectories",
]
