"""How many particles an event takes over each bond of a chain.

A rule's *cuts* are the bonds in and beside its offsets, each named by the offset on its left.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Numbers, real
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Rule


def _cuts(rule: Rule) -> np.ndarray:
    return np.arange(np.min(rule.offsets) - 1, np.max(rule.offsets) + 1)


def crossed(model: Lattice, rule: Rule, bond: int) -> np.ndarray:
    """Whether each cut is the bond when the rule acts at each site, shaped (sites, cuts)."""
    bonds = np.arange(model.sites)[:, None] + _cuts(rule)
    return (bonds % model.sites if model.grid.periodic else bonds) == bond


def fixed_flows(model: Lattice, rule: Rule) -> np.ndarray | None:
    """The flows over each cut, if they are known to be the same in all states."""
    levels, reach = 2 if model.hops_singly else model.levels, len(rule.offsets)
    if levels is None or levels**reach > 2**16:
        return None
    steps = rule.steps(levels)
    if steps is None or any(isinstance(each, jax.core.Tracer) for each in rule.counts.values()):
        return None
    flows = _flows(model, rule, steps, np)
    return flows[:, 0].astype(float) if np.all(flows == flows[:, :1]) else None


def across(bond: int, state: Array, event: Array, *, model: Lattice) -> Array:
    """An event's flow over the bond. Only the few events near it need be tried."""
    gain = real(0.0)
    for number, rule in enumerate(model.rules):
        cuts = crossed(model, rule, bond)
        if (near := np.flatnonzero(cuts.any(axis=1))).size:
            old = model.read(state, model.footprint(rule)[:, near])
            flows = flows_from(model, rule, list(old))
            taken = cuts[near].T & (event == number * model.sites + near)
            gain += jnp.sum(jnp.where(taken, flows, 0))
    return gain


def flows_from(model: Lattice, rule: Rule, values: Sequence[Numbers]) -> Array:
    """The flows over each cut, on a first axis, from the values at the rule's offsets."""
    changes = jnp.stack(rule.updated(values)) - jnp.stack(values)
    flows = _flows(model, rule, changes.reshape(len(values), -1), jnp)
    return flows.reshape(-1, *changes.shape[1:])


def _flows(model: Lattice, rule: Rule, changes: Any, xp: Any) -> Any:
    """The flows, shaped (cuts, cases), from changes shaped (offsets, cases).

    ``xp`` is NumPy or JAX's.
    """
    offsets, cuts = np.array(rule.offsets), _cuts(rule)[:, None, None]
    left, right = (xp.sum(changes * side, axis=1) for side in (offsets <= cuts, offsets > cuts))
    behind, ahead = (xp.any((changes != 0) & x, axis=1) for x in (offsets <= cuts, offsets > cuts))
    count, net = rule.counts.get("current", 0.0), changes.sum(axis=0)
    # A lone change is an exchange with a reservoir, on the side that the count's sign tells.
    beside = xp.any((changes != 0) & (offsets == cuts + (count * net > 0)), axis=1)
    between = behind & ahead & ((net != 0) | (left != 0))
    passed = xp.where(xp.any(behind & ahead, axis=0), between, beside)
    share = xp.abs(count) / xp.maximum(passed.sum(axis=0), 1)
    counted = passed * xp.sign(count) * xp.maximum(share, xp.minimum(xp.abs(count), 1))
    # With more than two levels a value may name a species, so only the count says how many move.
    are_numbers = model.levels in (2, None) or model.hops_singly
    return xp.where(are_numbers & (net == 0), right, counted)
