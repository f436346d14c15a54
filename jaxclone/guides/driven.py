"""The dynamics that a guide defines, as an ordinary model."""

import jax
import jax.numpy as jnp

from jaxclone._core import settings
from jaxclone._core.pytrees import Array, Formula, Numbers, PyTree, dot, flat, real
from jaxclone.guides.family import Guiding
from jaxclone.processes.chain import MarkovChain, step_by_moves
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.observable import Observable, all_g
from jaxclone.processes.process import Process


@settings.full_precision()
def _tilted_moves(
    state: PyTree,
    *,
    model: Process,
    observables: tuple[Observable, ...],
    k: Numbers,
    guide: Guiding,
) -> tuple[PyTree, Array]:
    events, rates = model.moves(state)
    parameters = guide.family.prepare(model, guide.parameters)
    memory = guide.family.remember(model, parameters, state)
    exponent = guide.family.log_ratios(model, parameters, memory, state, events)
    exponent += jax.vmap(lambda event: dot(k, all_g(observables, state, event)))(events)
    if isinstance(model, MarkovChain):
        return events, jax.nn.softmax(jnp.where(rates > 0, jnp.log(rates) + exponent, -jnp.inf))
    return events, jnp.where(rates == 0, 0, rates * jnp.exp(exponent))


@settings.full_precision()
def _pull(
    state: PyTree,
    *,
    model: Diffusion,
    observables: tuple[Observable, ...],
    k: Numbers,
    guide: Guiding,
) -> Array:
    fields = (k[n] * x.field(state) for n, x in enumerate(observables) if x.per_displacement)
    return flat(jax.grad(guide.log_r(model))(state)) + sum(fields)


class DrivenProcess(JumpProcess):
    """The events of another process, at the rates W exp(k g) r(y) / r(x)."""

    def __init__(self, model: JumpProcess, moves: Formula):
        Process.__init__(
            self, Formula(_start, model=model), model.named_observables(), model.log_initial
        )
        self.original, self.tilted_moves = model, moves

    def rates(self, state: PyTree) -> Array:
        events, rates = self.moves(state)
        return jnp.zeros_like(real(self.original.rates(state))).at[events].add(rates)

    def jump(self, state: PyTree, event: Array) -> PyTree:
        return self.original.jump(state, event)

    def moves(self, state: PyTree) -> tuple[Array, Array]:
        return self.tilted_moves(state)

    def event_at(self, state: PyTree, index: Array) -> Array:
        return self.original.event_at(state, index)


def _start(key: Array, *, model: Process) -> PyTree:
    return model.start(key)


def driven(
    model: Process, observables: tuple[Observable, ...], k: Numbers, guide: Guiding
) -> Process:
    timed = model.time_dependent or any(each.time_dependent for each in observables)
    if isinstance(model, Diffusion) and not timed:
        parts = {"model": model, "observables": observables, "k": k, "guide": guide}
        return model.pulled_by(Formula(_pull, **parts))
    if not model.has_moves or model.time_dependent or (timed and isinstance(model, JumpProcess)):
        raise TypeError(
            f"model is a {type(model).__name__} with no fixed list of moves, or one that depends "
            "on time; pass a JumpProcess, a Diffusion or a MarkovChain with moves= that does not."
        )
    moves = Formula(_tilted_moves, model=model, observables=observables, k=k, guide=guide)
    if isinstance(model, JumpProcess):
        return DrivenProcess(model, moves)
    return MarkovChain(
        model.init,
        Formula(step_by_moves, moves=moves),
        moves=moves,
        observables=model.observables,
        log_initial=model.log_initial,
    )
