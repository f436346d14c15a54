"""JAX's settings. A ``with`` block changes one for its own thread alone."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.experimental

#: The settings that change what a trace computes, or where.
_OF_A_TRACE = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "numpy_dtype_promotion",
    "threefry_partitionable",
)


def read(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}", None)


def of_a_trace() -> tuple[Hashable, ...]:
    return tuple(map(read, _OF_A_TRACE))


def float64(enabled: bool = True) -> Any:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Use full precision for the matrix products in a user's functions, unless the user chose one.

    JAX's default rounds their factors to 8 bits on a TPU, and to 11 on a recent GPU.
    """
    precision = read("default_matmul_precision") or "highest"
    with jax.default_matmul_precision(precision), broadcasting():
        yield


def broadcasting() -> contextlib.AbstractContextManager[object]:
    """A user who forbids the promotion of ranks means that for their own code, and not for ours."""
    return jax.numpy_rank_promotion("allow")


def carried(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that any thread calls it under the settings that this one has now."""
    # The option jax_name has the context manager jax.name, if it has one at all.
    managers = vars(jax) | {"enable_x64": float64}
    del managers["disable_jit"]  # It would forbid the compiled calls that the threads are for.
    wanted = {name: read(name) for name in managers if hasattr(jax.config, f"jax_{name}")}

    def call(*arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in wanted.items():
                if read(name) != value:
                    stack.enter_context(managers[name](value))
            return function(*arguments)

    return call
