"""A guide for a whole sweep of k."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxclone._core import settings
from jaxclone._core.pytrees import PyTree, flatten, take, to_numpy
from jaxclone._core.storage import archive
from jaxclone.guides.driven import driven
from jaxclone.guides.family import Family, Function, Guiding
from jaxclone.processes.observable import read_tilts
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

    _added: ClassVar = {"phase": (2, None), "warm": (2, False)}
    _stored = (
        *("family", "parameters", "tilts", "k", "helps", "diverged", "loss", "gain", "settings"),
        *_added,
    )

    def __init__(self, log_r: Callable[[PyTree, PyTree], Any] | Family, parameters: PyTree = None):
        self.family = log_r if isinstance(log_r, Family) else Function(log_r)
        self.parameters = parameters
        self.tilts: Any = None
        self.k: Any = None
        self.helps: Any = np.True_
        self.diverged: Any = np.False_
        self.loss: Any = None
        self.gain: Any = None
        self.settings: dict[str, Any] = {}
        self.phase: Phase | None = None
        self.warm = False

    @classmethod
    def for_tilts(
        cls, family: Family, parameters: PyTree, shape: tuple[int, ...], tilts: np.ndarray
    ) -> Self:
        guide = cls(family, to_numpy(parameters))
        guide.tilts = tilts
        guide.k = tilts.reshape(shape if tilts.shape[1] == 1 else (*shape, -1))[()]
        guide.helps, guide.diverged = np.ones(shape, bool)[()], np.zeros(shape, bool)[()]
        return guide

    def with_function(self, log_r: Callable[[PyTree, PyTree], Any]) -> Self:
        """A loaded guide with its ``log_r`` put back, since files hold no code."""
        guide = copy.copy(self)
        guide.family = Function(log_r)
        return guide

    def warm_start(self) -> Self:
        """The same guide, with which runs start among the states where its training ended.

        That skips a slow or blocked way from the model's start to the phase that dominates. The
        SCGF is the same, but ``log_normalizer`` is then that of the new start.
        """
        if self.phase is None:
            raise ValueError(
                f"guide={self!r} holds no states to start from; make it with learn_guide."
            )
        guide = copy.copy(self)
        guide.warm = True
        return guide

    def nearest(self, tilts: np.ndarray) -> np.ndarray:
        """For each of (points, observables) tilts, which of this guide's own is closest."""
        if tilts.shape[1] != self.tilts.shape[1]:
            raise ValueError(
                f"guide was made for {self.tilts.shape[1]} observable(s), but there are "
                f"{tilts.shape[1]}; learn a guide for these observables."
            )
        return np.abs(tilts[:, None] - self.tilts).sum(axis=-1).argmin(axis=1)

    def _at(self, k: Any) -> tuple[np.ndarray, Guiding]:
        if k is None and (self.tilts is None or len(self.tilts) > 1):
            raise ValueError(f"k=None does not single out one of the guide's k={self.k}; pass k.")
        tilt = self.tilts[0] if k is None else read_tilts([], np.size(k), np.ravel(k))[1][0]
        if self.tilts is None:
            return tilt, Guiding(self.family, self.parameters)
        index = self.nearest(tilt[None])[0]
        if not np.ravel(self.helps)[index]:
            return tilt, Guiding(Function(flat), None)
        return tilt, Guiding(self.family, take(self.parameters, index))

    @settings.full_precision()
    def log_r(self, model: Process, states: PyTree, k: Any = None) -> np.ndarray:
        """log r of states that are stacked on a first axis."""
        guiding = self._at(0.0 if self.tilts is None else k)[1]
        return np.asarray(jax.vmap(guiding.log_r(model))(jax.tree.map(jax.numpy.asarray, states)))

    def dynamics(self, model: Process, observable: Any, k: Any = None) -> Process:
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


def starting(guide: Guide, model: Process, select: Callable[[np.ndarray], Any]) -> Process:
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


def as_guide(guide: Any) -> Guide:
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
