"""The outer loop of all that run clones in lanes: a lane whose clone has ended takes the next."""

from collections.abc import Callable
from typing import Any

from jaxclone.simulate.native.compiler.jobs import next_clone
from jaxclone.simulate.native.compiler.loops import Variable, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import Number, lowest_bit, number
from jaxclone.simulate.native.compiler.routines import Call


def in_lanes(
    call: Call,
    prepare: Callable[..., tuple[Any, Any, Any]],
    admit: Callable[..., None],
    tick: Callable[..., Number],
    discharge: Callable[..., None],
    lanes: int,
) -> None:
    """Trace a loop from its stages.

    ``prepare(given, made, counts, worker)`` gives new ``(given, made, space)``. The others take
    those and the counts; then ``admit`` a lane and a clone, and ``discharge`` a lane. ``tick``
    returns the lanes that have jumped, as bits. A single lane is a GPU's thread, with one clone.
    """
    parts = *prepare(call.given, call.made, call.counts, call.worker), call.counts
    if lanes == 1:
        admit(*parts, number(0), call.worker)
        with repeatedly() as go_on_if:
            go_on_if(tick(*parts) > 0)
        discharge(*parts, number(0))
        return
    # The last two are sets of lanes, as bits.
    clone, busy, free = Variable(-1), Variable(0), Variable(2**lanes - 1)
    with repeatedly() as tick_if:
        with repeatedly() as refill_if:
            refill_if(~(free.value == 0))
            lane = lowest_bit(free.value)
            bit = free.value & (0 - free.value)
            free.value ^= bit
            with when(~(busy.value & bit == 0)):
                busy.value ^= bit
                discharge(*parts, lane)
            clone.value = next_clone(call.job, clone.value)
            with when(clone.value < call.given.remaining.size):
                busy.value |= bit
                admit(*parts, lane, clone.value)
        tick_if(~(busy.value == 0))
        free.value = busy.value & ~tick(*parts)
