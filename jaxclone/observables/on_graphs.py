"""Observables that name a graph's nodes by their labels."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxclone._core.pytrees import ArrayLike
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.processes.graph import Graph
from jaxclone.processes.observable import Observable
from jaxclone.processes.rule import per_site


def node_terms(
    model: Graph,
    per_time: Callable[..., ArrayLike],
    *,
    at: Hashable | Iterable[Hashable] = None,
    weights: Mapping[Hashable, float] | ArrayLike | None = None,
) -> Observable:
    """The time integral of a sum over the nodes of a graph.

    Args:
        model: the graph.
        per_time: one node's term, from its value. It must be finite.
        at: the label of the only node that counts, or a list of them. Default: all.
        weights: a factor for each node: a dict by label, in which a missing node has 0, or an array
            in the order of ``model.nodes``.

    Example:
        >>> import jaxclone as jc
        >>> healthy = node_terms(jc.models.sis(1 - np.eye(5), 0.5), lambda value: value == 0)
    """
    if not isinstance(model, Graph):
        raise TypeError(
            f"model is a {type(model).__name__}, which has no nodes; pass a Graph, or use "
            "site_terms for a Lattice."
        )
    factors = np.ones(model.sites) if weights is None else _by_node(model, weights)
    if at is not None:
        factors = factors * (chosen_nodes(model, at, "at") > 0)
    return model.sum_over_nodes(as_node("per_time", per_time, "lambda value: h"), factors)


def chosen_nodes(model: Graph, labels: Any, name: str) -> np.ndarray:
    """How often each node is among those labels."""
    if not (places := model.labels.places(labels, name)):
        raise ValueError(f"{name}={labels!r} has no node; pass one label or more.")
    return 1.0 * np.bincount(places, minlength=model.sites)


def _by_node(model: Graph, weights: Any) -> Any:
    if hasattr(weights, "items"):
        by_place = {model.labels.place(x, "a key of weights"): y for x, y in weights.items()}
        weights = [by_place.get(place, 0.0) for place in range(model.sites)]
    if np.shape(weights := per_site("weights", weights)) != (model.sites,):
        raise ValueError(
            f"weights has shape {np.shape(weights)}, but the graph has {model.sites} nodes; pass "
            "one number for each, or a dict."
        )
    return weights
