"""The first clones of populations that a native loop runs, drawn on the host.

The built-in starts need no compiling there. Any other takes one small program, whatever the number
of clones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.devices import on_the_host
from jaxclone._core.pytrees import Array
from jaxclone._core.tracing import overflow
from jaxclone._core.tracing.identity import holds_users_code
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes import ranges
from jaxclone.processes.host_starts import host_draw
from jaxclone.simulate.problem import Buildable, Problem

#: Plain states are wide, so they are made in groups of about this many numbers.
_NUMBERS_ON_THE_HOST, _NUMBERS_IN_A_PROGRAM = 2**20, 2**16
_MOST_IN_A_PROGRAM = 1024


class Started(NamedTuple):
    clones: np.ndarray  # packed, with populations first
    admitted: np.ndarray  # for each population, whether the model admits all its states


def _from_keys(_: None, buildable: Buildable, seeds: Array, saturates: Array | None) -> Array:
    """Draw a start from each seed.

    ``saturates`` is None for a start that is not watched for overflow.
    """
    start, keys = jax.vmap(buildable.build().model.start), streams.as_key(seeds)
    return start(keys) if saturates is None else overflow.saturating_if(saturates, start, keys)


class Starts:
    """The first clones of one model. ``pack`` gives the form in which its clones are stored."""

    def __init__(
        self, jitted: Jitted, buildable: Buildable, pack: Callable[[np.ndarray], np.ndarray]
    ):
        self._jitted, self._pack, self._model = jitted, pack, buildable.build().model
        # What does not matter here must not make the program differ.
        is_problem = isinstance(buildable, Problem)
        self._buildable = Problem(self._model, (), None) if is_problem else buildable
        self._draw, self._watched = host_draw(self._model), False
        most = _NUMBERS_IN_A_PROGRAM >> (self._model.size - 1).bit_length()
        self._group = int(np.clip(most, 1, _MOST_IN_A_PROGRAM))
        if self._draw is None and holds_users_code(self._model.init):
            with on_the_host(), ranges.if_possible():
                keys = np.zeros((self._group, 2), np.uint32)
                jitted.program(_from_keys, self._buildable, keys, np.array(False))
                self._watched = True

    def of(self, seeds: np.ndarray, clones: int) -> Started:
        """The clones for the population of each seed."""
        if self._draw is None:
            return self._by_the_program(seeds, clones)
        group, found, admitted = max(_NUMBERS_ON_THE_HOST // self._model.size, 1), [], True
        for generator in map(np.random.default_rng, seeds):
            for first in range(0, clones, group):
                states = self._draw(generator, min(group, clones - first))
                admitted &= bool(self._model.admits(states))
                found.append(self._pack(states))
        packed = np.concatenate(found).reshape(len(seeds), clones, -1)
        return Started(packed, np.full(len(seeds), admitted))

    def _by_the_program(self, seeds: np.ndarray, clones: int) -> Started:
        """Each clone gets the key that ``Stepper.init`` would give it."""
        numbers = np.arange(clones, dtype=np.uint32)
        words = streams.threefry(seeds.T[..., None], numbers, 0 * numbers)
        keys, group = np.stack(words, axis=-1).reshape(-1, 2), self._group
        found, admitted = [], np.ones(len(seeds), bool)
        for first in range(0, len(keys), group):
            states = self._states(np.resize(keys[first : first + group], (group, 2)))
            found.append(self._pack(states))
            if not self._model.admits(states):
                for place, state in enumerate(states[: len(keys) - first], first):
                    admitted[place // clones] &= self._model.admits(state)
        return Started(np.concatenate(found)[: len(keys)].reshape(len(seeds), clones, -1), admitted)

    def _states(self, keys: np.ndarray) -> np.ndarray:
        draw = functools.partial(self._jitted.call, _from_keys, self._buildable, keys)
        with on_the_host():
            if not self._watched:
                return draw(None)
            states, saturated = draw(np.array(False)), draw(np.array(True))
        ranges.refuse(np.array([[not np.array_equal(states, saturated)]]))
        return states
