"""Families that are sums of tables over nearby sites of a lattice."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array, PyTree
from jaxclone.guides.family import Family
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process
from jaxclone.processes.rule import Point, Rule


class Term(NamedTuple):
    """Adds, for each site x, ``table[n(x + offsets[0]) + levels * n(x + offsets[1]) + ...]``.

    The index is the *code* of the *window* at x. Offsets start at 0 and rise. They wrap round, even
    at an open edge.
    """

    offsets: tuple[Point, ...]
    levels: int
    table: Any

    @property
    def length(self) -> int:
        """On a chain, the distance from a window's first site to its last."""
        return self.offsets[-1][0]

    def windows(self, writes: Sequence[Point], shape: Point) -> dict[Point, np.ndarray]:
        """The windows that an event changes, by where they start from the event's site.

        With each comes the worth, in its code, of the value at each of the ``writes``.
        """
        offsets, worths = np.array(self.offsets), self.levels ** np.arange(len(self.offsets))
        starts = {tuple((at - j) % shape): at - j for at in writes for j in offsets}

        def worth(start: np.ndarray, at: Point) -> int:
            return worths[np.all((start + offsets - at) % shape == 0, axis=1)].sum()

        return {
            tuple(start.tolist()): np.array([worth(start, at) for at in writes])
            for start in starts.values()
        }

    def look_up(self, value: Callable[[Point], Array]) -> Array:
        """The entries, given the values at each offset."""
        code = sum(
            jnp.clip(value(j), 0, self.levels - 1) * self.levels**place
            for place, j in enumerate(self.offsets)
        )
        return self.table.at[code].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Local(Family[Lattice]):
    """On a chain, clones carry the ratio of every event, and a jump renews only those near it.

    Each rule's ratios have a margin at both ends. A run of new ones that wraps round the ring is
    then two whole slices, which are much faster to write than scattered entries.
    """

    def terms(self, model: Process, parameters: PyTree) -> list[Term]:
        """The local terms of log r, from the prepared parameters."""
        raise NotImplementedError

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        terms = self.terms(model, parameters)
        return jnp.sum(sum(term.look_up(functools.partial(_rolled, state)) for term in terms))

    def remember(self, model: Lattice, parameters: PyTree, state: PyTree) -> list[Array]:
        if len(model.grid.shape) > 1:
            return []
        terms = self.terms(model, parameters)
        reach = _reach(model, terms)
        places = np.arange(-reach, model.sites + reach)
        ratios = _ratios(model, terms, places, state[places % model.sites])
        return [jnp.pad(each, _renewed(model, terms)) for each in ratios]

    def update(
        self, model: Lattice, parameters: PyTree, memory: list[Array], state: PyTree, event: Array
    ) -> list[Array]:
        if len(model.grid.shape) > 1:
            return []
        terms, sites = self.terms(model, parameters), model.sites
        reach, count = _reach(model, terms), _renewed(model, terms)
        first = (jnp.asarray(event).astype(np.int32) - count // 2) % sites
        steps = np.arange(-reach, count + reach, dtype=np.int32)
        wrapped = _wrap(first - sites + steps % sites, sites)
        line = model.after(state, event)[wrapped]
        renewed = _ratios(model, terms, wrapped, line)
        write = functools.partial(
            lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False
        )
        for start in (count + first, jnp.maximum(count + first - sites, 0)):
            memory = [write(old, new, start) for old, new in zip(memory, renewed, strict=True)]
        return memory

    def log_ratios(
        self, model: Lattice, parameters: PyTree, memory: list[Array], state: PyTree, events: PyTree
    ) -> Array:
        if len(model.grid.shape) > 1:
            return _grid_ratios(model, self.terms(model, parameters), state)
        margin = (memory[0].size - model.sites) // 2
        return jnp.concatenate([each[margin:-margin] for each in memory])


def _rolled(values: Array, offset: Any) -> Array:
    """At each site, the value at that offset from it."""
    return jnp.roll(values, tuple(np.negative(offset)), tuple(range(values.ndim)))


def _grid_ratios(model: Lattice, terms: list[Term], state: Array) -> Array:
    """The log ratios of all the events, made anew."""
    shape = model.grid.shape

    def of(rule: Rule, increments: list[Array]) -> Array:
        # On a small torus two offsets may meet.
        steps: dict[Point, Any] = {}
        writes = sorted(rule.written())
        for offset in writes:
            place, step = tuple(np.mod(offset, shape)), increments[rule.offsets.index(offset)]
            steps[place] = steps.get(place, 0) + step.reshape(shape)

        def change(term: Term, before: Array, start: Point) -> Array:
            def value(j: Point) -> Array:
                at = np.add(start, j)
                return _rolled(state, at) + steps.get(tuple(at % shape), 0)

            return term.look_up(value) - _rolled(before, start)

        windows = ((x, old, start) for x, old in olds for start in x.windows(writes, shape))
        return sum((change(*window) for window in windows), jnp.zeros(shape)).ravel()

    olds = [(term, term.look_up(functools.partial(_rolled, state))) for term in terms]
    changes = zip(model.rules, model.all_changes(state), strict=True)
    return jnp.concatenate([of(rule, increments) for rule, (_, increments) in changes])


def _wrap(sites: Array, size: int) -> Array:
    """Bring sites from [-size, size) into [0, size), without a division."""
    return jnp.where(sites < 0, sites + size, sites)


def _span(model: Lattice) -> tuple[int, int]:
    offsets = [offset for rule in model.rules for (offset,) in rule.offsets]
    return min(offsets), max(offsets)


def _reach(model: Lattice, terms: list[Term]) -> int:
    """How far from its own site an event's ratio reads."""
    return max(map(abs, _span(model))) + max(term.length for term in terms)


def _renewed(model: Lattice, terms: list[Term]) -> int:
    """The sites whose ratios a jump can change."""
    low, high = _span(model)
    return min(2 * (max(term.length for term in terms) + high - low) + 1, model.sites)


def _ratios(model: Lattice, terms: list[Term], places: Any, line: Array) -> list[Any]:
    """Each rule's log ratios along a run of sites, but for a margin of the reach at both ends."""
    reach, size = _reach(model, terms), model.sites
    count = line.size - 2 * reach

    def shifted(values: Any, offset: int) -> Any:
        return values[reach + offset : reach + offset + count]

    def increments(rule: Rule) -> dict[int, Any]:
        """What the rule adds at each offset round the ring.

        On a small ring two offsets may meet.
        """
        offsets = [offset for (offset,) in rule.offsets]
        targets = [shifted(places, 0) + offset for offset in offsets]
        inside = [model.grid.periodic or (at >= 0) & (at < size) for at in targets]
        old = [
            jnp.where(there, shifted(line, offset), model.grid.outside or 0)
            for offset, there in zip(offsets, inside, strict=True)
        ]
        steps: dict[int, Any] = {}
        for offset, there, was, new in zip(offsets, inside, old, rule.updated(old), strict=True):
            steps[offset % size] = steps.get(offset % size, 0) + jnp.where(there, new - was, 0)
        return steps

    def change(rule: Rule, term: Term, before: Array, start: int) -> Array:
        def value(j: Point) -> Array:
            return shifted(line, start + j[0]) + steps[rule].get((start + j[0]) % size, 0)

        return term.look_up(value) - shifted(before, start)

    def unchanged(term: Term) -> Array:
        return term.look_up(lambda j: line[j[0] : line.size - term.length + j[0]])

    steps = {rule: increments(rule) for rule in model.rules}
    olds = [unchanged(term) for term in terms]
    return [
        sum(
            change(rule, term, before, start)
            for term, before in zip(terms, olds, strict=True)
            for (start,) in term.windows(rule.offsets, (size,))
        )
        for rule in model.rules
    ]
