"""A function of the whole state, in a form that a native loop can keep up to date.

The form is guessed from the function's values on a few states. It is checked at the end of every
leg, and the array program takes over if it proves wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Formula, Node, PyTree, dot, real, real_dtype
from jaxclone.processes.mass_action import MassAction
from jaxclone.processes.observable import Observable

#: With more levels, a site's term is taken to be proportional to its value.
_MOST_TABLED_LEVELS = 8
_TRIED_STATES = 64


class Probe(NamedTuple):
    function: Callable[[PyTree], Array]  # of one state, in a trace
    values: Callable[[np.ndarray], np.ndarray]  # of many states, on the host
    state: np.ndarray  # one that the model has


class Follower(Node):
    """The function is ``offset`` plus the observable's h, or else plus ``weights`` times the state.

    In that case the observable's g is its change in a jump. ``slack`` is a part of a jump, which
    covers rounding.
    """

    def __init__(self, observable: Observable, slack: float = 0.0, weights: PyTree = None):
        self.observable, self.weights, self.slack, self.offset = observable, weights, slack, 0.0

    def value(self, state: PyTree) -> Array:
        own = self.observable.h(state) if self.weights is None else dot(self.weights, state)
        return self.offset + own

    def slack_at(self, wanted: Array) -> Array:
        return self.slack + 4 * np.finfo(real_dtype()).eps * jnp.abs(wanted)

    def bound(self, state: PyTree, wanted: Array) -> Array:
        """The count at which a loop from that state has brought the function near ``wanted``."""
        uncounted = self.offset if self.weights is None else self.value(state)
        return wanted - self.slack_at(wanted) - uncounted


def _slack(changes: np.ndarray) -> float:
    sizes = np.abs(changes[changes != 0])
    return 0.25 * max(sizes.min(), 0.01 * sizes.max()) if sizes.size else 0.0


def _if_it_fits(follower: Follower, found: np.ndarray, sums: np.ndarray) -> Follower | None:
    """The follower, if it gives the values ``found`` from those sums."""
    offsets = found - sums
    fits = np.ptp(offsets) <= follower.slack
    return follower.replace(offset=float(np.median(offsets))) if fits else None


def _in_table(value: Array, *, table: Array) -> Array:
    return real(table)[value]


@np.errstate(all="ignore")
def on_sites(
    levels: int, probe: Probe, summed: Callable[[Formula, np.ndarray], Observable]
) -> Follower | None:
    """A sum over the sites of a weight times a function of the site's value.

    ``summed`` makes the observable from that function and the weights.
    """
    tried, sites = levels if levels <= _MOST_TABLED_LEVELS else 2, np.arange(probe.state.size)

    def with_a_site_at(value: int, some: np.ndarray) -> np.ndarray:
        return probe.values(np.where(sites == some[:, None], value, probe.state.ravel()))

    parts = np.array_split(sites, -(-(sites.size**2) // 2**22))
    terms = np.array([np.hstack([with_a_site_at(n, x) for x in parts]) for n in range(tried)])
    terms -= terms[0]
    level, site = np.unravel_index(np.argmax(np.abs(terms)), terms.shape)
    weights = np.nan_to_num(terms[level] / terms[level, site])
    table = terms[:, site] if tried == levels else terms[1, site] * np.arange(levels)
    weights = np.ones_like(weights) if np.allclose(weights, 1, atol=0.01) else weights
    # Each term has the rounding of the whole sum, so the scale comes from two extreme states.
    extremes = np.where([weights < 0, weights > 0], level, 0)
    rise = np.diff(probe.values(extremes)) / np.diff(table[extremes] @ weights)
    table = table * (rise if np.abs(rise - 1) < 0.01 else 1)
    shares = np.linspace(0, 1, _TRIED_STATES)[:, None]
    drawn = np.random.default_rng(0).random((2, _TRIED_STATES, sites.size))
    states = np.where(drawn[0] < shares, drawn[1] * tried, probe.state.ravel()).astype(int)
    slack = _slack(np.outer(np.diff(table), weights))
    if not np.isfinite(table).all():
        return None
    observable = summed(Formula(_in_table, table=table), weights)
    return _if_it_fits(Follower(observable, slack), probe.values(states), table[states] @ weights)


def _of_the_reaction(state: Array, event: Array, *, gains: Array) -> Array:
    return jnp.asarray(gains)[event]


@np.errstate(all="ignore")
def on_a_network(kinetics: MassAction, probe: Probe) -> Follower | None:
    """A weighted sum of the counts."""
    state, stride = probe.state, 16
    raised = np.vstack([state, state + stride * np.eye(state.size, dtype=int)])
    here, *beside = probe.values(raised)
    weights = (np.array(beside) - here) / stride
    gains = np.array([sum(weights[x] * n for x, n in each) for each in kinetics.changed], float)
    steps = np.random.default_rng(0).integers(-stride, stride, (_TRIED_STATES, state.size))
    states, observable = (
        np.maximum(state + steps, 0),
        Observable(Formula(_of_the_reaction, gains=gains)),
    )
    return _if_it_fits(
        Follower(observable, _slack(gains), weights), probe.values(states), states @ weights
    )


def on_a_matrix(probe: Probe) -> Follower:
    """Any function, as the loop has a table of all the states."""
    return Follower(Observable(per_time=probe.function))
