"""A user's functions: as pytrees, with errors that name them."""

import contextlib
import contextvars
import inspect
import pathlib
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeAlias

import jax

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Node, PyTree, real, shapes_of

_LIBRARIES = ("jaxclone", "jax", "jaxlib", "numpy", "scipy", "optax", "numba", "contextlib")
_NUMPY = "passes a traced value to NumPy, or to a list as its index; use jax.numpy (jnp) instead"
_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "tests a traced value with if, while, and, or, min or max; use jnp.where, &, |, "
        "jnp.minimum and jnp.maximum instead"
    ),
    jax.errors.TracerArrayConversionError: _NUMPY,
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a Python index or in range; index a jnp array instead"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes with a traced mask, which would change a shape; use jnp.where instead"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a traced value as a Python number, as float, int and math do; use jax.numpy (jnp) "
        "and .astype instead"
    ),
}
_MAY_TAKE_TIME = (
    *("rates", "rate", "draw", "drift", "noise", "step", "moves"),
    *("per_jump", "per_time", "per_displacement"),
)

_calls: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar(
    "calls", default=None
)


#: A function that a user passed. It gives numbers, or a state.
GivenFunction: TypeAlias = Callable[..., PyTree]


class _NoKey:
    """Leaves keep the names that they have in the function itself."""

    def __str__(self) -> str:
        return ""


class UserFunction(Node):
    """A function that was passed as the argument ``name``. A ``Partial`` keeps its leaves."""

    def __init__(self, name: str, function: GivenFunction):
        self.name, self.function = name, function

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        if isinstance(self.function, jax.tree_util.Partial):
            return [(_NoKey(), self.function)], (self.name,)
        return [], (self.name, self.function)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        return cls(*structure, *children)

    def __call__(self, *arguments: PyTree) -> PyTree:
        calls = _calls.get()
        if calls is not None and not is_ours(self.function):
            calls[id(self.function)] = self.function, shapes_of((self, arguments))
        try:
            with explained(self.name):
                return self.function(*arguments)
        except TypeError as error:
            if self.name in _MAY_TAKE_TIME and needs_one_more(self.function, len(arguments)):
                raise takes_the_time(self.name) from error
            raise


def accepts(function: GivenFunction, count: int, follow_wrapped: bool = False) -> bool:
    """Whether it may be called with that many arguments, as far as its signature tells."""
    function = function.function if isinstance(function, UserFunction) else function
    try:
        signature = inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def needs_one_more(function: GivenFunction, count: int, follow_wrapped: bool = True) -> bool:
    fewer, more = (accepts(function, n, follow_wrapped) for n in (count, count + 1))
    return more and not fewer


def warn_if_time_is_not_last(name: str, function: GivenFunction, count: int) -> None:
    """SciPy's solvers take f(t, y). Here the time follows the other ``count`` arguments."""
    function = function.function if isinstance(function, UserFunction) else function
    with contextlib.suppress(TypeError, ValueError):  # It may have no signature.
        names = list(inspect.signature(function).parameters)[: count + 1]
        if (early := {"t", "time"} & set(names[:count])) and names[-1] not in ("t", "time"):
            checks.warn(
                f"The function {name} takes ({', '.join(names)}), but gets the time as its last "
                f"argument; move {early.pop()} to the end, or rename it if it is not the time."
            )


def takes_the_time(name: str) -> TypeError:
    owner = "Observable" if name.startswith("per_") else "model"
    return TypeError(
        f"The function {name} takes one argument more than it is given. If that is the time t, "
        f"pass time_dependent=True to the {owner}."
    )


def as_node(name: str, function: object, signature: str) -> GivenFunction:
    if not callable(function):
        raise TypeError(f"{name}={function!r} is not a function; pass {name}={signature}.")
    return function if isinstance(function, Node) else UserFunction(name, function)


def optional_node(name: str, function: object, signature: str) -> GivenFunction | None:
    return None if function is None else as_node(name, function, signature)


def real_value(function: GivenFunction, *arguments: PyTree) -> Array:
    return real(function(*arguments))


def is_ours(function: object) -> bool:
    """Whether it is at the top level of one of this package's modules, and so captures nothing."""
    module = getattr(function, "__module__", None) or ""
    found = getattr(sys.modules.get(module), getattr(function, "__name__", ""), None)
    return module.startswith("jaxclone.") and found is function


@contextlib.contextmanager
def recording_calls() -> Iterator[dict[Any, Any]]:
    """Collects each user's function that is called, with its shapes and those of its arguments."""
    calls: dict[Any, Any] = {}
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)


@contextlib.contextmanager
def explained(name: str | None = None) -> Iterator[None]:
    """Say which function cannot be traced, and why. By default its name is the Python one."""
    try:
        yield
    except Exception as error:
        advice, place = _advice(error), _last_line_of_a_user(error)
        if advice is None or not (name := name or (place.name if place else None)):
            raise
        where = f" ({pathlib.Path(place.filename).name}, line {place.lineno})" if place else ""
        kind = ValueError if isinstance(error, OverflowError) else TypeError
        raise kind(f"The function {name}{where} {advice}.") from error


def _advice(error: BaseException) -> str | None:
    if type(error).__module__.startswith("numba."):
        return "is compiled by Numba, which JAX cannot trace; write it with jax.numpy (jnp) alone"
    if isinstance(error, OverflowError) and "int32" in str(error):
        return (
            f"holds a number that int32 cannot ({str(error).splitlines()[0]}); write it as a "
            "float, or switch on float64"
        )
    if type(error) is TypeError and "JAX arrays are immutable" in str(error):
        return "assigns to an entry of an array; use x.at[i].set(y) or x.at[i].add(y) instead"
    if type(error) is ValueError and isinstance(error.__cause__, jax.errors.JAXTypeError):
        return _NUMPY
    return next((advice for kind, advice in _ADVICE.items() if isinstance(error, kind)), None)


def _last_line_of_a_user(error: BaseException) -> traceback.FrameSummary | None:
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            code = frame.f_code
            return traceback.FrameSummary(code.co_filename, line, code.co_qualname)
    return None
