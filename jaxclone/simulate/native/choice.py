"""Choosing between the native loops and the array program, without loading LLVM unless needed."""

import importlib
from typing import Any, NoReturn

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import default_devices
from jaxclone._core.pytrees import real_dtype
from jaxclone._core.tracing.identity import varies
from jaxclone.observables.local import terms_of
from jaxclone.processes.jump import JumpProcess, MatrixProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.mass_action import counted_species, is_network
from jaxclone.processes.observable import Observable
from jaxclone.simulate.dynamics import counts_rules, tilt
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.native.coverage import COMPLETE, Coverage, coverage, entries, fits_one_word
from jaxclone.simulate.native.gpu import driver
from jaxclone.simulate.native.guide_forms import has_lattice_terms, is_table
from jaxclone.simulate.native.lattices.patterns import Stencil
from jaxclone.simulate.native.lattices.pieces import Pieces
from jaxclone.simulate.problem import Problem

#: A compiled call may have to tabulate a matrix anew, in far less than its half second.
_MOST_ENTRIES = 2**21
#: With fewer clones than this allows, the array program is done before the table has paid.
_ENTRIES_PER_CLONE = 2**11
_MOST_GUIDED_REACTIONS = 64
#: Of a thread's scratch, whatever the model's size; the second is for a lattice of one word.
_FIXED_ROWS = 256, 128


def choose_loop(
    loop: str | None, problem: Problem, engine: str, batched: bool, platform: str, clones: int
) -> Coverage | None:
    """What the native loop covers, or None for the array program, which runs where it must.

    ``engine`` is the name of its function.
    """
    if checks.choice("loop", loop, (None, "native", "array")) == "array":
        return None
    tabulated = isinstance(problem.model, MatrixProcess) and _entries(problem.model)
    if loop is None and tabulated > _ENTRIES_PER_CLONE * clones:
        return None
    if platform == driver.PLATFORM:
        # No GPU has run the fused kernels yet, so they are used only when asked for.
        return _fused(problem, engine, clones) if loop == "native" else None
    if platform != "cpu" or batched:
        lacking: str | None = "batched=False" if platform == "cpu" else "a CPU or an NVIDIA GPU"
    else:
        lacking = lacks(problem, engine)
    covered = COMPLETE if lacking else coverage_of(problem, engine, clones)
    if covered.by_arrays and not covered.base:
        lacking = "a lattice whose patterns fit in a table, for a guide or for Rejection()"
        if loop is None:
            checks.warn(covered.shortfall())
    if lacking is None and (trouble := trouble_with_llvm()):
        lacking = f"a working llvmlite ({trouble})"
        if loop is None:
            checks.warn(
                f"The native loop needs {lacking}, so the much slower array program runs. "
                "Reinstall llvmlite, or pass loop='array'."
            )
    if lacking and loop == "native":
        _refuse(lacking)
    return None if lacking else covered


def _refuse(lacking: str) -> NoReturn:
    raise ValueError(f"loop='native' needs {lacking}; leave loop out, or pass loop='array'.")


def _fused(problem: Problem, engine: str, clones: int) -> Coverage | None:
    """The same on a GPU, where the array program takes over beyond a table."""
    if lacking := "engine='lockstep' on a GPU" if engine == "rejection" else lacks(problem, engine):
        _refuse(lacking)
    covered = coverage_of(problem, engine, clones)
    if not covered.base:
        _refuse("a lattice whose patterns fit in a table, on a GPU")
    if trouble := trouble_with_llvm() or driver.trouble():
        warn_of_no_kernel(trouble)
        return None
    return covered._replace(fused=True, by_arrays=True)


def warn_of_no_kernel(trouble: str) -> None:
    checks.warn(
        f"loop='native' could not load its GPU kernel ({trouble}), so the array program runs. That "
        "is exact, but may be slower. The kernel needs llvmlite, and a driver for CUDA 12 or later."
    )


def runs_natively(problem: Problem, loop: str | None = None, engine: str = "lockstep") -> bool:
    """A forecast of ``choose_loop``, for estimates of cost."""
    return loop != "array" and default_devices()[0].platform == "cpu" and not lacks(problem, engine)


def is_fast_lattice(problem: Problem, loop: str | None) -> bool:
    """Whether, without a guide, it is a lattice that one back end or the other runs fast."""
    if not isinstance(problem.model, Lattice):
        return False
    return runs_natively(problem.replace(guide=None), loop) or counts_rules(problem)


