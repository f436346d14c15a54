"""Running the hard cases."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import jaxclone as jc
from benchmarks.common import header, in_a_new_process, row, timed
from benchmarks.hard.cases import CASES, EAST_50, HELD_BACK, Case, truth_of

_SELF_CHECK = {"trapped", "transition"}


def _count_for(name: str, count: Callable[[Case], list[Any]]) -> list[Any]:
    (case,) = (case for case in CASES if case.name == name)  # a case cannot be pickled
    return count(case)


def _tabulate(names: list[str], count: Callable[[Case], list[Any]], cases: Iterable[Case]) -> None:
    header("model", "points", *names, "seconds")
    totals = {"tuned on": 0, "held back": 0}
    for case in cases:
        marks, seconds = timed(in_a_new_process, _count_for, case.name, count)
        counts = np.array([len(case.k), *map(np.sum, marks), round(seconds)])
        totals["held back" if case.name in HELD_BACK else "tuned on"] += counts
        row(case.name, *counts)
    for name, counts in totals.items():
        row(name, *np.ravel(counts))


def _wrong(case: Case, result: Any) -> np.ndarray:
    truth, error = truth_of(case)
    return np.abs(result.value - truth) > 4 * result.stderr + error


def _plain(case: Case) -> list[Any]:
    result = jc.scgf(case.model(), case.observable, case.k, time=case.time, progress=False)
    causes = [set(names.split()) for names in result.causes]
    checked = np.array([bool(names & _SELF_CHECK) for names in causes])
    otherwise = np.array([bool(names - _SELF_CHECK) for names in causes])
    wrong, (truth, error) = _wrong(case, result), truth_of(case)
    return [
        wrong,
        wrong & ~otherwise,
        wrong & result.reliable,
        ~wrong & ~otherwise,
        ~wrong & ~otherwise & checked,
        result.floor > truth + error,
    ]


def plain(cases: Iterable[Case] = CASES) -> None:
    """One run of 1,024 clones for each model. A wrong point is over 4 error bars off."""
    wrong = "wrong", "wrong, and passing the other diagnostics", "wrong and unflagged"
    right = "right, and passing the other diagnostics", "of those, flagged"
    _tabulate([*wrong, *right, "floor above the truth"], _plain, cases)


def _to_tolerance(case: Case) -> list[Any]:
    asked = case.model(), case.observable, case.k
    result = jc.scgf(*asked, tolerance=case.tolerance, progress=False)
    truth, error = truth_of(case)
    within, reliable = np.abs(result.value - truth) <= case.tolerance + error, result.reliable
    return [within, within & reliable, ~within & reliable, _wrong(case, result) & reliable]


def to_tolerance(cases: Iterable[Case] = CASES) -> None:
    """The same cases with a tolerance, each model as one call in a new process."""
    names = ["within it", "within it and reliable", "beyond it and unflagged"]
    names.append("over 4 error bars off and unflagged")
    _tabulate(names, _to_tolerance, cases)


def _east(sites: int, c: float, k: float) -> tuple[Any, ...]:
    model = jc.models.east(sites, c)
    result, seconds = timed(jc.scgf, model, "activity", k, tolerance=2e-3, progress=False)
    return f"{result.value:.5f}", result.stderr, result.causes, seconds


def east() -> None:
    """The East model to a tolerance of 0.002, each in a new process."""
    header("sites", "c", "k", "truth", "SCGF", "stderr", "flags", "seconds")
    asked = [(64, 0.2, -0.5, -0.12888), (64, 0.2, -0.2, -0.07156)]
    for *point, truth in asked + [(50, 0.5, k, EAST_50[k]) for k in (-0.01, -0.005)]:
        row(*point, f"{truth:.5f}", *in_a_new_process(_east, *point))
