"""Probabilities at a finite time: their cost, and the coverage of their intervals."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxclone as jc
from benchmarks.common import header, in_a_new_process, row, timed


def _poisson(count: int) -> tuple[Any, ...]:
    model = jc.JumpProcess(lambda key: 0, lambda _: jnp.ones(1), lambda state, _: state)
    return model, "activity", count / 10, 10, stats.poisson.sf(count, 10)


def _gaussian(deviations: float, time: float) -> tuple[Any, ...]:
    level = deviations * np.sqrt(time - 1 + np.exp(-time)) / time
    return jc.models.ornstein_uhlenbeck(), "position", level, time, stats.norm.sf(deviations)


def _tasep(count: int) -> tuple[Any, ...]:
    """3 particles on 6 sites for a time of 10. The truth is from the chain that also counts."""
    states = [x for x in range(64) if x.bit_count() == 3]
    hops = np.zeros((20, 20))
    for row_, x in enumerate(states):
        for here, there in ((2**n, 2 ** ((n + 1) % 6)) for n in range(6)):
            if x & here and not x & there:
                hops[row_, states.index(x ^ here ^ there)] = 1 / 3
    law, truth = np.zeros((400, 20)), 0.0
    law[0] = 1 / 20
    # On a Poisson clock of rate 3.
    for ticks in range(400):
        truth += stats.poisson.pmf(ticks, 30) * law[count + 1 :].sum()
        law = law * (1 - hops.sum(axis=1)) + np.roll(law @ hops, 1, axis=0)
    return jc.models.exclusion(6, 3, 1.0), "current", count / 10, 10, truth


FAR = {
    "Poisson, T = 10": (_poisson, 51),
    "OU position, T = 10": (_gaussian, 9.26, 10),
    "OU position, T = 100": (_gaussian, 9.26, 100),
    "TASEP current, T = 10": (_tasep, 71),
}


def _first_call(name: str) -> tuple[Any, ...]:
    warnings.simplefilter("ignore", jc.ReliabilityWarning)
    model, observable, level, time, truth = FAR[name][0](*FAR[name][1:])
    tail, seconds = timed(jc.probability, model, observable, above=level, time=time, progress=False)
    errors = f"{tail.value / truth - 1:+.1%}", f"{tail.relative_stderr:.1%}"
    return name, float(truth), *errors, bool(tail.reliable), seconds


def far_tails() -> None:
    """Tails near 1e-20 with the default arguments, each in a new process."""
    header("case", "truth", "error", "standard error", "reliable", "seconds, with compilation")
    for name in FAR:
        row(*in_a_new_process(_first_call, name))


_TILTED: dict[str, Any] = {"self_check": False}
COVERED = {
    "Poisson": (_poisson, [51], {}),
    "Poisson, not rare": (_poisson, [4], _TILTED),
    "OU position, clones=512": (_gaussian, [4, 10], _TILTED | {"clones": 512}),
    "TASEP current, clones=256": (_tasep, [50], _TILTED | {"clones": 256}),
}


def _coverage(name: str) -> None:
    make, arguments, options = COVERED[name]
    model, observable, level, time, truth = make(*arguments)
    options = options | {"above": level, "time": time, "progress": False}
    tails = [jc.probability(model, observable, key=key, **options) for key in range(200)]
    values, errors = np.transpose([(each.value, each.stderr) for each in tails]) / truth
    mean = f"{values.mean():.4f} +- {values.std(ddof=1) / 200**0.5:.4f}"
    flagged = sum(not each.reliable for each in tails)
    row(name, float(truth), f"{np.mean(abs(values - 1) <= 1.96 * errors):.1%}", flagged, mean)


def coverage() -> None:
    """200 calls with different keys."""
    header("case", "truth", "95% intervals that cover", "flagged", "mean / truth")
    for name in COVERED:
        _coverage(name)
