"""The current through a bond, the occupation of chosen sites, heat and entropy production."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula, Numbers, PyTree, Scalar, dot, is_traced, real
from jaxclone.observables.bonds import across, crossed, fixed_flows, flows_from
from jaxclone.observables.local import JumpTerm, Local, Terms, reading
from jaxclone.observables.on_graphs import chosen_nodes
from jaxclone.processes import coordinates
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.graph import Graph
from jaxclone.processes.langevin import Langevin, heat_field
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, require_model
from jaxclone.processes.rule import Rule, as_points, own_value


def bond_current(model: Lattice, bond: int = 0) -> Local:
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
    flows = [flow for rule in model.rules if (flow := fixed_flows(model, rule)) is not None]
    if len(flows) < len(model.rules):
        return _Flow(Formula(across, bond, model=model.replace(observables={})))
    rows = [crossed(model, rule, bond) @ x for rule, x in zip(model.rules, flows, strict=True)]
    values = np.concatenate(rows)
    counted = tuple(np.flatnonzero(values).tolist())
    return _FixedFlow(Formula(_by_event, values=values)).replace(counted=counted)


def occupation(sites: Any) -> Local:
    """The time integral of the values at one lattice site, or at a list of them.

    On a ``Graph``, pass the nodes' labels.
    """
    is_many = np.iterable(sites) and not isinstance(sites, str | tuple)
    labels: Any = list(sites) if is_many else sites
    try:
        points = as_points("sites", [labels] if np.ndim(labels) == 0 else labels)
    except ValueError:
        if not jax.tree.leaves(labels) or all(
            isinstance(x, float) for x in jax.tree.leaves(labels)
        ):
            raise
        points = None
    return _Occupation(per_time=Formula(_occupation, points)).replace(labels=_Given(labels))


def heat(model: Langevin, at: Any = None) -> Observable:
    """The heat that flows from the baths of some coordinates into the particles.

    Args:
        model: the particles.
        at: an index into x, such as 0 or ``np.s_[:3]``; or flags that broadcast to x. Default: all.

    Example:
        >>> import jaxclone as jc
        >>> pair = jc.Langevin(lambda key: jnp.zeros(2), lambda x: x[::-1] - 2 * x, 1, [2, 1], 0.1)
        >>> from_the_hot_bath = heat(pair, at=0)
    """
    if not isinstance(model, Langevin):
        raise TypeError(f"model is a {type(model).__name__}, which has no baths; pass a Langevin.")
    x, chosen = model.state_shape()[0], True if at is None else at
    if not all(np.asarray(leaf).dtype == bool for leaf in jax.tree.leaves(chosen)):
        try:
            chosen = np.zeros(x.shape)
            chosen[at] = 1
        except (AttributeError, IndexError, TypeError):
            raise ValueError(
                f"at={at!r} does not index x, of shape {jax.tree.map(np.shape, x)}; pass an index, "
                "or True and False in the form of x."
            ) from None
    with jax.ensure_compile_time_eval():
        flags = jax.tree.map(np.asarray, chosen, is_leaf=lambda part: type(part) is list)
        weights = np.asarray(coordinates.along("at", flags, x), float)
        is_known = not is_traced(model.friction)
        if is_known and not np.any(weights * model.each("friction", x)):
            raise ValueError(f"at={at!r} has no friction, so no heat flows; pass where a bath is.")
    return model.along_the_path(heat_field, weights=weights)


def entropy_production(model: Process) -> Observable:
    """The entropy that flows to the surroundings: log(rate of a jump / rate of its reverse).

    Its SCGF has the Gallavotti-Cohen symmetry lambda(k) = lambda(-1 - k). A jump that cannot be
    undone has no finite value, and stops the run with an error.

    For a ``Diffusion`` it is the Stratonovich integral of D^-1 (2 drift - div D) . dX, where
    D = noise noise^T must have an inverse. For a ``Langevin`` model it is the heat that each bath
    gains, over its temperature.
    """
    timed = require_model(model).time_dependent
    if isinstance(model, Langevin):
        if found := model.replace(observables={}).named_observables().get("entropy_production"):
            return found
        raise ValueError(
            f"temperature={model.temperature!r} is 0 where there is friction, so the entropy is "
            "infinite; use the heat instead."
        )
    if isinstance(model, Diffusion):
        _require_full_noise(model)
        field = Formula(_thermodynamic_force, model=model.replace(observables={}))
        return Observable(per_displacement=field, time_dependent=timed)
    if isinstance(model, Lattice):
        return _Entropy(Formula(_lattice_entropy, model=model))
    if not model.has_moves and getattr(model, "log_density", None) is None:
        raise TypeError(
            f"model is a {type(model).__name__} whose reverse rates are unknown; pass one with "
            "listed moves or a log_density."
        )
    timed &= not isinstance(model, MarkovChain)
    return Observable(Formula(_entropy, model=model), time_dependent=timed)


def _require_full_noise(model: Diffusion) -> None:
    """A function may be singular in some states, but not in all of a few that are drawn."""

    def is_full(amplitudes: np.ndarray) -> bool:
        if amplitudes.ndim == 1 or not np.isfinite(amplitudes).all():
            return bool(amplitudes.all() or amplitudes.ndim > 1)
        sizes = np.abs(amplitudes).max(axis=1, keepdims=True)  # Each coordinate has its own unit.
        return bool(sizes.all() and np.linalg.matrix_rank(amplitudes / sizes) == len(amplitudes))

    generator, found = np.random.default_rng(0), []
    with jax.ensure_compile_time_eval():
        for size in (1.0, 1e-3, 1e3) if callable(model.noise) else (1.0,):
            state = jax.tree.map(
                lambda x, s=size: real(s * generator.random(x.shape)), model.state_shape()
            )
            found.append(model.at(size).noise_at(state).amplitudes)
    if isinstance(found[0], jax.core.Tracer):
        return
    if not any(is_full(np.asarray(each)) for each in found):
        shown = "the function noise" if callable(model.noise) else f"noise={model.noise!r}"
        raise ValueError(
            f"{shown} does not reach every direction, so no path can be reversed; "
            "state the heat as Observable(per_displacement=...) instead."
        )


def _thermodynamic_force(state: PyTree, time: Scalar = 0.0, *, model: Diffusion) -> PyTree:
    (x, unravel), model = ravel_pytree(state), model.at(time)

    def covariance(x: Array) -> Array:
        amplitudes = model.noise_at(unravel(x)).amplitudes
        return amplitudes**2 if amplitudes.ndim == 1 else dot(amplitudes, amplitudes.T)

    force, spread = 2 * model.drift_at(state), covariance(x)
    if callable(model.noise):
        force -= jnp.einsum("ii->i" if spread.ndim == 1 else "ijj->i", jax.jacfwd(covariance)(x))
    return unravel(force / spread if spread.ndim == 1 else dot(jnp.linalg.inv(spread), force))


def _by_event(state: Array, event: Array, *, values: Numbers) -> Array:
    return real(values)[event]


def _occupation(points: tuple[tuple[int, ...], ...] | None, state: Array) -> Array:
    if points is None:
        raise ValueError(
            "sites has labels, which only a Graph has; pass a list of integers, or on a grid a "
            "list of (row, column) pairs."
        )
    index = np.array(points)
    if index.shape[1] != state.ndim or (index >= state.shape).any() or (-index > state.shape).any():
        raise ValueError(
            f"sites={index.tolist()} is off a lattice of shape {state.shape}; pass sites on it."
        )
    return jnp.sum(state[tuple(index.T)])


def _entropy(state: PyTree, event: PyTree, time: Scalar = 0.0, *, model: Process) -> Array:
    model, target = model.at(time), model.after(state, event)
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
    number, anchor = jnp.divmod(event, model.sites)
    entropy = real(0.0)
    for index, rule in enumerate(model.rules):
        old = [model.read(state, jnp.asarray(sites)[anchor]) for sites in model.footprint(rule)]
        entropy = jnp.where(number == index, _rule_entropy(model, rule, anchor, old), entropy)
    return entropy


def _rule_entropy(model: Lattice, rule: Rule, site: Array | None, old: Sequence[Numbers]) -> Array:
    """A rule is undone by the rules with its offsets and sites that restore the values."""
    peers = [peer for peer in model.rules if (peer.offsets, peer.at) == (rule.offsets, rule.at)]

    def rate(peer: Rule, start: Sequence[Numbers], end: Sequence[Numbers]) -> Array:
        arrives = jnp.all(jnp.array(peer.updated(start)) == jnp.array(end), axis=0)
        return jnp.where(arrives, peer.scaled(peer.rates(start), site), 0)

    new = rule.updated(old)
    forward, backward = (sum(rate(p, *way) for p in peers) for way in ((old, new), (new, old)))
    return jnp.log(forward / backward)


def _same_events(made_for: Lattice, model: Lattice) -> bool:
    forms = ((each.grid, [rule.offsets for rule in each.rules]) for each in (made_for, model))
    return next(forms) == next(forms)


class _FixedFlow(Local):
    _static = ("time_dependent", "counted")
    per_jump: Formula
    counted: tuple[int, ...]  # the events that cross the bond

    def terms(self, model: Lattice) -> Terms | None:
        values, sites = self.per_jump.parameters["values"], np.arange(model.sites)
        if values.size != len(model.rules) * model.sites:
            return None

        def term(event: int) -> JumpTerm:
            rule, site = divmod(event, model.sites)
            return JumpTerm(rule, sites == site, lambda _: real(values)[event])

        return Terms(list(map(term, self.counted)))


class _Flow(Local):
    per_jump: Formula

    def terms(self, model: Lattice) -> Terms | None:
        (bond,), own = self.per_jump.fixed, self.per_jump.parameters["model"]
        if not _same_events(own, model):
            return None

        def flow(rule: Rule, cut: int, values: Sequence[Numbers]) -> Array:
            return flows_from(own, rule, values)[cut]

        return Terms(
            [
                JumpTerm(number, sites, functools.partial(flow, rule, cut))
                for number, rule in enumerate(own.rules)
                for cut, sites in enumerate(crossed(own, rule, bond).T)
            ]
        )


@dataclasses.dataclass(frozen=True)
class _Given:
    """What the user wrote. Only a graph reads it, and does so before anything is compiled."""

    labels: Any = dataclasses.field(compare=False, repr=False)


class _Occupation(Local):
    _static = ("time_dependent", "labels")
    per_time: Formula
    labels: _Given

    def on_a_graph(self, model: Graph) -> Observable:
        counts = chosen_nodes(model, self.labels.labels, "sites")
        return model.sum_over_nodes(Formula(own_value), counts)

    def terms(self, model: Lattice) -> Terms | None:
        (points,), shape = self.per_time.fixed, model.grid.shape
        if (
            not points
            or len(points[0]) != len(shape)
            or len(np.unique(np.mod(points, shape), axis=0)) < len(points)
        ):
            return None
        return Terms((), [reading([(0,) * len(shape)], own_value, points)])


class _Entropy(Local):
    per_jump: Formula

    def terms(self, model: Lattice) -> Terms | None:
        own, everywhere = self.per_jump.parameters["model"], np.ones(model.sites, bool)
        if own.has_factors or not _same_events(own, model):
            return None
        values = (functools.partial(_rule_entropy, own, rule, None) for rule in own.rules)
        return Terms([JumpTerm(number, everywhere, value) for number, value in enumerate(values)])
