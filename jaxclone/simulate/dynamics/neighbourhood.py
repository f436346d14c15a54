"""The sites and events around one site of a lattice that a jump there can change."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point
from jaxclone.simulate.dynamics.protocol import poison_negative

#: The value at each offset from the centre, for each clone.
Window = dict[Point, Array]


class Neighbourhood:
    """Offsets are taken round a periodic lattice, so that on a small one no site is seen twice."""

    def __init__(self, model: Lattice):
        self.model, self.grid = model, model.grid
        self.origin = (0,) * len(self.grid.shape)
        self.written = sorted({self._sum(at) for rule in model.rules for at in rule.written()})
        #: For each rule, the offsets at which it reads a written site.
        self.affected = [
            sorted({self._sum(at, np.negative(own)) for at in self.written for own in rule.offsets})
            for rule in model.rules
        ]
        self.offsets = sorted(
            {
                self._sum(anchor, own)
                for rule, anchors in zip(model.rules, self.affected, strict=True)
                for anchor in [self.origin, *anchors]
                for own in rule.offsets
            }
        )

    def _sum(self, *offsets: Point) -> Point:
        total = np.sum(offsets, axis=0)
        return tuple((total % self.grid.shape if self.grid.periodic else total).tolist())

    def site(self, centre: Array, offset: Point | Sequence[Point]) -> tuple[Array, Array | bool]:
        """The site at an offset, or the nearest one; and whether that offset is on the lattice.

        A list of offsets gives a row for each.
        """
        shape, site, inside = self.grid.shape, jnp.zeros_like(centre), True
        steps = np.array(offset, np.int32).T[..., None]
        for axis, (size, step) in enumerate(zip(shape, steps, strict=True)):
            stride = math.prod(shape[axis + 1 :])
            place = centre.astype(np.uint32) // stride
            place = (place % size if axis else place).astype(np.int32) + step
            if step.any() and self.grid.periodic:
                place = jnp.where(place < size, place, place - size)
            elif step.any():
                inside &= (place >= 0) & (place < size)
                place = jnp.clip(place, 0, size - 1)
            site += place * stride
        return site, inside

    def rate(self, number: int, centre: Array, anchor: Point, window: Window) -> Array:
        """The rate of a rule that acts at the offset ``anchor``."""
        rule = self.model.rules[number]
        offsets = [self._sum(anchor, own) for own in rule.offsets]
        site, acts = self.site(centre, anchor)
        if rule.at is not None:
            acts &= jnp.asarray(self.grid.allowed(rule)).at[site].get(mode="promise_in_bounds")
        elif self.grid.outside is None:
            for offset in offsets:
                acts &= self.site(centre, offset)[1]
        rate = poison_negative(rule.rates([window[offset] for offset in offsets]))
        return rate if acts is True else jnp.where(acts, rate, 0)

    def changes(self, centre: Array, fires: Sequence[Array], window: Window) -> Window:
        """What is added at each written offset, given whether each rule fires at the centre."""
        changes = dict.fromkeys(self.written, jnp.zeros_like(centre))
        for rule, fired in zip(self.model.rules, fires, strict=True):
            offsets = [self._sum(own) for own in rule.offsets]
            for at, new in zip(offsets, rule.updated([window[at] for at in offsets]), strict=True):
                if at in changes:
                    inside = self.site(centre, at)[1]
                    changes[at] += jnp.where(fired & inside, new - window[at], 0)
        return changes
