"""The passes of all tilts and replicas, from which h is evaluated and twisted paths are drawn."""

import dataclasses

import jax
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import PyTree, length, take
from jaxclone._core.storage import archive
from jaxclone._core.streams import Key
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.states import read_state, read_states
from jaxclone.solvers.eigenfunctions import twisted


@archive.storable("particles")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FinishedPasses:
    """Arrays have the axes (tilts, replicas) first, then those of ``Passes``."""

    tilts: np.ndarray
    states: PyTree
    log_h: np.ndarray
    log_c: np.ndarray
    log_lambda: np.ndarray
    operator: Jitted | None

    _code = ("operator",)

    @property
    def replicas(self) -> int:
        return self.log_h.shape[1]

    def roughness(self) -> np.ndarray:
        """The spread of log h over the clones, shaped (tilts, replicas, times)."""
        top = self.log_h.max(axis=-1, keepdims=True)
        return np.maximum(self.log_h - top, -30).std(axis=-1, dtype=np.float64)

    def quiet(self) -> np.ndarray:
        """For each tilt, whether the clones hardly saw the potential vary, though it can."""
        eps = np.finfo(self.log_h.dtype).eps * (30 + 10 * np.abs(self.log_lambda).max())
        unseen = np.mean(self.roughness() > eps, axis=(1, 2)) < 1 / 16
        unseen &= self.tilts != 0
        return unseen & bool(unseen.any() and not self.attached().tree.is_flat())

    def attached(self) -> Jitted:
        if self.operator is None:
            raise ValueError(
                "this result was loaded without its chain, since files hold no code; call "
                "result.attach(...) with the functions that made it."
            )
        return self.operator

    def read_states(self, name: str, sources: PyTree) -> tuple[tuple[int, ...], PyTree]:
        """States with any leading axes, as those axes and a flat list."""
        return read_states(name, take(self.states, (0, 0, 0, 0)), sources)

    def evaluate(self, sources: PyTree, times: slice) -> np.ndarray:
        """log h, shaped (tilts, replicas, times, sources)."""
        rows = [
            self.attached().call(
                twisted.evaluate, self.tilts[replica[0]], *self._kernels(replica, times), sources
            )
            for replica in np.ndindex(self.log_h.shape[:2])
        ]
        values = np.array(rows, np.float64).reshape(*self.log_h.shape[:2], -1, length(sources))
        refuse_nan(values, sources)
        return values

    def _kernels(self, replica: tuple[int, ...], times: slice) -> tuple[PyTree, np.ndarray]:
        return take(take(self.states, (*replica, slice(1, None))), times), self.log_c[replica][
            times
        ]

    def sample(self, start: PyTree, times: np.ndarray, paths: int, key: Key) -> PyTree:
        """Paths (tilts, paths, 1 + steps, ...), dealt to the replicas in turn.

        With ``start=None`` they begin at the replica's first clones.
        """
        paths, seed = checks.integer("paths", paths, 1), np.asarray(streams.seed_of(key))
        used = min(self.replicas, paths)
        share, generator, drawn = -(-paths // used), np.random.default_rng(seed), []
        if start is not None:
            start = take(read_state("start", take(self.states, (0, 0, 0, 0)), start), None)
        for replica in np.ndindex(len(self.tilts), used):
            if start is None:
                drawn_clones = generator.integers(self.log_h.shape[-1], size=share)
                sources = take(self.states, (*replica, 0, drawn_clones))
            else:
                sources = take(start, np.zeros(share, int))
            own = streams.child_seed(seed, *replica)
            kernels = self._kernels(replica, slice(times.max() + 1))
            later, moved = self.attached().call(twisted.sample, *kernels, times, sources, own)
            if not moved:
                raise ValueError(
                    f"start={take(sources, 0)} leads to a state that can reach no clone; start "
                    "where the chain spends its time, or use more clones."
                )
            drawn.append(jax.tree.map(lambda a, b: np.concatenate([a[None], b]), sources, later))

        def arrange(*leaves: np.ndarray) -> np.ndarray:
            stacked = np.moveaxis(np.reshape(leaves, (-1, used, *leaves[0].shape)), 3, 1)
            return stacked.reshape(len(self.tilts), -1, *stacked.shape[3:])[:, :paths]

        return jax.tree.map(arrange, *drawn)


def refuse_nan(values: np.ndarray, sources: PyTree) -> None:
    for source in np.argwhere(~(values < np.inf))[:1, -1]:
        raise ValueError(
            f"the potential or log_density is NaN or +inf at the state {take(sources, source)}; "
            "pass states at which the chain is defined."
        )
