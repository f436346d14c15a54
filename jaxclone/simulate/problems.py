"""The problems of all the points of a run, as one object. They differ only in numbers."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Node, PyTree, take
from jaxclone._core.tracing import programs
from jaxclone._core.tracing.identity import Identity, holds_users_code, identify, outline
from jaxclone.guides.family import Guiding, Switched
from jaxclone.guides.guide import Guide
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.problem import Buildable, Problem, exercise

_MOST_POWER = 40


@dataclasses.dataclass(frozen=True)
class Varying:
    """A leaf that has one value for each point, on a first axis."""

    values: Any


def guiding(guide: Guide, tilts: np.ndarray) -> Guiding | None:
    """A guide's parameters for each of the tilts, or None if it helps at none of them."""
    if guide.tilts is None:
        return Guiding(guide.family, guide.parameters)
    nearest = guide.nearest(tilts)
    helps = np.ravel(guide.helps)[nearest]
    if not helps.any():
        return None
    parameters = jax.tree.map(lambda leaf: Varying(leaf[nearest]), guide.parameters)
    if helps.all():
        return Guiding(guide.family, parameters)
    return Guiding(Switched(guide.family), (parameters, Varying(helps)))


def _canonical(name: str, value: object) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name}={value!r} is not a number or an array.")
    with np.errstate(over="ignore"):
        narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    rounds = array.dtype.kind in "fc"
    lost = np.isfinite(array) & ~np.isfinite(narrow) if rounds else array != narrow
    if lost.any():
        raise ValueError(
            f"{name}={value!r} overflows {narrow.dtype}; rescale it, or switch on float64."
        )
    return narrow


class Problems:
    """The leaves of a problem, each shared by all points or varying between them.

    The problem may also be any ``Node`` whose ``build()`` gives one while it is traced.
    """

    def __init__(self, problem: Node):
        self.structure: Any
        named, self.structure = jax.tree_util.tree_flatten_with_path(problem)
        self.names = [jax.tree_util.keystr(path)[1:] for path, _ in named]
        self.varies = tuple(isinstance(leaf, Varying) for _, leaf in named)
        self._hold([np.asarray(x.values if isinstance(x, Varying) else x) for _, x in named])

    def _hold(self, given: list[Any]) -> None:
        self.given = list(map(np.asarray, given))
        self.leaves = list(map(_canonical, self.names, self.given))
        self.count = len(self.leaves[self.varies.index(True)])
        self.tilts = self.leaves[self.names.index("k")]

    def select(self, index: Any) -> list[np.ndarray]:
        """The leaves of one point, or of an array of points."""
        return [
            x[index] if varies else x for x, varies in zip(self.leaves, self.varies, strict=True)
        ]

    def build(self, leaves: Any) -> Problem:
        return self.structure.unflatten(leaves).build()

    def problem(self, index: int) -> Problem:
        return self.build(self.select(index))

    def buildable(self, index: int) -> Buildable[Any]:
        return self.structure.unflatten(self.select(index))

    def whole(self) -> Problem:
        """The problem from which these were made, with its ``Varying`` leaves."""
        pairs = zip(self.given, self.varies, strict=True)
        return self.structure.unflatten([Varying(x) if varies else x for x, varies in pairs])

    @functools.cached_property
    def units(self) -> tuple[float, ...]:
        """What each observable is multiplied by before it is squared; empty if all can stay.

        In joules, say, the square leaves float32's range. The largest k shows the size of A.
        """
        sizes = np.abs(self.tilts.astype(float)).max(axis=0)
        powers = np.round(np.log2(np.where(sizes > 0, sizes, 1)))
        odd = (np.abs(powers) > _MOST_POWER) & (self.tilts.dtype == np.float32)
        # A tiny k may just be meant as nearly 0, so the square of a usual A must still fit.
        return tuple(2.0 ** (np.clip(powers, -48, 100) * odd)) if odd.any() else ()

    def model_key(self, index: int) -> bytes:
        """A key that is equal for points that differ only in k and its guide."""
        leaves = zip(self.names, self.leaves, self.varies, strict=True)
        own = (
            x for name, x, varies in leaves if varies and name.split(".")[0] not in ("k", "guide")
        )
        return b"".join(leaf[index].tobytes() for leaf in own)

    def _with(self, change: Callable[[str, bool, np.ndarray], np.ndarray]) -> "Problems":
        """Problems with changed numbers.

        They have the same structure, and so the same compiled programs.
        """
        other = copy.copy(self)
        other._hold(list(map(change, self.names, self.varies, self.given)))
        return other

    def part(self, points: np.ndarray) -> "Problems":
        return self._with(lambda name, varies, leaf: leaf[points] if varies else leaf)

    def with_longer_steps(self, factor: float) -> "Problems":
        scaled = "model.dt", "dt_factor"
        return self._with(lambda name, varies, leaf: leaf * factor if name in scaled else leaf)

    def _identify(self, calls: Any) -> Identity:
        return identify(calls, self.buildable(0))

    @functools.cached_property
    def _is_built_in_lattice(self) -> bool:
        """Such a problem has nothing to vet, and its form says all about its code."""
        if holds_users_code(self.buildable(0)):
            return False
        problem = self.problem(0)
        return isinstance(problem.model, Lattice) and problem.guide is None

    def vet(self) -> None:
        """Raise now if a function cannot be traced or returns the wrong shape."""
        if not self._is_built_in_lattice:
            _ = self.definition

    @property
    def code(self) -> str:
        """A digest of the functions. Two can be compared only if the same code made both."""
        if not self._is_built_in_lattice:
            return self.definition.digest
        form = outline(self.buildable(0)), [(x.shape, x.dtype) for x in self.select(0)]
        return hashlib.sha256(programs.described(form).encode()).hexdigest()

    @functools.cached_property
    def definition(self) -> Identity:
        """The identity of the model, the observables, log r and the measures.

        Tracing checks their shapes.
        """
        return self._identify(exercise)

    @functools.cached_property
    def identity(self) -> Hashable:
        """The identity of all that a compiled step calls."""
        return self.definition, self._identify(_shortcuts), self.varies


def _shortcuts(buildable: Buildable) -> PyTree:
    """The methods that a step calls in place of the plain definitions, and the problem's form."""
    problem = buildable.build()
    model, guide = problem.model, problem.guide
    state = model.start(streams.example_key())
    found, jumps = [problem, model.admits(state)], isinstance(model, JumpProcess)
    if jumps:
        found.append(model.event_at(state, jax.numpy.int32(0)))
    if guide is not None and isinstance(model, Diffusion):
        found.append(jax.grad(problem.log_r())(state))
    if guide is not None and model.has_moves:
        family, events = guide.family, model.moves(state)[0]
        parameters, memory = family.prepare(model, guide.parameters), ()
        if jumps:
            memory = family.remember(model, parameters, state)
            found.append(family.update(model, parameters, memory, state, take(events, 0)))
        found.append(family.log_ratios(model, parameters, memory, state, events))
    return found
