"""Principal eigenvalues and eigenfunctions, after Whiteley and Kantas."""

from collections.abc import Callable

import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import ArrayLike, PyTree, real_dtype
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone._core.streams import Key
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.processes.chain import MarkovChain
from jaxclone.results.statistics import flags
from jaxclone.results.statistics.series import estimate
from jaxclone.selection.kernel import Selection
from jaxclone.solvers.eigenfunctions.eigen_result import EigenPair
from jaxclone.solvers.eigenfunctions.finished_passes import FinishedPasses
from jaxclone.solvers.eigenfunctions.replicas import Replicas, require_chain


def read_settings(key: Key, **sizes: object) -> Settings:
    checked = {n: checks.integer(n, size, 2 if n == "clones" else 1) for n, size in sizes.items()}
    seed, libraries = np.asarray(streams.seed_of(key)).tolist(), archive.library_versions()
    return checked | {"seed": seed, "precision": real_dtype().name, "libraries": libraries}


def solve(runs: Replicas, name: str, tilts: np.ndarray, key: Key, settings: Settings) -> EigenPair:
    horizon = settings["horizon"]
    # The twisted kernel P_(n,2n) needs the backward pass to reach time n - 1.
    sizes = {"clones": settings["clones"], "discard": horizon - 1, "steps": horizon + 1}
    passes = runs.passes(name, tilts.ravel(), settings["replicas"], key, sizes)
    series = passes.log_lambda[..., horizon - horizon // 2 :].astype(np.float64)
    value, stderr, variance = estimate(series)
    causes = flags.causes(_examine(passes, series, stderr, variance))
    value, stderr, causes = (part.reshape(tilts.shape)[()] for part in (value, stderr, causes))
    return EigenPair(tilts[()], value, stderr, passes, settings, causes)


def _examine(
    passes: FinishedPasses, series: np.ndarray, stderr: np.ndarray, variance: np.ndarray
) -> dict[str, np.ndarray]:
    """The forward pass is judged by its eigenvalues, and the backward one by the spread of h."""
    bias = np.where(np.isfinite(variance), series.shape[-1] * variance / 2, 0)
    verdicts = flags.examine(series, bias, stderr, np.zeros(len(series)))
    verdicts["periodic"] = flags.oscillation(series) > 0
    rounding = 30 * np.finfo(real_dtype()).eps * (1 + np.abs(series).max(axis=(1, 2)))
    verdicts = {name: v & (series.std(axis=(1, 2)) > rounding) for name, v in verdicts.items()}
    spread = passes.roughness()
    spread = spread[..., : max(spread.shape[-1] // 2, 2)]
    settled, later = (part.mean(axis=(1, 2)) for part in np.array_split(spread, 2, axis=-1))
    growing = np.abs(settled - later) > 0.05 * settled + rounding
    verdicts["drift"] |= growing & flags.drifts(spread, 2)
    return verdicts | {"quiet": passes.quiet()}


def eigen(
    chain: MarkovChain,
    log_potential: Callable[[PyTree], ArrayLike],
    *,
    clones: int = 500,
    horizon: int = 50,
    key: Key = 0,
    tilts: ArrayLike = 1.0,
    replicas: int = 1,
    selection: Selection | None = None,
    progress: bool | None = None,
    batched: bool | None = None,
) -> EigenPair:
    """The principal eigenvalue and eigenfunction of Q(x, dy) = G(x) M(x, dy).

    This is Algorithm 1 of Whiteley and Kantas (2017). It takes N^2 time a step, and N memory.

    Args:
        chain: a ``MarkovChain`` with a ``log_density``.
        log_potential: ``log_potential(state)`` is log G.
        clones: N.
        horizon: their n: 2 n steps forward, and n back. It must be well above the mixing time.
        tilts: a number or an array; G is exp(tilt * log_potential) for each.
        selection: default ``Systematic()``. The paper has ``Multinomial()``, which is noisier.
        key, replicas, progress, batched: as for ``scgf``.

    Example:
        >>> import jax.numpy as jnp, jaxclone as jc
        >>> chain = jc.models.truncated_ar1(c=2.0)
        >>> pair = jc.eigen(chain, lambda x: 6 * jnp.clip(x, -1, 1), clones=500, horizon=50)
        >>> round(float(pair.log_eigenvalue), 1)
        5.0
    """
    settings = read_settings(key, clones=clones, horizon=horizon, replicas=replicas)
    potential = as_node("log_potential", log_potential, "lambda state: log G")
    runs = Replicas(require_chain(chain), potential, None, selection, progress, batched)
    pair = solve(runs, "log_potential", checks.finite_array("tilts", tilts), key, settings)
    flags.warn({"tilt": pair.tilts}, pair.causes, flags.HORIZON_ADVICE)
    return pair
