"""Checks of arguments. Each error names the argument, its value and the fix."""

import contextlib
import itertools
import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import chex
import jax
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, flat, real


class TooLargeError(MemoryError, ValueError):
    """The population or the state space does not fit."""


class ReliabilityWarning(UserWarning):
    """A result should not be trusted to within its error bar."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = itertools.takewhile(lambda name: name.startswith("jaxclone."), modules)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))


def _scalar(value: object) -> Any:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        return value.item()
    return value


def integer(name: str, value: object, least: int = 0, most: float = math.inf) -> int:
    """A whole number in [least, most]. A float such as 1e4 counts as one."""
    value = _scalar(value)
    wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    message = f"{name}={value!r} is not allowed; pass a whole number {wanted}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not (least <= float(value) <= most and float(value).is_integer()):
        raise ValueError(message)
    return int(value if isinstance(value, int) else float(value))


def number(
    name: str,
    value: object,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    open: bool = False,
) -> Any:
    """A finite number in [least, most], or in (least, most), as float64. Tracers pass."""
    if isinstance(value, jax.core.Tracer):
        return value
    value = _scalar(value)
    wanted = "a finite number"
    if most < math.inf:
        wanted = f"a number {'strictly ' * open}between {least:g} and {most:g}"
    elif least > -math.inf:
        wanted += f" {'above' if open else 'of at least'} {least:g}"
    message = f"{name}={value!r} is not allowed; pass {wanted}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    value = float(value)
    inside = least < value < most if open else least <= value <= most
    if not (inside and math.isfinite(value)):
        raise ValueError(message)
    return np.float64(value + 0.0)  # -0.0 is 0.


def positive(name: str, value: object) -> Any:
    return number(name, value, 0, open=True)


def finite_array(name: str, value: object) -> np.ndarray:
    """A non-empty array of finite numbers, as float64."""
    try:
        if value is None or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} is traced, but this function runs on the host; call it outside jit, vmap "
            "and grad, or use the pure jaxclone.init and jaxclone.step."
        ) from None
    except (TypeError, ValueError):
        raise TypeError(
            f"{name}={value!r} is not numeric; pass a real number, list or array."
        ) from None
    if array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name}={value!r} is not allowed; pass one or more finite numbers.")
    return array


def choice(name: str, value: Any, options: Iterable[Any]) -> Any:
    options = list(options)
    if not any(isinstance(value, type(option)) and value == option for option in options):
        known = ", ".join(map(repr, options))
        raise ValueError(f"{name}={value!r} is unknown; pass one of {known}.")
    return value


@contextlib.contextmanager
def saying(message: Callable[[], str]) -> Iterator[None]:
    """Give our own message for a chex assertion in the block, as chex's does not name the fix."""
    # A user's chex.disable_asserts() is meant for their own code, and must not admit bad input.
    compared: list[object] = []

    def note(*pair: object) -> bool:
        compared.append(pair)
        return True

    chex.assert_trees_all_equal_comparator(note, max, 0, 0)
    if not compared:
        chex.enable_asserts()
    try:
        yield
    except AssertionError:
        raise ValueError(message()) from None
    finally:
        if not compared:
            chex.disable_asserts()


def one_number(name: str, value: PyTree, fix: str = "return one number") -> Array:
    """What the function ``name`` returned, as a real."""
    with saying(lambda: f"{name} returned shape {np.shape(value)}; {fix}."):
        chex.assert_rank(value := real(value), 0)
    return value


def like_the_state(name: str, state: PyTree, value: PyTree) -> Array:
    """What the function ``name`` returned for each coordinate, flattened. A constant is for all."""
    if isinstance(value, list | tuple) and hasattr(state, "shape"):
        value = real(value)
    found, wanted = (jax.tree.map(np.shape, each) for each in (value, state))
    size = flat(state).size
    if value is not None and (found == wanted or (size == 1 and found == (1,))):
        return flat(value)
    if found == () and (size == 1 or isinstance(value, numbers.Real)):
        return jax.numpy.full(size, real(value))
    raise ValueError(
        f"{name} returned shape {found}, but the state has {wanted}; return a number for each "
        "coordinate."
    )
