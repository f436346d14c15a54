"""Lattices of small integers, searched block by block."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxclone._core.pytrees import Array, real
from jaxclone._core.streams import Draw
from jaxclone._core.weighted_search import draw_row, row_of, rows_of, select, total
from jaxclone.processes.gas import Attraction, LatticeGas
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point, Rule
from jaxclone.simulate.dynamics.lattice import LatticeDynamics
from jaxclone.simulate.dynamics.protocol import Jump, TiltedRates, poison_negative
from jaxclone.simulate.problem import Problem

Reader = Callable[[Point], Array]
_MOST_ROWS_APART = 160


def narrowest(most: int | None, dtypes: Sequence[DTypeLike]) -> Any:
    """The first type that holds ``most``, or int32."""
    return next((t for t in dtypes if most is not None and most <= np.iinfo(t).max), np.int32)


class Blocks(LatticeDynamics):
    """Rows are the lattice with a halo, flattened, so that every offset is a fixed shift.

    A jump picks a channel, then a block of sites from the block sums, then a site in that block.
    No array of all the rates is ever stored.
    """

    #: Whether each row is read as an array of its own, so that one GPU thread does a whole search.
    apart = False

    def __init__(self, problem: Problem[Lattice]):
        super().__init__(problem)
        self._lay_out()
        self.dtype = narrowest(self.model.largest_value, (np.uint8, np.int16))
        self.index_dtype = narrowest(len(self.site_of_row) + 1, (np.int8, np.int16))
        self.tile = 256 if len(self.site_of_row) <= 128 else 64
        self.small = len(self.site_of_row) <= _MOST_ROWS_APART
        # With a wider halo, older JAX selects each row again for every site that reads it.
        self.chooses_by_row = self.small and self.halo <= 1
        self._define_channels()
        # XLA decodes an event again for each row that it updates, so bytes are 4 times as fast.
        last = self.event(len(self.scales) - 1, self.blocks * self.block - 1)
        self.event_dtype = narrowest(last, (np.uint8, np.int16))

    def for_accelerators(self) -> "Blocks":
        other = copy.copy(self)
        other.apart = other.chooses_by_row = self.small
        return other if other.apart else self

    def _define_channels(self) -> None:
        #: For each channel, its rule and which of the weights it uses.
        self.rule_of = self.weight_of = list(range(len(self.model.rules)))
        self.set_channels(self.rule_of, [1.0] * len(self.rule_of))

    def weights(self, read: Reader) -> list[Array]:
        rules = self.model.rules
        return [poison_negative(rule.rates([read(at) for at in rule.offsets])) for rule in rules]

    def _lay_out(self) -> None:
        grid, reach = self.grid, np.array([*self.offsets, (0,) * len(self.grid.shape)])
        low, padded = -reach.min(axis=0), grid.shape + np.ptp(reach, axis=0)
        strides = np.cumprod([1, *padded[:0:-1]])[::-1]
        cells = (grid.coordinates() + low) @ strides
        back = int((reach @ strides).min())
        self.shift = {offset: int(np.dot(offset, strides)) - back for offset in self.offsets}
        self.row_of_site = cells - cells[0] - back
        anchors = int(cells[-1] - cells[0]) + 1
        self.block = 2 ** math.ceil(math.log2(anchors) / 2)
        self.blocks = -(-anchors // self.block)
        self.halo = int(np.ptp(reach @ strides))
        rows = self.blocks * self.block + self.halo
        sites = grid.site_at(np.indices(padded.tolist()).reshape(len(padded), -1).T - low)
        self.site_of_row = np.append(sites[cells[0] + back :], np.full(rows, -1))[:rows]
        self.allowed = np.zeros((len(self.model.rules), self.blocks * self.block), bool)
        self.allowed[:, cells - cells[0]] = [grid.allowed(rule) for rule in self.model.rules]

    def pack(self, states: Array) -> Array:
        return self.from_sites(states.reshape(states.shape[0], -1).T).astype(self.dtype)

    def unpack(self, clones: Array) -> Array:
        return self.by_site(clones).T.reshape(-1, *self.grid.shape).astype(jnp.int32)

    def _masked(self, weights: list[Array], mask: Callable[[np.ndarray], Any]) -> list[Array]:
        """Zero each weight where its rule does not act."""
        allowed = [self.allowed[self.rule_of[self.weight_of.index(w)]] for w in range(len(weights))]
        return [
            weight if acts.all() else jnp.where(mask(acts), weight, 0)
            for weight, acts in zip(weights, allowed, strict=True)
        ]

    def _of_each_block(self, clones: Array, row: int) -> Array:
        # Older JAX turns an index with a stride into a gather, which XLA does not fuse.
        return lax.slice_in_dim(clones, row, row + (self.blocks - 1) * self.block + 1, self.block)

    def _block_sums(self, clones: Array) -> list[Array]:
        def column(place: int) -> list[Array]:
            weights = self.weights(lambda at: self._of_each_block(clones, place + self.shift[at]))
            return self._masked(weights, lambda acts: acts[place :: self.block, None])

        return [total(parts) for parts in zip(*map(column, range(self.block)), strict=True)]

    def _row_by_row(self, rows: Any, mask: Callable[[np.ndarray], Any]) -> list[Any]:
        """For each weight, a list of its values along the rows of one block."""

        def of(place: int) -> list[Array]:
            weights = self.weights(lambda at: rows[place + self.shift[at]])
            return self._masked(weights, lambda acts: mask(acts[place :: self.block]))

        return [list(each) for each in zip(*map(of, range(self.block)), strict=True)]

    def _windows(self, rows: Any) -> list[Any]:
        """The rows that each block reads."""
        starts = range(0, self.blocks * self.block, self.block)
        return [rows[start : start + self.block + self.halo] for start in starts]

    def tilted_rates(self, clones: Array) -> TiltedRates:
        windows = self._windows(rows_of(clones) if self.chooses_by_row else clones)
        if self.apart:
            blocks = [self._row_by_row(w, operator.itemgetter(b)) for b, w in enumerate(windows)]
            sums: list[Any] = [list(map(total, each)) for each in zip(*blocks, strict=True)]
        else:
            sums = self._block_sums(clones)
        totals = [total(each) for each in sums]
        return self.channel_rates(
            [totals[weight] for weight in self.weight_of],
            jnp.sum(self.by_site(clones), axis=0, dtype=jnp.int32),
            (windows, sums),
        )

    def survey(self, clones: Array) -> tuple[Array, list[Array], Array]:
        rules, zeros = self.model.rules, jnp.zeros(clones.shape[1])

        # A loop keeps each block in the cache, and no array of all the rates is needed.
        def include(found: Any, start: Array) -> Any:
            def rows(table: Any, shift: int = 0) -> Array:
                return lax.dynamic_slice_in_dim(
                    table, start + shift, self.block, allow_negative_indices=False
                )

            def of(rule: Rule, acts: np.ndarray, before: Any) -> Any:
                rates = poison_negative(
                    rule.rates([rows(clones, self.shift[at]) for at in rule.offsets])
                )
                rates = rates if acts.all() else jnp.where(rows(acts[:, None]), rates, 0)
                return before[0] + total(rates), functools.reduce(
                    jnp.maximum, rows_of(rates), before[1]
                )

            return list(map(of, rules, self.allowed, found)), None

        starts = self.block * jnp.arange(self.blocks, dtype=jnp.int32)
        sums, bounds = zip(
            *lax.scan(include, [(zeros, zeros)] * len(rules), starts)[0], strict=True
        )
        growths = jnp.expm1(self.tilted([real(counter.counts) for counter in self.counters]))
        excess = total(jnp.where(x == 0, 0, x * y) for x, y in zip(sums, growths, strict=True))
        return excess, list(bounds), jnp.sum(self.by_site(clones), axis=0, dtype=jnp.int32)

    def by_site(self, clones: Array) -> Array:
        return clones[self.row_of_site]

    def from_sites(self, sites: Array) -> Array:
        outside = (self.site_of_row < 0)[:, None]
        return jnp.where(outside, self.grid.outside or 0, sites[self.site_of_row])

    def _for_channel(self, weights: Sequence[Any], which: Array) -> Any:
        common = jnp.result_type(*jax.tree.leaves(weights))
        return select(jax.tree.map(lambda weight: weight.astype(common), weights), which)

    def choose(self, rates: TiltedRates, draw: Draw) -> Array:
        (windows, sums), channel = rates.detail[1], draw_row(rates.detail[0], draw)
        which = (select(self.weight_of, channel) + 0 * channel).astype(np.int8)
        block = draw_row(self._for_channel(sums, which), draw.stirred(), self.index_dtype)
        window = select(windows, block)

        def in_window(at: Point) -> Array:
            return window[self.shift[at] :][: self.block]

        def mask(acts: np.ndarray) -> Array:
            return select(acts.reshape(self.blocks, self.block, 1), block)

        if self.chooses_by_row:
            weights = self._row_by_row(window, lambda acts: select(acts, block))
        else:
            weights = self._masked(self.weights(in_window), mask)
        place = draw_row(
            self._for_channel(weights, which), draw.stirred().stirred(), self.index_dtype
        )
        return self.event(channel, block.astype(jnp.int32) * self.block + place).astype(
            self.event_dtype
        )

    def no_event(self, zeros: Array) -> Array:
        return zeros.astype(self.event_dtype)

    def jump(self, clones: Array, events: Array, active: Array) -> Jump:
        channel, anchor = self.read_event(events)
        increments = self._increments(
            channel, lambda at: row_of(clones, anchor.astype(jnp.int32) + self.shift[at])
        )
        rows = self.site_of_row.astype(self.index_dtype)[:, None]
        for at, increment in increments.items():
            site, change = self._write(anchor.astype(self.index_dtype), at, increment, active)
            clones = jnp.where(rows == site, clones + change, clones)
        return Jump(clones, self.increments(channel, active))

    def _increments(self, channel: Array, read: Reader) -> dict[Point, Any]:
        if self.model.hops_singly:
            leftward = (channel & 1).astype(self.dtype)
            return {(0,): 2 * leftward - 1, (1,): 1 - 2 * leftward}
        old = {at: read(at).astype(jnp.int32) for at in self.offsets}
        increments: dict[Point, Any] = dict.fromkeys(self.offsets, 0)
        for number, each in enumerate(self.model.rules):
            updated = each.updated([old[at] for at in each.offsets])
            for at, new in zip(each.offsets, updated, strict=True):
                increments[at] = jnp.where(channel == number, new - old[at], increments[at])
        return increments

    def _write(self, anchor: Array, at: Point, increment: Any, active: Array) -> Any:
        """The site at an offset from the anchor, and what to add there."""
        sites = self.grid.size
        if len(at) == 1 and self.grid.periodic:
            site = anchor - (sites - at[0] % sites)
            site = jnp.where(site < 0, site + sites, site)
        else:
            site = jnp.asarray(self.site_of_row, self.index_dtype)[anchor + self.shift[at]]
            active = active & (site >= 0)
        return (site, jnp.where(active, increment, 0).astype(self.dtype))


class AttractingGas(Blocks):
    """A gas with the rate n (d + m) = n m + d n.

    It has two channels each way, with small whole weights.
    """

    model: LatticeGas

    @staticmethod
    def suits(model: Lattice) -> bool:
        return (
            isinstance(model, LatticeGas)
            and isinstance(model.rate, Attraction)
            and model.particles < 2**15
        )

    def _define_channels(self) -> None:
        p, (d,) = real(self.model.p), map(real, jax.tree.leaves(self.model.rate))
        # The products sum to at most particles^2 / 2, reached on two sites.
        self.product_dtype = narrowest(self.model.particles**2 // 2 + 1, (np.int16,))
        self.rule_of, self.weight_of = [0, 1, 0, 1], [0, 0, 1, 2]
        self.set_channels(self.rule_of, [p, 1 - p, p * d, (1 - p) * d])

    def weights(self, read: Reader) -> list[Array]:
        left, right = read((0,)), read((1,))
        return [left.astype(self.product_dtype) * right.astype(self.product_dtype), left, right]

    def _block_sums(self, clones: Array) -> list[Array]:
        products, left, right = super()._block_sums(clones)
        if not self.allowed.all():
            return [products, left, right]
        # A block's right-hand sites are its left-hand ones moved on by one, which saves a pass.
        first, beyond = (self._of_each_block(clones, row) for row in (0, self.block))
        return [products, left, left - first + beyond]
