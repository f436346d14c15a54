"""An epidemic on a random graph of degree 6, beside the C code and the package EoN."""

import importlib.util
import os
import sys
from typing import Any

import numpy as np

import jaxclone as jc
from benchmarks.common import header, in_a_new_process, peak_gigabytes, row, sequential, timed

_INFECTION, _K, _REPEATS = 0.4, 0.01, 3


def _graph(nodes: int, hubs: bool = False) -> Any:
    import networkx as nx

    return nx.barabasi_albert_graph(nodes, 3, 0) if hubs else nx.random_regular_graph(6, nodes, 0)


def _ours(nodes: int, hubs: bool) -> tuple[float, float, float]:
    """The nanoseconds of a jump in a first call and in later ones, and the memory."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    model, costs = jc.models.sis(_graph(nodes, hubs), _INFECTION), []
    for key in range(_REPEATS):
        asked = {"time": min(100, 2e5 / nodes), "key": key, "progress": False}
        result, seconds = timed(jc.scgf, model, "activity", _K, **asked)
        costs.append(1e9 * seconds / result.jumps)
    return costs[0], float(np.mean(costs[1:])), peak_gigabytes()


def _theirs(nodes: int, hubs: bool) -> float:
    import EoN

    graph = _graph(nodes, hubs)
    asked = {"initial_infecteds": list(graph), "tmax": 1e5 / nodes}
    (times, *_), seconds = timed(EoN.fast_SIS, graph, _INFECTION, 1.0, **asked)
    return 1e9 * seconds / times.size


def epidemic() -> None:
    """Nanoseconds a jump, on one core each. Ours has the default clones, and the self-check."""
    if importlib.util.find_spec("EoN") is None:
        sys.exit("This benchmark needs EoN; pip install EoN.")
    runs = [sequential("exclusion", 32, 0.7, -0.5, 2048, 600.0) for _ in range(_REPEATS)]
    of_c = np.median([run["ns_per_jump"] for run in runs])
    print(f"A jump of the C code, for exclusion on 64 sites, takes {of_c:.0f} ns.\n")
    header("nodes", "hubs", "first call", "later calls", "share of C", "EoN", "times EoN", "GB")
    for nodes, hubs in ((1000, False), (10_000, False), (1000, True), (10_000, True)):
        (first, later, memory), theirs = in_a_new_process(_ours, nodes, hubs), _theirs(nodes, hubs)
        row(nodes, hubs, first, later, later / of_c, theirs, theirs / later, memory)
