"""Observables that are sums of local terms, so that a jump changes only a few of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, real
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.processes.lattice import Lattice, RuleCounts, rule_rates
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.processes.rule import Grid, Point, Rule, Site, own_value, per_site


class JumpTerm(NamedTuple):
    """A part of g, for the events of one rule at some sites."""

    rule: int
    sites: np.ndarray  # whether it counts at each
    value: Callable[[Sequence[Array]], Array]  # elementwise, from the values at the rule's offsets


class Terms(NamedTuple):
    on_jumps: Sequence[JumpTerm] = ()
    on_sites: Sequence[Rule] = ()  # h is the sum of their "rates", which may be negative


class Local(Observable):
    """An observable that is a sum of local terms.

    Its plain g and h define it. ``terms`` gives the same in the form that native loops take.
    """

    def terms(self, model: Lattice) -> Terms | None:
        """Its terms, or None if it is not local on this lattice."""
        raise NotImplementedError

    def __add__(self, other: "Local") -> "Local":
        return _Sum(self, other) if isinstance(other, Local) else NotImplemented

    def __radd__(self, zero: object) -> "Local":
        """This lets ``sum`` start from 0."""
        return self if isinstance(zero, int) and zero == 0 else NotImplemented


def terms_of(observable: Observable, model: Lattice) -> Terms | None:
    if isinstance(observable, RuleCounts):
        everywhere = np.ones(model.sites, bool)

        def term(rule: int) -> JumpTerm:
            return JumpTerm(rule, everywhere, lambda _: real(observable.counts)[rule])

        counts = list(map(term, range(len(model.rules))))
        origin = (0,) * len(model.grid.shape)
        return Terms(counts, [reading([origin], own_value)] * observable.occupation)
    return observable.terms(model) if isinstance(observable, Local) else None


def reading(
    offsets: Sequence[Site], value: Callable[..., ArrayLike], at: Sequence[Site] | None = None
) -> Rule:
    """A term of h, as a rule that changes nothing."""
    return Rule(offsets, value, _unchanged, at=at)


def _unchanged(*values: Array) -> tuple[Array, ...]:
    return values


def site_terms(
    model: Lattice,
    offsets: Sequence[Site],
    per_time: Callable[..., ArrayLike],
    *,
    at: Sequence[Site] | None = None,
    weights: ArrayLike | None = None,
) -> Local:
    """The time integral of a sum over sites. Add several, and ``jump_terms``, with ``+``.

    Args:
        model: the lattice. At an open edge a term reads ``outside``, or is left out, as a rule is.
        offsets, at: as for a ``Rule``.
        per_time: one site's term, from the values at the offsets. It must be finite.
        weights: a factor for each site, shaped like the lattice.

    Example:
        >>> import jaxclone as jc
        >>> walls = site_terms(jc.models.east(16, 0.3), (0, 1), lambda a, b: a != b)
    """
    term = reading(offsets, as_node("per_time", per_time, "lambda *values: h"), at)
    _require_lattice(model).check_fits(term)
    if weights is not None:
        term = term.replace(factors=per_site("weights", weights, model.grid.shape))
    return _OnSites(per_time=Formula(_sum_over_sites, model.grid, term=term))


def jump_terms(
    model: Lattice,
    rule: int,
    per_jump: Callable[..., ArrayLike],
    *,
    at: Sequence[Site] | None = None,
) -> Local:
    """A sum over the events of one rule. Add several, and ``site_terms``, with ``+``.

    Args:
        model: the lattice.
        rule: the rule's place in ``model.rules``.
        per_jump: what an event adds, from the values at the rule's offsets before it.
        at: the only sites at which the events count. Default: all.

    Example:
        >>> import jaxclone as jc
        >>> flips_up = jump_terms(jc.models.east(16, 0.3), 0, lambda spin, left: spin == 0)
    """
    number = checks.integer("rule", rule, 0, len(_require_lattice(model).rules) - 1)
    value = as_node("per_jump", per_jump, "lambda *values: g")
    term = reading(model.rules[number].offsets, value, at)
    model.check_fits(term)
    return _OnJumps(Formula(_at_event, model.grid, number, term=term))


def _require_lattice(model: Process) -> Lattice:
    if not isinstance(model, Lattice):
        raise TypeError(
            f"model is a {type(model).__name__}, which has no sites; pass a Lattice, or use "
            "jaxclone.Observable."
        )
    return model


def _require_grid(grid: Grid, state: Array) -> None:
    if jnp.shape(state) != grid.shape:
        raise ValueError(
            f"observable was made for a lattice of shape {grid.shape}, but the model's state has "
            f"shape {jnp.shape(state)}; make it from this model."
        )


def _sum_over_sites(grid: Grid, state: Array, *, term: Rule) -> Array:
    _require_grid(grid, state)
    return jnp.sum(rule_rates(grid, term, state))


def _at_event(grid: Grid, number: int, state: Array, event: Array, *, term: Rule) -> Array:
    _require_grid(grid, state)
    rule, site = jnp.divmod(event, grid.size)
    return jnp.where(rule == number, rule_rates(grid, term, state)[site], 0)


class _OnSites(Local):
    per_time: Formula

    def terms(self, model: Lattice) -> Terms | None:
        same = self.per_time.fixed == (model.grid,)
        return Terms((), [self.per_time.parameters["term"]]) if same else None


class _OnJumps(Local):
    per_jump: Formula

    def terms(self, model: Lattice) -> Terms | None:
        (grid, number), term = self.per_jump.fixed, self.per_jump.parameters["term"]
        offsets: list[tuple[Point, ...]] = [rule.offsets for rule in model.rules]
        if grid != model.grid or offsets[number : number + 1] != [term.offsets]:
            return None
        return Terms([JumpTerm(number, grid.allowed(term), term.rates)])


class _Sum(Local):
    def __init__(self, *added: Local):
        self.parts = tuple(part for each in added for part in getattr(each, "parts", [each]))
        self.time_dependent, self.adapted = False, None

    def on_a_graph(self, model: Process) -> Observable:
        raise TypeError(
            "observable is a sum made with +, which only a Lattice takes; on a Graph, list all the "
            "nodes in one occupation, or use node_terms."
        )

    def _sum_of(self, name: str) -> Any:
        present = [part for part in self.parts if getattr(part, name) is not None]

        def total(*arguments: Any) -> Any:
            return sum(part.evaluate(name, 0, *arguments) for part in present)

        return total if present else None

    per_jump = property(lambda self: self._sum_of("per_jump"))
    per_time = property(lambda self: self._sum_of("per_time"))

    def terms(self, model: Lattice) -> Terms | None:
        found: list[Any] = [part.terms(model) for part in self.parts]
        if any(each is None for each in found):
            return None
        return Terms(
            *([term for part in kind for term in part] for kind in zip(*found, strict=True))
        )
