"""Arrays with labels, from pandas or xarray, whose order need not be that of their partners."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxclone._core import checks


def labels_of(value: Any) -> list[Any]:
    """An index for each axis; none for a plain array."""
    if hasattr(value, "get_index"):
        return [value.get_index(dimension) for dimension in value.dims]
    return list(value.axes) if hasattr(value, "iloc") else []


def aligned(name: str, value: Any, wanted: Sequence[Any]) -> Any:
    """The value with each labelled axis put in the order of the ``wanted`` index."""
    labels = labels_of(value)
    if len(labels) != len(wanted) or not labels:
        return value
    orders = (_order(name, *pair) for pair in zip(labels, wanted, strict=True))
    return np.asarray(value)[np.ix_(*orders)]


def _order(name: str, index: Any, wanted: Any) -> np.ndarray:
    have, need = (list(map(_spelling, each)) for each in (index, wanted))
    if have != need and sorted(have) == sorted(set(need)):
        places = {label: place for place, label in enumerate(have)}
        return np.array([places[label] for label in need])
    # An index that was never set only counts.
    unset = any(type(each).__name__ == "RangeIndex" and each.start == 0 for each in (index, wanted))
    if have != need and not unset:
        problem = f"{name} has the labels {_brief(have)} where {_brief(need)} are needed"
        if not set(have).isdisjoint(need):
            raise ValueError(f"{problem}; give each once, or pass a plain array to go by position.")
        checks.warn(f"{problem}, so it is read by position; rename them, or pass a plain array.")
    return np.arange(len(have))


def _spelling(label: Any) -> str:
    """A CSV file's header gives text, where its first column gives numbers."""
    text = str(label).strip()
    return text.removesuffix(".0") if text.lstrip("-").removesuffix(".0").isdigit() else text


def _brief(labels: list[str]) -> str:
    return f"[{', '.join(labels[:8])}{', ...' * (len(labels) > 8)}]"
