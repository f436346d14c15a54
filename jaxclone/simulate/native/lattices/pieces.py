"""A lattice with its local observables, cut into parts that one table each can describe.

A *piece* of a rule is a set of sites that all observables treat alike. A term of h is read like a
rule that changes nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Numbers, real
from jaxclone.observables.local import Terms, terms_of
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point, Rule
from jaxclone.simulate.problem import Problem


class Piece(NamedTuple):
    """A rule at sites where all observables treat it alike; or a term of an h."""

    rule: Rule
    sites: np.ndarray  # whether it acts at each
    number: int  # of the rule; for a term, its observable's place among those that have an h

    @property
    def offsets(self) -> tuple[Point, ...]:
        return self.rule.offsets

    @property
    def written(self) -> set[Point]:
        return self.rule.written()

    @property
    def factors(self) -> Numbers | None:
        return self.rule.factors

    @property
    def site(self) -> int:
        """One site that stands for all of the piece's."""
        return int(self.sites.argmax())


class Pieces:
    """A lattice's rules and terms of h, each cut into the sets of sites that all observables treat
    alike.

    ``moves`` and ``terms`` hold the pieces that act somewhere.
    """

    def __init__(self, problem: Problem[Lattice]):
        self.model, self.k, allowed = problem.model, problem.k, problem.model.grid.allowed
        found = (terms_of(each, self.model) for each in problem.observables)
        self.observed = [terms for terms in found if terms is not None]
        pairs = zip(self.observed, problem.observables, strict=True)
        timed = [terms.on_sites for terms, each in pairs if each.per_time is not None]
        terms = (Piece(rule, allowed(rule), n) for n, rules in enumerate(timed) for rule in rules)
        self.terms, self.moves = [term for term in terms if term.sites.any()], list[Piece]()
        for number, rule in enumerate(self.model.rules):
            parts = [allowed(rule)]
            for term in (t for terms in self.observed for t in terms.on_jumps if t.rule == number):
                halves = (part & side for part in parts for side in (~term.sites, term.sites))
                parts = [half for half in halves if half.any()]
            self.moves += [Piece(rule, part, number) for part in parts if part.any()]

    def gains(self, number: int, values: Sequence[Array], sites: Numbers | int) -> list[Array]:
        """Each observable's g for a rule, elementwise. ``sites`` may be a single one."""

        def of(terms: Terms) -> Array:
            gain = real(jnp.zeros_like(values[0]))
            for term in (term for term in terms.on_jumps if term.rule == number):
                if term.sites.all() or (isinstance(sites, int) and term.sites[sites]):
                    gain += term.value(values)
                elif not isinstance(sites, int):
                    gain += jnp.where(jnp.asarray(term.sites)[sites], term.value(values), 0)
            return gain

        return list(map(of, self.observed))

    def read(
        self, number: int, values: Sequence[Array], sites: Numbers | int
    ) -> tuple[Array, Array]:
        """A rule's rates without their factors, and g on a last axis.

        An event that cannot happen has g = 0, and one whose g is not finite has the rate NaN.
        """
        rates = self.model.rules[number].rates(values)
        gains = jnp.stack(self.gains(number, values, sites), axis=-1)
        finite = jnp.all(jnp.isfinite(gains), axis=-1)
        gains = jnp.where((finite & (rates != 0))[..., None], gains, 0)
        return jnp.where(finite | (rates == 0), rates, jnp.nan), gains

    def weigh(
        self, number: int, values: Sequence[Array], sites: Numbers | int
    ) -> tuple[Array, Any, Array]:
        """What ``read`` gives, with k . g between the two."""
        rates, gains = self.read(number, values, sites)
        exponent = sum(real(self.k)[axis] * gains[..., axis] for axis in range(gains.shape[-1]))
        return rates, exponent, gains

    def tabulate(
        self, piece: Piece, values: Sequence[Array], low: int, base: int
    ) -> tuple[Array, Any, Array, list[Array]]:
        """What ``weigh`` gives, and what a jump adds at each offset, for a table of those values.

        A jump that would leave the table has the rate NaN, and adds nothing.
        """
        rates, exponent, gains = self.weigh(piece.number, values, piece.site)
        new = piece.rule.updated(values)
        stays = jnp.all(jnp.array([(x >= low) & (x < low + base) for x in new]), axis=0)
        steps = [jnp.where(stays, x - old, 0) for x, old in zip(new, values, strict=True)]
        return jnp.where(stays | (rates == 0), rates, jnp.nan), exponent, gains, steps


def all_patterns(offsets: Sequence[Point], low: int, base: int) -> dict[Point, Array]:
    """The value at each offset, for each code. The first offset is the lowest digit."""
    codes = jnp.arange(base ** len(offsets), dtype=jnp.int32)
    return {at: codes // base**place % base + low for place, at in enumerate(offsets)}
