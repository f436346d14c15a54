"""Tables of a reaction network, and of its table guide, for ``network_loop``."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxclone._core.pytrees import Array, dot, real, real_dtype
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.mass_action import counted_species, filled, kinetics_of
from jaxclone.processes.observable import all_g
from jaxclone.simulate.native import network_loop
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.guide_forms import table_of
from jaxclone.simulate.native.handles import Code, Loop
from jaxclone.simulate.native.interface import Made, NativeDynamics, tilted
from jaxclone.simulate.native.network_loop import Counts, Given
from jaxclone.simulate.native.sum_trees import Shape
from jaxclone.simulate.problem import Problem


class NativeNetwork(NativeDynamics):
    def __init__(self, problem: Problem[JumpProcess], coverage: Coverage):
        super().__init__(problem, coverage)
        kinetics = kinetics_of(problem.model)
        assert kinetics is not None, "Only a reaction network is given this loop."
        self.kinetics = kinetics
        reactions = len(self.kinetics.needed)
        self.most_ticks = int(np.clip(2 * reactions, 512, 2048))

    def pack(self, states: Array) -> Array:
        return states

    def unpack(self, clones: Array) -> Array:
        return clones

    def loop(self) -> Loop:
        kinetics, observables = self.kinetics, self.problem.observables
        most, capped = jnp.asarray(kinetics.parameters["most"]), kinetics.capped
        species, reactions = most.size, len(kinetics.needed)
        # A last species always has one molecule, and a last reaction does nothing.
        needs, changes = kinetics.molecules(species), filled([*kinetics.changed, ()], species)
        limited, room = kinetics.limits(species)
        limits = jnp.stack([limited, room], axis=-1)
        gains = jax.vmap(lambda event: all_g(observables, 0 * most, event))(jnp.arange(reactions))
        constants = real(kinetics.parameters["constants"])
        finite = jnp.all(jnp.isfinite(gains), axis=1)
        constants = jnp.where(finite | (constants == 0), constants, jnp.nan)
        gains = jnp.where(finite[:, None], gains, 0)
        self.shape = Shape.of(reactions)
        self.counts = Counts(
            dtype=real_dtype(),
            tally=self.tally,
            order=needs.shape[1],
            limits=limited.shape[1] * capped,
            changes=changes.shape[1],
            deep=self.shape.depth > 0,
            guided=self.problem.guide is not None,
            lanes=self.lanes,
        )
        watched = [counted_species(observables[number]) for number in self.timed]
        dependents = self._dependents(
            np.hstack([needs[..., 0], *[limited] * capped]), changes[..., 0], species
        )
        lists = self.shape, needs, changes, watched, dependents.indptr, dependents.indices
        tables = (
            *(np.asarray(each, np.int32) for each in lists),
            *(most.astype(jnp.int32), limits.astype(jnp.int32)),
            jnp.column_stack([*tilted(constants, dot(gains, self.k)), constants]),
            jnp.pad(gains, ((0, 1), (0, 0))),
            *self._guide(changes),
        )
        rows = tuple(network_loop.scratch_rows(species, self.shape, self.counts))
        made = Made.dtypes(self.problem.state_shape().dtype)
        return Loop(Code(network_loop.advance, Given, made, self.counts, rows, 2 * WIDTH), tables)

    @staticmethod
    def _dependents(read: np.ndarray, changed: np.ndarray, species: int) -> Any:
        """For each reaction, those that read a species which it changes."""

        def incidence(lists: np.ndarray) -> Any:
            rows, places = np.nonzero(lists < species)
            entries = np.ones(rows.size), (rows, lists[rows, places])
            return scipy.sparse.csr_array(entries, (len(lists), species))

        return scipy.sparse.csr_array(incidence(changed) @ incidence(read).T)

    def _guide(self, changes: np.ndarray) -> tuple[Any, ...]:
        """The guide's tables, which ``Given`` describes."""
        if self.problem.guide is None:
            return *[np.zeros(0, np.uint32)] * 4, *[np.zeros(0, np.int32)] * 2, jnp.zeros(0)
        table, log_r = table_of(self.problem.model, self.problem.guide)
        multipliers = jnp.pad(table.multipliers, ((0, 0), (0, 1))).T
        added = multipliers[changes[..., 0]] * changes[..., 1:].astype(np.uint32)
        bits, first = (2 * log_r.size).bit_length(), jnp.asarray(table.first)
        sizes = jnp.bincount((first >> 32 - bits).astype(jnp.int32), length=2**bits)
        search = jnp.array([32 - bits, sizes.max() - 1, table.probes], jnp.int32)
        starts = (jnp.cumsum(sizes) - sizes).astype(jnp.int32)
        return (
            multipliers,
            added.sum(axis=1, dtype=np.uint32),
            first,
            table.second,
            starts,
            search,
            log_r / math.log(2),
        )
