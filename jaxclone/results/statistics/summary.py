"""From the recording of a run to its estimates."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, Shaped, real_dtype
from jaxclone._core.storage.archive import Settings
from jaxclone.results.statistics import flags
from jaxclone.results.statistics.recording import Recording, Windows
from jaxclone.results.statistics.series import estimate, noise, without_cycle
from jaxclone.simulate.stepper import Snapshot

_LEAST_PERIODS = 3


@dataclasses.dataclass(frozen=True)
class Run:
    """What a run leaves. Populations are on one axis, with the replicas of a point together."""

    recording: Recording
    windows: Windows
    log_normalizer: np.ndarray
    extinct: np.ndarray
    quiet: np.ndarray
    measure_shapes: dict[str, tuple[int, ...]]
    broken: np.ndarray  # whether it stopped at a fault that its plan excused
    snapshot: Snapshot | None
    notes: list[PyTree]  # what the plan's reader made of each population

    def jumps(self, replicas: int) -> np.ndarray:
        """The jumps of all the clones at each point."""
        return self.recording.counts[:, 0].reshape(-1, replicas).sum(axis=1)


def summarise(
    run: Run,
    shape: tuple[int, ...],
    tilts: np.ndarray,
    vector: bool,
    settings: Settings,
    floor: np.ndarray | float,
    may_oscillate: bool,
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The fields of a ``Result``, and those of its ``cloning_factor`` if it has one.

    ``tilts`` is (points, observables); ``vector`` keeps the observables' axis in the result.
    ``floor`` is a value that the SCGF is known to exceed.
    """
    recording, windows = run.recording, run.windows
    edges, first = windows.edges, windows.first
    shown = edges if windows.shown is None else windows.shown
    (points, observables), replicas = tilts.shape, settings["replicas"]

    def by_point(array: np.ndarray) -> np.ndarray:
        return array.reshape(points, replicas, *array.shape[1:])

    def shaped(array: np.ndarray, tail: tuple[int, ...] | None = None) -> Shaped:
        return array.reshape(shape + (array.shape[1:] if tail is None else tail))[()]

    # An unfinished population is judged on the same proportions of the time that it reached.
    share = np.where(run.extinct, 1, recording.now / shown[-1])

    def rates_between(wanted: np.ndarray) -> np.ndarray:
        same = wanted is edges and not (share < 1).any()
        totals = recording if same else recording.regridded(edges, share[:, None] * wanted)
        widths = np.where(share > 0, share, np.nan)[:, None, None] * np.diff(wanted)[:, None]
        rates = np.diff(totals.at_edges, axis=1)
        return np.moveaxis(by_point(np.divide(rates, widths, out=rates)), -1, 0)

    rates = rates_between(edges)
    shown_rates = rates if shown is edges else rates_between(shown)
    if windows.cycle > 1:
        rates[..., first:] = without_cycle(rates[..., first:], windows.cycle)
    sizes = [math.prod(each) for each in run.measure_shapes.values()]
    cuts = np.cumsum([1, 1, 1, observables, sum(sizes), observables**2])
    _, _, collapses, slopes, bulk, spreads, final = np.split(rates, cuts)
    measured = by_point(share).mean(axis=1) * (edges[-1] - edges[first])
    extinct = by_point(run.extinct)
    died = extinct.any(axis=1)
    # A run that stopped within its first few windows has recorded too little for an error bar.
    no_error_bar = extinct | by_point(share < 0.25)
    unknown = no_error_bar.any(axis=1)
    after_extinction = extinct[..., None] & (shown[1:] > by_point(recording.now)[..., None])

    def average(channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # In parts, as an estimate needs many times the memory of its series.
        parts = np.array_split(channels[..., first:], channels.size // 2**18 + 1)
        value, stderr, _ = map(np.concatenate, zip(*map(estimate, parts), strict=True))
        return value.T, np.where(unknown, np.inf, stderr).T

    def per_measure(values: np.ndarray) -> dict[str, Shaped]:
        parts = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        return {
            n: shaped(p, s) for (n, s), p in zip(run.measure_shapes.items(), parts, strict=False)
        }

    def growth_fields(channel: int, log_normalizer: np.ndarray) -> dict[str, Shaped]:
        series, late = shown_rates[channel], rates[channel, ..., first:]
        value, stderr, variance = estimate(late)
        jump_rate = by_point(recording.counts[:, 0]).mean(axis=1) / settings["clones"] / shown[-1]
        # A diffusion's steps round little, but a sum of many equal ones always the same way.
        jump_rate, roundings = (jump_rate / 256, 64) if "dt" in settings else (jump_rate, 2)
        # A guided potential is a small difference of large rates.
        cancelled = jump_rate / 16 * settings["guided"] * tilts.any(axis=1)
        rounding = roundings * np.finfo(real_dtype()).eps * np.abs(value)
        bias = np.where(np.isfinite(variance), -measured * variance / 2, 0.0) + 0.0
        stderr = np.hypot(stderr, rounding + np.finfo(real_dtype()).eps * cancelled)
        merges = collapses[0, ..., first:].mean(axis=(1, 2)) * measured
        # A constant potential leaves only rounding in the series, which has no meaning.
        noisy = late.std(axis=(1, 2)) > 16 * rounding + 4 * np.finfo(real_dtype()).eps * jump_rate
        verdicts = flags.examine(late, bias, stderr, merges)
        if may_oscillate:
            verdicts["periodic"] = flags.oscillation(late) > stderr
        verdicts = {name: verdict & noisy & ~died for name, verdict in verdicts.items()}
        if windows.periods is not None:
            verdicts["short"] |= windows.periods < _LEAST_PERIODS
        verdicts["quiet"] = (by_point(run.quiet).mean(axis=1) >= 0.5) & ~died
        verdicts |= {"extinct": died, "interrupted": by_point(share < 1).any(axis=1)}
        ceiling = flags.ceiling(value, bias, stderr, verdicts["collapse"])
        verdicts["trapped"] = (ceiling < floor) & ~unknown
        alone = estimate(late[:, :, None])
        return {
            "value": shaped(np.where(died, -np.inf, value)),
            "stderr": shaped(np.where(unknown, np.inf, stderr)),
            "bias": shaped(np.where(unknown, 0.0, bias)),
            "causes": shaped(flags.causes(verdicts)),
            "log_normalizer": shaped(by_point(log_normalizer)),
            "replica_values": shaped(np.where(extinct, -np.inf, alone.value)),
            "replica_stderr": shaped(np.where(no_error_bar, np.inf, alone.stderr)),
            "series": shaped(np.where(after_extinction, -np.inf, series)),
            "correlation_time": shaped(noise(late).correlation * measured / late.shape[-1]),
        }

    mean, mean_stderr = average(slopes)
    # The variance of A is that within the population plus that of the population's mean.
    late, signs = slopes[..., first:], np.array([1, -1]).reshape(2, 1, 1, 1, 1, 1)
    pairs = late[:, None] + signs * late[None]
    plus, minus = np.zeros(pairs.shape[:4])
    if late.shape[-1] > 1:
        plus, minus = noise(pairs).variance * measured
    wandering = ((plus - minus) / 4).reshape(observables**2, points).T
    within, within_stderr = average(spreads)
    wandering_stderr = wandering * np.sqrt(2 / noise(late[0]).freedom)[:, None]
    (bulk_mean, bulk_stderr), (final_mean, final_stderr) = average(bulk), average(final)
    one, two = ((observables,), (observables,) * 2) if vector else ((), ())
    fields = dict(
        k=shaped(tilts, one),
        **growth_fields(0, run.log_normalizer),
        mean=shaped(mean, one),
        mean_stderr=shaped(mean_stderr, one),
        variance=shaped(within + wandering, two),
        variance_stderr=shaped(np.hypot(within_stderr, wandering_stderr), two),
        final=per_measure(final_mean),
        final_stderr=per_measure(final_stderr),
        bulk=per_measure(bulk_mean),
        bulk_stderr=per_measure(bulk_stderr),
        times=shown[1:],
        jumps=int(recording.counts[:, 0].sum()),
        selections=shaped(by_point(recording.counts[:, 1])),
        extinct=shaped(extinct),
        settings=settings,
        floor=shaped(np.broadcast_to(floor, points).copy()),
    )
    by_factor = None
    if settings["selection"].startswith("Cloning"):
        log_normalizer = run.log_normalizer + recording.totals[:, 1] - recording.totals[:, 0]
        by_factor = fields | growth_fields(1, log_normalizer)
    if run.snapshot is not None:
        kept = jax.tree.map(lambda leaf: shaped(by_point(leaf)), run.snapshot)
        fields.update(population=kept.states, weights=kept.weights, potentials=kept.potentials)
    return fields, by_factor
