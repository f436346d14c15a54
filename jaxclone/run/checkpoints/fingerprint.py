"""Whether a checkpoint was made for the problem at hand."""

import dataclasses
import hashlib
from collections.abc import Mapping

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree
from jaxclone._core.storage import archive
from jaxclone._core.tracing.identity import tracer
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems

#: How many states a model is compared on.
PROBES = 16
#: The argument that gives each value of ``Problem.inspect``, where that is not the model.
_OWNERS = dict.fromkeys(("g", "h", "per_displacement"), "observable")
_OWNERS |= {"log_r": "guide", "measures": "measure"}


@dataclasses.dataclass(frozen=True, eq=False)
class Fingerprint:
    """What every checkpoint begins with."""

    identity: dict[str, object]  # the arguments and the parameters that must be equal
    code: str  # a digest of the traced functions
    tracer: str  # the versions under which another such digest can be compared with it
    probe_states: list[np.ndarray]
    probe_values: dict[str, list[np.ndarray]]  # what the functions say about those states

    @staticmethod
    def of(problems: Problems, identity: dict[str, object], states: PyTree) -> "Fingerprint":
        leaves = jax.tree.leaves(states)
        values = _inspect(problems.problem(0), leaves)
        return Fingerprint(identity, problems.definition.digest, tracer(), leaves, values)

    def difference(self, problems: Problems, identity: Mapping[str, object]) -> str | None:
        """How those problems and arguments differ from the stored ones, if they do."""
        old, same_versions = self.identity, self.tracer == tracer()
        # Another release may build the same observable from other numbers; the probes judge that.
        renamed = {name for name in identity.keys() ^ old.keys() if ".per_jump." in name}
        names = (name for name in {**identity, **old} if same_versions or name not in renamed)
        if changed := [name for name in names if identity.get(name) != old.get(name)]:
            return "; ".join(f"{n} was {old.get(n)} and is {identity.get(n)}" for n in changed[:4])
        values = _inspect(problems.problem(0), self.probe_states)
        # The rates first, as g is compared where they are positive.
        for name, new in sorted(values.items(), key=lambda item: item[0] != "rates"):
            pairs = list(zip(self.probe_values[name], new, strict=True))
            if name == "g":  # That of an event which cannot happen means nothing.
                possible = values["rates"][0] > 0
                pairs = [(a[possible], b[possible]) for a, b in pairs]
            if not all(
                a.shape == b.shape and np.allclose(a, b, 1e-4, 1e-30, True) for a, b in pairs
            ):
                return f"the {_OWNERS.get(name, 'model')} differs, in its {name}"
        if same_versions and self.code != problems.definition.digest:
            return "the code of the model, observable, guide or measure differs"
        return None


def _inspect(problem: Problem, leaves: list[np.ndarray]) -> dict[str, list[np.ndarray]]:
    states = jax.tree.unflatten(jax.tree.structure(problem.state_shape()), leaves)
    found = problem.inspect_all(streams.as_key(np.zeros((PROBES, 2), np.uint32)), states)
    # Random draws may change between versions of JAX, so they are no evidence.
    drawn = () if problem.model.has_moves else ("g", "targets")
    return {name: jax.tree.leaves(part) for name, part in found.items() if name not in drawn}


def digest(tree: PyTree) -> str:
    """A short digest of all the numbers in a tree."""
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
    return hashlib.sha256(content).hexdigest()[:12]


def brief(array: np.ndarray) -> object:
    """The array as an entry of an identity: its values, or a digest if it is large."""
    small = array.size <= 64
    return array.squeeze().tolist() if small else f"array{list(array.shape)}:{digest(array)}"


def parameters_of(problems: Problems) -> dict[str, object]:
    return dict(zip(problems.names, map(brief, problems.leaves), strict=True))


@archive.storable("checkpoint")
@dataclasses.dataclass(frozen=True, eq=False)
class SavedRun(Fingerprint):
    """Plain states and named arrays, so that neither the devices nor the tuning matter."""

    time: float
    burn_in: float
    edges: np.ndarray
    recording: dict[str, np.ndarray]
    population: dict[str, PyTree]


@archive.storable("checkpoint_of_many_runs")
@dataclasses.dataclass(frozen=True, eq=False)
class SavedRuns(Fingerprint):
    """The runs of one call, and the results of its stages of training. Each is under a digest."""

    runs: dict[str, SavedRun]
    stages: dict[str, list[np.ndarray]]
