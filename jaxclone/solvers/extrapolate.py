"""Extrapolating runs to infinitely many clones and infinite time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from jaxclone._core.storage.archive import Settings
from jaxclone.results.extrapolation import Extrapolation
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags


def extrapolate(results: Sequence[Result]) -> Extrapolation:
    """Fit independent runs at the same k, with different clones or times, to their limit.

    Only what differs between the runs is fitted. If they scatter more than their errors allow,
    ``stderr`` is widened to match. The fit has the flags of its runs, but for a ``bias`` that it
    removes and has a run to spare to show that, and for ``trapped`` if it reaches their ``floor``.
    """
    listed = isinstance(results, Sequence) and all(isinstance(r, Result) for r in results)
    if not (listed and results):
        raise TypeError(f"results={results!r} is not allowed; pass a list of results of scgf.")
    if not all(np.array_equal(r.k, results[0].k) and np.isfinite(r.stderr).all() for r in results):
        raise ValueError(
            "results differ in k or have no finite error; pass whole runs at the same k."
        )
    for other in results[1:]:
        _require_same_problem(results[0], other)
    shape = np.shape(results[0].value)

    def column(values: Any) -> np.ndarray:
        return np.array([np.broadcast_to(value, shape).ravel() for value in values], float).T

    clones = column(r.settings["clones"] for r in results)
    times = column(np.subtract(r.settings["time"], r.settings["burn_in"]) for r in results)
    values, errors = column(r.value for r in results), column(r.stderr for r in results)
    flagged = {
        name: column(np.char.find(r.causes, name) >= 0 for r in results).any(axis=1)
        for name in flags.ADVICE
    }
    for name in ("engine", "selection", "guided"):
        flagged["unlike"] |= column(
            np.asarray(r.settings[name]) != results[0].settings[name] for r in results
        ).any(axis=1)
    fits = []
    for point, (n, t, value, error) in enumerate(zip(clones, times, values, errors, strict=True)):
        used = np.array([True, np.ptp(n) > 0, np.ptp(t) > 0])
        design = np.stack([np.ones_like(n), n.min() / n, t.min() / t], axis=1)[:, used]
        if used.sum() < 2 or np.linalg.matrix_rank(design) < used.sum():
            raise ValueError(
                f"results have clones={n.tolist()} and measured times {t.tolist()}, which cannot "
                "separate the terms; vary one of them, or each on its own."
            )
        weights = 1 / np.maximum(error, max(1e-6 * error.max(), 1e-100))
        inverse, terms = np.linalg.pinv(design * weights[:, None]), np.zeros(3)
        terms[used] = inverse @ (value * weights)
        spare = len(n) - used.sum()
        misfit = np.sum(((design @ terms[used] - value) * weights) ** 2) / spare if spare else 0.0
        stderr = np.linalg.norm(inverse[0]) * np.sqrt(max(misfit, 1)) * error.any()
        flagged["misfit"][point] = spare and misfit * spare > chdtri(spare, 0.002)
        flagged["bias"][point] &= not (used[1] and spare) or flagged["misfit"][point]
        floor = max(np.ravel(r.floor)[point] if r.floor is not None else np.inf for r in results)
        flagged["trapped"][point] &= terms[0] + 4 * stderr < floor or flagged["bias"][point]
        fits.append((terms[0], stderr, terms[1] * n.min(), terms[2] * t.min(), misfit))
    parts = *np.transpose(fits), flags.causes(flagged)
    limit = Extrapolation(results[0].k, *(np.reshape(part, shape)[()] for part in parts))
    flags.warn(results[0].labels(), limit.causes)
    return limit


def _require_same_problem(first: Result, second: Result) -> None:
    """Raise unless both are of one problem, by their settings and, if those compare,
    their digests."""

    def described(result: Result) -> Settings:
        settings = result.settings
        found = {"model": settings["model"]}
        if "Observable" not in settings["observable"]:
            found["observable"] = settings["observable"]
        # A warm start is no part of the model.
        found |= {n: x for n, x in settings["parameters"].items() if not n.startswith("model.init")}
        if problem := settings.get("problem"):
            found[f"code {problem['tracer']} {settings['precision']}"] = problem["digest"]
        return found

    one, other = described(first), described(second)
    for name in (name for name in one if one[name] != other.get(name, one[name])):
        difference = f"{name} is {one[name]} in one and {other[name]} in another"
        if name.startswith("code "):
            difference = "their sizes, functions or starts differ"
        raise ValueError(
            f"results are of different models or observables: {difference}; pass runs that differ "
            "only in clones, time and key."
        )
