"""The nodes and edges of a graph, read from networkx or from a matrix."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from jaxclone._core.pytrees import Node
from jaxclone.processes import matrix
from jaxclone.processes.labels import labels_of

#: A node's weights are rounded by at most this share of each, so that their sums are exact.
_MOST_ROUNDING = 1e-7


class Labels:
    """The names of the nodes, in the order of the state."""

    #: Compiled code does not depend on the names, so all of them look alike to its cache.
    identity = "labels"

    def __init__(self, names: Iterable[Hashable]):
        self.names = tuple(names)
        self._places = {name: place for place, name in enumerate(self.names)}
        self._hash = hash(self.names)
        if len(self._places) < len(self.names):
            twice = next(x for place, x in enumerate(self.names) if self._places[x] != place)
            raise ValueError(f"graph has the label {twice!r} twice; give each node its own.")

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Labels) and self.names == other.names)

    def __hash__(self) -> int:
        return self._hash

    def __contains__(self, label: object) -> bool:
        try:
            return label in self._places
        except TypeError:
            return False

    def place(self, label: Any, name: str = "node") -> int:
        if label not in self:
            some = ", ".join(map(repr, self.names[:4])) + ", ..." * (len(self.names) > 4)
            raise ValueError(f"{name}={label!r} is not in the graph; pass one of {some}.")
        return self._places[label]

    def places(self, given: Any, name: str) -> list[int]:
        """The places of one node, or of each in a collection."""
        is_one = given in self or isinstance(given, str) or not isinstance(given, Iterable)
        return [self.place(label, name) for label in ([given] if is_one else given)]

    def storable(self) -> list[Any]:
        """The names as a file can hold them: numbers, text, and lists of those."""

        def plain(name: Any) -> Any:
            if isinstance(name, tuple):
                return list(map(plain, name))
            name = name.item() if isinstance(name, np.generic) else name
            return name if isinstance(name, int | float) else str(name)

        return list(map(plain, self.names))


def is_networkx(value: object) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def read_graph(graph: Any) -> tuple[Labels, scipy.sparse.csr_array]:
    """The labels, and the weights with row = from. An undirected edge leads both ways."""
    if is_networkx(graph):
        labels, weights = _from_networkx(graph)
    else:
        try:
            weights = matrix.read_square("graph", graph)
        except (TypeError, ValueError) as error:
            if str(error).startswith("graph"):
                raise
            raise TypeError(
                f"graph={graph!r:.80} is not a graph; pass one from networkx, or a square "
                "adjacency matrix."
            ) from None
        labels = Labels(next(iter(labels_of(graph)), range(weights.shape[0])))
        matrix.refuse_entries("graph", weights, weights.data < 0)
    weights.eliminate_zeros()
    weights.sort_indices()
    return labels, weights


def _from_networkx(graph: Any) -> tuple[Labels, scipy.sparse.csr_array]:
    labels, entries = Labels(graph), []
    if not labels.names:
        raise ValueError("graph has no nodes; add some.")
    for first, second, weight in graph.edges(data="weight", default=1.0):
        if not (isinstance(weight, numbers.Real) and 0 <= float(weight) < np.inf):
            raise ValueError(
                f"graph has weight={weight!r} on the edge from {first!r} to {second!r}; give a "
                "finite number of at least 0."
            )
        source, target = labels.place(first), labels.place(second)
        entries.append((source, target, float(weight)))
        if source != target and not graph.is_directed():
            entries.append((target, source, float(weight)))
    sources, targets, weights = np.reshape(entries, (-1, 3)).T
    places, shape = (sources.astype(int), targets.astype(int)), (len(labels.names),) * 2
    return labels, scipy.sparse.csr_array((weights, places), shape)


class Edges(Node):
    """Directed edges, in the order of their sources."""

    def __init__(self, weights: scipy.sparse.csr_array):
        listed = weights.tocoo()
        self.sources, self.targets = (each.astype(np.int32) for each in (listed.row, listed.col))
        self.weights = listed.data


class Links(Node):
    """For each node, the others that must hear of a change in its value.

    A native loop keeps sums of weights up to date. They are added and taken away without rounding,
    so that a node with no infected neighbour has exactly the sum 0.

    Attributes:
        starts, others: each node's list of those, in the form of a sparse matrix's rows.
        weights: for each link, that of the edge to the other node; and with ``both_ways``, that of
            the edge from it, which is 0 for a loop.
        exact_in: the narrowest type in which all sums are exact, or None if there is none.
    """

    _static = ("most", "exact_in")

    def __init__(self, weights: scipy.sparse.csr_array, both_ways: bool):
        back = scipy.sparse.csr_array((weights - scipy.sparse.diags_array(weights.diagonal())).T)
        parts = [weights, back][: 1 + both_ways]
        joined = scipy.sparse.csr_array(weights + 1j * back if both_ways else weights)
        self.starts, self.others = (x.astype(np.int32) for x in (joined.indptr, joined.indices))
        given = np.column_stack([joined.data.real, joined.data.imag][: len(parts)])
        totals = np.column_stack([each.sum(axis=0) for each in parts])[self.others]
        self.most = 1 << int(np.diff(self.starts).max()).bit_length()

        def rounded(dtype: type) -> np.ndarray:
            units = np.ldexp(float(np.finfo(dtype).eps), np.frexp(totals)[1])
            return np.round(given / units) * units

        self.weights, self.exact_in = rounded(np.float64), None
        if np.array_equal(rounded(np.float32), given):
            self.exact_in = "float32"
        elif np.all(np.abs(self.weights - given) <= _MOST_ROUNDING * given):
            self.exact_in = "float64"
