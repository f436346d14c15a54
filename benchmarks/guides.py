"""What learned guides gain."""

import functools
import itertools
from typing import Any

import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, REFERENCE, header, row, timed
from benchmarks.truncation import rising_bounds

scgf = functools.partial(jc.scgf, progress=False, self_check=False)
learn = functools.partial(jc.learn_guide, progress=False)


def _unguided_for(
    seconds: float, *request: Any, time: float, **options: Any
) -> tuple[jc.Result, float]:
    """The unguided run of that length with as many clones as the seconds allow, and its seconds."""
    run = functools.partial(scgf, *request, **options)
    run(clones=4096, time=time / 1e3)
    clones = 4096 * seconds / timed(run, clones=4096, time=time)[1]
    return timed(run, clones=256 * max(1, round(clones / 256)), time=time)


def _text(result: jc.Result, point: Any = ()) -> str:
    value, stderr, causes = (
        np.asarray(x)[point] for x in (result.value, result.stderr, result.causes)
    )
    digits = max(0, 1 - int(np.floor(np.log10(stderr))))
    return f"{value:.{digits}f} +- {stderr:.{digits}f}" + f" ({causes})" * bool(causes)


def tasep() -> None:
    """The half-full ring TASEP against its Bethe solution."""
    small, large = REFERENCE["bethe"][1:3]
    model, k = jc.models.exclusion(**small["params"]), small["k"][1:]
    guide = learn(model, "current", k)
    plain, guided = (
        scgf(model, "current", k, clones=512, time=100.0, replicas=6, guide=g)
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
        scgf, model, "current", 1.0, clones=512, time=100.0, replicas=2, guide=guide
    )
    plain, spent = _unguided_for(training + running, model, "current", 1.0, time=100.0, replicas=2)
    print()
    header("256 sites, k = 1", "clones", "time", "seconds", "relative error", "its stderr")
    for name, result, seconds in (
        ("guided", guided, f"{training:.0f} training + {running:.0f}"),
        ("unguided", plain, f"{spent:.0f}"),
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
    """Each pair of k is one sweep. The unguided one has the same time, and the same seconds."""
    header(
        "model",
        "k",
        "guided",
        "unguided",
        "gain at equal clones",
        "at equal seconds",
        "seconds; clones",
    )
    open_chain = jc.models.open_exclusion(50, 0.5, 0.9, 0.7, 0.1, 0.2)
    for name, request, time in (
        ("open exclusion, 50 sites", (open_chain, "current", [-0.3, 0.3]), 6000.0),
        ("East, 64 sites", (jc.models.east(64, 0.3), "activity", [-0.1, 0.2]), 4000.0),
        ("inclusion, 64 sites", (INCLUSION, "current", [-0.79, -0.4]), 300.0),
    ):
        guide, training = timed(learn, *request)
        guided, running = timed(scgf, *request, clones=512, time=time, guide=guide.warm_start())
        alike = scgf(*request, clones=512, time=time)
        plain, spent = _unguided_for(training + running, *request, time=time)
        seconds = f"{training:.0f} + {running:.0f} against {spent:.0f}; {plain.settings['clones']}"
        for i, k in enumerate(request[2]):
            gains = ((other.stderr[i] / guided.stderr[i]) ** 2 for other in (alike, plain))
            row(name, k, _text(guided, i), _text(plain, i), *gains, seconds)
    localised = jc.exact.scgf(jc.models.east(16, 0.3), "activity", -0.1)
    print(f"\nEast, 16 sites, k = -0.1: {localised:.7f}")


def condensate() -> None:
    """The inclusion process at k = 0.1, where a travelling condensate forms."""
    request = INCLUSION, "current", 0.1
    header("method", "clones", "time", "seconds", "SCGF")

    def report(name: str, result: jc.Result, seconds: float) -> None:
        row(name, result.settings["clones"], result.settings["time"], round(seconds), _text(result))

    guide, training = timed(learn, *request)
    row("training", 512, "", round(training), "")
    warm, run = guide.warm_start(), functools.partial(timed, scgf, *request, replicas=2)
    guided, running = run(clones=256, time=30.0, guide=warm)
    report("guided, with a warm start", guided, running)
    report("guided", *run(clones=256, time=50.0, burn_in=30.0, guide=guide))
    report("unguided", *run(clones=2048, time=100.0, burn_in=50.0))
    report(
        "unguided, the same seconds",
        *_unguided_for(training + running, *request, time=200.0, replicas=2),
    )
    bound, seconds = timed(
        jc.lower_bound, *request, warm, clones=64, time=100.0, replicas=2, progress=False
    )
    row("variational bound", 64, 100, round(seconds), f"{bound.value:.2f} +- {bound.stderr:.2f}")


def condensate_bounds() -> None:
    """Rigorous lower bounds for the same SCGF, by diagonalising ever more of its shapes."""
    header("shapes", "bound")
    for shapes, bound in itertools.islice(rising_bounds(128, 0.1, 0.7), 8):
        row(shapes, f"{bound:.3f}")
