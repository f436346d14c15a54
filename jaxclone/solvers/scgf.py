"""The main entry point."""

import dataclasses

from jaxclone._core.pytrees import ArrayLike, PyTree
from jaxclone._core.storage import writing
from jaxclone._core.streams import Key
from jaxclone.guides.guide import GuideLike
from jaxclone.processes.observable import Measured, Observed
from jaxclone.processes.process import Process
from jaxclone.results.scgf import Result
from jaxclone.run.checkpoints.slots import file_at, journal_at
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.selection.kernel import Selection
from jaxclone.solvers.pipeline import answer, concluded
from jaxclone.solvers.tolerance.meeting import meet_tolerance, read_wishes


def scgf(
    model: Process,
    observable: Observed,
    k: ArrayLike,
    *,
    clones: int | None = None,
    time: float | None = None,
    burn_in: float | None = None,
    key: Key = 0,
    replicas: int = 1,
    selection: Selection | None = None,
    engine: str = "lockstep",
    guide: GuideLike | None = None,
    measure: Measured | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    checkpoint: writing.Path | None = None,
    progress: bool | None = None,
    keep_population: bool = False,
    batched: bool | None = None,
    shard_clones: bool | None = None,
    memory: float | None = None,
    loop: str | None = None,
    start: PyTree = None,
    self_check: bool = True,
) -> Result:
    """Estimate lambda(k) = lim log E[exp(k A_T)] / T by cloning.

    Clones jump at the tilted rates and are selected by their potential, as in Angeli, Grosskinsky,
    Johansen and Pizzoferrato, J. Stat. Phys. 176 (2019). docs/introduction.md defines the terms.

    Args:
        model: a built-in model or the user's.
        observable: a name that the model offers or an ``Observable``; or a list of them, with the
            last axis of k running over the list.
        k: a number, list or array.
        clones: the size of each population. Default: 1,024.
        time: the length of the run, with the burn-in; steps for a ``MarkovChain``. Default: 100.
        burn_in: the time to discard. Default: a fifth of ``time``.
        key: an integer seed or a JAX key.
        replicas: independent populations for each k.
        selection: a kernel from ``jaxclone.selection``, or a function (key, weights) -> ancestors.
            Default: ``Residual()``, or ``Pairwise()`` in the event engine.
        engine: "lockstep"; "uniformized", which tries one event a tick and suits a large lattice
            on an accelerator; or "event", for one jump or replacement at a time.
        guide: from ``learn_guide``; or ``Guide(log_r, parameters)``; or a function log_r(state).
        measure: named functions of a state, to average into ``result.final`` and ``result.bulk``.
        tolerance: a target absolute error. It chooses clones, time, burn-in, guide and a
            diffusion's dt; ``clones`` and ``time``, if given, are then where the search starts.
        budget: with ``tolerance``, the most jumps to simulate for each k. Default: 2e9; for a
            ``Diffusion``, 2e10 steps divided by the number of its coordinates. An accelerator
            starts with up to 64 times the clones, and the default grows by the same factor.
        checkpoint: a file from which the same call resumes, and which a longer ``time`` extends.
            With ``tolerance`` it holds all the runs, and a tighter one reuses what it can.
        progress: whether to show a bar. By default it appears on long runs.
        keep_population: keep the final clones, weights and potentials in the result.
        batched: run all populations as one array program, the default on an accelerator, or give
            each a thread, the default on a CPU.
        shard_clones: split each population between the devices. Default: if it needs to be.
        memory: the bytes that each device may use. Default: 80% of what it has.
        loop: "native", the default on a CPU wherever it can run, or "array" for the program that
            runs everywhere. On an NVIDIA GPU, "native" asks for a fused kernel, which no GPU has
            run yet; see docs/accelerators.md. ``result.settings["loop"]`` says which ran.
        start: where the clones begin, in place of the model's own start: a state; several on a
            first axis, to draw from; or a result with ``keep_population``, whose nearest k is used.
        self_check: whether to look for a better phase than the run's, and flag the result if one
            is found; for a ``Diffusion``, also for an infinite SCGF and the bias of dt. It changes
            no finite estimate.

    Example:
        >>> import jaxclone as jc
        >>> model = jc.models.inclusion(sites=5, particles=6, d=1.0, p=0.7)
        >>> result = jc.scgf(model, "current", [-0.4, 0.1], clones=1024, time=50.0)
        >>> result.value.round(1)
        array([-0.9,  0.5])
    """
    request = Request.read(model, observable, k, guide, measure, start)
    wishes = read_wishes(tolerance, budget, clones, time, self_check)
    options = Options(
        clones=Options.clones if clones is None else clones,
        time=Options.time if time is None else time,
        burn_in=burn_in, key=key, replicas=replicas, selection=selection, engine=engine,
        progress=progress, batched=batched, shard_clones=shard_clones, memory=memory, loop=loop,
        keep_population=keep_population,
    )  # fmt: skip
    if wishes:
        with journal_at(checkpoint, "scgf", request.problem(), key) as journal:
            result = meet_tolerance(
                request, dataclasses.replace(options, checkpoint=journal), wishes
            )
        result._warn()
        return result
    plan = request.plan(dataclasses.replace(options, checkpoint=file_at(checkpoint)))
    return concluded(answer(request, plan, self_check).result, plan, self_check)
