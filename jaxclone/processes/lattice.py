"""Lattice models built from local rules."""

from collections.abc import Callable, Mapping, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks, limits
from jaxclone._core.pytrees import Array, ArrayLike, Formula, Numbers, PyTree, Scalar, real
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import explained
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.processes.rule import Grid, Point, Rule, per_site

_MOST_PATTERNS = 2**16
#: Events are numbered in 32 bits, and the tables of neighbours take at least so many bytes.
_MOST_SITES, _BYTES_A_SITE = 2**28, 128


class RuleCounts(Observable):
    """Adds ``counts[r]`` for each event of rule r and, if ``occupation``, integrates the total.

    The fast lattice paths can tilt this form without evaluating g event by event.
    """

    _static = ("time_dependent", "occupation")

    def __init__(self, sites: int, counts: Sequence[Scalar], occupation: bool = False):
        traced = any(isinstance(count, jax.core.Tracer) for count in counts)
        self.counts = jnp.array(counts) if traced else np.array(counts, np.float64)
        self.occupation = occupation
        super().__init__(Formula(_count, sites, counts=self.counts), _total if occupation else None)


def _total(state: Array) -> Array:
    return jnp.sum(state)


def _count(sites: int, state: Array, event: Array, *, counts: Array) -> Array:
    return real(counts)[event // sites]


def at_sites(values: Array, sites: Numbers) -> Array:
    """``values[sites]``. A fixed rotation is taken as a roll, whose gradient needs no scatter."""
    if isinstance(sites, np.ndarray) and sites.shape == values.shape:
        shift = int(sites[sites.size // 2]) - sites.size // 2
        rotates = np.all((sites < 0) | (sites == (np.arange(sites.size) + shift) % sites.size))
        if rotates:
            return jnp.roll(values, -shift) if shift else values
    return values[sites]


def _read(grid: Grid, state: Array, sites: Numbers) -> Array:
    values = at_sites(jnp.ravel(state), sites)
    return values if grid.periodic else jnp.where(sites < 0, grid.outside or 0, values)


def rule_rates(grid: Grid, rule: Rule, state: Array) -> Array:
    """The rule's rate at each site."""
    values = [_read(grid, state, grid.neighbours(offset)) for offset in rule.offsets]
    rates, allowed = rule.scaled(rule.rates(values)), grid.allowed(rule)
    return rates if allowed.all() else jnp.where(allowed, rates, 0)


class Lattice(JumpProcess):
    """Integer values on a chain or a two-dimensional grid, changed by local rules.

    The state is an int32 array of the lattice's shape. Event ``r * sites + x`` is rule r at site
    x, in row-major order. It offers ``"activity"``, ``"occupation"`` (the time integral of the
    sum of the values) and each name in its rules' ``counts``.

    Args:
        shape: the number of sites, or (rows, columns).
        rules: the kinds of event.
        init: ``init(key)`` gives a starting configuration.
        levels: sites take the values 0, ..., levels - 1. Two levels are stored as bits, which is
            fastest. None allows any int32.
        periodic: whether the edges join.
        outside: the value that rules read beyond an open edge; what they write there is dropped.
            With None, a rule does not act where it would reach over the edge.
        observables, log_initial: as for ``JumpProcess``.
    """

    _static: tuple[str, ...] = ("grid", "levels")

    def __init__(
        self,
        shape: int | Sequence[int],
        rules: Sequence[Rule],
        init: Callable[[Array], ArrayLike],
        *,
        levels: int | None = 2,
        periodic: bool = True,
        outside: int | None = None,
        observables: Mapping[str, Observable] | None = None,
        log_initial: Callable[[Array], ArrayLike] | None = None,
    ):
        Process.__init__(self, init, observables, log_initial)
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.levels = None if levels is None else checks.integer("levels", levels, 2)
        if outside is not None:
            least, most = (-(2**31), 2**31 - 1) if levels is None else (0, levels - 1)
            outside = checks.integer("outside", outside, least, most)
        sizes = tuple(checks.integer("shape", size, 1) for size in sizes)
        self.grid = Grid(sizes, bool(periodic), outside)
        if self.sites > (most := min(_MOST_SITES, int(limits.memory() / _BYTES_A_SITE))):
            raise checks.TooLargeError(
                f"the lattice has {self.sites:,} sites, but at most {most:,} fit on this machine; "
                "pass fewer sites, or a smaller shape."
            )
        self.rules = tuple(rules) if isinstance(rules, tuple | list) else ()
        if not self.rules or not all(isinstance(rule, Rule) for rule in self.rules):
            raise TypeError(f"rules={rules!r} is not allowed; pass a list of jaxclone.Rule.")
        for rule in self.rules:
            self.check_fits(rule)

    def check_fits(self, rule: Rule) -> None:
        shape = self.grid.shape
        for name, points in (("offsets", rule.offsets), ("at", rule.at or ())):
            if any(len(point) != len(shape) for point in points):
                raise ValueError(
                    f"{name}={points} does not suit shape={shape}; give each site "
                    f"{len(shape)} coordinate(s)."
                )
        if rule.at and not np.all((np.array(rule.at) < shape) & (-np.array(rule.at) <= shape)):
            raise ValueError(f"at={rule.at} is off a lattice of shape={shape}; pass sites on it.")
        if rule.factors is not None:
            per_site("factors", rule.factors, shape)

    def check_definition(self) -> None:
        """Refuse a rule that can leave the levels, which narrow storage relies on."""
        rules = {
            number: rule
            for number, rule in enumerate(self.rules)
            if self.levels is not None and self.levels ** len(rule.offsets) <= _MOST_PATTERNS
        }
        tables = Jitted(rules).call(_tabulate, levels=self.levels) if rules else {}
        for number, (values, rates, new) in tables.items():
            escapes = ((new < 0) | (new >= self.levels)).any(axis=0)
            if (bad := np.flatnonzero(escapes & (rates != 0))).size:
                raise ValueError(
                    f"rule {number} takes the values {values[:, bad[0]].tolist()} to "
                    f"{new[:, bad[0]].tolist()} at rate {rates[bad[0]]}, outside "
                    f"levels={self.levels}; make that rate 0, or raise levels or pass None."
                )

    @property
    def sites(self) -> int:
        return self.grid.size

    #: Whether all rules are known to have the same factors.
    shares_factors = False
    #: Whether the values are known to be numbers of particles, of which a rule moves just one.
    hops_singly = False

    @property
    def has_factors(self) -> bool:
        return any(rule.factors is not None for rule in self.rules)

    @property
    def overlaps_itself(self) -> bool:
        """Whether a rule wraps so far round a small ring that it writes to one site twice."""

        def repeats(offsets: Sequence[Point]) -> bool:
            return len({tuple(np.mod(at, self.grid.shape)) for at in offsets}) < len(offsets)

        return self.grid.periodic and any(
            repeats(rule.offsets) and repeats(rule.written()) for rule in self.rules
        )

    @property
    def largest_value(self) -> int | None:
        """What the values, from 0, are proved to stay within; here by ``check_definition``."""
        reach = max(len(rule.offsets) for rule in self.rules)
        if self.levels is None or self.levels**reach > _MOST_PATTERNS or self.overlaps_itself:
            return None
        return self.levels - 1

    def start(self, key: Array) -> PyTree:
        with explained("init"):
            state = jnp.asarray(self.init(key))
        fix = f"return integers of shape {self.grid.shape}"
        with checks.saying(lambda: f"init returned {state.dtype}{list(state.shape)}; {fix}."):
            chex.assert_shape(state, self.grid.shape)
            chex.assert_type(state, bool if state.dtype == bool else int)
        return state.astype(jnp.int32)

    def state_shape(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.grid.shape, jnp.int32)

    def admits(self, state: Numbers) -> Array | np.bool_:
        """Whether a state keeps to the levels.

        For a NumPy array of many, whether all of them do.
        """
        most = np.iinfo(np.int32).max if self.levels is None else self.levels - 1
        return ((state >= 0) | (self.levels is None)).all() & (state <= most).all()

    def read(self, state: Array, sites: Numbers) -> Array:
        """The values at ``sites``, which may be beyond an open edge."""
        return _read(self.grid, state, sites)

    def footprint(self, rule: Rule) -> np.ndarray:
        """The sites that a rule reads when it acts at each site, shaped (offsets, sites)."""
        return np.stack([self.grid.neighbours(offset) for offset in rule.offsets])

    def rates(self, state: Array) -> Array:
        return jnp.concatenate([rule_rates(self.grid, rule, state) for rule in self.rules])

    def all_changes(self, state: Array) -> list[tuple[np.ndarray, list[Array]]]:
        """For each rule: its footprint, and the increments there if it acted at each site."""
        changes = []
        for rule in self.rules:
            footprint = self.footprint(rule)
            old = [self.read(state, sites) for sites in footprint]
            steps = zip(footprint, old, rule.updated(old), strict=True)
            changes.append((footprint, [(new - was) * (at >= 0) for at, was, new in steps]))
        return changes

    def changes(self, state: Array, event: Array) -> list[tuple[Array, Array]]:
        """Pairs (site, increment) that make up an event; unused ones have increment 0."""
        number, anchor = jnp.divmod(jnp.asarray(event).astype(jnp.int32), self.sites)
        changes: dict[Point, tuple[Array, Array]] = {}
        for index, rule in enumerate(self.rules):
            sites = [jnp.asarray(row)[anchor] for row in self.footprint(rule)]
            old = [self.read(state, site) for site in sites]
            for offset, site, before, after in zip(
                rule.offsets, sites, old, rule.updated(old), strict=True
            ):
                earlier = changes[offset][1] if offset in changes else 0
                acts = (number == index) & (site >= 0)
                changes[offset] = site, jnp.where(acts, after - before, earlier)
        return list(changes.values())

    def jump(self, state: Array, event: Array) -> Array:
        numbers = jnp.arange(self.sites, dtype=jnp.int32).reshape(self.grid.shape)
        for site, increment in self.changes(state, event):
            state = state + jnp.where(numbers == site, increment, 0)
        return state

    def named_observables(self) -> dict[str, Observable]:
        count = len(self.rules)
        offered: dict[str, Observable] = {
            "activity": RuleCounts(self.sites, [1.0] * count),
            "occupation": RuleCounts(self.sites, [0.0] * count, occupation=True),
        }
        for name in {name for rule in self.rules for name in rule.counts}:
            offered[name] = RuleCounts(
                self.sites, [rule.counts.get(name, 0.0) for rule in self.rules]
            )
        return offered | self.observables


def _tabulate(rules: dict[int, Rule], *, levels: int) -> dict[int, tuple[Array, Array, Array]]:
    """For each rule: all its patterns, their rates and the new values."""

    def of(rule: Rule) -> tuple[Array, Array, Array]:
        values = jnp.indices((levels,) * len(rule.offsets)).reshape(len(rule.offsets), -1)
        return values, rule.rates(list(values)), jnp.stack(rule.updated(list(values)))

    return {number: of(rule) for number, rule in rules.items()}
