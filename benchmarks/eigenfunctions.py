"""The algorithms of Whiteley and Kantas."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

import jaxclone as jc
from benchmarks.common import REFERENCE, header, row, timed

AR1 = jc.models.truncated_ar1(c=2.0)


def clipped(x: Any) -> Any:
    return jnp.clip(x, -1, 1)


def numpy_algorithm_one(alpha: float, clones: int, horizon: int) -> tuple[float, np.ndarray]:
    """Vectorised, in float64, with one exponential for each pair and BLAS for both sums."""
    generator, states = np.random.default_rng(0), [np.zeros(clones)]
    for _ in range(2 * horizon):
        g = np.exp(alpha * np.clip(states[-1], -1, 1))
        centres = generator.choice(states[-1], clones, p=g / g.sum()) / 2
        states.append(centres + ndtri(generator.uniform(ndtr(-2 - centres), ndtr(2 - centres))))
    h = np.ones(clones)
    for time in range(2 * horizon - 1, horizon - 1, -1):
        x, y = states[time], states[time + 1]
        g = np.exp(alpha * np.clip(x, -1, 1)) / (ndtr(2 - x / 2) - ndtr(-2 - x / 2))
        kernel = np.exp(-0.5 * (y[None, :] - x[:, None] / 2) ** 2)
        h = g * (kernel @ (h / (g @ kernel)))
    return np.log(np.exp(alpha * np.clip(states[horizon:], -1, 1)).mean(axis=1)).mean(), h


def against_numpy() -> None:
    """One replica of Algorithm 1 with horizon 50 and alpha = 6; the best of 5 runs."""
    header("clones", "ours, s", "NumPy, s", "times as fast", "our log eigenvalue", "NumPy's")
    for clones in (500, 2000):
        run = functools.partial(
            jc.eigen, AR1, clipped, tilts=6.0, clones=clones, horizon=50, progress=False
        )
        pair = run()
        ours = min(timed(run)[1] for _ in range(5))
        runs = [timed(numpy_algorithm_one, 6.0, clones, 50) for _ in range(5)]
        theirs = min(seconds for _, seconds in runs)
        row(
            clones,
            ours,
            theirs,
            theirs / ours,
            f"{pair.log_eigenvalue:.3f}",
            f"{runs[0][0][0]:.3f}",
        )


def tails() -> None:
    """Default settings with compilation; then Figure 1: the relative variance of one path."""
    header("steps", "threshold", "estimate", "stderr", "truth", "tilt", "seconds")
    run = functools.partial(jc.tail_probability, AR1, clipped, start=0.0, progress=False)
    for case in REFERENCE["truncated_ar1_tail"][::-1]:
        tail, seconds = timed(run, threshold=case["delta"], steps=case["steps"])
        row(
            case["steps"],
            case["delta"],
            tail.value,
            f"{tail.relative_stderr:.1%}",
            case["probability"],
            tail.tilt,
            seconds,
        )
    print()
    tilts = 1.0, 2.0, 4.0, 8.0, 16.0
    header("steps", "plain", *(f"alpha = {tilt:g}" for tilt in tilts))
    for steps in (10,):
        one_path = functools.partial(
            run,
            threshold=0.9,
            steps=steps,
            clones=250,
            paths=1,
            replicas=2000,
            selection=jc.selection.Multinomial(),
        )
        variances = [2000 * one_path(tilt=tilt).relative_stderr ** 2 for tilt in tilts]
        row(steps, 1 / run(threshold=0.9, steps=steps).value - 1, *variances)


def table_one() -> None:
    """Table 1: the relative variance of the CIR value function; delta = 4, 30 runs, n = 200."""
    points = np.arange(6.0, 17.0, 2)
    solve = functools.partial(
        jc.control,
        jc.models.cox_ingersoll_ross(),
        lambda x: 2.0 * (x <= 6) + 1.0 * (x >= 14),
        average=True,
        selection=jc.selection.Multinomial(),
    )
    header("clones", *(f"x = {x:g}" for x in points))
    for clones in (50, 100, 500):
        sizes = {"horizon": 200, "clones": clones, "replicas": 1, "progress": False}
        values = [solve(key=key, **sizes).value_function(points, window=100) for key in range(30)]
        row(clones, *(np.var(values, axis=0, ddof=1) / np.mean(values, axis=0) ** 2))
