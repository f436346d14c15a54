"""Listing the states that a model can reach, from its plain definition."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxclone._core import checks, settings
from jaxclone._core.devices import on_the_host
from jaxclone._core.pytrees import Array, PyTree, flatten, length, real, take, where
from jaxclone._core.tracing.identity import cached_by_shape, varies
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import GivenFunction
from jaxclone.processes import matrix, ranges
from jaxclone.processes.observable import Observable, all_g, all_h
from jaxclone.processes.process import Process, start_of
from jaxclone.processes.states import in_brief, read_state, require_admitted

MAX_STATES = 500_000
#: A random start is drawn this often, and then in larger batches while some of its law is missing.
_START_DRAWS, _MOST_BATCHES = 512, 16
_SMALL_BATCH = 16
_RAY_LENGTH = 512
GOES_ON, IN_THE_TARGET, AT_HOME = range(3)

#: A function from many states to one of those three for each.
Ends = Callable[[PyTree], np.ndarray]


@dataclasses.dataclass(frozen=True)
class StateSpace:
    """States, stacked on a first axis, and every transition of positive rate between them."""

    states: PyTree
    starts: np.ndarray  # the numbers of those that paths may start in
    log_law: np.ndarray | None  # of the start, if it is known
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    g: np.ndarray  # (transitions, observables)
    h: np.ndarray  # (states, observables)


@contextlib.contextmanager
def host_precision() -> Iterator[None]:
    """Compute in float64 on the CPU, as not every accelerator has that precision."""
    with settings.float64(), on_the_host():
        yield


class _Index:
    """Numbers states in the order in which they are first seen."""

    def __init__(self, template: PyTree, limit: int):
        self.leaves, self.structure = flatten(template)
        self.numbers: dict[bytes, int] = {}
        self.keys: list[bytes] = []
        self.limit = limit

    def add(self, states: PyTree) -> np.ndarray:
        count = length(states)
        if count == 0:
            return np.zeros(0, int)
        # Adding zero turns -0.0 into 0.0.
        columns = [
            x + x.dtype.type(0) if x.dtype.kind == "f" else x for x in jax.tree.leaves(states)
        ]
        rows = np.hstack(
            [np.ascontiguousarray(x).reshape(count, -1).view(np.uint8) for x in columns]
        )
        found = []
        for key in rows.view(f"V{rows.shape[1]}").ravel().tolist():
            found.append(self.numbers.setdefault(key, len(self.keys)))
            if found[-1] == len(self.keys):
                self.keys.append(key)
        # Wide states reach a gigabyte of keys before they reach the limit.
        if len(self.keys) > self.limit or len(self.keys) * rows.shape[1] > 2000 * self.limit:
            raise checks.TooLargeError(
                f"model has too many states for exact diagonalisation: the limit is "
                f"max_states={self.limit:,} (fewer if a state is over 2 kB). Use a smaller system "
                "or jaxclone.scgf, or raise max_states."
            )
        return np.array(found)

    def states(self, start: int, stop: int) -> PyTree:
        keys = self.keys[start:stop]
        rows = np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1)
        ends = np.cumsum([leaf.nbytes for leaf in self.leaves])
        return self.structure.unflatten(
            np.ascontiguousarray(part).view(leaf.dtype).reshape(len(keys), *leaf.shape)
            for part, leaf in zip(np.split(rows, ends[:-1], axis=1), self.leaves, strict=True)
        )


def _padded(function: Callable[..., PyTree], size: int, *batch: PyTree) -> PyTree:
    """Call with a fixed batch size, so that few sizes are compiled."""
    count = length(batch)
    return take(function(*take(batch, np.arange(size) % count)), slice(count))


def _draw_starts(model: Process, batch: Array, *, count: int) -> PyTree:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), batch), count)
    return jax.vmap(model.start)(keys)


def _log_initial(log_initial: GivenFunction, states: PyTree) -> Array:
    return jax.vmap(lambda state: real(log_initial(state)))(states)


def _expand(subject: tuple[Process, tuple[Observable, ...]], states: PyTree) -> PyTree:
    model, observables = subject

    def of(state: PyTree) -> PyTree:
        events, rates = model.moves(state)
        targets = jax.vmap(lambda event: model.after(state, event))(events)
        if not observables:
            return rates, targets, jnp.zeros((rates.size, 0)), jnp.zeros(0)
        g = jax.vmap(lambda event: all_g(observables, state, event))(events)
        return rates, targets, g, all_h(observables, state)

    return jax.vmap(of)(states)


def _expanded_size(subject: tuple[Process, tuple[Observable, ...]]) -> int:
    def expand(subject: tuple[Process, tuple[Observable, ...]], key: Array) -> PyTree:
        return _expand(subject, take(subject[0].start(key), None))

    return sum(x.size for x in jax.tree.leaves(jax.eval_shape(expand, subject, jax.random.key(0))))


def _rays(model: Process, states: PyTree, slots: Array) -> PyTree:
    def ray(state: PyTree, slot: Array) -> PyTree:
        def repeat(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
            events, rates = model.moves(state)
            state = where(rates[slot] > 0, model.after(state, take(events, slot)), state)
            return state, state

        return jax.lax.scan(repeat, state, length=_RAY_LENGTH)[1]

    return jax.vmap(ray)(states, slots)


class _Search:
    """Breadth-first, from whichever states are added to its index."""

    def __init__(
        self, model: Process, observables: tuple[Observable, ...], index: _Index, ends: Ends | None
    ):
        self.subject, self.index, self.done = ranges.Subject(model, observables), index, 0
        self.ends = ends
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.expand = functools.partial(Jitted((model, observables)).call, _expand)
        self.rays = functools.partial(Jitted(model).call, _rays)
        size = cached_by_shape(_expanded_size, (model, observables))
        self.large = int(np.clip(4_000_000 // size, 1, 4096))

    def check_ranges(self, states: PyTree) -> None:
        """Look for overflow. With float64 on, only a state of a narrower type is at risk."""
        narrow = any(leaf.itemsize < 8 for leaf in self.index.leaves)
        if narrow and ranges.needs_watching(self.subject):
            ranges.check(self.subject, states)

    def finish(self) -> PyTree:
        """Expand until no new state appears, and return all the states."""
        index, large = self.index, self.large
        while self.done < len(index.keys):
            known, states = len(index.keys), index.states(self.done, self.done + large)
            count = length(states)
            batch = min(large, _SMALL_BATCH) if count <= 4 * _SMALL_BATCH else large
            states, count = take(states, slice(batch)), min(count, batch)
            goes_on = self._goes_on(states, batch)
            rates, targets, g, h = _padded(self.expand, batch, states)
            rows, slots, numbers = self._follow(states, goes_on, rates, targets, g, h)
            self.parts.append((rows + self.done, numbers, rates[rows, slots], g[rows, slots], h))
            self.done, fresh = self.done + count, np.flatnonzero(numbers >= known)
            # A long thin chain would take one round a state; repeating a move runs ahead of it.
            if len(self.parts) > 100 and 0 < fresh.size <= _SMALL_BATCH:
                tips = take(targets, (rows[fresh], slots[fresh]))
                paths = _padded(self.rays, _SMALL_BATCH, tips, slots[fresh])
                paths = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), paths)
                tips_go_on = self._goes_on(tips, _SMALL_BATCH)[:, None]
                goes_on = self._goes_on(paths, _SMALL_BATCH * _RAY_LENGTH).reshape(fresh.size, -1)
                index.add(take(paths, np.logical_and.accumulate(goes_on & tips_go_on, 1).ravel()))
        return index.states(0, self.done)

    def _goes_on(self, states: PyTree, batch: int) -> np.ndarray:
        if self.ends is None:
            return np.ones(length(states), bool)
        return _padded(self.ends, batch, states) == GOES_ON

    def _follow(
        self, states: PyTree, goes_on: np.ndarray, rates: np.ndarray, targets: PyTree, *rest: PyTree
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the slots and the targets' numbers of the moves of states that go on."""
        try:
            refuse_bad_numbers(self.subject.model, *take((states, rates, *rest), goes_on))
        except ValueError:
            self.check_ranges(states)
            raise
        rows, slots = np.nonzero((rates != 0) & goes_on[:, None])
        return rows, slots, self.index.add(take(targets, (rows, slots)))

    def leave_home(self, starts: np.ndarray) -> None:
        """Add the moves of the starts at home, as home ends a path only once it has moved."""
        assert self.ends is not None
        everything = self.index.states(0, self.done)
        for some in np.array_split(starts, -(-starts.size // self.large)):
            states, batch = take(everything, some), self.large if some.size > 1 else _SMALL_BATCH
            if (at_home := _padded(self.ends, batch, states) == AT_HOME).any():
                rates, targets, g, h = _padded(self.expand, batch, states)
                rows, slots, numbers = self._follow(states, at_home, rates, targets, g, h)
                self.parts.append((some[rows], numbers, rates[rows, slots], g[rows, slots], h[:0]))


def explore(
    model: Process,
    observables: tuple[Observable, ...],
    max_states: int,
    start: PyTree = None,
    ends: Ends | None = None,
) -> StateSpace:
    """The states that can be reached from ``start``, or from the model's own.

    With ``ends``, no move leads on from the target, or from a state at home that is not a start.
    """
    if model.time_dependent or any(o.time_dependent for o in observables):
        raise ValueError("time_dependent=True has no principal eigenvalue; use feynman_kac.")
    with host_precision():
        template = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), model.state_shape())
        index = _Index(template, checks.integer("max_states", max_states, 1))
        search = _Search(model, observables, index, ends)
        log_law: np.ndarray | None
        if start is not None:
            start = read_state("start", template, start)
            require_admitted(model, take(start, None))
            starts, log_law = _from_state(search, start)
        elif (law := matrix.start_law(model.init)) is not None:
            starts, log_law = _from_law(search, law)
        else:
            starts, log_law = _from_draws(search, model)
        if ends is not None:
            search.leave_home(starts)
        states = search.finish()
        search.check_ranges(states)
    if log_law is not None:
        log_law = np.pad(log_law, (0, length(states) - log_law.size), constant_values=-np.inf)
    arrays = map(np.concatenate, zip(*search.parts, strict=True))
    return StateSpace(states, starts, log_law, *arrays)


