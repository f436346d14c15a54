"""A guide for a whole sweep of k."""

import copy
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

from jaxclone._core.pytrees import ArrayLike, PyTree, Shaped, flatten, take, to_numpy
from jaxclone._core.settings import full_precision
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone.guides.driven import driven
from jaxclone.guides.family import Family, Function, Guiding
from jaxclone.processes.observable import Observed, read_tilts
from jaxclone.processes.process import Process
from jaxclone.processes.states import starting_among

#: The states that stand for a phase.
PHASE_STATES = 64


@archive.storable("phase")
@dataclasses.dataclass(frozen=True, eq=False)
class Phase:
    """Where training ended. Arrays have a first axis over the flattened k."""

    states: PyTree  # some of the last clones
    floor: np.ndarray  # a value that the trial run showed the SCGF to exceed
    problem: str  # a digest of the model and its observables


@archive.storable("guide")
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Guide(archive.Saved):
    """An approximate Doob transform: any positive r leaves the answer unchanged.

    ``Guide(log_r, parameters)`` wraps a user's ``log_r(parameters, state)``, for all k alike.
    ``learn_guide`` and ``exact.doob`` make guides with parameters for each of their k. At another
    k, such a guide uses those of the nearest.

    Attributes:
        k: the tilts that it was made for, or None.
        parameters: a pytree; with k, each leaf has a first axis over the flattened k.
        helps: for each k, False if training fell back to no guide.
        diverged: for each k, whether training broke down and the last good guide was kept.
        loss: for each k, the variance of the potential before each round and after the last.
        gain: for each k, by what factor it cut the variance of a short trial run.
        phase: where training ended, or None.
        warm: whether runs start there; see ``warm_start``.
    """

    family: Family
    parameters: PyTree
    tilts: np.ndarray | None  # k, as (points, observables)
    k: Shaped | None
    helps: Shaped
    diverged: Shaped
    loss: np.ndarray | None
    gain: Shaped | None
    settings: Settings
    phase: Phase | None
    warm: bool

    _added: ClassVar = {"phase": (2, None), "warm": (2, False)}

    def __init__(
        self, log_r: Callable[[PyTree, PyTree], ArrayLike] | Family, parameters: PyTree = None
    ):
        family = log_r if isinstance(log_r, Family) else Function(log_r)
        vars(self).update(family=family, parameters=parameters, tilts=None, k=None)
        vars(self).update(helps=np.True_, diverged=np.False_, loss=None, gain=None)
        vars(self).update(settings={}, phase=None, warm=False)

    def _with(self, **fields: object) -> Self:
        """A copy with those fields changed."""
        guide = copy.copy(self)
        vars(guide).update(fields)
        return guide

    @classmethod
    def for_tilts(
        cls, family: Family, parameters: PyTree, shape: tuple[int, ...], tilts: np.ndarray
    ) -> Self:
        k = tilts.reshape(shape if tilts.shape[1] == 1 else (*shape, -1))[()]
        helps, diverged = np.ones(shape, bool)[()], np.zeros(shape, bool)[()]
        guide = cls(family, to_numpy(parameters))
        return guide._with(tilts=tilts, k=k, helps=helps, diverged=diverged)

    def with_function(self, log_r: Callable[[PyTree, PyTree], ArrayLike]) -> Self:
        """A loaded guide with its ``log_r`` put back, since files hold no code."""
        return self._with(family=Function(log_r))

    def warm_start(self) -> Self:
        """The same guide, with which runs start among the states where its training ended.

        That skips a slow or blocked way from the model's start to the phase that dominates. The
        SCGF is the same, but ``log_normalizer`` is then that of the new start.
        """
        if self.phase is None:
            raise ValueError(
                f"guide={self!r} holds no states to start from; make it with learn_guide."
            )
        return self._with(warm=True)

    def _states_at(self, point: int) -> PyTree:
        """Some states in the phase at one of its k, if it knows any."""
        return self.phase and take(self.phase.states, point)

    def nearest(self, tilts: np.ndarray) -> np.ndarray:
        """For each row of tilts, the number of this guide's own k that is closest."""
        if self.tilts is None:
            return np.zeros(len(tilts), int)
        if tilts.shape[1] != self.tilts.shape[1]:
            raise ValueError(
                f"guide was made for {self.tilts.shape[1]} observable(s), but there are "
                f"{tilts.shape[1]}; learn a guide for these observables."
            )
        return np.abs(tilts[:, None] - self.tilts).sum(axis=-1).argmin(axis=1)

    def _at(self, k: npt.ArrayLike | None) -> tuple[np.ndarray, Guiding]:
        if k is not None:
            tilt = read_tilts([], np.size(k), np.ravel(k))[1][0]
        elif self.tilts is not None and len(self.tilts) == 1:
            tilt = self.tilts[0]
        else:
            raise ValueError(f"k=None does not single out one of the guide's k={self.k}; pass k.")
        if self.tilts is None:
            return tilt, Guiding(self.family, self.parameters)
        index = self.nearest(tilt[None])[0]
        if not np.ravel(self.helps)[index]:
            return tilt, Guiding(Function(flat), None)
        return tilt, Guiding(self.family, take(self.parameters, index))

    @full_precision()
    def log_r(self, model: Process, states: PyTree, k: npt.ArrayLike | None = None) -> np.ndarray:
        """log r of states that are stacked on a first axis."""
        guiding = self._at(0.0 if self.tilts is None else k)[1]
        return np.asarray(jax.vmap(guiding.log_r(model))(jax.tree.map(jax.numpy.asarray, states)))

    def dynamics(
        self, model: Process, observable: Observed, k: npt.ArrayLike | None = None
    ) -> Process:
        """The model with rates W exp(k g) r(y) / r(x), in which the rare behaviour is typical.

        For a ``Diffusion``, its drift has the control force added.
        """
        tilt, guiding = self._at(k)
        observables = model.resolve(observable)
        read_tilts([], len(observables), tilt)
        model = starting(self, model, lambda leaf: leaf[self.nearest(tilt[None])[0]])
        return driven(model, observables, tilt, guiding)

    def _verify(self) -> None:
        sizes = set() if self.tilts is None else {len(self.tilts), np.size(self.helps)}
        sizes |= {len(leaf) for leaf in jax.tree.leaves(self.parameters)} if sizes else set()
        if not isinstance(self.family, Family) or len(sizes) > 1:
            raise ValueError("its family, parameters and k do not agree")

    def __repr__(self) -> str:
        helps = "" if self.k is None else f", k={self.k}, helps={self.helps}"
        return f"Guide({type(self.family).__name__}{helps})"


