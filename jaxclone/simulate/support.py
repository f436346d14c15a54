"""Which combinations of model, engine, kernel, back end and guide work.

This is the one place that decides. A kind of model lists its engines and its native loops, and the
functions here refuse the rest with an error that gives the fix. docs/running.md has the table.
"""

from typing import NoReturn

from jaxclone._core import checks
from jaxclone._core.devices import default_devices
from jaxclone.guides.smooth import Smooth
from jaxclone.processes.diffusion import Diffusion
from jaxclone.selection.cloning import Rejection
from jaxclone.selection.kernel import Kernel, Selection, as_kernel
from jaxclone.selection.mckean import Pairwise, Residual
from jaxclone.simulate.dynamics.lattice import counts_rules
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.population import Engine
from jaxclone.simulate.engines.rejection import REJECTION
from jaxclone.simulate.kinds import kind_of
from jaxclone.simulate.native.choice import LatticeLoops, NativeLoops, trouble_with_llvm
from jaxclone.simulate.native.coverage import COMPLETE, Coverage
from jaxclone.simulate.native.gpu import driver
from jaxclone.simulate.problem import Problem

ENGINES = ("lockstep", "event", "uniformized")
#: From this size on, a tick that reads a whole lattice earns a warning.
_MANY_SITES = 256


def choose_engine(
    problem: Problem, name: str, selection: Selection | None
) -> tuple[Engine, Kernel]:
    """The engine and its kernel, once they are known to fit the problem and each other."""
    checks.choice("engine", name, ENGINES)
    default = Pairwise() if name == "event" else Residual()
    kernel, model = default if selection is None else as_kernel(selection), problem.model
    title, engines = f"selection={type(kernel).__name__}(...)", kind_of(model).engines
    if name not in engines:
        needed = "continuous time" if model.timeline.discrete else "jumps"
        raise ValueError(
            f"engine={name!r} needs {needed}; leave it out for a {type(model).__name__}."
        )
    if name == "uniformized":
        _warn_if_ticks_are_long(problem)
    has_events = "event" in engines and not problem.timed
    if not engines[name].by_events:
        if not kernel.offers("ancestors"):
            fix = "pass engine='event'" if has_events else "pass a resampling kernel"
            raise ValueError(f"{title} acts one event at a time in continuous time; {fix}.")
    elif not has_events:
        raise ValueError("engine='event' rules out time_dependent=True; leave engine out.")
    elif isinstance(kernel, Rejection):
        if problem.with_per_time or problem.guide is not None or not model.has_moves:
            raise ValueError(
                f"{title} needs a potential proportional to the exit rate, which rules out guides, "
                "marked jumps and per_time; pass selection=Pairwise()."
            )
        return REJECTION, kernel
    elif not kernel.offers("rate"):
        raise ValueError(
            f"{title} has no rate in continuous time; pass engine='lockstep', or one of KillClone, "
            "Pairwise, Residual, Cloning, Rejection and Rate."
        )
    return engines[name], kernel


def _warn_if_ticks_are_long(problem: Problem) -> None:
    model, loops = problem.model, native_loops(problem)
    local = problem.guide is None and has_cheap_jumps(problem, "array")
    if loops and loops.has_patterns and model.size >= _MANY_SITES and not local:
        checks.warn(
            "With a guide, factors, or an observable that the rules' counts do not name, a tick of "
            f"engine='uniformized' reads all {model.size} sites. That is exact, but slower."
        )


