"""The family that ``learn_guide`` trains."""

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, real_dtype, take, to_numpy
from jaxclone._core.tracing.user_functions import explained
from jaxclone.exact.states import MAX_STATES, explore
from jaxclone.guides import (
    Clusters,
    Family,
    Function,
    Network,
    Nodes,
    Occupations,
    Pairs,
    Smooth,
    Table,
)
from jaxclone.guides.guide import Guide
from jaxclone.processes.process import Process
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import MOST_TABLE_STATES, kind_of
from jaxclone.solvers.training.exact_guide import MOST_STATES, solved_guide

_NAMED = {
    "pairs": Pairs,
    "occupations": Occupations,
    "clusters": Clusters,
    "network": Network,
    "smooth": Smooth,
    "nodes": Nodes,
}


def as_learned(family: object) -> Guide | None:
    """The ``family`` argument, if it is a guide that was made for some k."""
    return family if isinstance(family, Guide) and family.tilts is not None else None


def carried(guide: Guide, tilts: np.ndarray, start: PyTree) -> PyTree:
    """For each of the tilts, the guide's parameters at its nearest k, shaped like ``start``."""
    blank, rows = take(start, 0), guide.nearest(tilts)
    each = (guide.family._carried(take(guide.parameters, row), blank) for row in rows)
    return jax.tree.map(lambda like, *leaves: np.array(leaves, like.dtype), blank, *each)


def read_family(model: Process, family: str | Family | Guide | None) -> Family | None:
    """The one that the user asked for, if any."""
    if family is None or isinstance(family, Family):
        return family
    if learned := as_learned(family):
        return learned.family
    if isinstance(family, Guide) and isinstance(family.family, Function):
        return family.family.replace(start=family.parameters)
    name = checks.choice("family", family, ("table", *_NAMED))
    return Table(explore(model, (), MAX_STATES).states) if name == "table" else _NAMED[name]()


def starting_parameters(family: Family, model: Process, key: Array, points: int) -> PyTree:
    with explained():
        start = to_numpy(family.init(model, key))
    if not jax.tree.leaves(start):
        raise ValueError("family has no parameters to train; pass Guide(log_r, parameters).")
    return take(take(start, None), np.zeros(points, int))


def exact_table(request: Request, family: Family | None) -> tuple[Family | None, PyTree]:
    """The family, if it is known by now, and its parameters if it is a table that can be solved.

    Training moves a table only at the states that it has seen, so it crosses a long chain slowly.
    """
    model = request.model
    by_default = family is None and model.has_moves and kind_of(model).guides.prefers_tables
    if not (by_default or (isinstance(family, Table) and family.order.size <= MOST_STATES)):
        return family, None
    try:
        exact = solved_guide(request, MOST_TABLE_STATES if by_default else MAX_STATES)
    except checks.TooLargeError:
        return family or Network(), None
    if exact is None:
        return family, None
    table, own = family or exact.family, exact.family
    if not (isinstance(table, Table) and isinstance(own, Table) and table.lists_the_states_of(own)):
        return table, None
    return table, exact.parameters[:, own.order[np.argsort(table.order)]].astype(real_dtype())
