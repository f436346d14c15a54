"""A lattice's rules and local observables, evaluated on every pattern and held by the host.

This is the only place where the native lattice loops, and the search for other phases, meet a
user's functions. The program that evaluates them takes a fixed number of patterns at a time, and
so is the same for all sizes of the lattice and all k.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core.devices import on_the_host
from jaxclone._core.pytrees import Array, Node, concatenated, real, real_dtype
from jaxclone._core.tracing.cache import Cache
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes import ranges
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point
from jaxclone.simulate.native.lattices.pieces import Piece, Pieces
from jaxclone.simulate.problem import Buildable, Problem
from jaxclone.simulate.problems import Problems

_PATTERNS_AT_ONCE = 4096


class TabledPiece(NamedTuple):
    """A ``Piece`` as arrays, with one row for each pattern.

    A pattern's number has the values at the offsets as its digits, the first offset lowest.
    """

    offsets: tuple[Point, ...]
    written: frozenset[Point]
    sites: np.ndarray
    number: int
    factors: np.ndarray | None  # for each site
    rates: np.ndarray  # without the factors; for a term, its value
    gains: np.ndarray  # (patterns, observables)
    steps: np.ndarray  # (patterns, offsets): what a jump adds

    def tilted(self, k: np.ndarray, log_ratios: np.ndarray | float = 0.0) -> np.ndarray:
        """For each pattern: its tilted and guided rate, and the excess of that over the rate."""
        with np.errstate(all="ignore"):
            exponent = np.einsum("po,o", self.gains, k) + log_ratios
            rates = np.where(self.rates < 0, np.nan, np.abs(self.rates))
            factors = np.array([np.exp(exponent), np.expm1(exponent)], real_dtype())
            return np.where(rates == 0, 0, rates * factors).T


class PatternTable(NamedTuple):
    """A lattice's rates and gains, for all patterns of the values from ``low`` to ``low + base -
    1``.

    A jump that would leave that range has the rate NaN, and adds nothing.
    """

    model: Lattice
    low: int
    base: int
    moves: list[TabledPiece]
    terms: list[TabledPiece]
    timed: list[int]  # the observables that have an h


class _Place(Node):
    """All of a piece that does not depend on the pattern."""

    _static = ("fixed",)

    def __init__(self, piece: Piece):
        self.fixed = (
            piece.offsets,
            tuple(sorted(piece.written)),
            piece.sites.tobytes(),
            piece.number,
        )
        self.factors: Any = None if piece.factors is None else real(piece.factors).ravel()


def _evaluate(pieces: Pieces, values: Array) -> list[tuple[Array, Array, Array]]:
    """For each piece: the rates, the gains and the new values."""
    found = []
    for piece in pieces.moves:
        old = list(values[: len(piece.offsets)])
        new = jnp.stack(piece.rule.updated(old), axis=1)
        found.append((*pieces.read(piece.number, old, piece.site), new))
    for term in pieces.terms:
        read = values[: len(term.offsets)]
        found.append((term.rule.rates(list(read)), jnp.zeros((values.shape[1], 0)), read.T))
    return found


def _with_places(_: None, buildable: Buildable[Lattice], values: Array) -> Any:
    pieces = Pieces(buildable.build())
    places = [list(map(_Place, some)) for some in (pieces.moves, pieces.terms)]
    return places, _evaluate(pieces, values)


def _any_overflow(_: None, buildable: Buildable[Lattice], values: Array) -> Array:
    pieces = Pieces(buildable.build())
    return ranges.changes_a_result(lambda values: _evaluate(pieces, values), values)


def _patterns(problem: Problem[Lattice], low: int, base: int) -> Iterator[np.ndarray]:
    """All the patterns in order, in arrays shaped (offsets, patterns). The last one is repeated."""
    pieces = Pieces(problem)
    reach = max(len(piece.offsets) for piece in pieces.moves + pieces.terms)
    for first in range(0, base**reach, _PATTERNS_AT_ONCE):
        numbers = np.minimum(first + np.arange(_PATTERNS_AT_ONCE, dtype=np.int32), base**reach - 1)
        yield np.stack([numbers // base**place % base + low for place in range(reach)])


def _plain(buildable: Buildable[Lattice]) -> Buildable[Lattice]:
    if isinstance(buildable, Problem):
        return buildable.replace(guide=None, measures={})
    return buildable


def _tabulate(jitted: Jitted, buildable: Buildable[Lattice], low: int, base: int) -> PatternTable:
    """Tabulate the problem that ``buildable.build()`` gives, whose k and guide do not
    matter here."""
    problem, plain = buildable.build(), _plain(buildable)
    patterns = list(_patterns(problem, low, base))
    with on_the_host():
        parts = [jitted.call(_with_places, plain, values) for values in patterns]
    (moves, terms), values = parts[0][0], np.hstack(patterns).T

    def tabled(place: _Place, evaluated: tuple[np.ndarray, ...]) -> TabledPiece:
        offsets, written, sites, number = place.fixed
        rates, gains, new = (each[: base ** len(offsets)] for each in evaluated)
        stays = np.all((new >= low) & (new < low + base), axis=1)
        steps = (new - values[: len(new), : len(offsets)]) * stays[:, None]
        rates = np.where(stays | (rates == 0), rates, np.nan)
        where = offsets, frozenset(written), np.frombuffer(sites, bool), number, place.factors
        return TabledPiece(*where, rates, gains, steps)

    found = list(map(tabled, moves + terms, concatenated(part[1] for part in parts)))
    return PatternTable(
        problem.model, low, base, found[: len(moves)], found[len(moves) :], problem.with_per_time
    )


class PatternTables:
    """The tables of a run's latest models, which its loops and its self-check share."""

    def __init__(self, jitted: Jitted):
        self.jitted, self._tables = jitted, Cache(2)

    def at(self, problems: Problems, point: int, low: int, base: int) -> PatternTable:
        """The table of one of the run's points."""
        make = functools.partial(_tabulate, self.jitted, problems.buildable(point), low, base)
        return self._tables.get((problems.model_key(point), low, base), make)


def may_overflow(jitted: Jitted, buildable: Buildable[Any], low: int, base: int) -> bool:
    """Whether a number type is too narrow for the functions on any pattern, reachable or not."""
    patterns = _patterns(buildable.build(), low, base)
    with ranges.if_possible(), on_the_host():
        return any(jitted.call(_any_overflow, _plain(buildable), values) for values in patterns)
    return False