def choose_loop(
    loop: str | None, problem: Problem, engine: str, batched: bool, platform: str, clones: int
) -> Coverage | None:
    """What the native loop covers, or None if the array program is to run."""
    loops = native_loops(problem)
    if checks.choice("loop", loop, (None, "native", "array")) == "array":
        return None
    # No GPU has run the fused kernels yet, so they are used only when asked for.
    fused = platform == driver.PLATFORM
    if loop is None and (fused or not loops or not loops.pays_with(clones)):
        return None
    if fused and engine == "rejection":
        lacking: str | None = "engine='lockstep' on a GPU"
    elif not fused and (platform != "cpu" or batched):
        lacking = "batched=False" if platform == "cpu" else "a CPU or an NVIDIA GPU"
    else:
        lacking = lacks(problem, engine)
    covered = loops.coverage(engine, clones) if loops and not lacking else COMPLETE
    if fused and not lacking:
        return _as_a_kernel(covered)
    if covered.by_arrays and not covered.base:
        lacking = "a lattice whose patterns fit in a table, for a guide or for Rejection()"
        if loop is None:
            checks.warn(covered.shortfall())
    elif lacking and loop is None and loops and loops.is_far_faster and lacking == loops.lacks():
        checks.warn(
            f"The native loop needs {lacking}. So the array program runs, which works out every "
            "rate at every jump. That is exact, but slower; loop='array' accepts it silently."
        )
    if lacking is None and (trouble := trouble_with_llvm()):
        lacking = f"machine code that could not be loaded ({trouble})"
        if loop is None:
            checks.warn(
                f"The native loop needs {lacking}, so the much slower array program runs. "
                "Reinstall llvmlite or upgrade jaxclone, or pass loop='array'."
            )
    if lacking and loop == "native":
        _refuse_native(lacking)
    return None if lacking else covered


def _refuse_native(lacking: str) -> NoReturn:
    raise ValueError(f"loop='native' needs {lacking}; leave loop out, or pass loop='array'.")


def _as_a_kernel(covered: Coverage) -> Coverage | None:
    """On a GPU, the array program takes over from a kernel whose clones leave its table."""
    if not covered.base:
        _refuse_native("a lattice whose patterns fit in a table, on a GPU")
    if trouble := trouble_with_llvm() or driver.trouble():
        warn_of_no_kernel(trouble)
        return None
    return covered._replace(fused=True, by_arrays=True)


def warn_of_no_kernel(trouble: str) -> None:
    checks.warn(
        f"loop='native' could not load its GPU kernel ({trouble}), so the array program runs. That "
        "is exact, but may be slower. The kernel needs llvmlite, and a driver for CUDA 12 or later."
    )


def native_loops(problem: Problem) -> NativeLoops | None:
    return kind_of(problem.model).native_loops(problem)


def lacks(problem: Problem, engine: str = "lockstep") -> str | None:
    """What keeps the problem off the native loops, if anything."""
    loops = native_loops(problem)
    if engine not in (loops or NativeLoops).engines:
        return "engine='lockstep', or selection=Rejection() on a lattice"
    if problem.timed:
        return "a model and observables that do not depend on time"
    if loops is None:
        return "a Lattice, a Graph, mass action, or a from_matrix chain in continuous time"
    return loops.lacks()


def runs_natively(problem: Problem, loop: str | None = None, engine: str = "lockstep") -> bool:
    """A forecast of ``choose_loop``, for estimates of cost."""
    return loop != "array" and default_devices()[0].platform == "cpu" and not lacks(problem, engine)


def has_cheap_jumps(problem: Problem, loop: str | None) -> bool:
    """Whether it is a lattice or a graph whose unguided jumps change only a few rates each."""
    plain = problem.replace(guide=None)
    loops = native_loops(plain)
    if loops and loops.is_local and runs_natively(plain, loop):
        return True
    return isinstance(loops, LatticeLoops) and counts_rules(loops.problem)


def dynamics_on(covered: Coverage | None, problem: Problem, engine: str = "lockstep") -> Dynamics:
    """The dynamics on the native loop that covers so much, or with None in the array program."""
    if covered is None:
        return kind_of(problem.model).dynamics(problem)
    loops = native_loops(problem)
    assert loops is not None, "A kind must offer the same loops for a problem that is traced."
    return loops.dynamics(covered, engine)


def require_learnable(problem: Problem, family: object) -> None:
    """Raise unless ``learn_guide`` can train that family, or its default, for the problem."""
    if problem.timed:
        raise ValueError(
            "time_dependent=True, but a learned guide does not follow the time; run without one, "
            "or pass scgf a log_r(state) of your own as guide=."
        )
    smooth = isinstance(family, Smooth) or (isinstance(family, str) and family == "smooth")
    if smooth and not isinstance(problem.model, Diffusion):
        raise TypeError(
            f"family='smooth' needs a Diffusion, but model is a {type(problem.model).__name__}; "
            "pass family='network'."
        )
