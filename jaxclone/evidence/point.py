"""One k of one model, on which the search calls its compiled functions."""

from collections.abc import Callable
from typing import Any

from jaxclone.base.devices import on_the_host
from jaxclone.base.pytrees import PyTree
from jaxclone.dynamics.problem import Problem
from jaxclone.processes.chain import MarkovChain
from jaxclone.tracing.jitted import Jitted


class Point:
    """``buildable.build()`` gives its problem. Points of one form share ``jitted``."""

    def __init__(self, jitted: Jitted, buildable: Any):
        if isinstance(buildable, Problem):
            buildable = buildable.replace(guide=None, measures={})
        self.jitted, self.buildable = jitted, buildable
        self.problem: Problem = buildable.build()
        self.discrete = isinstance(self.problem.model, MarkovChain)
        self.has_moves = self.problem.model.has_moves

    def call(self, function: Callable[..., Any], *arguments: PyTree) -> Any:
        """``function(problem, *arguments)``. Its many small steps suit a CPU."""
        with on_the_host():
            return self.jitted.call(_built, self.buildable, arguments, each=function)


def _built(_: None, buildable: Any, arguments: PyTree, *, each: Callable[..., Any]) -> Any:
    return each(buildable.build(), *arguments)
