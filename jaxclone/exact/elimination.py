"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman).

The matrix is diag(slack + exit rates) - rates, with nothing negative. Each pivot is found as a sum
of what is left in its row, so every entry of a solution is accurate, however slowly the chain
mixes. All numbers are logarithms, but for those of a dense core.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxclone.exact.generator import log_sums

_DENSE_SIZES = range(100, 4500)
_MOST_EDGES, _MOST_WORK = 4e6, 8e7


class TooHard(Exception):
    """A method would take too long, or leave the range of float64."""


class _Links(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    logs: np.ndarray

    def take(self, index: np.ndarray) -> "_Links":
        return _Links(*(column[index] for column in self))

    def reversed(self) -> "_Links":
        return _Links(self.targets, self.sources, self.logs)


class _Round(NamedTuple):
    """States with no edge between them, which are eliminated together."""

    chosen: np.ndarray
    pivots: np.ndarray
    incoming: _Links
    outgoing: _Links


class Elimination:
    """An elimination of the states of a connected chain that loses some weight."""

    def __init__(
        self, sources: np.ndarray, targets: np.ndarray, logs: np.ndarray, log_slack: np.ndarray
    ):
        links, work = _merged(_Links(sources, targets, logs), log_slack.size), 0
        self.rounds: list[_Round] = []
        self.core, dense = np.zeros((0, 0)), True
        while size := log_slack.size:
            if dense and size in _DENSE_SIZES and links.logs.size > size**2 / 64:
                if (core := _log_inverse(links, log_slack)) is not None:
                    self.core = core
                    break
                dense = False
            work += links.logs.size
            if links.logs.size > _MOST_EDGES or work > _MOST_WORK:
                raise TooHard
            links, log_slack = self._eliminate(links, log_slack)

    def _eliminate(self, links: _Links, log_slack: np.ndarray) -> tuple[_Links, np.ndarray]:
        size, chosen = log_slack.size, _cheap_and_apart(links, log_slack.size)
        enters, leaves = chosen[links.targets], chosen[links.sources]
        incoming, outgoing = links.take(enters), links.take(leaves)
        pivots = np.logaddexp(log_slack, log_sums(outgoing.sources, outgoing.logs, size))
        self.rounds.append(_Round(chosen, pivots, incoming, outgoing))
        log_slack = _passed_on(log_slack, incoming, pivots)[~chosen]

        # Each way in goes with each way out. The links are sorted by source.
        counts = np.bincount(outgoing.sources, minlength=size)
        ways = counts[incoming.targets]
        if ways.sum() > 4 * _MOST_EDGES:
            raise TooHard
        first = incoming.take(np.repeat(np.arange(ways.size), ways))
        offsets = np.arange(ways.sum()) - np.repeat(np.cumsum(ways) - ways, ways)
        second = outgoing.take((np.cumsum(counts) - counts)[first.targets] + offsets)
        detours = first.sources, second.targets, first.logs + second.logs - pivots[first.targets]
        pairs = zip(links.take(~enters & ~leaves), detours, strict=True)
        sources, targets, logs = map(np.concatenate, pairs)
        numbers = np.cumsum(~chosen) - 1
        return _merged(_Links(numbers[sources], numbers[targets], logs), log_slack.size), log_slack

    def solve(self, logs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The logarithm of the inverse times exp(logs)."""
        pending = []
        for chosen, pivots, incoming, outgoing in self.rounds:
            if transpose:
                incoming, outgoing = outgoing.reversed(), incoming.reversed()
            pending.append((chosen, pivots, outgoing, logs))
            logs = _passed_on(logs, incoming, pivots)[~chosen]
        if logs.size:
            logs = np.array(
                [logsumexp(row + logs) for row in (self.core.T if transpose else self.core)]
            )
        for chosen, pivots, outgoing, given in reversed(pending):
            whole = np.zeros(chosen.size)
            whole[~chosen] = logs
            gained = log_sums(outgoing.sources, outgoing.logs + whole[outgoing.targets], whole.size)
            logs = np.where(chosen, np.logaddexp(given, gained) - pivots, whole)
        return logs


def _passed_on(logs: np.ndarray, incoming: _Links, pivots: np.ndarray) -> np.ndarray:
    """Add to each state its share of what the eliminated ones held."""
    shares = incoming.logs + logs[incoming.targets] - pivots[incoming.targets]
    return np.logaddexp(logs, log_sums(incoming.sources, shares, logs.size))


def _merged(links: _Links, size: int) -> _Links:
    """Merge the links into one for each pair, in order, and drop the loops."""
    links = links.take(links.sources != links.targets)
    pairs, groups = np.unique(links.sources.astype(np.int64) * size + links.targets, False, True)
    sources, targets = np.divmod(pairs, max(size, 1))
    return _Links(sources, targets, log_sums(groups, links.logs, pairs.size))


def _cheap_and_apart(links: _Links, size: int) -> np.ndarray:
    """States whose elimination adds fewer links than that of any neighbour."""
    costs = np.bincount(links.sources, minlength=size) * np.bincount(links.targets, minlength=size)
    ranks = costs + np.random.default_rng(size).permutation(size) / size
    chosen = costs <= np.median(costs)
    dearer = np.where(ranks[links.sources] > ranks[links.targets], links.sources, links.targets)
    chosen[dearer] = False
    return chosen


def _log_inverse(links: _Links, log_slack: np.ndarray) -> np.ndarray | None:
    """The logarithm of the inverse matrix, or None if that is beyond the range of float64."""
    size = log_slack.size
    totals = np.logaddexp(log_slack, log_sums(links.sources, links.logs, size))
    chances = np.zeros((size, size))
    chances[links.sources, links.targets] = np.exp(links.logs - totals[links.sources])
    with np.errstate(all="ignore"):
        inverse = _inverse(chances, np.exp(log_slack - totals))
    if not (inverse.min() > 1e-280 and inverse.max() < 1e280):
        return None
    return np.log(inverse, out=inverse) - totals


def _inverse(rates: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Invert by halves, in place. The diagonal of ``rates`` is not read."""
    if slack.size == 1:
        rates[0, 0] = 1 / slack[0]
        return rates
    a, b = slice(slack.size // 2), slice(slack.size // 2, None)
    first = _inverse(rates[a, a], slack[a] + rates[a, b].sum(axis=1))
    onward, back = first @ rates[a, b], rates[b, a] @ first
    rates[b, b] += rates[b, a] @ onward
    second = _inverse(rates[b, b], slack[b] + back @ slack[a])
    rates[a, b], rates[b, a] = onward @ second, second @ back
    rates[a, a] += rates[a, b] @ back
    return rates
