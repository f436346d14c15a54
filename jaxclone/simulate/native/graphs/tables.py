"""The tables of a graph's rules, observables and guide. ``memory.py`` describes them."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Numbers, PyTree, dot, real, real_dtype
from jaxclone.processes.graph import Graph, terms_of_nodes
from jaxclone.processes.observable import all_g
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.graphs import loop
from jaxclone.simulate.native.graphs.choice import counts_rules, rules_by_kind
from jaxclone.simulate.native.graphs.formulas import read_formulas
from jaxclone.simulate.native.graphs.memory import Counts, Given, Sizes, scratch_rows
from jaxclone.simulate.native.guide_forms import node_terms_of
from jaxclone.simulate.native.handles import Code, Loop
from jaxclone.simulate.native.interface import Made, NativeDynamics
from jaxclone.simulate.native.sum_trees import Shape
from jaxclone.simulate.problem import Problem


class NativeGraph(NativeDynamics[Graph]):
    def __init__(self, problem: Problem[Graph], coverage: Coverage):
        super().__init__(problem, coverage)
        self.model = problem.model
        self.tile = int(np.clip(2**18 >> self.model.sites.bit_length(), 64, 4096))
        # The first sums and trees cost O(edges), which an interval needs the jumps to pay for.
        self.most_ticks = int(np.clip(2 * self.model.sites, 256, 2**15))

    def pack(self, states: Numbers) -> PyTree:
        return states.astype(np.uint8)

    def unpack(self, clones: PyTree) -> PyTree:
        return clones.astype(np.int32)

    def _by_channel(self) -> tuple[Array, Array, Array]:
        """By channel and value: an edge's rate, the two new values, and whether they are levels."""
        model, levels, parts = self.model, self.model.levels, []
        for number in itertools.chain(*rules_by_kind(model)):
            rule = model.rules[number]
            new, stays = model.outcomes(rule)
            rates = jnp.zeros(levels)
            if rule.ends == 2:
                rates = jax.vmap(rule.rate_of)(*rule.patterns(levels))
            own = rates, jnp.stack([new[0], new[-1]], axis=-1), stays
            parts.append([x.reshape(levels, -1, *x.shape[1:]).swapaxes(0, 1) for x in own])
        rates, outcomes, stays = map(jnp.concatenate, zip(*parts, strict=True))
        return rates, outcomes, stays

    def _gains(self, by_node: bool) -> Array:
        """Each observable's g, which does not depend on the state."""
        model, (on_nodes, on_edges) = self.model, rules_by_kind(self.model)
        rules = on_nodes + np.repeat(on_edges, model.levels).tolist()
        nodes = np.arange(model.sites if by_node else 1)
        events = nodes[:, None] + np.take(model.first_events, rules)
        state = jnp.zeros(model.sites, jnp.int32)
        return jax.vmap(jax.vmap(lambda x: all_g(self.problem.observables, state, x)))(events)

    def _terms(self) -> tuple[Array, Array]:
        functions: list[Any] = [self.problem.observables[n].per_time for n in self.timed]
        sums = [each.parameters for each in functions]
        values = jnp.arange(self.model.levels, dtype=jnp.int32)
        terms = real([terms_of_nodes(each["term"], values) for each in sums])
        return terms, real([each["weights"] for each in sums])

    def loop(self) -> Loop:
        model, problem, (on_nodes, on_edges) = self.model, self.problem, rules_by_kind(self.model)
        counted = (counts_rules(model, each) for each in problem.observables)
        by_node, links = problem.guide is not None or not all(counted), model.links
        formulas, constants = read_formulas([model.rules[n] for n in on_nodes], model.levels)
        (edge_rates, outcomes, stays), gains = self._by_channel(), self._gains(by_node)
        is_finite = jnp.all(jnp.isfinite(gains), axis=-1, keepdims=True)
        exponents = jnp.where(is_finite & stays, dot(gains, self.k)[..., None], jnp.nan)
        if problem.guide is not None:
            log_r = node_terms_of(model, problem.guide)
            exponents += log_r[:, outcomes[..., 0]] - log_r[:, None]
        sum_dtype = np.promote_types(links.exact_in or float, real_dtype())
        form = model.levels, formulas, len(on_edges), by_node, self.lanes
        counts = Counts(real_dtype(), sum_dtype, self.tally, *form)
        sizes, shape = Sizes(model.sites, links.most), Shape.of(model.sites, depth=1)
        tables = (
            *(np.asarray(each, np.int32) for each in (sizes, shape)),
            *(links.starts, links.others, real(links.weights), constants, edge_rates),
            jnp.stack([jnp.exp(exponents), jnp.expm1(exponents)], axis=2),
            *(outcomes, jnp.where(is_finite, gains, 0), *self._terms()),
        )
        rows = tuple(scratch_rows(sizes, shape, counts))
        return Loop(Code(loop.advance, Given, Made.dtypes(np.uint8), counts, rows, WIDTH), tables)
