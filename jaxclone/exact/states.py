"""Listing the states that a model can reach, from its plain definition."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone.base import checks
from jaxclone.base.trees import PyTree, flatten, float64, length, like, take, to_numpy, where
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import Observable, all_g, all_h
from jaxclone.processes.process import Process

MAX_STATES = 500_000
_START_DRAWS = 512
_SMALL_BATCH = 16
_RAY_LENGTH = 512


@dataclasses.dataclass(frozen=True)
class StateSpace:
    """States, stacked on a first axis, and every transition of positive rate between them."""

    states: PyTree
    starts: int  # the first this many were drawn as starts
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    g: np.ndarray  # (transitions, observables)
    h: np.ndarray  # (states, observables)


@contextlib.contextmanager
def host_precision() -> Iterator[None]:
    """float64 on the CPU, which not every accelerator has."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(float64())
        with contextlib.suppress(RuntimeError):
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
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
    return take(to_numpy(function(*take(batch, np.arange(size) % count))), slice(count))


def explore(
    model: Process, observables: tuple[Observable, ...], max_states: int, start: PyTree = None
) -> StateSpace:
    """Breadth-first search from ``start``, or from many draws of ``init``."""
    if getattr(model, "time_dependent", False) or any(o.time_dependent for o in observables):
        raise ValueError("time_dependent=True has no principal eigenvalue; use feynman_kac.")

    def expand(state: PyTree) -> PyTree:
        events, rates = model.moves(state)
        targets = jax.vmap(lambda event: model.after(state, event))(events)
        if not observables:
            return rates, targets, jnp.zeros((rates.size, 0)), jnp.zeros(0)
        g = jax.vmap(lambda event: all_g(observables, state, event))(events)
        return rates, targets, g, all_h(observables, state)

    def ray(state: PyTree, slot: Any) -> PyTree:
        def repeat(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
            events, rates = model.moves(state)
            state = where(rates[slot] > 0, model.after(state, take(events, slot)), state)
            return state, state

        return jax.lax.scan(repeat, state, length=_RAY_LENGTH)[1]

    with host_precision():
        draws = jax.jit(jax.vmap(lambda key: model.start(key)))
        starts = to_numpy(draws(jax.random.split(jax.random.key(0), _START_DRAWS)))
        template = jax.tree.map(lambda leaf: np.array(leaf[0]), starts)
        index = _Index(template, checks.integer("max_states", max_states, 1))
        index.add(starts if start is None else take(to_numpy(like(template, start)), None))
        start_count, done, rounds, parts = len(index.keys), 0, 0, []
        size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(expand, template)))
        large = int(np.clip(4_000_000 // size, 1, 4096))
        expand_all, rays = jax.jit(jax.vmap(expand)), jax.jit(jax.vmap(ray))
        while done < len(index.keys):
            known, states = len(index.keys), index.states(done, done + large)
            count = length(states)
            batch = min(large, _SMALL_BATCH) if count <= 4 * _SMALL_BATCH else large
            states, count = take(states, slice(batch)), min(count, batch)
            rates, targets, g, h = _padded(expand_all, batch, states)
            refuse_bad_numbers(model, states, rates, g, h)
            rows, slots = np.nonzero(rates)
            numbers = index.add(take(targets, (rows, slots)))
            parts.append((rows + done, numbers, rates[rows, slots], g[rows, slots], h))
            done, rounds, fresh = done + count, rounds + 1, np.flatnonzero(numbers >= known)
            # A long thin chain would take one round a state; repeating a move runs ahead of it.
            if rounds > 100 and 0 < fresh.size <= _SMALL_BATCH:
                tips = take(targets, (rows[fresh], slots[fresh]))
                paths = _padded(rays, _SMALL_BATCH, tips, slots[fresh])
                index.add(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), paths))
    arrays = map(np.concatenate, zip(*parts, strict=True))
    return StateSpace(index.states(0, done), start_count, *arrays)


def refuse_bad_numbers(
    model: Process, states: PyTree, rates: np.ndarray, g: np.ndarray, h: np.ndarray
) -> None:
    """Raise for the first of these states whose rates or observables are unusable."""

    def at(row: int) -> str:
        with np.printoptions(threshold=40):
            return f"in the state {jax.tree.map(str, take(states, row))}".replace("'", "")

    chain = isinstance(model, MarkovChain)
    for row, slot in np.argwhere(~(rates >= 0) | np.isinf(rates))[:1]:
        raise ValueError(
            f"{'moves' if chain else 'rates'} gave the {'probability' if chain else 'rate'} "
            f"{rates[row, slot]} for event {slot} {at(row)}; none may be negative, NaN or "
            "infinite, in any state that can be reached."
        )
    for row in np.flatnonzero(chain & (np.abs(rates.sum(axis=1) - 1) > 1e-4))[:1]:
        raise ValueError(
            f"moves gave probabilities of sum {rates[row].sum()} {at(row)}; make them sum to 1."
        )
    for row, slot, axis in np.argwhere(~np.isfinite(g) & (rates[..., None] > 0))[:1]:
        raise ValueError(
            f"the observable's per_jump gave {g[row, slot, axis]} for event {slot} {at(row)}; it "
            "must be finite for every event that can happen."
        )
    for row, axis in np.argwhere(~(h < np.inf))[:1]:
        raise ValueError(
            f"the potential, or the observable's per_time, gave {h[row, axis]} {at(row)}; it must "
            "be finite, or -inf to kill."
        )
