"""A lattice on which each tick tries one rule at one site, and reads only the sites around it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.weighted_search import draw_row, rows_of, select, total
from jaxclone.simulate.dynamics.lattice import LatticeDynamics
from jaxclone.simulate.dynamics.neighbourhood import Neighbourhood
from jaxclone.simulate.dynamics.protocol import Jump, TiltedRates


class _Clones(NamedTuple):
    sites: Array  # as the plain dynamics' ``by_site`` gives them
    excess: Array  # of the tilted exit rate over the original one
    bounds: list[Array]  # for each rule, the highest rate that it has had in this interval
    occupation: PyTree


class _Trial(NamedTuple):
    event: Array
    threshold: Array  # the event is accepted if its rate is above this share of its bound
    window: Array  # a row for each offset of the neighbourhood


class ThinnedLattice(LatticeDynamics):
    """Each clone keeps its own bounds, so they need no table and cannot be exceeded.

    A jump renews the rates near it, to keep the potential and the bounds up to date. Both are
    found anew in each interval, so that the one does not drift and the others can fall.
    """

    thins, tile = True, None
    #: Starting an interval costs O(sites), which its ticks should pay for.
    most_ticks = 1024

    def __init__(self, dynamics: LatticeDynamics):
        super().__init__(dynamics.problem)
        self.plain, self.near, rules = dynamics, Neighbourhood(self.model), self.model.rules
        self.set_channels(range(len(rules)), [1.0] * len(rules))
        #: The sites where each rule is tried, or None for all.
        self.places = [rule.at and np.flatnonzero(self.grid.allowed(rule)) for rule in rules]
        counts = [self.grid.size if each is None else max(each.size, 1) for each in self.places]
        #: Each place owns this many values of a random word. The few that are left try nothing.
        self.shares = [(2**32 - 1) // count for count in counts]

    def begin(self, clones: Array) -> _Clones:
        excess, bounds, occupation = self.plain.survey(clones)
        counted = any(counter.occupation for counter in self.counters)
        return _Clones(self.plain.by_site(clones), excess, bounds, occupation if counted else None)

    def end(self, clones: _Clones) -> Array:
        return self.plain.from_sites(clones.sites)

    def tilted_rates(self, clones: _Clones) -> TiltedRates:
        clocks = [
            _times(bound, scale * (2**32 / share))
            for bound, scale, share in zip(clones.bounds, self.scales, self.shares, strict=True)
        ]
        per_time = [real(clones.occupation) if each.occupation else None for each in self.counters]
        return self.summarise(total(clocks), clones.excess, per_time, (clocks, clones.sites))

    def no_event(self, zeros: Array) -> _Trial:
        return _Trial(zeros, real(zeros), jnp.tile(zeros, (len(self.near.offsets), 1)))

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> _Trial:
        (clocks, sites), word = rates.detail, draw.stirred().first
        rule = draw_row(clocks, draw)

        def centre(places: np.ndarray | None, share: int) -> Array:
            place = (word // np.uint32(share)).astype(np.int32)
            if places is None:
                return jnp.where(place < self.grid.size, place, -1)
            return jnp.asarray(np.append(places, -1), np.int32).at[place].get(mode="clip")

        site = select(list(map(centre, self.places, self.shares)), rule)
        threshold = jnp.where(site < 0, 2, streams.finest(draw.stirred().stirred()))
        site = jnp.maximum(site, 0)
        around, inside = self.near.site(site, self.near.offsets)
        window = jnp.where(inside, self.plain.read(sites, around), self.grid.outside or 0)
        return _Trial(self.event(rule, site), threshold, window)

    def jump(self, clones: _Clones, events: _Trial, active: Array) -> Jump:
        (rule, centre), near = self.read_event(events.event), self.near
        old = dict(zip(near.offsets, rows_of(events.window), strict=True))
        rules = range(len(self.model.rules))
        rate = select([near.rate(number, centre, near.origin, old) for number in rules], rule)
        accepted = active & (events.threshold * select(clones.bounds, rule) < rate)
        changes = near.changes(centre, [accepted & (rule == number) for number in rules], old)
        new = old | {at: old[at] + change for at, change in changes.items()}
        sites, excess, bounds, occupation = clones._replace(bounds=list(clones.bounds))
        gained = []
        for number, anchors in enumerate(near.affected):
            for anchor in anchors:
                before, after = (near.rate(number, centre, anchor, each) for each in (old, new))
                # The window of ``no_event`` is made up, and its rates may be anything.
                before, after = jnp.where(accepted, before, 0), jnp.where(accepted, after, 0)
                gained.append(_times(after - before, self.excesses[number]))
                bounds[number] = jnp.maximum(bounds[number], after)
        if changes:
            places = near.site(centre, near.written)[0]
            sites = self.plain.add(sites, places, jnp.stack(list(changes.values())))
            excess += total(gained)
            occupation = None if occupation is None else occupation + total(changes.values())
        moved = _Clones(sites, excess, bounds, occupation)
        return Jump(moved, self.increments(rule, accepted), rejected=active & ~accepted)


def _times(rate: Array, factor: Array) -> Array:
    # The tilt of a rule that cannot act may overflow.
    return jnp.where(rate == 0, 0, rate * factor)
