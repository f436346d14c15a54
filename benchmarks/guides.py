"""What learned guides gain."""

import functools
from typing import Any

import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, REFERENCE, header, row, timed

scgf = functools.partial(jc.scgf, progress=False)
learn = functools.partial(jc.learn_guide, progress=False)


def _unguided_for(
    seconds: float, model: Any, observable: str, k: Any, time: float, replicas: int
) -> jc.Result:
    """The unguided run of that length with as many clones as the seconds allow."""
    run = functools.partial(scgf, model, observable, k, replicas=replicas)
    run(clones=8192, time=time / 1e3)
    clones = 8192 * seconds / timed(run, clones=8192, time=time)[1]
    return run(clones=256 * max(1, round(clones / 256)), time=time)


def tasep() -> None:
    """The half-full ring TASEP against its Bethe solution."""
    small, large = REFERENCE["bethe"][1:]
    model, k = jc.models.exclusion(**small["params"]), small["k"][1:]
    guide = learn(model, "current", k)
    plain, guided = (
        scgf(model, "current", k, clones=512, time=200.0, replicas=12, guide=g)
        for g in (None, guide)
    )
    header("64 sites, 512 clones: k", "relative error, unguided", "guided", "variance falls by")
    for point, truth in enumerate(small["scgf"][1:]):
        errors = (result.value[point] / truth - 1 for result in (plain, guided))
        row(
            k[point],
            *errors,
            np.mean(plain.replica_stderr[point] ** 2) / np.mean(guided.replica_stderr[point] ** 2),
        )

    model, truth = jc.models.exclusion(**large["params"]), large["scgf"][1]
    guide, training = timed(learn, model, "current", 1.0)
    guided, running = timed(
        scgf, model, "current", 1.0, clones=1024, time=250.0, replicas=2, guide=guide
    )
    plain = _unguided_for(training + running, model, "current", 1.0, 100.0, 2)
    print()
    header("256 sites, k = 1", "clones", "time", "seconds", "relative error", "its stderr")
    for name, result, seconds in (
        ("guided", guided, f"{training:.0f} training + {running:.0f}"),
        ("unguided", plain, "the same in all"),
    ):
        row(
            name,
            result.settings["clones"],
            result.settings["time"],
            seconds,
            result.value / truth - 1,
            result.stderr / truth,
        )


def other_models() -> None:
    """Guided with 1,024 clones; unguided with those, and with the clones that equal seconds buy."""
    header(
        "model",
        "k",
        "guided",
        "unguided",
        "unguided, same seconds",
        "variance gain, equal clones",
        "at equal seconds",
    )
    for name, model, observable, k, time in (
        (
            "open_exclusion, 50 sites",
            jc.models.open_exclusion(50, 0.5, 0.9, 0.7, 0.1, 0.2),
            "current",
            [-0.3, 0.3],
            1500.0,
        ),
        ("east, 64 sites", jc.models.east(64, 0.3), "activity", [-0.1, 0.2], 1500.0),
        ("inclusion, 64 sites", INCLUSION, "current", [-0.79, -0.4], 40.0),
    ):
        guide, training = timed(learn, model, observable, k)
        guided, running = timed(scgf, model, observable, k, clones=1024, time=time, guide=guide)
        plain = scgf(model, observable, k, clones=1024, time=time)
        rival = _unguided_for(training + running, model, observable, k, time, 1)
        for i, each in enumerate(k):
            texts = (
                f"{r.value[i]:.5f} +- {r.stderr[i]:.1g}" + " (flagged)" * (not r.reliable[i])
                for r in (guided, plain, rival)
            )
            row(
                name, each, *texts, *((r.stderr[i] / guided.stderr[i]) ** 2 for r in (plain, rival))
            )


def condensate() -> None:
    """The inclusion process at k = 0.1, where a condensate forms."""
    raise NotImplementedError
