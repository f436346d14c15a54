"""Hints that let XLA's CPU backend compile a whole loop into one vectorised function.

Without them each array operation of a loop body is dispatched alone, and cheap producers are
recomputed in every consumer. The hints are not a stable XLA interface. They act only inside
``tuning()``, which the drivers enter for the jaxlib series that they were tested with.
"""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jaxlib

from jaxclone.base import jaxprs

T = TypeVar("T")

COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,
    # The older code generator compiles faster, and turns a scatter into a loop that can be fused.
    "xla_cpu_use_fusion_emitters": False,
    # A fused loop can call neither the thread pool nor the YNNPACK library.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Sums vectorise unless they are rewritten as trees.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = _words("""
    abs add and ceil clamp convert_element_type cos div eq erf exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or population_count
    pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sqrt square sub tanh xor acos asin asinh atan atan2 cbrt cosh digamma erf_inv erfc lgamma
    nextafter sinh tan
""")
# Sorts, matrix products and callbacks need runtime support that a fused loop lacks.
_FUSABLE = ELEMENTWISE | _words("""
    argmax argmin bitcast_convert_type broadcast_in_dim concatenate cond copy cummax cumsum
    custom_jvp_call custom_vmap_call dynamic_slice dynamic_update_slice gather iota jit
    optimization_barrier pad random_unwrap random_wrap reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum reshape rev scan scatter scatter-add slice split squeeze
    random_bits random_fold_in random_split threefry2x32
    stack stop_gradient tile transpose unstack while xla_metadata_value
""")

_tuning = contextvars.ContextVar("tuning", default=False)


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def can_tune() -> bool:
    return jaxlib.__version__.startswith("0.10.")


def tuned() -> bool:
    return _tuning.get()


@contextlib.contextmanager
def tuning(enabled: bool = True) -> Iterator[None]:
    token = _tuning.set(enabled)
    try:
        yield
    finally:
        _tuning.reset(token)


def _as_call(function: Callable[[], T]) -> Any:
    # The barrier makes every output the call's own, so that the hints land on the call.
    return jax.jit(lambda: jax.lax.optimization_barrier(function()))


def _hinted(outputs: T, **hints: str) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(outputs, inlineable="false", **hints)


def stage(function: Callable[[], T]) -> T:
    """``function()``, computed once in a pass of its own and never again by its consumers."""
    return _hinted(_as_call(function)()) if tuned() else function()


def is_stage(program: Any) -> bool:
    """Whether this is the traced body of a ``stage``."""
    return any(last.primitive.name == "optimization_barrier" for last in program.jaxpr.eqns[-1:])


def one_pass(function: Callable[[], T]) -> T:
    """A stage in which the stages of helpers are undone, so that nothing in between is stored."""

    def whole() -> T:
        with tuning(False):
            return function()

    return stage(whole)


def fuse(function: Callable[[], T]) -> T:
    """``function()``, compiled as one native function where its operations allow that."""
    if not tuned():
        return function()
    call = _as_call(function)
    fusable = jaxprs.primitives(call.trace().jaxpr) <= _FUSABLE
    return _hinted(call(), xla_cpu_small_call="true") if fusable else call()
