"""What a model's plain definition says about a few states at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.batching import joined, padded_batches
from jaxclone._core.pytrees import Array, PyTree, length, take, where
from jaxclone.guides.table import draw_multipliers, hashes_of
from jaxclone.processes.observable import all_g, all_h
from jaxclone.simulate.native.choice import trouble_with_llvm
from jaxclone.simulate.native.lattices.pattern_table import PatternTable, PatternTables
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.support import lacks, native_loops
from jaxclone.simulate.survey.point import Point
from jaxclone.simulate.survey.site_table import SiteTable

#: The states in one compiled call.
BATCH = 32
#: A wide state has only its fastest moves followed, as many as fill about this many numbers.
_MOST_NUMBERS, _LEAST_MOVES = 2**15, 16


class Seen(NamedTuple):
    """What a survey found in some states, at one k.

    A chain's entries are those of its tilted matrix.
    """

    states: PyTree
    hashes: np.ndarray
    diagonal: np.ndarray  # k h - exit rate; -inf where the model's functions give bad numbers
    potential: np.ndarray
    staying: (
        np.ndarray
    )  # the growth rate of paths that stay there; for a chain, of their first step
    unhurried: np.ndarray  # the same if the state were never left
    exit_rate: np.ndarray
    slopes: np.ndarray  # k h
    slots: np.ndarray  # (states, moves): the places of the moves that are followed
    targets: np.ndarray  # their hashes
    entries: np.ndarray  # their tilted rates
    exponents: np.ndarray


def patterns_for(tables: PatternTables, problems: Problems, point: int) -> PatternTable | None:
    """The table of a lattice whose patterns all fit in one, which serves all k; or else None."""
    problem = problems.problem(point).replace(guide=None)
    loops = native_loops(problem)
    if not (loops and loops.has_patterns) or lacks(problem):
        return None
    covered = loops.coverage("lockstep", 0)
    return tables.at(problems, point, covered.low, covered.base) if covered.complete else None


def table_for(tables: PatternTables, problems: Problems, point: int) -> SiteTable | None:
    """The same table by site, if native routines can read it."""
    patterns = None if trouble_with_llvm() else patterns_for(tables, problems, point)
    return None if patterns is None else SiteTable(patterns)


def _most_moves(width: int) -> int:
    return max(_MOST_NUMBERS // width, _LEAST_MOVES)


def _by_definition(problem: Problem, parents: PyTree, slots: Array) -> PyTree:
    model, observables, k = problem.model, problem.observables, problem.k
    width = sum(leaf[0].size for leaf in jax.tree.leaves(parents))
    multipliers, key = draw_multipliers(width), streams.example_key()

    def of(parent: PyTree, slot: Array) -> PyTree:
        state = where(slot < 0, parent, model.after(parent, model.event_at(parent, slot)))
        events, rates = model.possible_events(key, state, 0)
        exponents = jax.vmap(lambda event: jnp.sum(k * all_g(observables, state, event)))(events)
        most, followed = _most_moves(width), jnp.arange(rates.size)
        if rates.size > most:
            followed = jax.lax.top_k(rates, most)[1]
            events = take(events, followed)
        targets = jax.vmap(lambda event: hashes_of(model.after(state, event), multipliers))(events)
        own = hashes_of(state, multipliers), jnp.sum(k * all_h(observables, state))
        return state, *own, rates, exponents, followed, targets

    return jax.vmap(of)(parents, slots)


def _read_definition(point: Point, parents: PyTree, slots: np.ndarray) -> tuple[PyTree, ...]:
    """Survey by the model's plain functions.

    Last come the places of the followed moves among the rates, their slots and their targets.
    """
    count, asked = slots.size, (parents, slots.astype(np.int32))
    parts = [point.call(_by_definition, *take(asked, row)) for row in padded_batches(count, BATCH)]
    *first, followed, targets = joined(parts, count)
    return *first, followed, followed, targets


def _read_table(point: Point, parents: PyTree, slots: np.ndarray) -> tuple[PyTree, ...]:
    """Survey by a lattice's table, which lists only moves that can happen.

    None means that all are followed.
    """
    from jaxclone.simulate.survey import from_table

    assert point.table is not None
    found = from_table.survey(point.table, point.problem.k, parents, slots.astype(np.int32))
    rates, (slots, targets), most = found[3], found[5:], _most_moves(point.table.model.sites)
    if rates.shape[1] <= most:
        return *found[:5], None, slots, targets
    followed = np.argsort(-rates, axis=1, kind="stable")[:, :most]
    chosen = np.arange(len(rates))[:, None], followed
    return *found[:5], followed, slots[chosen], targets[chosen]


def survey(point: Point, parents: PyTree, slots: np.ndarray | None = None) -> Seen:
    """Survey the states that the moves in those ``slots`` lead to, or the ``parents``
    themselves."""
    asked = parents, np.full(length(parents), -1, np.int32) if slots is None else slots
    read = _read_definition if point.table is None else _read_table
    states, hashes, *numbers, followed, slots, targets = read(point, *asked)
    h, rates, exponents = (np.asarray(part, np.float64) for part in numbers)
    with np.errstate(all="ignore"):
        exponents, exits = np.where(rates > 0, exponents, 0), rates.sum(axis=1)
        if point.timeline.discrete:
            exponents += h[:, None]
            entries = rates / exits[:, None] * np.exp(exponents)
            h, diagonal, potential = 0 * h, 0 * h, np.log(entries.sum(axis=1))
            staying = unhurried = potential
        else:
            entries, diagonal = rates * np.exp(exponents), h - exits
            potential, staying = diagonal + entries.sum(axis=1), diagonal
            unhurried = diagonal + exits
    sound = np.isfinite(potential) & (rates >= 0).all(axis=1)
    # A move that was drawn from a continuum stands for no entry of a matrix.
    entries = np.where(sound[:, None] & point.has_moves, entries, 0)
    growths = np.where(sound, [diagonal, potential, staying, unhurried], -np.inf)
    if followed is not None:
        entries, exponents = (np.take_along_axis(x, followed, 1) for x in (entries, exponents))
    hashes, targets = (pairs.view(np.uint64)[..., 0] for pairs in (hashes, targets))
    return Seen._make([states, hashes, *growths, exits, h, slots, targets, entries, exponents])
