"""Where the SCGF has a kink: its first-order dynamical phase transitions."""

import dataclasses
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from jaxclone._core.storage import archive
from jaxclone.results.rate_function import exchanges, legendre
from jaxclone.results.table import Columns, Tabular


@archive.storable("transitions")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transitions(Tabular):
    """One row for each stretch between sampled k across which the slope jumps.

    Attributes:
        k: where the two phases cross. Each is continued by its tangent, or by a cubic where it is
            known at both ends.
        k_low, k_high: the sampled k on either side, between which the transition lies.
        a_low, a_high: the two phases' means of A/T at ``k``. They coexist between these.
        reliable: whether the results on both sides are.
    """

    k: np.ndarray
    k_low: np.ndarray
    k_high: np.ndarray
    a_low: np.ndarray
    a_high: np.ndarray
    reliable: np.ndarray

    def title(self) -> str:
        return "Transitions" if self.k.size else "No transition between the sampled k"

    def columns(self) -> Columns:
        return dict(vars(self))


def locate(result: Any) -> Transitions:
    if np.size(result.k) != np.size(result.value):
        raise ValueError(
            f"result has a vector k of shape {np.shape(result.k)}, along which no order is given; "
            "tilt one observable that is the wanted combination."
        )
    rate, order = legendre(result), np.argsort(np.ravel(result.k), kind="stable")
    second = result.rival or {"value": np.full(order.size, -np.inf), "mean": np.zeros(order.size)}
    k, value, a, rival, rival_a = (
        np.ravel(x)[order]
        for x in (result.k, result.value, result.mean, second["value"], second["mean"])
    )
    exchanged, lefts, rows = exchanges(k, value, a, rival, rival_a), np.flatnonzero(rate.hull), []

    def phase(own: int, other: int, known: bool) -> CubicHermiteSpline:
        far = (
            (rival[other], rival_a[other])
            if known
            else (value[own] + a[own] * (k[other] - k[own]), a[own])
        )
        return CubicHermiteSpline(
            *np.transpose(sorted([(k[own], value[own], a[own]), (k[other], *far)]))
        )

    lefts = lefts[(k[lefts] < k[lefts + 1]) & np.isfinite(value[lefts] + value[lefts + 1])]
    for left in lefts:
        low, high = (
            phase(left, left + 1, exchanged[1, left]),
            phase(left + 1, left, exchanged[0, left]),
        )
        between = np.linspace(k[left], k[left + 1], 4097)
        crossing = between[np.argmin(np.abs(low(between) - high(between)))]
        rows.append((crossing, k[left], k[left + 1], low(crossing, 1), high(crossing, 1)))
    reliable = rate.reliable[lefts] & rate.reliable[lefts + 1]
    return Transitions(*(*np.reshape(rows, (-1, 5)).T, reliable))
