"""Training guides on the populations that they produce."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
import optax

from jaxclone.base import archive, checks, streams
from jaxclone.base.trees import PyTree, take, to_numpy
from jaxclone.drivers.cloning import Question
from jaxclone.drivers.group import Group
from jaxclone.drivers.plan import Options, Plan
from jaxclone.drivers.points import Points, Varying
from jaxclone.drivers.progress import progress_bar
from jaxclone.drivers.runner import collect, schedule
from jaxclone.drivers.scales import time_scale
from jaxclone.exact.states import explore
from jaxclone.guides import Clusters, Family, Function, Network, Pairs, Table
from jaxclone.guides.family import Guiding
from jaxclone.guides.guide import Guide
from jaxclone.guides.objective import fit
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process
from jaxclone.results.studies import LowerBound

_MOST_TABLE_STATES = 2000


def learn_guide(
    model: Process,
    observable: Any,
    k: Any,
    *,
    key: Any = 0,
    family: Any = None,
    optimizer: Any = None,
    clones: int = 512,
    rounds: int = 10,
    steps: int | None = None,
    progress: bool | None = None,
) -> Guide:
    """Learn an approximate Doob transform for each k, to pass as ``scgf(..., guide=guide)``.

    Each round advances the guided populations and then lowers the variance of their potential.
    A trial run ends the training; at a k where the guide did not help, it warns and uses none.

    Args:
        model, observable, k, key, progress: as for ``scgf``.
        family: "table", "pairs", "clusters", "network", one of ``jaxclone.guides``, or
            ``Guide(log_r, parameters)`` to train one's own. Default: what suits the model.
        optimizer: an optax optimiser. Default: L-BFGS, which has no step size to tune.
        clones: the size of each training population.
        rounds: how many times to draw new populations.
        steps: the optimiser's steps in a round. Default: 30, or 200 with ``optimizer``.
    """
    question = Question.read(model, observable, k)
    return learn(question, key, family, optimizer, clones, rounds, steps, progress)


def _lbfgs() -> Any:
    search = optax.scale_by_backtracking_linesearch(12, decrease_factor=0.4, increase_factor=4.0)
    return optax.lbfgs(linesearch=search)


def _family(model: Process, family: Any) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, Guide) and isinstance(family.family, Function) and family.tilts is None:
        return family.family.replace(start=family.parameters)
    if family is not None:
        name = checks.choice("family", family, ("table", "pairs", "clusters", "network"))
        if name == "table":
            return Table(explore(model, (), 500_000).states)
        return {"pairs": Pairs, "clusters": Clusters, "network": Network}[name]()
    if isinstance(model, Lattice):
        spins = len(model.grid.shape) == 1 and "current" not in model.named_observables()
        return Clusters() if spins else Pairs()
    if model.has_moves:
        try:
            return Table(explore(model, (), _MOST_TABLE_STATES).states)
        except checks.TooLargeError:
            pass
    return Network()


def learn(
    question: Question,
    key: Any = 0,
    family: Any = None,
    optimizer: Any = None,
    clones: int = 512,
    rounds: int = 10,
    steps: int | None = None,
    progress: bool | None = None,
) -> Guide:
    model, tilts, problem = question.model, question.tilts, question.problem()
    family, seed = _family(model, family), np.asarray(streams.seed_of(key))
    rounds, restarts = checks.integer("rounds", rounds, 1), optimizer is None
    steps = checks.integer("steps", (30 if restarts else 200) if steps is None else steps, 1)
    if not restarts and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer={optimizer!r} is not from optax; pass one like optax.adam(0.01)."
        )
    optimizer = _lbfgs() if restarts else optax.with_extra_args_support(optimizer)
    start = family.init(model, streams.as_key(seed))
    if not jax.tree.leaves(start):
        raise ValueError("family has no parameters to train; pass Guide(log_r, parameters).")
    parameters = take(to_numpy(take(start, None)), np.zeros(len(tilts), int))
    interval = 20 if isinstance(model, MarkovChain) else time_scale(problem, 60, 4)
    options = Options(
        clones, interval, 0, seed, progress=False, keep_population=True, resumable=True
    )

    def plan_for(parameters: PyTree, **changes: Any) -> Plan:
        guiding = None if parameters is None else Guiding(family, jax.tree.map(Varying, parameters))
        return Plan(Points(problem.replace(guide=guiding)), dataclasses.replace(options, **changes))

    train = jax.jit(
        jax.vmap(functools.partial(fit, model, question.observables, family, optimizer, steps))
    )
    fresh = jax.jit(jax.vmap(optimizer.init))
    state, good, diverged = fresh(parameters), parameters, np.zeros(len(tilts), bool)
    groups: Any = None
    samples: list[Any] = []
    losses, fitted = [], []
    with progress_bar(progress, rounds + 2, "learning a guide") as bar:
        for number in range(1, rounds + 1):
            plan = plan_for(parameters, time=number * interval)
            groups = [dataclasses.replace(g, finished=False) for g in groups or Group.all_of(plan)]
            try:
                schedule(plan, groups)
            except ValueError:
                if number == 1:
                    raise
                parameters, diverged = good, np.ones_like(diverged)
                break
            seen, good = collect(plan, groups).snapshot, parameters
            weights = np.concatenate([group.shelved.weights[: group.size] for group in groups])  # type: ignore[union-attr]
            samples = [*(samples or [(seen.states, weights)])[-1:], (seen.states, weights)]
            pooled = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *samples)
            result = train(tilts, parameters, fresh(parameters) if restarts else state, *pooled)
            kept = functools.partial(_keep_where, diverged)
            parameters, state = (
                jax.tree.map(kept, parameters, to_numpy(result.parameters)),
                result.optimizer_state,
            )
            diverged = diverged | np.asarray(result.diverged)
            losses.append((result.loss_before, result.loss_after))
            fitted.append(parameters)
            bar.update()
        if not diverged.any():
            parameters = _settled(fitted, np.array([after for _, after in losses], np.float64))
        trial = {
            "time": 8 * interval,
            "burn_in": None,
            "keep_population": False,
            "resumable": False,
        }
        guide = Guide.for_tilts(family, parameters, question.shape, tilts)
        guide.helps, guide.gain = _judge(
            question, *(plan_for(each, **trial) for each in (parameters, None))
        )
        bar.update(2)
    history = np.array([before for before, _ in losses] + [losses[-1][1]], np.float64)
    guide.loss, guide.diverged = (
        history.T.reshape(*question.shape, -1),
        diverged.reshape(question.shape)[()],
    )
    guide.settings = {
        "clones": plan.clones,
        "rounds": rounds,
        "steps": steps,
        "seed": seed.tolist(),
    }
    guide.settings["libraries"] = archive.library_versions()
    _report(guide)
    return guide


def _settled(fitted: list[PyTree], losses: np.ndarray) -> PyTree:
    """The mean of the last third of the rounds, which cancels their noise; the best count most."""
    recent = -(-len(fitted) // 3)
    weights = ((losses[-recent:].min(axis=0) + 1e-300) / (losses[-recent:] + 1e-300)) ** 2

    def mean(*leaves: np.ndarray) -> np.ndarray:
        total = np.einsum("rk,rk...->k...", weights / weights.sum(axis=0), np.array(leaves))
        return total.astype(leaves[0].dtype)

    return jax.tree.map(mean, *fitted[-recent:])


def _keep_where(kept: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.where(kept, old.T, new.T).T


def _judge(question: Question, guided: Plan, plain: Plan) -> tuple[Any, Any]:
    """Whether the guide helps at each k, and the factor by which it cuts the variance."""
    without = question.run(plain)
    try:
        with_guide = question.run(guided)
    except ValueError:
        return np.zeros(question.shape, bool)[()], np.zeros(question.shape)[()]
    gain = np.abs(without.bias) / np.maximum(np.abs(with_guide.bias), 1e-30)
    # Too few clones err downward, so of two estimates that disagree the higher is the better.
    with np.errstate(invalid="ignore"):
        lead, noise = (
            with_guide.value - without.value,
            3 * np.hypot(with_guide.stderr, without.stderr),
        )
    return ((gain > 1.5) & (lead > -noise)) | (lead > noise), gain


def _report(guide: Guide) -> None:
    def say(where: np.ndarray, finding: str) -> None:
        if where.any():
            tilts = guide.tilts[where]
            k = (tilts[:, 0] if tilts.shape[1] == 1 else tilts).tolist()
            warnings.warn(f"At k={k}, {finding}.", stacklevel=5)

    useless = ~np.ravel(guide.helps) & guide.tilts.any(axis=1)
    say(useless, "the guide does not help, so none is used; another family or more rounds might")
    say(
        np.ravel(guide.diverged),
        "training diverged, so the last good guide was kept; lower the optimiser's step",
    )


def lower_bound(model: Process, observable: Any, k: Any, guide: Any, **options: Any) -> LowerBound:
    """The variational bound on the SCGF that a guide's dynamics give, with its error.

    It is k times their mean of A/T, less their relative entropy rate, and equals their average of
    (L_k r) / r. There is no selection, so it has no population bias. It holds once the dynamics
    are stationary, so give it a ``burn_in`` that is long enough.

    Args:
        model, observable, k, guide: as for ``scgf``; the model must have listed moves.
        options: as for ``scgf``: clones, time, burn_in, key, replicas, ...
    """
    question = Question.read(model, observable, k, guide)
    if not model.has_moves or any(each.adapted for each in question.observables):
        raise TypeError(
            f"model is a {type(model).__name__} whose guided rates cannot be summed; pass a "
            "JumpProcess, or a MarkovChain with moves= and no adapted pair."
        )
    problem = question.problem().replace(selects=False)
    if problem.guide is None:
        problem = problem.replace(guide=Guiding(Function(lambda parameters, state: 0.0), None))
    plan = Plan(Points(problem), Options.read(**options))
    # The clones' potential takes the observable's place, so its average comes out as the mean.
    run = dataclasses.replace(question, vector=True).run(plan)
    k = question.tilts.reshape(*question.shape, -1)
    return LowerBound(
        k if question.vector else k[..., 0][()],
        run.mean[..., 0][()],
        run.mean_stderr[..., 0][()],
        run.settings,
    )
