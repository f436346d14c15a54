"""The family that ``learn_guide`` trains."""

from typing import Any

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, length, real_dtype, take, to_numpy
from jaxclone._core.tracing.user_functions import explained
from jaxclone.exact.states import MAX_STATES, explore
from jaxclone.guides import Clusters, Family, Function, Network, Occupations, Pairs, Smooth, Table
from jaxclone.guides.family import Sum
from jaxclone.guides.guide import Guide
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.gas import Attraction
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process
from jaxclone.run.request import Request
from jaxclone.solvers.training.exact_guide import MOST_STATES, solved_guide

_MOST_TABLE_STATES = 2000
_MOST_CLUSTER_ENTRIES = 256
_NAMED = {
    "pairs": Pairs,
    "occupations": Occupations,
    "clusters": Clusters,
    "network": Network,
    "smooth": Smooth,
}


def read_family(model: Process, family: Any) -> Family | None:
    """The one that the user asked for, if any."""
    smooth = isinstance(family, Smooth) or (isinstance(family, str) and family == "smooth")
    if smooth and not isinstance(model, Diffusion):
        raise TypeError(
            f"family='smooth' needs a Diffusion, but model is a {type(model).__name__}; pass "
            "family='network'."
        )
    if family is None or isinstance(family, Family):
        return family
    if isinstance(family, Guide) and isinstance(family.family, Function) and family.tilts is None:
        return family.family.replace(start=family.parameters)
    name = checks.choice("family", family, ("table", *_NAMED))
    return Table(explore(model, (), MAX_STATES).states) if name == "table" else _NAMED[name]()


def starting_parameters(family: Family, model: Process, key: Array, points: int) -> PyTree:
    with explained():
        start = to_numpy(family.init(model, key))
    if not jax.tree.leaves(start):
        raise ValueError("family has no parameters to train; pass Guide(log_r, parameters).")
    return take(take(start, None), np.zeros(points, int))


def default_family(model: Process, key: Array, states: PyTree) -> tuple[Family, PyTree]:
    """What suits the model and the ``states`` found at each k, with its starting parameters."""
    family, points = _for_model(model), length(states)
    if isinstance(family, Pairs) and _piles_up(model, states):
        # In a condensate, terms that are quadratic in the occupations give wild rates.
        fluid = ~_condensed(states)
        if not fluid.any():
            family = Occupations()
        elif not (fluid.all() and isinstance(getattr(model, "rate", None), Attraction)):
            # Quadratic rates need little more than pairs; others need the nonlinear terms too.
            family = Sum(Occupations(), family)
            first, second, switch = starting_parameters(family, model, key, points)
            return family, (first, second, switch * fluid)
    return family, starting_parameters(family, model, key, points)


def exact_table(request: Request, family: Family | None) -> tuple[Family | None, PyTree]:
    """The family, if it is known by now, and its parameters if it is a table that can be solved.

    Training moves a table only at the states that it has seen, so it crosses a long chain slowly.
    """
    model = request.model
    by_default = family is None and model.has_moves and not isinstance(model, Lattice)
    if not (by_default or (isinstance(family, Table) and family.order.size <= MOST_STATES)):
        return family, None
    try:
        exact = solved_guide(request, _MOST_TABLE_STATES if by_default else MAX_STATES)
    except checks.TooLargeError:
        return family or Network(), None
    if exact is None:
        return family, None
    table: Any = family or exact.family
    listed = (
        np.array_equal(getattr(exact.family, n), getattr(table, n)) for n in ("first", "second")
    )
    if not all(listed):
        return table, None
    order = exact.family.order[np.argsort(table.order)]
    return table, exact.parameters[:, order].astype(real_dtype())


def for_holding_a_phase(model: Process) -> Family | None:
    """One that suits a phase from which clones stray, or None for the default.

    Wide clusters tell the empty stretch round a localised phase from the gaps within it.
    """
    if not (
        isinstance(model, Lattice) and model.levels and isinstance(_for_model(model), Clusters)
    ):
        return None
    width = min(model.sites // 2, int(np.log2(_MOST_CLUSTER_ENTRIES) / np.log2(model.levels)))
    return Clusters(width) if width > 5 / np.log2(model.levels) else None


def _for_model(model: Process) -> Family:
    if isinstance(model, Lattice):
        spins = len(model.grid.shape) == 1 and "current" not in model.named_observables()
        return Clusters() if spins else Pairs()
    if model.has_moves:
        try:
            return Table(explore(model, (), _MOST_TABLE_STATES).states)
        except checks.TooLargeError:
            pass
    return Network()


def _piles_up(model: Any, states: np.ndarray) -> bool:
    return len(model.grid.shape) == 1 and model.levels != 2 and states.min() >= 0


def _condensed(states: np.ndarray) -> np.ndarray:
    """For each k, whether the fullest site holds far more than its share of the particles."""
    fullest, total = states.max(axis=2).mean(axis=1), states.sum(axis=2).mean(axis=1)
    return fullest > np.minimum(total / 4, 10 * (total / states.shape[2] + 1))
