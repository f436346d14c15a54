"""Local rules, and the geometry that places them on a lattice."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Node, Numbers, is_traced, real
from jaxclone._core.tracing.user_functions import as_node

Point = tuple[int, ...]


#: A place on a lattice, or an offset: one number on a chain, and two on a grid.
Site: TypeAlias = int | Sequence[int]


def as_points(name: str, points: Any) -> tuple[Point, ...]:
    """Integers or tuples of integers, as tuples."""
    try:
        array = np.array(list(points))
    except (TypeError, ValueError):
        array = np.array([])
    if array.size == 0 or array.dtype.kind not in "iu" or array.ndim > 2:
        raise ValueError(
            f"{name}={points!r} is not allowed; pass a list of integers, or on a grid a list of "
            "(row, column) pairs."
        )
    return tuple(map(tuple, array.reshape(len(array), -1).tolist()))


def per_site(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Finite numbers, one for each site. Tracers pass."""
    array = jnp.array(values) if is_traced(values) else checks.finite_array(name, values)
    if shape not in (None, array.shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but the lattice has shape {shape}; pass one number "
            "for each site."
        )
    return array


def own_value(value: Array) -> Array:
    return value


def read_counts(counts: Mapping[str, float] | None) -> dict[str, Any]:
    return {name: checks.number(f"counts[{name!r}]", x) for name, x in (counts or {}).items()}


def new_values(update: Callable[..., Any], old: Sequence[Array], noun: str) -> list[Array]:
    """What a rule's ``update`` makes of those values, which an error calls by that noun."""
    new = update(*old)
    new = [new] if not isinstance(new, tuple | list) and jnp.ndim(new) == 0 else list(new)
    new = [jnp.asarray(value) for value in new]
    if len(new) != len(old) or any(v.shape or v.dtype.kind == "f" for v in new):
        raise ValueError(
            f"update returned {[f'{v.dtype}{list(v.shape)}' for v in new]}; return one "
            f"integer for each of the {len(old)} {noun}."
        )
    return [value.astype(jnp.int32) for value in new]


class Rule(Node):
    """One kind of event, repeated at every site of a ``Lattice``.

    Args:
        offsets: the sites that it reads, relative to its own: integers on a chain, pairs on a grid.
        rate: its rate, from the values at the offsets, one argument each.
        update: the new values at the same offsets, as a tuple, from the same arguments.
        at: the only sites where it acts; negative ones count from the end. Default: all.
        counts: what one event adds to named observables, such as ``{"current": 1}``.
        factors: a factor on the rate at each site, shaped like the lattice: slow bonds, disorder.

    Example:
        >>> hop = Rule((0, 1), lambda a, b: a * (1 - b), lambda a, b: (a - 1, b + 1))
    """

    _static = ("offsets", "at")
    factors: Any = None

    def __init__(
        self,
        offsets: Sequence[Site],
        rate: Callable[..., ArrayLike],
        update: Callable[..., ArrayLike],
        *,
        at: Sequence[Site] | None = None,
        counts: Mapping[str, float] | None = None,
        factors: ArrayLike | None = None,
    ):
        self.offsets = as_points("offsets", offsets)
        if len(set(self.offsets)) < len(self.offsets):
            raise ValueError(f"offsets={offsets!r} repeats a site; list each once.")
        self.at = None if at is None else as_points("at", at)
        self.rate = as_node("rate", rate, "lambda *values: rate")
        self.update = as_node("update", update, "lambda *values: new values")
        self.counts = read_counts(counts)
        if factors is not None:
            self.factors = per_site("factors", factors)
            if isinstance(self.factors, np.ndarray) and self.factors.min() < 0:
                raise ValueError(
                    f"factors has the entry {self.factors.min()}; pass numbers of at least 0."
                )

    def rates(self, values: Sequence[Numbers]) -> Array:
        """The rate without its factors, elementwise over equally shaped arrays of values."""
        name = getattr(self.rate, "name", "rate")
        return _elementwise(lambda *own: checks.one_number(name, self.rate(*own)), values)

    def scaled(self, rates: Array, sites: Any = slice(None)) -> Array:
        """The rates at those sites, with their factors."""
        return rates if self.factors is None else rates * real(self.factors).ravel()[sites]

    def steps(self, levels: int) -> np.ndarray | None:
        """What it adds at each offset, for every pattern; None if a parameter decides that."""
        old = np.indices((levels,) * len(self.offsets)).reshape(len(self.offsets), -1)
        with jax.ensure_compile_time_eval():
            new = self.updated(list(old))
        return None if any(isinstance(x, jax.core.Tracer) for x in new) else np.stack(new) - old

    def updated(self, values: Sequence[Numbers]) -> list[Array]:
        """The new values, elementwise."""
        return _elementwise(lambda *own: new_values(self.update, own, "offsets"), values)

    def written(self) -> set[Point]:
        """The offsets that it may change: all but those whose value ``update`` hands back as is."""
        changed = set(self.offsets)

        def trace(*values: Array) -> None:
            new = self.update(*values)
            if isinstance(new, tuple | list):
                triples = zip(self.offsets, values, new, strict=False)
                changed.difference_update(at for at, old, value in triples if value is old)

        jax.eval_shape(trace, *[jax.ShapeDtypeStruct((), jnp.int32)] * len(self.offsets))
        return changed


def _elementwise(function: Callable[..., ArrayLike], values: Sequence[Numbers]) -> Any:
    for _ in range(jnp.ndim(values[0])):
        function = jax.vmap(function)
    return function(*(jnp.asarray(value).astype(jnp.int32) for value in values))


@dataclasses.dataclass(frozen=True)
class Grid:
    """A chain or a grid. Sites are numbered in row-major order, and -1 is beyond an open edge."""

    shape: tuple[int, ...]
    periodic: bool
    outside: int | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self) -> np.ndarray:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def site_at(self, coordinates: np.ndarray) -> np.ndarray:
        sites = np.ravel_multi_index(tuple(coordinates.T), self.shape, mode="wrap")
        inside = ((coordinates >= 0) & (coordinates < self.shape)).all(axis=-1)
        return np.where(inside | self.periodic, sites, -1).astype(np.int32)

    def neighbours(self, offset: Point) -> np.ndarray:
        """The site at ``offset`` from each site."""
        return self.site_at(self.coordinates() + offset)

    def allowed(self, rule: Rule) -> np.ndarray:
        """Whether the rule acts at each site."""
        allowed = np.full(self.size, rule.at is None)
        if rule.at is not None:
            allowed[self.site_at(np.array(rule.at) % self.shape)] = True
        if self.outside is None:
            for offset in rule.offsets:
                allowed &= self.neighbours(offset) >= 0
        return allowed
