"""Exact answers for finite models, in float64."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import logsumexp

from jaxclone._core import checks
from jaxclone._core.pytrees import ArrayLike, PyTree, Shaped
from jaxclone._core.storage import archive
from jaxclone._core.tracing.user_functions import explained
from jaxclone.exact.classes import Classes
from jaxclone.exact.generator import UncertifiedError
from jaxclone.exact.states import MAX_STATES, host_precision
from jaxclone.exact.tilted import Tilted
from jaxclone.guides.guide import Guide
from jaxclone.guides.table import Table
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process


def _average(law: np.ndarray, states: PyTree, function: Callable[[PyTree], ArrayLike]) -> Shaped:
    with host_precision(), explained():
        values = np.asarray(jax.vmap(function)(states), np.float64)
    return np.tensordot(law, values, 1)[()]


@archive.storable("exact_eigenvectors")
@dataclasses.dataclass(frozen=True, eq=False)
class Eigenvectors(archive.Saved):
    """The SCGF ``value``, and vectors over ``states``: sum(left) = 1 and sum(left * right) = 1."""

    value: Shaped
    states: PyTree
    log_left: np.ndarray
    log_right: np.ndarray

    @property
    def left(self) -> np.ndarray:
        return np.exp(self.log_left)

    @property
    def right(self) -> np.ndarray:
        return np.exp(self.log_right)

    def final(self, function: Callable[[PyTree], ArrayLike]) -> Shaped:
        """The average of a state function at the end of a long tilted path."""
        return _average(self.left, self.states, function)

    def bulk(self, function: Callable[[PyTree], ArrayLike]) -> Shaped:
        """The average of a state function far from both ends of a long tilted path."""
        return _average(np.exp(self.log_left + self.log_right), self.states, function)


@archive.storable("exact_finite_time")
@dataclasses.dataclass(frozen=True, eq=False)
class FiniteTime(archive.Saved):
    """log E[exp(k A_time)], that over time as ``value``, and the tilted ``law`` of ``states``."""

    log_normalizer: Shaped
    value: Shaped
    states: PyTree
    law: np.ndarray

    def final(self, function: Callable[[PyTree], ArrayLike]) -> Shaped:
        return _average(self.law, self.states, function)


def scgf(
    model: Process, observable: Observed, k: ArrayLike, *, max_states: int = MAX_STATES
) -> Shaped:
    """The principal eigenvalue of the tilted generator, shaped like k.

    States are those reachable from many draws of ``init``, at most ``max_states`` (500,000).
    For a ``MarkovChain`` it is the logarithm of the tilted matrix's eigenvalue. Each value is
    bracketed, to 1e-7 of itself or, if terms cancel, of the slowest rate; else there is an error.

    Example:
        >>> import jaxclone as jc
        >>> model = jc.models.inclusion(sites=5, particles=6, d=1.0, p=0.7)
        >>> round(float(jc.exact.scgf(model, "current", 0.5)), 6)
        3.846699
    """
    tilted = Tilted(model, observable, k, max_states)
    return tilted.shaped(tilted.for_each(lambda k: tilted.solve(k)[0] if k.any() else 0.0))


def eigenvectors(
    model: Process, observable: Observed, k: ArrayLike, *, max_states: int = MAX_STATES
) -> Eigenvectors:
    """The SCGF with its left and right eigenvectors, each shaped (*k.shape, states).

    Where several classes of states share the eigenvalue, the model's start weighs them.
    """
    tilted = Tilted(model, observable, k, max_states)

    def solve(k: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, classes = tilted.solve(k, vectors=True)
        start = tilted.space.log_law
        if start is None:
            if classes.leading.sum() > 1:
                raise UncertifiedError(
                    f"{classes.leading.sum()} classes of states share the eigenvalue, so the start "
                    "weighs them; give the model a fixed init, or its log_initial"
                )
            start = np.zeros(tilted.size)
        left = classes.vector(start[tilted.alive], left=True)
        right = classes.vector(np.zeros(left.size), left=False)
        left = left - logsumexp(left)
        right = right - logsumexp(left + right)
        return value if k.any() else 0.0, tilted.embed(left, -np.inf), tilted.embed(right, -np.inf)

    value, left, right = map(tilted.shaped, zip(*tilted.for_each(solve), strict=True))
    return Eigenvectors(value, tilted.space.states, left, right)


def finite_time(
    model: Process,
    observable: Observed,
    k: ArrayLike,
    time: float,
    *,
    start: PyTree = None,
    max_states: int = MAX_STATES,
) -> FiniteTime:
    """What ``log_normalizer`` estimates, and the tilted law at ``time``.

    Paths begin in the state ``start``, or as the model's do. A random ``init`` needs the model's
    ``log_initial``, which the built-in models have.
    """
    tilted = Tilted(model, observable, k, max_states, start)
    time = checks.integer("time", time, 1) if tilted.discrete else checks.positive("time", time)
    space = tilted.space
    if (log_law := space.log_law) is None:
        raise ValueError(
            "start=None needs the law of the model's random init, but log_initial is missing "
            "or does not sum to 1 over the states found; pass start=state."
        )
    results = tilted.for_each(lambda k: tilted.evolve(k, log_law, time))
    log_normalizer, laws = map(tilted.shaped, zip(*results, strict=True))
    return FiniteTime(log_normalizer, log_normalizer / time, space.states, laws)


def doob(
    model: Process, observable: Observed, k: ArrayLike, *, max_states: int = MAX_STATES
) -> Guide:
    """The right eigenvector as a guide. Its ``dynamics`` are the exact Doob transform."""
    tilted = Tilted(model, observable, k, max_states)
    return guide_from(tilted, tilted.for_each(lambda k: log_right(tilted.solve(k)[1])))


def log_right(classes: Classes) -> np.ndarray:
    """The right eigenvector for a guide, in which an error changes only the variance."""
    return classes.vector(np.zeros(classes.generator.size), left=False, certified=False)


def guide_from(tilted: Tilted, log_rights: np.ndarray | list[np.ndarray]) -> Guide:
    logs = np.array(log_rights) - np.median(log_rights, axis=1, keepdims=True)
    tables = np.array([tilted.embed(row, row.min() - 60) for row in logs])
    return Guide.for_tilts(Table(tilted.space.states), tables, tilted.shape, tilted.tilts)
