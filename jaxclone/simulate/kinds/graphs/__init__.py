"""Graphs, which are jump processes with a native loop and a guide of their own."""

import math
from collections.abc import Mapping

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.exact.states import in_the_state
from jaxclone.guides import Nodes
from jaxclone.guides.family import Family
from jaxclone.processes.graph import Graph
from jaxclone.simulate.kinds.graphs.leaps import towards_uniform_states
from jaxclone.simulate.kinds.interface import Guides, WalkChecks
from jaxclone.simulate.kinds.jumps import Jumps
from jaxclone.simulate.native.choice import NativeLoops
from jaxclone.simulate.native.graphs.choice import GraphLoop
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

#: Beyond this size there are too many states to list, and a guided array program is too slow.
_FEW_NODES = 64


class _GraphChecks(WalkChecks[Graph]):
    def cost_of_a_move(self, model: Graph) -> int:
        return model.sites + 3 * model.edges.sources.size

    def leaps(self, point: Point[Graph], starts: PyTree) -> PyTree:
        return point.call(towards_uniform_states, starts)

    def explain(self, model: Graph, when: str, states: PyTree, found: Mapping[str, PyTree]) -> None:
        given = np.hstack(found["given_rates"])
        for row, event in np.argwhere(np.isnan(found["rates"]) & (given > 0))[:1]:
            raise ValueError(
                f"{when}, update leaves levels={model.levels}, for {model.describe_event(event)} "
                f"{in_the_state(states, row)}; make that rate 0, or raise levels."
            )


class _GraphGuides(Guides[Graph]):
    prefers_tables = False

    def worth_learning(self, model: Graph) -> bool:
        return model.sites <= _FEW_NODES or not model.has_edge_rules

    def estimated_states(self, model: Graph) -> float:
        return model.levels**model.sites if model.sites <= _FEW_NODES else math.inf

    def family(self, problem: Problem[Graph], asked: Family | None, states: PyTree) -> Family:
        return asked or Nodes()


class Graphs(Jumps[Graph]):
    checks, guides = _GraphChecks(), _GraphGuides()

    def native_loops(self, problem: Problem[Graph]) -> NativeLoops:
        return GraphLoop(problem)
