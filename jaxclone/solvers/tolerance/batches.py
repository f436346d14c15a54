"""Which searches for a tolerance share a run, and how wide the first run is.

A CPU pays for every jump, so there a run holds only searches that want about the same. An
accelerator pays for each new shape and each run, while lanes that it would leave idle are free.
"""

import numpy as np

from jaxclone.solvers.tolerance.search import Search

FIRST_CLONES = 256
#: This leaves room for a run with more clones.
_MOST_FIRST_CLONES = 2**14
#: A search joins a larger run than it wants if that takes at most this share of its budget, and
#: does not make the run dearer than this many times its dearest search alone.
_JOINING_SHARE, _DEARER = 1 / 4, 4


def widening(lanes: int, populations: int, room: float) -> int:
    """How many times ``FIRST_CLONES`` each population starts with, for about that many ``lanes``.

    It is a power of 4, as all later numbers of clones are, and at most ``room`` if that allows any.
    """
    most = min(lanes / populations / FIRST_CLONES, _MOST_FIRST_CLONES / FIRST_CLONES, room)
    return 4 ** int(np.log2(max(most, 1)) // 2)


def _kind(search: Search) -> tuple[object, ...]:
    """What must be equal in one run."""
    return id(search.guide), search.size.dt


def alike(searches: list[Search]) -> list[list[Search]]:
    """Group the searches whose next runs are about the same."""
    found: dict[object, list[Search]] = {}
    for search in searches:
        sizes = search.size.clones, int(2 * np.log2(search.size.length))
        found.setdefault((_kind(search), sizes), []).append(search)
    return list(found.values())


def together(searches: list[Search]) -> list[list[Search]]:
    """Group the searches into as few runs as their budgets allow.

    Each gets the clones and the time of its run.
    """
    runs: list[list[Search]] = []
    for search in sorted(searches, key=lambda search: -search.size.cost):
        joined = next((run for run in runs if _can_share([*run, search])), None)
        if joined is None:
            runs.append([search])
        else:
            joined.append(search)
    for run in runs:
        clones, time = _sizes(run)
        for search in run:
            search.resize(clones, time)
    return [[search for search in searches if search in run] for run in runs]


def _sizes(run: list[Search]) -> tuple[int, float]:
    return max(each.size.clones for each in run), max(each.size.length for each in run)


def _can_share(run: list[Search]) -> bool:
    (clones, time), dearest = _sizes(run), max(search.size.cost for search in run)

    def affords(search: Search) -> bool:
        cost = search.size.unit_cost * clones * time
        return cost <= max(search.size.cost, min(_JOINING_SHARE * search.budget, _DEARER * dearest))

    return _kind(run[0]) == _kind(run[-1]) and all(map(affords, run))
