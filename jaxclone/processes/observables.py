"""Ready-made observables that take arguments. The plain ones are names that a model offers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone.base import checks
from jaxclone.base.pytrees import Array, Formula, PyTree, real
from jaxclone.processes.bonds import across, crossed, fixed_flows
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, require_model
from jaxclone.processes.rule import as_points

__all__ = ["bond_current", "entropy_production", "occupation"]


def bond_current(model: Lattice, bond: int = 0) -> Observable:
    """The net number of particles that pass from site ``bond`` to the next, on a chain.

    With open ends, bond -1 comes from the left reservoir and the last goes to the right one. A
    long hop counts on every bond that it passes. Where a rule makes or removes particles, or the
    values may name species, its count of ``"current"`` gives their number and direction.
    """
    if (
        not isinstance(model, Lattice)
        or len(model.grid.shape) > 1
        or "current" not in model.named_observables()
    ):
        raise TypeError(
            f"model is a {type(model).__name__} with no current along a chain; pass a "
            "one-dimensional Lattice whose rules count 'current'."
        )
    bond = checks.integer("bond", bond, 0 if model.grid.periodic else -1, model.sites - 1)
    flows = [fixed_flows(model, rule) for rule in model.rules]
    if any(each is None for each in flows):
        return Observable(Formula(across, bond, model=model.replace(observables={})))
    rows = [crossed(model, rule, bond) @ x for rule, x in zip(model.rules, flows, strict=True)]
    return Observable(Formula(_by_event, values=np.concatenate(rows)))


def occupation(sites: Any) -> Observable:
    """The time integral of the values at one lattice site, or at a list of them."""
    points = as_points("sites", [sites] if np.ndim(sites) == 0 else sites)
    return Observable(per_time=Formula(_occupation, points))


def entropy_production(model: Process) -> Observable:
    """The entropy that flows to the surroundings: log(rate of a jump / rate of its reverse).

    Its SCGF has the Gallavotti-Cohen symmetry lambda(k) = lambda(-1 - k). A jump that cannot be
    undone has no finite value, and stops the run with an error.
    """
    if isinstance(require_model(model), Lattice):
        return Observable(Formula(_lattice_entropy, model=model))
    if not model.has_moves and getattr(model, "log_density", None) is None:
        raise TypeError(
            f"model is a {type(model).__name__} whose reverse rates are unknown; pass one with "
            "listed moves or a log_density."
        )
    return Observable(Formula(_entropy, model=model))


def _by_event(state: Array, event: Array, *, values: Any) -> Array:
    return real(values)[event]


def _occupation(points: tuple[tuple[int, ...], ...], state: Array) -> Array:
    index = np.array(points)
    if index.shape[1] != state.ndim or (index >= state.shape).any() or (-index > state.shape).any():
        raise ValueError(
            f"sites={index.tolist()} is off a lattice of shape {state.shape}; pass sites on it."
        )
    return jnp.sum(state[tuple(index.T)])


def _entropy(state: PyTree, event: PyTree, *, model: Process) -> Array:
    target = model.after(state, event)
    if isinstance(model, MarkovChain) and model.log_density is not None:
        return model.log_density(state, target) - model.log_density(target, state)

    def rate(start: PyTree, end: PyTree) -> Array:
        def arrives(event: PyTree) -> Array:
            equal = jax.tree.map(jnp.array_equal, model.after(start, event), end)
            return jnp.all(jnp.array(jax.tree.leaves(equal)))

        events, rates = model.moves(start)
        return jnp.sum(jnp.where(jax.vmap(arrives)(events), rates, 0))

    return jnp.log(rate(state, target) / rate(target, state))


def _lattice_entropy(state: Array, event: Array, *, model: Lattice) -> Array:
    """A rule is undone by the rules with its offsets and sites that restore the values."""
    number, anchor = jnp.divmod(event, model.sites)
    entropy = real(0.0)
    for index, rule in enumerate(model.rules):
        old = [model.read(state, jnp.asarray(sites)[anchor]) for sites in model.footprint(rule)]
        new = rule.updated(old)
        peers = [peer for peer in model.rules if (peer.offsets, peer.at) == (rule.offsets, rule.at)]
        forward, backward = (
            sum(
                jnp.where(
                    jnp.all(jnp.array(peer.updated(start)) == jnp.array(end)), peer.rates(start), 0
                )
                for peer in peers
            )
            for start, end in ((old, new), (new, old))
        )
        entropy = jnp.where(number == index, jnp.log(forward / backward), entropy)
    return entropy
