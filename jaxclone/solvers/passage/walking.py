"""Legs that the host takes one at a time, and the errors for those that break down."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.devices import default_devices
from jaxclone._core.pytrees import Array, PyTree, real_dtype, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.exact.states import in_the_state
from jaxclone.processes import ranges
from jaxclone.processes.goal import NEVER
from jaxclone.processes.jump import ACTIVITY
from jaxclone.run.faults import refuse_bad_states
from jaxclone.run.options import Options
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.passage.legs import Ending, Leg, Legs, Limits, Walkers
from jaxclone.simulate.support import choose_loop

#: A trial has about this many numbers in all its states, within these numbers of clones.
_TRIAL_NUMBERS, _TRIAL_CLONES = 2**20, (256, 4096)
#: On a smaller model the array program is about as fast as a native loop.
_LARGE_MODEL = 32
_FOLLOWABLE = (
    "a coordinate that is a weighted sum over the sites or the species, a before that compares "
    "such a sum, and a lattice whose patterns all fit in a table"
)


class UnfollowedError(Exception):
    """A native loop's form of the coordinate or of home proved wrong."""


class Pace(NamedTuple):
    """The most that a leg may take."""

    ticks: PyTree
    span: PyTree = NEVER


def _start(_: None, legs: Legs, seed: Array, *, clones: int) -> tuple[Walkers, Array, Array]:
    walkers = jax.vmap(legs.start)(streams.as_key(streams.derive(seed, 0, clones)))
    admitted = jnp.asarray(jax.vmap(legs.model.admits)(walkers.states))
    return walkers, jax.vmap(legs.features)(walkers.states), admitted


def _take(
    _: None, legs: Legs, walkers: Walkers, pace: Pace, seed: Array, *, layout: Layout
) -> tuple[Leg, Array]:
    leg = legs.take(walkers, Limits(pace.ticks, pace.span, NEVER), layout, seed)
    return leg, jax.vmap(legs.features)(leg.walkers.states)


def _overflows(_: None, subject: ranges.Subject, states: PyTree) -> Array:
    return ranges.flags_for(subject, states)


class Walking:
    """The compiled programs of a call's trials. They serve every level and every time step."""

    def __init__(self, legs: Legs, options: Options):
        clones = int(np.clip(_TRIAL_NUMBERS >> (legs.model.size - 1).bit_length(), *_TRIAL_CLONES))
        on_a_cpu = default_devices()[0].platform == "cpu" and not options.batched
        layout = Layout.plan(clones, legs.tile if on_a_cpu else None)
        self.layout = Layout(layout.lanes, layout.tile, layout.tiles, 1, layout.block, on_a_cpu)
        self._jitted = Jitted()

    def start(self, legs: Legs, seed: np.ndarray) -> tuple[Walkers, np.ndarray]:
        """New clones, and their features."""
        walkers, features, admitted = self._jitted.call(
            _start, legs, seed, clones=self.layout.clones
        )
        for row in np.flatnonzero(~admitted)[:1]:
            raise ValueError(
                f"init began {in_the_state(walkers.states, row)}, which is outside the model's "
                "levels, or has another number of particles; make it agree with the model."
            )
        return walkers, features

    def take(
        self, legs: Legs, walkers: Walkers, pace: Pace, seed: np.ndarray
    ) -> tuple[Leg, np.ndarray]:
        """A leg of each clone, and the features at its end."""
        pace = Pace(np.int32(pace.ticks), real_dtype().type(pace.span))
        leg, features = self._jitted.call(_take, legs, walkers, pace, seed, layout=self.layout)
        if leg.endings.max() >= Ending.BROKEN:
            explain(legs, leg.walkers, leg.endings, float(leg.durations.max()))
        return leg, features

    def check_ranges(self, legs: Legs, states: PyTree) -> None:
        """Raise if a number overflows in the model's functions or the goal's, in those states."""
        if ranges.needs_watching(subject := legs.plain_problem().subject):
            ranges.check_with(functools.partial(self._jitted.call, _overflows, subject), states)


def explain(legs: Legs, walkers: Walkers, endings: np.ndarray, span: float) -> None:
    """Raise for the clones whose legs broke down."""
    if (endings == Ending.UNFOLLOWED).any():
        raise UnfollowedError
    broken = take(walkers, np.resize(np.flatnonzero(endings == Ending.BROKEN), 16))
    time, problem = float(broken.clocks[0].sum(dtype=float)), legs.plain_problem()
    refuse_bad_states(problem.replace(measures={}), broken.states, time, min(span, time), "At")
    for row in np.flatnonzero(np.isnan(broken.heights))[:1]:
        raise ValueError(
            f"coordinate gave NaN {in_the_state(broken.states, row)}; it must be a number in "
            "every state that can be reached."
        )
    raise ValueError(
        f"At time {time:.6g}, a rate or a count overflowed, or was briefly bad or above "
        f"rate_bound, {in_the_state(broken.states, 0)}; keep the rates finite and within any bound."
    )


def on_the_best_loop(legs: Legs, options: Options, may_follow: bool = True) -> Legs:
    """Those legs of the array program, or their native form if they have one."""
    problem, platform = legs.plain_problem(), default_devices()[0].platform
    counted = legs.model.replace(observables={}).named_observables().get("activity", ACTIVITY)
    problem, loop = problem.replace(observables=(counted,), measures={}), options.loop
    if loop == "native" and platform != "cpu":
        raise ValueError("loop='native' needs a CPU for a first passage; leave loop out.")
    covered = choose_loop(loop, problem, "lockstep", bool(options.batched), platform, 2**12)
    if covered is None:
        return legs
    from jaxclone.simulate.passage.native import native_legs

    if may_follow and (native := native_legs(legs)):
        return native
    if loop == "native":
        raise ValueError(f"loop='native' needs {_FOLLOWABLE}; leave loop out.")
    if legs.model.size >= _LARGE_MODEL:
        checks.warn(
            f"The native loop needs {_FOLLOWABLE}. So the array program runs, which reads the "
            "whole state at every jump. That is exact, but slower."
        )
    return legs
