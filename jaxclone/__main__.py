"""``python -m jaxclone``: a sweep of a built-in or SBML model, or a check of the devices."""

import argparse
import functools
import inspect
import json
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxclone as jc
from jaxclone._core import signals
from jaxclone._core.storage import writing
from jaxclone.device_check import check
from jaxclone.simulate.support import ENGINES

_KERNELS = {
    "residual": jc.selection.Residual,
    "pairwise": jc.selection.Pairwise,
    "kill-clone": jc.selection.KillClone,
    "systematic": jc.selection.Systematic,
    "stratified": jc.selection.Stratified,
    "multinomial": jc.selection.Multinomial,
    "cloning": jc.selection.Cloning,
    "rejection": jc.selection.Rejection,
}
_MATRICES = ("stoichiometry", "rates", "start", "reactants", "capacity", "graph")
_WITHOUT_OBSERVABLES = ("cox_ingersoll_ross", "double_integrator")
_VALUES = "one or more numbers, or START:STOP:COUNT"
_MOST_VALUES = 10**7


def _numbers(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, count = text.split(":")
        if int(count) > _MOST_VALUES:
            raise argparse.ArgumentTypeError(
                f"{text.strip()!r} has {int(count):,} values; pass at most {_MOST_VALUES:,}"
            )
        return np.linspace(float(start), float(stop), int(count)).round(12).tolist()
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not {_VALUES}") from None


def _setting(text: str) -> tuple[str, list[float]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not ID=VALUES, with {_VALUES}")
    return name.strip(), _numbers(values)


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("run").add_argument
    add("--k", type=_numbers, nargs="+", required=True, help=_VALUES)
    add("--observable", help="default: the model's current, or else its activity")
    add("--tolerance", type=float, help="a target absolute error, which chooses the next three")
    add("--clones", type=int, help="default: 1024")
    add("--time", type=float, help="with the burn-in; default: 100")
    add("--burn-in", type=float, help="default: a fifth of the time")
    add("--budget", type=float, help="with --tolerance, the most jumps for each k; default: 2e9")
    add("--replicas", type=int, default=1)
    add("--key", type=int, default=0, help="the seed")
    add("--engine", choices=ENGINES, default="lockstep")
    add("--selection", choices=_KERNELS)
    add("--loop", choices=("native", "array"), help="default: native on a CPU, array on a GPU")
    add("--no-self-check", action="store_true", help="do not look for a better phase")
    add("--checkpoint", metavar="PATH", help="resume from this file, and keep it up to date")
    add("--csv", metavar="PATH", help="also write the table as CSV")
    add("--save", metavar="PATH", help="also write the whole result, for jaxclone.load")
    add("--quiet", action="store_true", help="no progress bar")
    _add_jax_options(add)


def _add_jax_options(add: Callable[..., Any]) -> None:
    add("--float64", action="store_true")
    add("--distributed", action="store_true", help="call jax.distributed.initialize() first")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m jaxclone",
        description="Estimate the SCGF of a built-in or SBML model, over its parameters.",
        epilog="example: python -m jaxclone exclusion --sites 32 --particles 16 --p 1 --k 0:1:6",
    )
    models = parser.add_subparsers(dest="model", required=True, metavar="MODEL")
    summary = "Not a model: run each engine against exact answers, to prove this device."
    _add_jax_options(models.add_parser("check", help=summary, description=summary).add_argument)
    summary = "The reaction network of an SBML file. The word sbml may be left out."
    sbml = models.add_parser("sbml", help=summary, description=summary, allow_abbrev=False)
    sbml.add_argument("path", metavar="FILE")
    sbml.add_argument(
        "--set", type=_setting, action="append", default=[], metavar="ID=VALUES", help=_VALUES
    )
    _add_run_options(sbml)
    for name in sorted(set(jc.models.__all__) - {*_WITHOUT_OBSERVABLES, "from_sbml"}):
        factory = getattr(jc.models, name)
        summary = factory.__doc__.splitlines()[0]
        model = models.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for parameter in inspect.signature(factory).parameters.values():
            form: dict[str, Any] = {"type": _numbers, "nargs": "+", "help": _VALUES}
            if parameter.name in _MATRICES:
                form = {"type": json.loads, "help": "a JSON list"}
            elif parameter.annotation is bool:
                form = {"action": "store_true"}
            model.add_argument(
                f"--{parameter.name}", required=parameter.default is parameter.empty, **form
            )
        _add_run_options(model)
    return parser


def _models(arguments: argparse.Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function that makes a model, and the values of its keywords."""
    if arguments.model == "sbml":
        grid = {name: values if len(values) > 1 else values[0] for name, values in arguments.set}
        return functools.partial(jc.models.from_sbml, arguments.path), grid
    factory, grid, matrices = getattr(jc.models, arguments.model), {}, {}
    for name, parameter in inspect.signature(factory).parameters.items():
        if (given := getattr(arguments, name)) is None:
            continue
        if name in _MATRICES or isinstance(given, bool):
            matrices[name] = given
            continue
        values = [value for part in given for value in part]
        if parameter.annotation is int:
            values = [int(value) if value.is_integer() else value for value in values]
        grid[name] = values if len(values) > 1 else values[0]
    return functools.partial(factory, **matrices), grid


def _run(arguments: argparse.Namespace) -> Any:
    factory, grid = _models(arguments)

    def build(**parameters: Any) -> Any:
        return factory(**parameters)

    build.__name__ = arguments.model
    offered = list(
        build(**{name: np.ravel(values)[0] for name, values in grid.items()}).named_observables()
    )
    default = next(
        (name for name in ("current", "activity", "position") if name in offered), offered[0]
    )
    same = ["tolerance", "budget", "clones", "time", "burn_in", "replicas", "key", "engine"]
    same += ["loop", "checkpoint"]
    return jc.sweep(
        build,
        arguments.observable or default,
        [k for part in arguments.k for k in part],
        grid,
        selection=arguments.selection and _KERNELS[arguments.selection](),
        self_check=not arguments.no_self_check,
        progress=False if arguments.quiet else None,
        **{name: getattr(arguments, name) for name in same if getattr(arguments, name) is not None},
    )


def _show(result: Any) -> None:
    if jax.process_index() == 0:
        print(result.to_text(), flush=True)


def _hand_over(result: Any, arguments: argparse.Namespace) -> None:
    """The files come first, since printing may fail or block, as it does in a pipe to ``head``."""
    try:
        if arguments.save:
            result.save(arguments.save)
        if arguments.csv:
            result.to_csv(arguments.csv)
    finally:
        _show(result)


def main(words: Sequence[str] | None = None, owns_signals: bool = False) -> int:
    # A leading space keeps argparse from taking -0.8:0:9 or -1e-3 for an option.
    words = sys.argv[1:] if words is None else words
    words = [
        f" {word}" if word[:1] == "-" and word[1:2] in set("0123456789.") else word
        for word in words
    ]
    if words and words[0].lower().endswith((".xml", ".sbml")):
        words = ["sbml", *words]
    arguments = _parser().parse_args(words)
    if arguments.float64:
        jax.config.update("jax_enable_x64", True)
    if arguments.distributed:
        jax.distributed.initialize()
    if owns_signals:
        # A scheduler pre-empts with SIGTERM; like Ctrl-C, it then saves the checkpoint.
        signals.stop_on_sigterm()
    try:
        if arguments.model == "check":
            return 0 if check() else 1
        for name in ("csv", "save"):
            if path := getattr(arguments, name):
                writing.require_writable(f"--{name}", path)
        _hand_over(_run(arguments), arguments)
    except jc.Interrupted as interrupted:
        if partial := interrupted.result is not None:
            _show(interrupted.result)
        print("Interrupted: this table is partial." if partial else "Interrupted.", file=sys.stderr)
        return signals.INTERRUPTED
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return signals.INTERRUPTED
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(owns_signals=True))
