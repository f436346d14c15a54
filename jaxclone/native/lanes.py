"""The outer loop of all that run clones in lanes: a lane whose clone has ended takes the next."""

from collections.abc import Callable
from typing import Any

from jaxclone.native.compiler.handler import buffers, next_clone
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.numbers import WIDTH, lowest_bit


@inlined
def _lowest_lane(lanes: Any) -> tuple[Any, Any]:
    """Of a set of lanes as bits; and the rest of them."""
    return lowest_bit(lanes), lanes & (lanes - 1)


def in_lanes(
    prepare: Any, admit: Any, tick: Any, discharge: Any, lanes: int = WIDTH
) -> Callable[..., int]:
    """A loop for ``bridge.call``, from plain functions, which it inlines.

    ``prepare(given, made, counts, worker)`` gives new ``(given, made, space)``. The others take
    those and the counts; then ``admit`` a lane and a clone, and ``discharge`` a lane. ``tick``
    returns the lanes that have jumped, as bits.
    """

    @inlined
    def begin(job: Any, worker: Any, known: Any) -> Any:
        return prepare(*buffers(job, known), known.value.counts, worker)

    def staged(stage: Any) -> Any:
        return inlined(lambda parts, known, *rest: stage(*parts, known.value.counts, *rest))

    admitted, ticked, discharged = map(staged, (admit, tick, discharge))

    def advance(job: Any, worker: Any, known: Any) -> int:
        keep_loops_rolled()
        parts = begin(job, worker, known)
        clone, busy, free = -1, 0, 2**lanes - 1
        while True:
            while free:
                lane, free = _lowest_lane(free)
                if busy >> lane & 1:
                    busy ^= 1 << lane
                    discharged(parts, known, lane)
                clone = next_clone(job, clone)
                if clone < parts[0].remaining.size:
                    busy |= 1 << lane
                    admitted(parts, known, lane, clone)
            if not busy:
                return 1
            free = busy & ~ticked(parts, known)

    return advance