def starting(guide: Guide, model: Process, select: Callable[[np.ndarray], PyTree]) -> Process:
    """The model, with the guide's start. ``select`` takes the wanted k of an array."""
    if not guide.warm or guide.phase is None:
        return model
    shapes, structure = flatten(model.state_shape())
    stored = jax.tree.leaves(guide.phase.states)
    have, need = [leaf.shape[2:] for leaf in stored], [leaf.shape for leaf in shapes]
    if have != need:
        raise ValueError(
            f"guide starts from states of shapes {have}, but this model's have {need}; learn a "
            "guide for this model, or leave out warm_start()."
        )
    leaves = [select(leaf.astype(shape.dtype)) for leaf, shape in zip(stored, shapes, strict=True)]
    return starting_among(model, structure.unflatten(leaves))


def flat(parameters: None, state: PyTree) -> float:
    return 0.0


#: What users may pass as ``guide=``.
GuideLike: TypeAlias = Guide | Callable[..., ArrayLike] | tuple[Callable[..., ArrayLike], PyTree]


def as_guide(guide: GuideLike) -> Guide:
    """A ``Guide`` from one, from ``(log_r, parameters)`` or from a plain ``log_r(state)``."""
    if isinstance(guide, Guide):
        return guide
    if isinstance(guide, tuple) and len(guide) == 2:
        return Guide(*guide)
    if callable(guide) and not isinstance(guide, Family):
        return Guide(lambda parameters, state: guide(state))
    raise TypeError(
        f"guide={guide!r} is not a guide; pass the result of learn_guide, Guide(log_r, parameters) "
        "or a function log_r(state)."
    )
