"""A law after a finite time, from sums of positive terms alone.

So a start or a path of tiny probability keeps its digits, until the tilt makes it matter.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph
from scipy.special import gammainc, logsumexp

from jaxclone.exact.elimination import TooHard
from jaxclone.exact.generator import Edges, Generator, Matrix, UncertifiedError, log_sums

_MOST_DENSE_STATES, _MOST_STEPS, _TERMS = 3000, 3e7, 16


class _Kernel(NamedTuple):
    """A matrix as the logarithms of its row sums, and its rows divided by them."""

    growth: np.ndarray
    rows: np.ndarray


class Evolved(NamedTuple):
    """A law that had the mass 1, after some time."""

    #: It is found apart from the law, so that a tiny gain or loss keeps its digits.
    log_mass: float
    logs: np.ndarray  # of the law, up to a constant


def evolve_chain(edges: Edges, log_law: np.ndarray, steps: int) -> Evolved:
    """The edges' rates are probabilities. A state with no edges loses all its mass."""
    size = log_law.size
    with np.errstate(all="ignore"):
        excess = np.bincount(edges.sources, edges.rates * np.expm1(edges.exponents), size)
    excess = np.where(np.bincount(edges.sources, minlength=size) > 0, excess, -1)
    if _squaring_pays(size, edges, steps):
        growth = log_sums(edges.sources, edges.logs, size)
        with np.errstate(all="ignore"):
            chances = np.exp(edges.logs - growth[edges.sources])
            growth = np.where(np.abs(growth) < 0.5, np.log1p(excess), growth)
        rows = Matrix((chances, edges[:2]), (size, size)).toarray()
        with contextlib.suppress(TooHard):
            return _by_squaring(_Kernel(growth, rows), edges, log_law, steps)
    laws, gain, turnover = _powers(edges, log_law, steps), 0.0, 0.0
    for law in itertools.islice(laws, steps):
        if turnover < 0.5:
            masses = np.exp(law)
            with np.errstate(invalid="ignore"):
                gain, turnover = gain + masses @ excess, turnover + masses @ np.abs(excess)
    law = next(laws)
    return Evolved(np.log1p(gain) if turnover < 0.5 else logsumexp(law), law)


def evolve(generator: Generator, log_law: np.ndarray, time: float) -> Evolved:
    """Evolve the law in continuous time, where exp(t L) is a Poisson mixture of powers."""
    size, edges, top = generator.size, generator.edges, generator.sums.max()
    clock = max(np.max(top - generator.diagonal), 1 / time)
    stays, states = 1 - (top - generator.diagonal) / clock, np.arange(size)
    loops = Edges(states, states, stays, 0.0 * states, 0.0 * states).take(stays > 0)
    pairs = zip(edges._replace(rates=edges.rates / clock), loops, strict=True)
    ticks, mean = Edges(*map(np.concatenate, pairs)), clock * time
    if _squaring_pays(size, ticks, mean):
        parts = 2 ** math.ceil(math.log2(4 * max(mean + abs(top) * time, size)))
        step = Matrix((ticks.entries * (mean / parts), ticks[:2]), (size, size))
        with contextlib.suppress(TooHard):
            return _by_squaring(_short_time(generator, step, time / parts), edges, log_law, parts)
    total, lost, leaks = np.full(size, -np.inf), 0.0, (top - generator.sums) / clock
    for count, law in enumerate(_powers(ticks, log_law, mean)):
        log_weight = count * math.log(mean) - mean - math.lgamma(count + 1)
        if law.max() + log_weight > total.max() - 745:
            total = np.logaddexp(total, law + log_weight)
        tail = gammainc(count + 1, mean)
        lost += tail * (np.exp(law) @ leaks)
        # No power has more mass than the last, so the Poisson tail bounds all that is to come.
        smallest = min(math.exp(min(total.max() - law.max(), 0)), lost if leaks.any() else 1)
        if count > mean and tail <= 1e-17 * smallest:
            break
    return Evolved((np.log1p(-lost) if lost < 0.5 else logsumexp(total)) + top * time, total)


def _squaring_pays(size: int, edges: Edges, steps: float) -> bool:
    seconds = 1e-10 * size**3 * math.log2(4 * max(steps, size))
    return size <= _MOST_DENSE_STATES and seconds < steps * (3e-5 + 5e-9 * edges.rates.size)


def _short_time(generator: Generator, step: Matrix, time: float) -> _Kernel:
    """The growth has its own series, so that fast moves do not round away a slow one's."""
    matrix, identity = generator.matrix() * time, np.eye(generator.size)
    rows, excess = identity, np.zeros(generator.size)
    for order in range(_TERMS, 0, -1):
        rows = identity + step @ rows / order
        excess = (generator.sums * time + matrix @ excess) / order
    return _Kernel(np.log1p(excess), rows / rows.sum(axis=1, keepdims=True))


def _by_squaring(kernel: _Kernel, edges: Edges, log_law: np.ndarray, power: int) -> Evolved:
    @functools.cache
    def reachable() -> np.ndarray:
        graph = sparse.csr_matrix((edges.rates, edges[:2]), kernel.rows.shape)
        return np.isfinite(csgraph.shortest_path(graph, unweighted=True))

    def product(first: _Kernel, second: _Kernel) -> _Kernel:
        with np.errstate(all="ignore"):
            logs = np.log(first.rows) + second.growth
            growth = logsumexp(logs, axis=1)
            near_one = np.log1p(first.rows @ np.expm1(np.minimum(second.growth, 700)))
            moderate = (np.abs(growth) < 0.5) & (second.growth.max() < 700)
            # An entry that has underflowed must not be one that the growth would bring back.
            lost = (first.rows < 1e-280) & (second.growth - growth[:, None] > 600)
            lost &= np.isfinite(growth)[:, None]
            if lost.any() and (len(lost) == 1 or (lost & reachable()).any()):
                raise TooHard
            rows = np.nan_to_num(np.exp(logs - growth[:, None])) @ second.rows
            rows = np.nan_to_num(rows / rows.sum(axis=1, keepdims=True))
        return _Kernel(first.growth + np.where(moderate, near_one, growth), rows)

    law = _Kernel(np.zeros(1), np.exp(log_law)[None])
    while power:
        law = product(law, kernel) if power % 2 else law
        power //= 2
        kernel = product(kernel, kernel) if power else kernel
    with np.errstate(divide="ignore"):
        return Evolved(law.growth[0], np.log(law.rows[0]))


def _powers(edges: Edges, log_law: np.ndarray, needed: float) -> Iterator[np.ndarray]:
    """The logarithm of the law times each power of the matrix, from 0."""
    if needed > _MOST_STEPS:
        raise UncertifiedError(
            f"that time needs {needed:.1e} steps of a matrix with {log_law.size} states; pass a "
            "shorter time, or use exact.scgf for the limit"
        )
    logs, size = edges.logs, log_law.size
    matrix, least = Matrix((edges.entries, edges[1::-1]), (size, size)), logs.min(initial=0)
    while True:
        yield log_law
        top = log_law.max()
        if np.min(log_law, where=log_law > -np.inf, initial=top) + least > top - 700:
            with np.errstate(divide="ignore"):
                log_law = top + np.log(matrix @ np.exp(log_law - top))
        else:
            log_law = log_sums(edges.targets, logs + log_law[edges.sources], size)