def lacks(problem: Problem, engine: str = "lockstep") -> str | None:
    """What keeps the problem off the native loops, if anything."""
    model: Any = problem.model
    family = problem.guide and problem.guide.family
    served = ("lockstep", "discrete", *["rejection"] * isinstance(model, Lattice))
    if engine not in (*served, "stepped"):
        return "engine='lockstep', or selection=Rejection() on a lattice"
    if problem.timed:
        return "a model and observables that do not depend on time"
    if isinstance(model, Lattice):
        if any(terms_of(observable, model) is None for observable in problem.observables):
            return "observables that the lattice names, or local ones from jaxclone.observables"
        if family and not has_lattice_terms(family):
            return "no guide, or one of pairs, occupations or clusters"
    elif type(model) is MatrixProcess:
        if _entries(model) > _MOST_ENTRIES:
            return f"states times max(longest row, 8) to be at most {_MOST_ENTRIES:,}"
    elif type(model) is JumpProcess and is_network(model):
        kinetics: Any = model.rates
        if not all(_counts_reactions(observable, problem) for observable in problem.observables):
            return "observables that the network names, or a per_jump that reads only the event"
        if family and not (is_table(family) and len(kinetics.needed) <= _MOST_GUIDED_REACTIONS):
            return f"no guide, or a table guide and at most {_MOST_GUIDED_REACTIONS} reactions"
    else:
        return "a Lattice, a reaction_network or a from_matrix chain in continuous time"
    return None


def _entries(model: MatrixProcess) -> int:
    states, longest = model.rows.targets.shape
    return states * max(longest, 8)


def _counts_reactions(observable: Observable, problem: Problem) -> bool:
    if observable.per_time is not None and counted_species(observable) is None:
        return False
    event = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    return not varies(_gain, (observable, event), problem.state_shape())


def _gain(asked: tuple[Observable, Any], state: Any) -> Any:
    return asked[0].g(state, asked[1])


def coverage_of(problem: Problem, engine: str, clones: int) -> Coverage:
    if not isinstance(problem.model, Lattice):
        return COMPLETE
    pieces, plain = Pieces(problem), problem.guide is None and engine == "lockstep"
    if plain and fits_one_word(pieces):
        return COMPLETE._replace(one_word=True)
    return coverage(pieces, clones)._replace(by_arrays=not plain)


def complete_coverage(problem: Problem) -> Coverage | None:
    """That of a lattice on which native code can run, and which no state can lead out of."""
    if not isinstance(problem.model, Lattice) or lacks(problem) or trouble_with_llvm():
        return None
    covered = coverage_of(problem, "lockstep", 0)
    return covered if covered.complete else None


def table_bytes(problem: Problem, covered: Coverage) -> int:
    """A generous estimate of the memory that the loop's tables take at one k."""
    model = problem.model
    if isinstance(model, Lattice):
        couplings = model.sites**2 * len(model.rules) * (problem.guide is not None)
        return 64 * entries(Stencil.all_of(Pieces(problem)), covered.base or 1) + 8 * couplings
    own = sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves((model, problem.guide)))
    return 4 * own + (32 * _entries(model) if isinstance(model, MatrixProcess) else 0)


def scratch_bytes(problem: Problem, covered: Coverage) -> float:
    """A generous estimate of what a GPU's thread needs for its clone."""
    model: Any = problem.model
    if covered.one_word or isinstance(model, MatrixProcess):
        rows = 0
    elif not isinstance(model, Lattice):
        rows = 2 * len(model.rates.needed) + problem.state_shape().size
    elif problem.guide is None:
        stencils = Stencil.all_of(Pieces(problem))
        rows = 2 * sum(stencil.reads.shape[1] for stencil in stencils) + model.sites // 2
    else:
        # The guided loop keeps a margin round the sites, and some numbers for each event.
        pieces = Pieces(problem)
        reach = max(np.abs(piece.offsets).max() for piece in pieces.moves + pieces.terms)
        cells = np.prod(np.add(model.grid.shape, 2 * reach)) + 32
        rows = cells * (1 + 4 * (len(model.rules) + len(pieces.terms)))
    return 2.0 * real_dtype().itemsize * (rows + _FIXED_ROWS[covered.one_word])


def trouble_with_llvm() -> str | None:
    """Why no native code can run, if that is so."""
    try:
        importlib.import_module("jaxclone.simulate.native.compiler.handler")
    except (ImportError, OSError) as error:
        return str(error)
    return None


def dynamics_on(covered: Coverage | None, problem: Problem, engine: str = "lockstep") -> Dynamics:
    """On the native loop that covers so much, or with None in the array program."""
    if covered is None:
        return tilt(problem)
    from jaxclone.simulate.native.guided.dynamics import GuidedLattice
    from jaxclone.simulate.native.lattices.dynamics import NativeLattice
    from jaxclone.simulate.native.lattices.rejection import NativeRejection
    from jaxclone.simulate.native.matrix import NativeMatrix
    from jaxclone.simulate.native.network import NativeNetwork

    if not isinstance(problem.model, Lattice):
        is_matrix = type(problem.model) is MatrixProcess
        return (NativeMatrix if is_matrix else NativeNetwork)(problem, covered)
    if engine == "rejection":
        return NativeRejection(problem, covered)
    return (NativeLattice if problem.guide is None else GuidedLattice)(problem, covered)
