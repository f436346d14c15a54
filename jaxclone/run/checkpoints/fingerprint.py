"""Whether a checkpoint was made for the problem at hand."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree, real_dtype
from jaxclone._core.storage import archive
from jaxclone._core.tracing.identity import tracer
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems

#: How many states a model is compared on.
PROBES = 16
#: The shares of a run at which it is compared too, if it depends on time. They fit no period.
_LATER = np.sqrt([0.0002, 0.03, 0.17, 0.43, 0.93])
_MAY_BE_RENAMED = re.compile(r"\.per_jump\.|\.((all_)?(targets|weights)|ends)$")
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
    def of(
        problems: Problems, identity: dict[str, object], states: PyTree, time: float = 0
    ) -> "Fingerprint":
        leaves, problem = jax.tree.leaves(states), problems.problem(0)
        values = _inspect(problem, leaves)
        if problem.time_dependent and time:
            # Two steps in a row show a drive that alternates.
            times = time * _LATER if problem.timed else np.add.outer(time * _LATER, [0, 1]).ravel()
            times = times.astype(real_dtype() if problem.timed else np.int32)
            values |= {"times": [times], "later": _later(problem, leaves, times)}
        return Fingerprint(identity, problems.definition.digest, tracer(), leaves, values)

    def difference(self, problems: Problems, identity: Mapping[str, object]) -> str | None:
        """How those problems and arguments differ from the stored ones, if they do."""
        old, same_versions = self.identity, self.tracer == tracer()
        # Another release may hold an observable or a matrix in other numbers. The probes tell.
        renamed = set(filter(_MAY_BE_RENAMED.search, identity.keys() ^ old.keys()))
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
        if not same_versions and self._differs_later(problems.problem(0)):
            return "the model or the observable depends on time in another way"
        return None

    def _differs_later(self, problem: Problem) -> bool:
        if "times" not in self.probe_values:
            return False
        (times,), stored = self.probe_values["times"], self.probe_values["later"]
        found = nudged = _later(problem, self.probe_states, times)
        if problem.timed:  # Another compiler may round a multiple of the time differently.
            nudged = _later(problem, self.probe_states, times * (1 + 8 * np.finfo(times.dtype).eps))
        return not all(
            np.all(abs(new - old) <= abs(other - new) + 1e-4 * abs(old).max(axis=0))
            for old, new, other in zip(stored, found, nudged, strict=True)
        )


def _later(problem: Problem, leaves: list[np.ndarray], times: np.ndarray) -> list[np.ndarray]:
    """All that ``_inspect`` gives, as finite numbers with a first axis over the times."""
    jitted, rows = Jitted(problem), []
    for time in times:
        found = _inspect(problem, leaves, time, jitted)
        if "g" in found:
            found["g"] = [np.where(found["rates"][0][..., None] > 0, found["g"][0], 0)]
        found.pop("targets", None)
        rows.append([np.nan_to_num(1.0 * x, posinf=1, neginf=-1) for x in jax.tree.leaves(found)])
    return list(map(np.stack, zip(*rows, strict=True)))


def _inspect(
    problem: Problem, leaves: list[np.ndarray], time: float = 0, jitted: Jitted | None = None
) -> dict[str, list[np.ndarray]]:
    states = jax.tree.unflatten(jax.tree.structure(problem.state_shape()), leaves)
    keys = streams.as_key(np.zeros((PROBES, 2), np.uint32))
    found = problem.inspect_all(keys, states, time, jitted)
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
