"""Large deviations of Markov processes by cloning algorithms, in JAX."""

from jaxclone import exact, guides, models, observables, plot, selection
from jaxclone._core.checks import ReliabilityWarning
from jaxclone.guides.guide import Guide
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.gas import LatticeGas
from jaxclone.processes.graph import Graph
from jaxclone.processes.graph_rules import EdgeRule, NodeRule
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess
from jaxclone.processes.langevin import Langevin
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.rule import Rule
from jaxclone.results.scgf import Result
from jaxclone.run.execution import Interrupted
from jaxclone.solvers.eigenfunctions.control import control
from jaxclone.solvers.eigenfunctions.eigen import eigen
from jaxclone.solvers.eigenfunctions.tail_probability import tail_probability
from jaxclone.solvers.extrapolate import extrapolate
from jaxclone.solvers.feynman_kac import feynman_kac
from jaxclone.solvers.load import load
from jaxclone.solvers.lower_bound import lower_bound
from jaxclone.solvers.passage.questions import first_passage_time, hitting_probability
from jaxclone.solvers.pure_steps import init, step
from jaxclone.solvers.scgf import scgf
from jaxclone.solvers.studies import compare, convergence
from jaxclone.solvers.sweep import sweep
from jaxclone.solvers.tails.probability import probability
from jaxclone.solvers.training.learn_guide import learn_guide
from jaxclone.solvers.trajectories import trajectories

__version__ = "0.1.0"

__all__ = [
    "Diffusion",
    "EdgeRule",
    "Graph",
    "Guide",
    "Interrupted",
    "JumpProcess",
    "Langevin",
    "Lattice",
    "LatticeGas",
    "MarkedJumpProcess",
    "MarkovChain",
    "NodeRule",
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
    "first_passage_time",
    "guides",
    "hitting_probability",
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
