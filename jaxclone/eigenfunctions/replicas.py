"""Running many forward-backward particle systems."""

import concurrent.futures as futures
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclone.base import checks, streams
from jaxclone.base.cores import cores
from jaxclone.base.progress import progress_bar
from jaxclone.base.pytrees import PyTree, length, real_dtype, take
from jaxclone.eigenfunctions import twisted
from jaxclone.eigenfunctions.finished_passes import FinishedPasses
from jaxclone.processes import ranges
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import Observable
from jaxclone.runtime.placement import default_devices, device_memory
from jaxclone.selection.audit import audited
from jaxclone.selection.kernel import as_kernel
from jaxclone.selection.resamplers import Systematic
from jaxclone.tracing.identity import holds_users_code
from jaxclone.tracing.jitted import Jitted


def require_chain(chain: Any, density: bool = True) -> MarkovChain:
    if not isinstance(chain, MarkovChain) or chain.time_dependent:
        raise TypeError(f"chain is a {type(chain).__name__}; pass a time-homogeneous MarkovChain.")
    if density and chain.log_density is None:
        raise ValueError(
            "chain has log_density=None, but the backward pass needs the transition density; pass "
            "MarkovChain(init, step, log_density=lambda x, y: ...)."
        )
    return chain


def _mapped(
    operator: Any, tilts: Any, seeds: Any, *shared: Any, function: Any, **static: Any
) -> Any:
    return jax.vmap(lambda tilt, seed: function(operator, tilt, seed, *shared, **static))(
        tilts, seeds
    )


class Replicas:
    """One operator, for which independent systems are run: in threads, or batched with vmap."""

    def __init__(
        self,
        chain: MarkovChain,
        potential: Any,
        terminal: Any,
        selection: Any,
        progress: bool | None,
        batched: bool | None,
    ):
        kernel = Systematic() if selection is None else as_kernel(selection)
        if not kernel.offers("ancestors"):
            raise ValueError(
                f"selection={type(kernel).__name__}(...) cannot resample; pass Multinomial()."
            )
        audited(kernel, "ancestors", 8)
        self.operator = Jitted(twisted.Operator(chain, potential, terminal, kernel).frozen())
        self.template = chain.state_shape()
        self._watched = holds_users_code((chain, potential, terminal))
        self.device, self.progress = default_devices()[0], progress
        on_cpu = self.device.platform == "cpu"
        self.batched = (
            not on_cpu
            if checks.choice("batched", batched, (None, True, False)) is None
            else batched
        )

    def run(
        self,
        function: Callable[..., Any],
        tilts: np.ndarray,
        replicas: int,
        key: Any,
        *shared: Any,
        **static: Any,
    ) -> PyTree:
        """``function(operator, tilt, seed, *shared, **static)``, for (tilts, replicas)."""
        count = len(tilts) * replicas
        point, replica = np.divmod(np.arange(count), replicas)
        seeds = streams.population_seeds(np.asarray(streams.seed_of(key)), point, replica)
        tilts = tilts[point].astype(real_dtype())
        batch = int(np.clip(self._fitting(**static), 1, min(count, 64))) if self.batched else 1

        def work(first: int) -> PyTree:
            if not self.batched:
                own = tilts[first], seeds[first]
                return take(self.operator.call(function, *own, *shared, **static), None)
            rows = np.minimum(first + np.arange(batch), count - 1)
            own = tilts[rows], seeds[rows]
            return self.operator.call(_mapped, *own, *shared, function=function, **static)

        pool = futures.ThreadPoolExecutor(1 if self.batched else cores())
        try:
            with progress_bar(self.progress, count, "particle systems") as bar:
                parts: list[PyTree] = []
                for part in pool.map(work, range(0, count, batch)):
                    bar.update(min(batch, count - batch * len(parts)))
                    parts.append(part)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return jax.tree.map(
            lambda *x: np.concatenate(x)[:count].reshape(-1, replicas, *x[0].shape[1:]), *parts
        )

    def check_ranges(self, states: PyTree, leading_axes: int) -> None:
        leaves = jax.tree.leaves(states)
        small_floats = all(x.dtype.kind == "f" and np.abs(x).max() < 2**20 for x in leaves)
        if small_floats or not self._watched:
            return
        # The frozen functions need no new trace at each call.
        own = self.operator.tree
        observables = (
            Observable(own.chain.log_density, own.potential),
            Observable(None, own.terminal or own.potential),
        )
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[leading_axes:]), states)
        some = take(flat, slice(None, None, length(flat) // 2**12 + 1))
        ranges.check(ranges.Subject(own.chain, observables), some)

    def _bytes(self, clones: int, steps: int) -> float:
        state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.template))
        return 3.0 * clones * (steps + 1) * (state + 4 * real_dtype().itemsize)

    def _fitting(self, clones: int, steps: int, **_: Any) -> float:
        return 0.5 * device_memory(self.device) / (self._bytes(clones, steps) + 2**26)

    def require_room(self, clones: int, steps: int, systems: int) -> None:
        need, memory = (
            self._bytes(clones, steps) * max(1, systems / 2),
            0.8 * device_memory(self.device),
        )
        if need > memory:
            raise checks.TooLargeError(
                f"clones={clones} for {steps} steps in {systems} system(s) need about "
                f"{need / 1e9:.3g} GB of memory, of {memory / 1e9:.3g} GB; pass fewer of them."
            )

    def particles(
        self, name: str, tilts: np.ndarray, replicas: int, key: Any, start: PyTree, **sizes: int
    ) -> FinishedPasses:
        """Algorithm 1. ``name`` is what the user calls the potential."""
        self.require_room(sizes["clones"], sizes["steps"], len(tilts) * replicas)
        system = self.run(twisted.build, tilts, replicas, key, start, **sizes)
        self.check_ranges(system.states, 4)
        refuse_broken(name, system.log_lambda, system.own_density, np.all(system.log_h < np.inf))
        kept = Jitted(self.operator.tree.replace(kernel=None))
        return FinishedPasses(tilts.astype(real_dtype()), *system[:4], kept)  # type: ignore[call-arg]


def refuse_broken(name: str, log_lambda: Any, own_density: Any, sound: Any) -> None:
    """Raise for the first thing that went wrong in any system."""
    for index in np.argwhere(~np.isfinite(log_lambda))[:1]:
        if log_lambda[tuple(index)] == -np.inf:
            raise ValueError(
                f"{name} makes the potential G zero for every clone at step {index[-1]}; G must be "
                "positive somewhere that the chain goes, and a rare place needs more clones."
            )
        raise ValueError(
            f"{name} makes the potential G NaN or infinite at step {index[-1]}; keep it finite in "
            "every state, or zero to kill."
        )
    if not np.isfinite(own_density).all():
        raise ValueError(
            "log_density is NaN or infinite for a move that step drew; make log_density(x, y) the "
            "log density of step(key, x) at y."
        )
    if not np.all(sound):
        raise ValueError(
            "the backward pass met NaN: log_density must be finite or -inf for every pair of "
            "states and agree with step, and a terminal cost must be finite for some clone."
        )
