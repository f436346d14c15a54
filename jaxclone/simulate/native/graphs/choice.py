"""Which problems on a graph the native loop can run. Nothing here loads LLVM."""

from jaxclone._core.pytrees import Formula
from jaxclone.processes.graph import Graph, by_rule, over_nodes
from jaxclone.processes.observable import Observable
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.native.choice import NativeLoops, reads_only_the_event
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.graphs.formulas import unknown_operation
from jaxclone.simulate.native.guide_forms import is_by_node
from jaxclone.simulate.passage import followers

_MOST_CHANNELS = 64
#: From this size on, the array program is so much slower that it earns a warning.
_MANY_NODES = 128


def rules_by_kind(model: Graph) -> tuple[list[int], list[int]]:
    """The numbers of the node rules, and of the edge rules."""
    on_nodes = [number for number, rule in enumerate(model.rules) if rule.ends == 1]
    return on_nodes, [number for number in range(len(model.rules)) if number not in on_nodes]


def counts_rules(model: Graph, observable: Observable) -> bool:
    """Whether its g depends on the rule alone."""
    if isinstance(g := observable.per_jump, Formula) and g.function is by_rule:
        return g.fixed == (model.first_events,)
    return g is None


class GraphLoop(NativeLoops[Graph]):
    is_local = True

    @property
    def is_far_faster(self) -> bool:
        return self.model.sites >= _MANY_NODES

    def _suits(self, observable: Observable) -> bool:
        model, h = self.model, observable.per_time
        if h is not None and not (isinstance(h, Formula) and h.function is over_nodes):
            return False
        return counts_rules(model, observable) or (
            not model.has_edge_rules and reads_only_the_event(model, observable)
        )

    def lacks(self) -> str | None:
        model, (on_nodes, on_edges) = self.model, rules_by_kind(self.model)
        if type(model) is not Graph:
            return "a Graph itself, as a subclass may have changed the rates"
        if not all(map(self._suits, self.problem.observables)):
            return "observables that the graph names, or sums from occupation or node_terms"
        if self.family and (on_edges or not is_by_node(self.family)):
            return "no guide, or the family 'nodes' and no EdgeRule"
        if len(on_nodes) + len(on_edges) * model.levels > _MOST_CHANNELS:
            return (
                f"the node rules, plus the edge rules times levels, to be at most {_MOST_CHANNELS}"
            )
        if model.links.exact_in is None:
            return "the weights at each node to span fewer than 8 orders of magnitude"
        if unknown := unknown_operation([model.rules[n] for n in on_nodes], model.levels):
            return f"rates that are formulas in the entries of around, without {unknown}"
        return None

    def dynamics(self, covered: Coverage, engine: str) -> Dynamics:
        from jaxclone.simulate.native.graphs.tables import NativeGraph

        return NativeGraph(self.problem, covered)

    def follower(self, probe: followers.Probe) -> followers.Follower | None:
        return followers.on_sites(self.model.levels, probe, self.model.sum_over_nodes)

    def table_bytes(self, covered: Coverage) -> int:
        model = self.model
        return super().table_bytes(covered) + 32 * model.sites * len(model.rules) * model.levels

    def _scratch_rows(self) -> int:
        sums = 2 * self.model.levels
        return self.model.sites * (sums + 3) + 2 * self.model.links.most * (sums + 4)
