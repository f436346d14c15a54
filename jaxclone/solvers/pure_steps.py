"""The public pure functions of one population. They compose with jit, vmap and scan."""

import chex
import jax
import jax.numpy as jnp

from jaxclone._core import checks, compensated, settings, streams
from jaxclone._core.pytrees import PyTree, Scalar, real
from jaxclone._core.streams import Key
from jaxclone._core.tracing.identity import identify
from jaxclone.processes import ranges
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process, require_model
from jaxclone.selection.kernel import Selection
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Fault, Info, Population
from jaxclone.simulate.problem import Problem, exercise
from jaxclone.simulate.stepper import Stepper
from jaxclone.simulate.support import choose_engine


def _stepper(
    model: Process,
    observable: Observed,
    k: PyTree,
    clones: int,
    selection: Selection | None,
    engine: str,
) -> Stepper:
    observables, tilts = require_model(model).resolve(observable), jnp.atleast_1d(real(k))
    fix = "pass one k for each observable, and vmap over more"
    with checks.saying(lambda: f"k has shape {jnp.shape(k)}; {fix}."):
        chex.assert_shape(tilts, (len(observables),))
    problem = Problem(model, observables, tilts)
    return Stepper(problem, *choose_engine(problem, engine, selection), Layout.plan(clones))


def _watched(stepper: Stepper, population: Population) -> Population:
    if ranges.needs_watching(stepper.problem.subject):
        with ranges.if_possible():
            some = stepper.some_clones(jax.lax.stop_gradient(population))
            found = jnp.any(stepper.out_of_range(some))
            return population._replace(fault=jnp.where(found, Fault.OUT_OF_RANGE, population.fault))
    return population


@settings.full_precision()
def init(
    model: Process,
    observable: Observed,
    k: PyTree,
    *,
    clones: int,
    key: Key,
) -> Population:
    """One population at time 0, for ``step``."""
    stepper = _stepper(model, observable, k, checks.integer("clones", clones, 2), None, "lockstep")
    identify(exercise, stepper.problem)
    return _watched(stepper, stepper.init(jnp.asarray(streams.seed_of(key))))


@settings.full_precision()
def step(
    model: Process,
    observable: Observed,
    k: PyTree,
    population: Population,
    *,
    until: Scalar | None = None,
    selection: Selection | None = None,
    engine: str = "lockstep",
) -> tuple[Population, Info]:
    """Select if the weights call for it, then advance for an interval that the engine chooses.

    The step ends early at the time ``until``; a ``MarkovChain`` always takes one step. The
    population has ``time``, ``log_normalizer`` and ``fault``, and the record has ``duration``,
    ``log_growth`` and ``jumps``. A pure function cannot raise, so check that ``fault`` is 0.

    Example:
        >>> import jax, jaxclone as jc
        >>> model = jc.models.exclusion(sites=8, particles=4, p=1.0)
        >>> def advance(population, _):
        ...     return jc.step(model, "current", 0.5, population, until=2.0)
        >>> start = jc.init(model, "current", 0.5, clones=64, key=0)
        >>> end, records = jax.lax.scan(advance, start, length=50)
        >>> float(end.time), int(end.fault)
        (2.0, 0)
    """
    if until is not None and require_model(model).timeline.discrete:
        raise ValueError(f"until={until!r} cannot cut a MarkovChain's step short; count the steps.")
    stepper = _stepper(model, observable, k, population.weights.shape[-1], selection, engine)
    fix = "pass one that init made for this model and observable, and vmap over more"
    with checks.saying(lambda: f"population has other shapes than this step needs; {fix}."):
        needed = jax.eval_shape(stepper.init, jax.ShapeDtypeStruct((2,), "uint32"))
        chex.assert_trees_all_equal_shapes(*map(jax.tree.leaves, (population, needed)))
    # With no end in sight, a population that is absorbed must still take finite steps.
    longest = 1e12 if until is None else jnp.inf
    stop = compensated.split(real(1e30 if until is None else until))
    population, info = stepper.step(population, stop, longest, jnp.inf)
    return _watched(stepper, population), info