def _from_state(search: _Search, state: PyTree) -> tuple[np.ndarray, np.ndarray]:
    starts = search.index.add(take(state, None))
    return starts, np.where(np.arange(length(search.finish())) == 0, 0, -np.inf)


def _from_law(search: _Search, law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Search from a law over the states 0, 1, ... of a matrix."""
    starts = search.index.add(np.flatnonzero(law).astype(search.index.leaves[0].dtype))
    with np.errstate(divide="ignore"):
        return starts, np.log(law[search.finish()])


def _from_draws(search: _Search, model: Process) -> tuple[np.ndarray, np.ndarray | None]:
    traced, law, index = Jitted(model), Jitted(model.log_initial), search.index
    first = traced.call(_draw_starts, np.uint32(0), count=_START_DRAWS)
    if not varies(start_of, model, jax.random.key(0)):
        return _from_state(search, take(first, 0))
    starts, numbers = np.unique(index.add(first)), sum(leaf.size for leaf in index.leaves)
    count = int(np.clip(2**21 // numbers, _START_DRAWS, 2**16))
    for batch in itertools.count(1):
        states = search.finish()
        if model.log_initial is not None:
            logs = law.call(_log_initial, states)
            missing = -np.expm1(logsumexp(logs))
            if abs(missing) < 1e-6:
                return np.flatnonzero(logs > -np.inf), logs - logsumexp(logs)
            if not missing > 0:
                return starts, None
            if batch > _MOST_BATCHES:
                raise ValueError(
                    f"log_initial sums to {1 - missing:.7g} over the states that {batch * count:,} "
                    "draws of init reach, so the others are unknown; normalise it, or start in "
                    "each closed class in turn."
                )
        elif batch > 1:
            break
        more = traced.call(_draw_starts, np.uint32(batch), count=count)
        starts = np.union1d(starts, index.add(more))
    return starts, None


def in_the_state(states: PyTree, row: int | np.integer) -> str:
    return f"in the state {in_brief(take(states, row))}"


def refuse_bad_numbers(
    model: Process, states: PyTree, rates: np.ndarray, g: np.ndarray, h: np.ndarray
) -> None:
    """Raise for the first of these states whose rates or observables are unusable."""

    at = functools.partial(in_the_state, states)
    chain = model.timeline.discrete
    for row, slot in np.argwhere(~(rates >= 0) | np.isinf(rates))[:1]:
        raise ValueError(
            f"{'moves' if chain else 'rates'} gave the {'probability' if chain else 'rate'} "
            f"{rates[row, slot]} for {model.describe_event(slot)} {at(row)}; none may be "
            "negative, NaN or infinite, in any state that can be reached."
        )
    for row in np.flatnonzero(chain & (np.abs(rates.sum(axis=1) - 1) > 1e-4))[:1]:
        raise ValueError(
            f"moves gave probabilities of sum {rates[row].sum()} {at(row)}; make them sum to 1."
        )
    for row, slot, axis in np.argwhere(~np.isfinite(g) & (rates[..., None] > 0))[:1]:
        raise ValueError(
            f"the observable's per_jump gave {g[row, slot, axis]} for "
            f"{model.describe_event(slot)} {at(row)}; it must be finite for every event that "
            "can happen."
        )
    for row, axis in np.argwhere(~(h < np.inf))[:1]:
        raise ValueError(
            f"the potential, or the observable's per_time, gave {h[row, axis]} {at(row)}; it must "
            "be finite, or -inf to kill."
        )
