"""Kernels, the papers' algorithms and clocks, compared by their errors."""

import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, header, row
from jaxclone.exact.tilted import Tilted

s = jc.selection


def kernels() -> None:
    """The variance of the estimate, against Residual; 256 clones, 40 long runs."""
    cases = (INCLUSION, -0.4, 20.0), (jc.models.exclusion(64, 32, 1.0), 0.5, 150.0)
    header("kernel", "inclusion", "TASEP")
    base = None
    for name, kernel in {
        "Residual()": s.Residual(),
        "Systematic()": s.Systematic(),
        "Stratified()": s.Stratified(),
        "Pairwise()": s.Pairwise(),
        'KillClone("mean")': s.KillClone("mean"),
        "Multinomial()": s.Multinomial(),
    }.items():
        figures = []
        for model, k, time in cases:
            result = jc.scgf(
                model,
                "current",
                k,
                clones=256,
                time=time,
                replicas=40,
                selection=kernel,
                progress=False,
            )
            figures.append(np.mean(result.replica_stderr**2))
        base = np.array(figures) if base is None else base
        row(name, *(figures / base))


def papers_comparison() -> None:
    """Figures 2 and 3 of Angeli, Grosskinsky, Johansen and Pizzoferrato; 256 clones, time 20."""
    algorithms = {
        "cloning, c = 0": {"engine": "event", "selection": s.Cloning(0.0)},
        "(3.7)": {"engine": "event", "selection": s.Rejection()},
        "default": {},
    }
    k = np.array([-0.79, -0.4, 0.1])
    common = {
        "clones": 256,
        "time": 20.0,
        "replicas": 1,
        "keep_population": True,
        "progress": False,
    }
    results = {
        name: jc.scgf(INCLUSION, "current", k, **common, **own) for name, own in algorithms.items()
    }
    header(
        "k",
        "algorithm",
        "SCGF / sites",
        "stderr",
        "variance of the series",
        "selections per clone and time",
    )
    for point, each in enumerate(k):
        for name, result in results.items():
            series = result.series[point][:, result.times > 4] / 64
            value = f"{result.value[point] / 64:.4f}"
            row(
                each,
                name,
                value,
                result.stderr[point] / 64,
                series.var(),
                result.selections[point].mean() / 256 / 20,
            )
    print()
    header("k", "S1 at c = 0", "S1 at the median", "S2", "S3")
    for each, potentials in zip(k, results["(3.7)"].potentials, strict=True):
        at_median = s.intensities(potentials, "median")
        row(each, *(np.mean(x) / 256 for x in (s.intensities(potentials).S1, *at_median)))


def shared_clock() -> None:
    """The bias left with infinitely many clones, if all share one Poisson clock."""
    header("model", "k", "exact", "with a shared clock", "stderr")
    generator = np.random.default_rng(0)
    for name, model, k in (
        ("inclusion, 5 sites, 6 particles", jc.models.inclusion(5, 6, 1.0, 0.7), 0.5),
        ("TASEP, 10 sites, 5 particles", jc.models.exclusion(10, 5, 1.0), 1.0),
    ):
        matrix = Tilted(model, "current", k, 1000).generator(np.array([k])).matrix().toarray()
        potentials = matrix.sum(axis=1)
        rate = np.max(potentials - matrix.diagonal())
        tick = np.eye(len(matrix)) + (matrix - np.diag(potentials)) / rate
        law, waits, logs = np.ones(len(matrix)), generator.exponential(1 / rate, (100, 3000)), []
        for wait in waits.ravel():
            law = (law / law.sum() * np.exp(potentials * wait)) @ tick
            logs.append(np.log(law.sum()))
        values = np.reshape(logs, waits.shape).sum(axis=1) / waits.sum(axis=1)
        exact = jc.exact.scgf(model, "current", k)
        row(name, k, f"{exact:.4f}", f"{values.mean():.4f}", values.std() / 10)
