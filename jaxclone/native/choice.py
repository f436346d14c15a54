"""Choosing between the native loop and the array program, without loading Numba unless needed."""

import importlib

from jaxclone.base import checks
from jaxclone.dynamics import counts_rules, tilt
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics
from jaxclone.processes.lattice import Lattice


def choose_loop(
    loop: str | None, problem: Problem, engine: str, batched: bool, platform: str
) -> str:
    """The one that the user asked for, or else the native one wherever it can run."""
    if checks.choice("loop", loop, (None, "native", "array")) == "array":
        return "array"
    needs = {
        "a CPU": platform == "cpu",
        "a Lattice or LatticeGas": isinstance(problem.model, Lattice),
        "observables that are named 'activity', 'occupation' or in counts": counts_rules(problem),
        "a run without a guide": problem.guide is None,
        "engine='lockstep'": engine == "lockstep",
        "batched=False": not batched,
    }
    lacking = next((need for need, met in needs.items() if not met), None)
    if lacking is None and (trouble := _trouble_with_numba()):
        lacking = f"a working Numba ({trouble})"
        if loop is None:
            checks.warn(
                f"The native loop needs {lacking}, so the much slower array program runs. "
                "Reinstall numba, or pass loop='array'."
            )
    if lacking and loop == "native":
        raise ValueError(f"loop='native' needs {lacking}; leave loop out, or pass loop='array'.")
    return "array" if lacking else "native"


def _trouble_with_numba() -> str | None:
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        return str(error)
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None


def dynamics_on(loop: str, problem: Problem) -> Dynamics:
    if loop == "array":
        return tilt(problem)
    from jaxclone.native.lattice import NativeLattice

    return NativeLattice(problem)
