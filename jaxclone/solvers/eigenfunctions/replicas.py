"""Running the passes for many tilts and replicas."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.batching import joined, padded_batches
from jaxclone._core.cores import cores
from jaxclone._core.devices import agree, default_devices
from jaxclone._core.progress import progress_bar
from jaxclone._core.pytrees import ArrayLike, PyTree, length, real_dtype, take
from jaxclone._core.streams import Key
from jaxclone._core.tracing.identity import holds_users_code
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes import ranges
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import Observable
from jaxclone.run import memory
from jaxclone.run.scheduler import in_threads
from jaxclone.selection.audit import audited
from jaxclone.selection.kernel import Selection, as_kernel
from jaxclone.selection.resamplers import Systematic
from jaxclone.solvers.eigenfunctions.finished_passes import FinishedPasses
from jaxclone.solvers.eigenfunctions.operator import Operator
from jaxclone.solvers.eigenfunctions.passes import forward_and_back


def require_chain(chain: object, density: bool = True) -> MarkovChain:
    if not isinstance(chain, MarkovChain) or chain.time_dependent:
        raise TypeError(f"chain is a {type(chain).__name__}; pass a time-homogeneous MarkovChain.")
    if density and chain.log_density is None:
        raise ValueError(
            "chain has log_density=None, but the backward pass needs the transition density; pass "
            "MarkovChain(init, step, log_density=lambda x, y: ...)."
        )
    return chain


class Replicas:
    """One operator, whose independent replicas are spread over the devices, or else the cores."""

    def __init__(
        self,
        chain: MarkovChain,
        potential: PyTree,
        terminal: PyTree,
        selection: Selection | None,
        progress: bool | None,
        batched: bool | None,
    ):
        kernel = Systematic() if selection is None else as_kernel(selection)
        if not kernel.offers("ancestors"):
            raise ValueError(
                f"selection={type(kernel).__name__}(...) cannot resample; pass Multinomial()."
            )
        audited(kernel, "ancestors", 8)
        self.operator = Jitted(Operator(chain, potential, terminal, kernel).frozen())
        self.template = chain.state_shape()
        self._watched = holds_users_code((chain, potential, terminal))
        self.devices, self.progress = default_devices(), progress
        local = jax.local_devices(backend=self.devices[0].platform)[0]
        self.memory = agree(float(memory.usable(local)))
        checks.choice("batched", batched, (None, True, False))
        self.batched = local.platform != "cpu" if batched is None else batched

    def run(
        self,
        function: Callable[..., ArrayLike],
        tilts: np.ndarray,
        replicas: int,
        key: Key,
        *shared: Any,
        quietly: bool = False,
        **static: Any,
    ) -> PyTree:
        """Call ``function(operator, tilt, seed, *shared, **static)`` for each tilt and replica."""
        count = len(tilts) * replicas
        point, replica = np.divmod(np.arange(count), replicas)
        seeds = streams.population_seeds(key, point, replica)
        tilts = tilts[point].astype(real_dtype())
        need = self._bytes(static["clones"], static["steps"]) + 2**26
        # Every process must take part in a call.
        devices = self.devices if jax.process_count() > 1 else self.devices[:count]
        share = -(-count // len(devices))
        fitting = int(np.clip(self.memory / 1.6 / need, 1, 64)) if self.batched else 1
        batch = len(devices) * -(-share // -(-share // fitting))
        threads = 1 if self.batched or len(devices) > 1 else cores()
        mapped = self.operator.mapped(function, *shared, devices=devices, **static)

        def work(rows: np.ndarray) -> PyTree:
            return mapped(tilts[rows], seeds[rows])

        def watch(number: int, part: PyTree) -> None:
            bar.update(min(batch, count - batch * number))

        with progress_bar(False if quietly else self.progress, count, "replicas") as bar:
            parts = in_threads(work, padded_batches(count, batch), threads, watch)
        return jax.tree.map(lambda x: x.reshape(-1, replicas, *x.shape[1:]), joined(parts, count))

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
        return 3.0 * clones * (steps + 1) * memory.estimate(4, (1, self.template))

    def require_room(self, clones: int, steps: int, replicas: int) -> None:
        one = self._bytes(clones, steps)
        what = f"clones={clones} for {steps} steps in {replicas} replica(s) need"
        memory.require(one, self.memory, what, "pass fewer of them")
        memory.require(one * replicas / 2, agree(memory.usable()), what, "pass fewer of them")

    def passes(
        self, name: str, tilts: np.ndarray, replicas: int, key: Key, sizes: dict[str, int]
    ) -> FinishedPasses:
        """Algorithm 1. ``name`` is what the user calls the potential."""
        self.require_room(sizes["clones"], sizes["steps"], len(tilts) * replicas)
        made = self.run(forward_and_back, tilts, replicas, key, None, quietly=False, **sizes)
        self.check_ranges(made.states, 4)
        refuse_broken(name, made.log_lambda, made.own_density, np.all(made.log_h < np.inf))
        kept = Jitted(self.operator.tree.replace(kernel=None))
        return FinishedPasses(tilts.astype(real_dtype()), made[0], made[1], made[2], made[3], kept)


def refuse_broken(
    name: str, log_lambda: np.ndarray, own_density: np.ndarray, sound: bool | np.bool_
) -> None:
    """Raise for the first thing that went wrong in any replica."""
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
