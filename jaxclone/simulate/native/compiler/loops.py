"""Loops and branches that happen at run time in a traced routine. Python's own are unrolled."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from llvmlite import ir

from jaxclone.simulate.native.compiler.numbers import (
    BUILDER,
    INTEGER,
    Index,
    Number,
    Operand,
    number,
)


@contextlib.contextmanager
def function(
    module: ir.Module, name: str, arguments: int | Sequence[Operand], result: ir.Type = INTEGER
) -> Iterator[list[Number]]:
    """Trace a C function into the module, whose arguments are that many int64, or have those LLVM
    types. It must end with a return, such as ``give_back``."""
    kinds = [INTEGER] * arguments if isinstance(arguments, int) else arguments
    made = ir.Function(module, ir.FunctionType(result, kinds), name)
    made.attributes.add("nounwind")
    cells, body = made.append_basic_block(), made.append_basic_block()
    ir.IRBuilder(cells).branch(body)
    token = BUILDER.set(ir.IRBuilder(body))
    try:
        yield list(map(Number, made.args))
    finally:
        BUILDER.reset(token)


def give_back(value: Operand) -> None:
    """Return from the function."""
    BUILDER.get().ret(number(value).code)


def call(address: Number, *arguments: Operand) -> Number:
    """Call a C function that takes and returns int64."""
    builder, form = BUILDER.get(), ir.FunctionType(INTEGER, [INTEGER] * len(arguments))
    codes = [number(each).code for each in arguments]
    return Number(builder.call(builder.inttoptr(address.code, form.as_pointer()), codes))


def on_the_stack(kind: ir.Type) -> ir.Value:
    """A pointer to room for one value of an LLVM type, which lasts until the function returns."""
    builder = BUILDER.get()
    with builder.goto_entry_block():
        return builder.alloca(kind)


class Variable:
    """A number that keeps its ``value`` from one turn of a loop to the next."""

    def __init__(self, value: Operand):
        self._element = number(value).element
        self._cell = on_the_stack(number(value).code.type)
        self.value = value

    @property
    def value(self) -> Number:
        return Number(BUILDER.get().load(self._cell))

    @value.setter
    def value(self, value: Operand) -> None:
        BUILDER.get().store(number(value, self._element).code, self._cell)


def when(flag: Number) -> contextlib.AbstractContextManager[object]:
    """A ``with`` block that runs only if a scalar flag is set."""
    return BUILDER.get().if_then(flag.code)


@contextlib.contextmanager
def repeatedly() -> Iterator[Callable[[Number], None]]:
    """A ``with`` block that runs again and again. It gets a function that leaves it unless a
    scalar flag is set."""
    builder = BUILDER.get()
    start, end = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(start)
    builder.position_at_end(start)

    def go_on_if(flag: Number) -> None:
        rest = builder.append_basic_block()
        builder.cbranch(flag.code, rest, end)
        builder.position_at_end(rest)

    yield go_on_if
    builder.branch(start)
    builder.position_at_end(end)


def each(start: Index, stop: Index, step: Index = 1) -> Iterator[Number]:
    """Loop as ``range`` does.

    The body is traced once, so it can pass nothing on but in a ``Variable``.
    """
    counter = Variable(start)
    with repeatedly() as go_on_if:
        index = counter.value
        go_on_if(index < stop)
        yield index
        counter.value = Number(BUILDER.get().add(index.code, number(step).code, flags=["nsw"]))


def each_lane(lanes: int, unrolled: int = 4) -> Iterator[Number]:
    """Loop over the lanes, of which ``unrolled`` are traced in a row.

    More would mostly just compile more slowly.
    """
    for first in each(0, lanes, unrolled) if lanes > 1 else [number(0)]:
        yield from (first + n for n in range(min(unrolled, lanes)))


def fold(
    step: Callable[..., Sequence[Operand]], stop: Index, start: Sequence[Operand], first: Index = 0
) -> list[Number]:
    """Repeat ``values = step(n, *values)`` for n in ``range(first, stop)``."""
    variables = list(map(Variable, start))
    for n in each(first, stop):
        values = step(n, *(variable.value for variable in variables))
        for variable, value in zip(variables, values, strict=True):
            variable.value = value
    return [variable.value for variable in variables]
