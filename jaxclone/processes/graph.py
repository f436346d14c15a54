"""Models on a graph, built from rules for its nodes and its edges."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, Numbers, PyTree, real
from jaxclone._core.reductions import total
from jaxclone._core.tracing.user_functions import GivenFunction, explained
from jaxclone.processes.adjacency import Edges, Links, read_graph
from jaxclone.processes.graph_rules import EdgeRule, GraphRule
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.processes.rule import own_value

_MOST_LEVELS = 256


class Graph(JumpProcess):
    """Integer values on the nodes of a graph, changed by rules for nodes and for edges.

    The state is an int32 vector in the order of ``nodes``. The model offers ``"activity"``,
    ``"occupation"`` (the time integral of the sum of the values) and each name in its rules'
    ``counts``.

    Args:
        graph: a networkx graph, or an adjacency matrix with row = from, sparse or dense. It may be
            directed. An edge's weight is its attribute ``"weight"``, by default 1.
        rules: the kinds of event, each a ``NodeRule`` or an ``EdgeRule``.
        init: ``init(key)`` gives the starting values, in the order of the graph's nodes.
        levels: nodes take the values 0, ..., levels - 1.
        observables, log_initial: as for ``JumpProcess``.

    Example:
        >>> import jaxclone as jc
        >>> copy = jc.EdgeRule(lambda a, b: 1.0 * (a != b), lambda a, b: (a, a))
        >>> voters = Graph(1 - np.eye(4), [copy], init=lambda key: jnp.array([0, 1, 0, 1]))
    """

    _static = ("labels", "levels")

    def __init__(
        self,
        graph: Any,
        rules: Sequence[GraphRule],
        init: Callable[[Array], ArrayLike],
        levels: int = 2,
        *,
        observables: Mapping[str, Observable] | None = None,
        log_initial: Callable[[Array], ArrayLike] | None = None,
    ):
        Process.__init__(self, init, observables, log_initial)
        self.levels = checks.integer("levels", levels, 2, _MOST_LEVELS)
        self.rules = tuple(rules) if isinstance(rules, tuple | list) else ()
        if not self.rules or not all(isinstance(rule, GraphRule) for rule in self.rules):
            raise TypeError(
                f"rules={rules!r} is not allowed; pass a list of jaxclone.NodeRule and EdgeRule."
            )
        self.labels, weights = read_graph(graph)
        self.edges, self.links = Edges(weights), Links(weights, self.has_edge_rules)
        if not self.first_events[-1]:
            raise ValueError("graph has no edges, so no EdgeRule can act; add some, or a NodeRule.")

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes' labels, in the order of the state."""
        return self.labels.names

    def index(self, node: Hashable) -> int:
        """The place in the state of the node with that label."""
        return self.labels.place(node)

    def event(self, rule: int, node: Hashable, target: Hashable = None) -> int:
        """The number of the event in which a rule acts at a node, or on its edge to ``target``."""
        rule = checks.integer("rule", rule, 0, len(self.rules) - 1)
        if (target is None) == isinstance(self.rules[rule], EdgeRule):
            raise TypeError(
                f"target={target!r} does not suit rule {rule}; pass one node for a NodeRule, and "
                "two for an EdgeRule."
            )
        if target is None:
            return self.first_events[rule] + self.index(node)
        leaves = self.edges.sources == self.index(node)
        for place in np.flatnonzero(leaves & (self.edges.targets == self.labels.place(target))):
            return self.first_events[rule] + int(place)
        raise ValueError(
            f"The graph has no edge from {node!r} to {target!r}; pass one that it has."
        )

    def describe_event(self, event: int | np.integer) -> str:
        rule = int(np.searchsorted(self.first_events, event, "right")) - 1
        places = (each[event - self.first_events[rule]] for each in self.ends(self.rules[rule]))
        names = [repr(self.nodes[place]) for place in places]
        at = f"at the node {names[0]}" if len(names) == 1 else f"from {names[0]} to {names[1]}"
        return f"rule {rule} {at}"

    def order_of_the_state(self) -> dict[str, list[Any]]:
        return {"nodes": self.labels.storable()}

    @property
    def sites(self) -> int:
        return len(self.nodes)

    @property
    def has_edge_rules(self) -> bool:
        return any(isinstance(rule, EdgeRule) for rule in self.rules)

    def ends(self, rule: GraphRule) -> list[Any]:
        """The nodes that each of a rule's events may change."""
        is_on_edges = isinstance(rule, EdgeRule)
        return [self.edges.sources, self.edges.targets] if is_on_edges else [np.arange(self.sites)]

    @property
    def first_events(self) -> tuple[int, ...]:
        """Events are numbered rule by rule. These are the first of each, and the number of all."""
        counts = (self.ends(rule)[0].shape[0] for rule in self.rules)
        return tuple(itertools.accumulate(counts, initial=0))

    @property
    def largest_value(self) -> int:
        return self.levels - 1

    def start(self, key: Array) -> PyTree:
        with explained("init"):
            state = jnp.asarray(self.init(key))
        if state.shape != (self.sites,) or state.dtype.kind not in "biu":
            raise ValueError(
                f"init returned {state.dtype}{list(state.shape)}; return {self.sites} integers, "
                "one for each node."
            )
        return state.astype(jnp.int32)

    def state_shape(self) -> PyTree:
        return jax.ShapeDtypeStruct((self.sites,), jnp.int32)

    def admits(self, state: Numbers) -> Array | np.bool_:
        return ((state >= 0) & (state < self.levels)).all()

    def around(self, state: Array) -> Array:
        """For each node and value, the weight of the edges that come from nodes with that value."""
        sources, targets, weights = self.edges.sources, self.edges.targets, self.edges.weights
        places = targets * self.levels + jnp.asarray(state)[sources]
        sums = jnp.zeros(self.sites * self.levels).at[places].add(real(weights))
        return sums.reshape(self.sites, self.levels)

    def outcomes(self, rule: GraphRule) -> tuple[Array, Array]:
        """The new values for each of a rule's patterns, and whether they keep to the levels."""
        new = jnp.stack(rule.updated(*rule.patterns(self.levels)))
        return jnp.clip(new, 0, self.levels - 1), jnp.all((new >= 0) & (new < self.levels), axis=0)

    def patterns_in(self, rule: GraphRule, state: Array, events: Any = slice(None)) -> Array:
        """The pattern that each of those events of a rule finds."""
        values = [jnp.asarray(state)[jnp.asarray(each)[events]] for each in self.ends(rule)]
        return values[0] if len(values) == 1 else values[0] * self.levels + values[1]

    def given_rates(self, rule: GraphRule, state: Array) -> Array:
        if not isinstance(rule, EdgeRule):
            return jax.vmap(rule.rate_of)(jnp.asarray(state), self.around(state))
        table, edges = jax.vmap(rule.rate_of)(*rule.patterns(self.levels)), self.edges
        rates = real(edges.weights) * table[self.patterns_in(rule, state)]
        return jnp.where(edges.sources == edges.targets, 0, rates)

    def rates(self, state: Array) -> Array:
        """An event that would leave the levels has the rate NaN, which stops a run."""

        def of(rule: GraphRule) -> Array:
            rates, stays = self.given_rates(rule, state), self.outcomes(rule)[1]
            return jnp.where((rates == 0) | stays[self.patterns_in(rule, state)], rates, jnp.nan)

        return jnp.concatenate(list(map(of, self.rules)))

    def jump(self, state: Array, event: Array) -> Array:
        after, numbers = state, jnp.arange(self.sites)
        bounds = itertools.pairwise(self.first_events)
        for rule, (first, last) in zip(self.rules, bounds, strict=True):
            if first == last:
                continue
            acts = (event >= first) & (event < last)
            place = jnp.where(acts, event - first, 0)
            values = self.outcomes(rule)[0][:, self.patterns_in(rule, state, place)]
            for nodes, value in zip(self.ends(rule), values, strict=True):
                after = jnp.where(acts & (numbers == jnp.asarray(nodes)[place]), value, after)
        return after

    def inspect(
        self, state: PyTree, observables: Sequence[Observable], time: ArrayLike
    ) -> dict[str, PyTree]:
        return {"given_rates": [self.given_rates(rule, state) for rule in self.rules]}

    def resolve(self, observable: Any) -> tuple[Observable, ...]:
        on_graphs = getattr(observable, "on_a_graph", None)
        return super().resolve(observable if on_graphs is None else on_graphs(self))

    def named_observables(self) -> dict[str, Observable]:
        def counting(counts: Sequence[Any]) -> Observable:
            return Observable(Formula(by_rule, self.first_events, counts=list(counts)))

        offered = {
            "activity": counting([1.0] * len(self.rules)),
            "occupation": self.sum_over_nodes(Formula(own_value), np.ones(self.sites)),
        }
        for name in {name for rule in self.rules for name in rule.counts}:
            offered[name] = counting([rule.counts.get(name, 0.0) for rule in self.rules])
        return offered | self.observables

    def sum_over_nodes(self, term: GivenFunction, weights: Numbers) -> Observable:
        """The time integral of the sum of each node's weight times the ``term`` of its value."""
        return Observable(per_time=Formula(over_nodes, term=term, weights=weights))


def by_rule(first_events: tuple[int, ...], state: Array, event: Array, *, counts: PyTree) -> Array:
    bounds = itertools.pairwise(first_events)
    pairs = zip(bounds, counts, strict=True)
    return total(real([jnp.where((event >= a) & (event < b), x, 0) for (a, b), x in pairs]))


def terms_of_nodes(term: GivenFunction, values: Array) -> Array:
    return jax.vmap(lambda value: checks.one_number("per_time", term(value)))(values)


def over_nodes(state: Array, *, term: GivenFunction, weights: Array) -> Array:
    if jnp.shape(state) != jnp.shape(weights):
        raise ValueError(
            f"observable was made for a graph of {jnp.size(weights)} nodes, but the model's state "
            f"has shape {jnp.shape(state)}; make it from this model."
        )
    return jnp.sum(jnp.where(weights == 0, 0, real(weights) * terms_of_nodes(term, state)))
