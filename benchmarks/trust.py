"""How often error bars, diagnostics and tolerances are right."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import REFERENCE, header, in_a_new_process, row, timed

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


def glauber_scgf(sites: int, beta: float, k: Any) -> Any:
    """Of the activity with no field, from free fermions; ``sites`` is even."""
    g, waves = np.tanh(2 * beta), (2 * np.arange(sites) + 1) * np.pi / sites
    tilt = np.exp(k)[..., None]
    squares = (g - tilt * np.cos(waves)) ** 2 + tilt**2 * (1 - g**2) * np.sin(waves) ** 2
    return (np.sqrt(squares).sum(axis=-1) - sites) / 2


def tolerance() -> None:
    """Answers to a tolerance of 1% of the largest |SCGF|; for the Bethe solutions, 0.1%."""
    header("model", "tolerance", "within it", "of", "marked unreliable", "guided", "seconds")
    asked = []
    for name, (model, observable, tilts, _) in list(CASES.items())[::2]:
        k = np.linspace(*tilts, 12)
        asked.append((name, model, observable, k, jc.exact.scgf(model, observable, k), 0.01))
    for sites in (40, 100):
        k = np.linspace(-1.0, 1.0, 12)
        truth = glauber_scgf(sites, 0.5, k)
        asked.append((f"Ising, {sites}", m.glauber_ising(sites, 0.5), "activity", k, truth, 0.01))
    for case in REFERENCE["bethe"][:2]:
        model, truth = m.exclusion(**case["params"]), np.array(case["scgf"])
        asked.append((f"TASEP, {model.sites}", model, "current", case["k"], truth, 0.001))
    for name, model, observable, k, truth, share in asked:
        target = share * np.abs(truth).max()
        result, seconds = timed(jc.scgf, model, observable, k, tolerance=target, progress=False)
        counts = np.abs(result.value - truth) <= target, ~result.reliable, result.settings["guided"]
        within, unreliable, guided = map(np.sum, counts)
        row(name, target, within, len(k), unreliable, guided, seconds)


def _answer(name: str) -> tuple[Any, ...]:
    queue = jc.JumpProcess(
        init=lambda key: jnp.array(0),
        rates=lambda n: jnp.array([1.0 * (n < 20), 1.5 * (n > 0)]),
        jump=lambda n, event: n + jnp.where(event == 0, 1, -1),
    )
    *request, target = {
        "queue": (queue, jc.Observable(lambda n, event: 1.0 * (event == 1)), 1.0, 2e-3),
        "Ising": (m.glauber_ising(100, 0.5), "activity", -1.0, 1e-2),
        "open TASEP": (m.open_exclusion(100, 1.0, 0.35, 2 / 3, 0, 0), "current", 1.0, 5e-3),
    }[name]
    result, seconds = timed(jc.scgf, *request, tolerance=target, progress=False)
    return name, target, f"{result.value:.5f}", result.stderr, result.reliable, seconds


def first_answers() -> None:
    """The seconds that a tolerance takes in a new process, with all its compilation."""
    header("model", "tolerance", "SCGF", "stderr", "reliable", "seconds")
    for name in ("queue", "Ising", "open TASEP"):
        row(*in_a_new_process(_answer, name))
