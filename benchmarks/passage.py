"""First passages: the time to an answer, its coverage, poor coordinates, and two baselines."""

import importlib.util
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks import landscapes, passage_cases
from benchmarks.common import HERE, built, header, in_a_new_process, peak_gigabytes, row, timed

_PROBLEMS = {
    "birth_and_death": None,
    "futile_cycle": None,
    "queues_in_series": None,
    "small_switch": None,
    "large_switch": None,
    "epidemic": None,
    "three_holes": None,
    "nucleation": 0.1,
}
_COVERED = "birth_and_death", "queues_in_series", "epidemic", "drifting_particle"
_CALLS, _BASELINE_CLONES, _BASELINE_RUNS = 200, 2**14, 200
_TAMS_PATHS = 100


def _solved(name: str, tolerance: float | None) -> tuple[Any, ...]:
    case = getattr(passage_cases, name)()
    result, first = timed(case.solve, tolerance=tolerance, progress=False)
    errors = f"{result.value / case.truth - 1:+.1%}", f"{result.relative_stderr:.1%}"
    rest = first, f"{result.jumps:.1e}", result.settings["loop"], peak_gigabytes()
    return f"{case.truth:.4g}", *errors, result.causes, *rest


def answers() -> None:
    """Each problem in a new process, with the default tolerance but for the last."""
    header("problem", "truth", "error", "stderr", "flags", "seconds", "jumps", "loop", "GB")
    for name, tolerance in _PROBLEMS.items():
        row(name, *in_a_new_process(_solved, name, tolerance))


def coverage() -> None:
    """200 calls with different keys and a tolerance of 0.05."""
    header("problem", "intervals that cover", "mean / truth", "flagged", "seconds a call")
    for name in _COVERED:
        case = getattr(passage_cases, name)()
        calls = [
            timed(case.solve, tolerance=0.05, key=key, progress=False) for key in range(_CALLS)
        ]
        values, errors = np.array([(x.value, x.stderr) for x, _ in calls]).T / case.truth
        mean = f"{values.mean():.4f} +- {values.std() / np.sqrt(_CALLS):.4f}"
        flagged, seconds = sum(not x.reliable for x, _ in calls), np.median([x for _, x in calls])
        row(name, f"{np.mean(np.abs(values - 1) <= 1.96 * errors):.1%}", mean, flagged, seconds)


def poor_coordinates() -> None:
    """Landscapes with two channels, to a tolerance of 0.05. Right is within 4 standard errors."""
    header("landscape", "question", "truth", "estimate / truth", "stderr", "verdict", "seconds")
    for name, question, case in landscapes.cases():
        result, seconds = timed(case.solve, tolerance=0.05, progress=False)
        verdict = "right" if abs(result.value - case.truth) <= 4 * result.stderr else "WRONG"
        errors = result.value / case.truth, result.relative_stderr
        row(name, question, case.truth, *errors, f"{verdict} {result.causes}".strip(), seconds)


def _queues_in_numpy(generator: np.random.Generator) -> float:
    """Splitting with a fixed effort and a level at each total. Clones that end are dropped."""
    first = total = np.ones(_BASELINE_CLONES, np.int8)
    chance = 1.0
    for level in range(2, 51):
        passed = []
        while total.size:
            draws = generator.random(total.size, np.float32)
            arrives, leaves = draws < 0.1, (draws >= 0.55) & (total > first)
            first = first + arrives - ((draws < 0.55) & ~arrives & (first > 0))
            total = total + arrives - leaves
            passed.append(first[total == level])
            going = (total > 0) & (total < level)
            first, total = first[going], total[going]
        entries = np.concatenate(passed)
        chance *= entries.size / _BASELINE_CLONES
        first = np.resize(generator.permutation(entries), _BASELINE_CLONES)
        total = np.full(_BASELINE_CLONES, level, np.int8)
    return chance


def _two_calls(name: str, tolerance: float | None) -> list[tuple[float, float]]:
    case = getattr(passage_cases, name)()
    calls = (timed(case.solve, tolerance=tolerance, key=key, progress=False) for key in (0, 1))
    return [(float(result.relative_stderr), seconds) for result, seconds in calls]


def _compare(name: str, spread: float, seconds: float) -> None:
    """A baseline's error and seconds are scaled to our error, as its inverse square."""
    header("tolerance", "call", "stderr", "seconds", "baseline's seconds", "times as fast")
    for tolerance in (None, 0.01):
        calls = in_a_new_process(_two_calls, name, tolerance)
        for call, (error, ours) in zip(("first", "second"), calls, strict=True):
            theirs = seconds * (spread / error) ** 2
            row(tolerance, call, error, ours, theirs, theirs / ours)


def against_numpy() -> None:
    """The queues in series, beside a NumPy loop that is written for them alone."""
    generator, truth = np.random.default_rng(0), passage_cases.queues_in_series().truth
    values, seconds = np.transpose(
        [timed(_queues_in_numpy, generator) for _ in range(_BASELINE_RUNS)]
    )
    spread = np.std(values / truth, ddof=1)
    print(
        f"NumPy: {values.mean() / truth:.3f} of the truth; "
        f"one run has {spread:.1%} in {np.median(seconds):.2f} s\n"
    )
    _compare("queues_in_series", spread, np.median(seconds))


def against_tams() -> None:
    """The double well. pyTAMS is granted the least error that its algorithm can have."""
    if importlib.util.find_spec("pytams") is None:
        sys.exit("This benchmark needs pyTAMS; pip install pytams.")
    command = [sys.executable, HERE / "tams.py", str(_TAMS_PATHS)]
    printed, seconds = timed(subprocess.check_output, command)
    truth = passage_cases.double_well().truth
    spread = np.sqrt(-np.log(truth) / _TAMS_PATHS)
    print(f"pyTAMS: {float(printed) / truth:.2f} +- {spread:.2f} of the truth in {seconds:.0f} s\n")
    _compare("double_well", spread, seconds)


def truths() -> None:
    """The three holes and the nucleation, by plain simulation in C."""
    header("problem", "paths", "generator", "estimate and stderr")
    for words in (("holes", "1e8"), ("holes", "1e8", "lagged"), ("spins", "2000")):
        found = subprocess.run(
            [built("passage"), *words], check=True, capture_output=True, text=True
        )
        row(*words[:2], words[2] if len(words) > 2 else "SplitMix64", found.stdout.strip())
