"""How often error bars, diagnostics and tolerances are right."""

import functools

import numpy as np

import jaxclone as jc
from benchmarks.common import header, row, timed

m = jc.models
#: A model with an exact answer, its observable, two tilts, and a time that is long for it.
CASES = {
    "inclusion": (m.inclusion(5, 6, 1.0, 0.7), "current", [-0.4, 0.5], 100),
    "exclusion": (m.exclusion(10, 5, 0.7), "current", [-0.4, 0.5], 400),
    "TASEP": (m.exclusion(16, 8, 1.0), "current", [0.3, 1.0], 150),
    "open_exclusion": (m.open_exclusion(8, 0.5, 0.9, 0.7, 0.1, 0.2), "current", [-0.4, 0.3], 1000),
    "east": (m.east(10, 0.3), "activity", [-0.3, 0.5], 500),
    "contact": (m.contact(10, 1.75, 0.1), "activity", [-0.2, 0.1], 200),
    "ring_walk": (m.ring_walk(5, 0.7), "occupation", [-1.0, 1.0], 300),
}


def diagnostics() -> None:
    """100 runs of each kind for each model. A wrong run is over 4 error bars off."""
    header(
        "model",
        "converged: interval covers the truth",
        "converged: flagged",
        "wrong runs",
        "wrong: flagged",
    )
    totals = np.zeros(4)
    for name, (model, observable, tilts, time) in CASES.items():
        k, truth = np.repeat(tilts, 50), np.repeat(jc.exact.scgf(model, observable, tilts), 50)
        run = functools.partial(jc.scgf, model, observable, k, progress=False)
        good = run(clones=1024, time=time)
        starved = run(clones=8, time=10 * time), run(clones=1024, time=time // 50, burn_in=0)
        wrong = np.array([np.abs(result.value - truth) > 4 * result.stderr for result in starved])
        caught = wrong & ~np.array([result.reliable for result in starved])
        counts = (
            np.sum(np.abs(good.value - truth) < 1.96 * good.stderr),
            np.sum(~good.reliable),
            wrong.sum(),
            caught.sum(),
        )
        row(name, *counts)
        totals += counts
    runs = 100 * len(CASES)
    row(
        "all",
        f"{totals[0] / runs:.1%}",
        f"{totals[1] / runs:.1%}",
        int(totals[2]),
        f"{totals[3] / totals[2]:.1%}",
    )


def tolerance() -> None:
    """12 answers for four models, to a tolerance of 1% of the larger |SCGF|."""
    header("model", "tolerance", "within it", "marked unreliable", "seconds")
    for name, (model, observable, tilts, _) in list(CASES.items())[::2]:
        k = np.linspace(*tilts, 12)
        truth = jc.exact.scgf(model, observable, k)
        target = 0.01 * np.abs(truth).max()
        result, seconds = timed(jc.scgf, model, observable, k, tolerance=target, progress=False)
        row(
            name,
            target,
            np.sum(np.abs(result.value - truth) <= target),
            np.sum(~result.reliable),
            seconds,
        )
