"""What learned guides gain."""

import functools
from typing import Any

import jax.numpy as jnp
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
        scgf, model, "current", 1.0, clones=512, time=150.0, replicas=2, guide=guide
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
    """Both with 512 clones. For equal seconds, the variances are scaled by the times taken."""
    header("model", "k", "guided", "unguided", "variance gain", "at equal seconds", "with training")
    for name, model, observable, k, time in (
        (
            "open_exclusion, 50 sites",
            jc.models.open_exclusion(50, 0.5, 0.9, 0.7, 0.1, 0.2),
            "current",
            [-0.3, 0.3],
            500.0,
        ),
        ("east, 64 sites", jc.models.east(64, 0.3), "activity", [-0.1, 0.2], 500.0),
        ("inclusion, 64 sites", INCLUSION, "current", [-0.79, -0.4], 15.0),
    ):
        guide, training = timed(learn, model, observable, k)
        run = functools.partial(scgf, model, observable, k, clones=512)
        run(time=time / 1e4, guide=guide)
        (guided, slow), (plain, quick) = timed(run, time=time, guide=guide), timed(run, time=time)
        for i, each in enumerate(k):
            texts = (
                f"{r.value[i]:.5f} +- {r.stderr[i]:.1g}" + " (flagged)" * (not r.reliable[i])
                for r in (guided, plain)
            )
            gain = (plain.stderr[i] / guided.stderr[i]) ** 2
            gains = gain, gain * quick / slow, gain * quick / (slow + training)
            row(name, each, *texts, *(gains if guide.helps[i] else ["none used", "", ""]))


def _confined(width: int) -> tuple[jc.JumpProcess, jc.Observable]:
    """The 128 particles, seen from the hindmost, and killed once they span over ``width`` sites.

    Killing only removes paths, so this SCGF is a rigorous lower bound.
    """

    def rates(n: Any) -> Any:
        hops = jnp.concatenate([0.7 * n * (1 + jnp.roll(n, -1)), 0.3 * n * (1 + jnp.roll(n, 1))])
        return hops * (n.sum() > 0)

    def jump(n: Any, event: Any) -> Any:
        site = event % n.size
        n = n.at[site].add(-1).at[site + jnp.where(event < n.size, 1, -1)].add(1)
        n = jnp.roll(n, 1 - jnp.argmax(n > 0))
        return n * (n[-1] == 0)

    current = jc.Observable(
        lambda n, event: jnp.where(event < n.size, 1.0, -1.0),
        lambda n: jnp.where(n.sum() > 0, 0.0, -jnp.inf),
    )
    return jc.JumpProcess(
        lambda key: jnp.zeros(width + 2, int).at[1].set(128), rates, jump
    ), current


def condensate() -> None:
    """The inclusion process at k = 0.1, where a condensate forms."""
    header("method", "SCGF", "stderr", "flagged")
    result = scgf(INCLUSION, "current", 0.1, clones=2048, time=100.0, burn_in=50.0)
    row("unguided, 2048 clones", f"{result.value:.2f}", result.stderr, result.causes or "no")
    value = jc.exact.scgf(*_confined(3), 0.1)
    row("rigorous lower bound: within 3 sites", f"{value:.2f}", "", "")
    lump = jc.LatticeGas(64, 128, INCLUSION.rate, 0.7, init=lambda key: 64 * (jnp.arange(64) < 2))
    guide = learn(lump, "current", 0.1, clones=128, rounds=6)
    result = scgf(lump, "current", 0.1, clones=256, time=10.0, guide=guide)
    row("guided, 256 clones", f"{result.value:.2f}", result.stderr, result.causes or "no")
    bound = jc.lower_bound(lump, "current", 0.1, guide, clones=64, time=20.0, progress=False)
    row("the guide's variational lower bound", f"{bound.value:.2f}", bound.stderr, "")
