"""Scalars and vectors inside a traced routine, with the usual operators.

A vector holds one number for each lane, usually ``WIDTH``. It is LLVM's own vector type, so it
compiles to AVX-512, AVX2, NEON or plain instructions, whichever the machine has, and nothing here
is for x86 alone. On a GPU a thread has a single lane. Numbers are int64, float64 or flags, unless
narrowed. Integers wrap round, and ``>>`` fills with zeros.
"""

import contextvars
from collections.abc import Sequence
from typing import Any, TypeAlias

from llvmlite import ir

from jaxclone.simulate.native.compiler.machine import FEATURES, PROCESSOR

WIDTH = 16
#: Whether the processor has registers to hold several vectors for each of many variables.
WIDE_REGISTERS = "+avx512f" in FEATURES
#: Whether ``deposit`` is one fast instruction. Before Zen 3, AMD's took hundreds of cycles.
DEPOSITS_QUICKLY = "+bmi2" in FEATURES and PROCESSOR not in ("bdver4", "znver1", "znver2")
INTEGER, FLOAT, FLAG = ir.IntType(64), ir.DoubleType(), ir.IntType(1)
INTEGER_32, FLOAT_32 = ir.IntType(32), ir.FloatType()

#: Where the function that is being traced writes its instructions.
BUILDER: contextvars.ContextVar[ir.IRBuilder] = contextvars.ContextVar("builder")


def _is_float(element: ir.Type) -> bool:
    return not isinstance(element, ir.IntType)


def _operator(on_integers: str, on_floats: str = "", swapped: bool = False) -> Any:
    def apply(left: "Number", right: "Operand") -> "Number":
        operands = _alike(right, left) if swapped else _alike(left, right)
        name, *symbol = (on_floats if _is_float(left.element) else on_integers).split()
        return Number(getattr(BUILDER.get(), name)(*symbol, *operands))

    return apply


class Number:
    def __init__(self, code: ir.Value):
        self.code = code
        self.element = getattr(code.type, "element", code.type)
        self.count: int = getattr(code.type, "count", 0)  # 0 for a scalar

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", swapped=True)
    __floordiv__ = _operator("udiv")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__, __gt__, __ge__, __eq__ = (
        _operator(f"icmp_signed {symbol}", f"fcmp_ordered {symbol}")
        for symbol in ("<", "<=", ">", ">=", "==")
    )

    def __invert__(self) -> "Number":
        return Number(BUILDER.get().not_(self.code))

    def __bool__(self) -> bool:
        raise TypeError("a traced routine cannot branch in Python; use where or when.")

    def __getitem__(self, lane: "Index | slice") -> "Number":
        if isinstance(lane, slice):
            return _shuffle(self, self, range(self.count)[lane])
        return Number(BUILDER.get().extract_element(self.code, number(lane).code))

    def to(self, element: ir.Type, signed: bool = True) -> "Number":
        """Convert to another type of element, as C would."""
        if element == self.element:
            return self
        if _is_float(self.element):
            name = "fpext" if element == FLOAT else "fptrunc" if element == FLOAT_32 else "fptosi"
        elif _is_float(element):
            name = "sitofp"
        else:
            name = "trunc" if element.width < self.element.width else "sext" if signed else "zext"
        return Number(getattr(BUILDER.get(), name)(self.code, self.typed(element)))

    def typed(self, element: ir.Type) -> ir.Type:
        """The LLVM type of this shape with other elements."""
        return ir.VectorType(element, self.count) if self.count else element


#: A traced number, or one that is known while tracing.
Index: TypeAlias = Number | int
Operand: TypeAlias = Number | float


def number(value: Operand, element: ir.Type | None = None) -> Number:
    if isinstance(value, Number):
        return value
    element = element or (FLOAT if isinstance(value, float) else INTEGER)
    return Number(element(float(value) if _is_float(element) else int(value)))


def full(value: Operand, count: int = WIDTH) -> Number:
    """A scalar in every lane."""
    value = number(value)
    if isinstance(value.code, ir.Constant):
        return Number(ir.VectorType(value.element, count)([value.code] * count))
    single = stack([value])
    return _shuffle(single, single, [0] * count)


def stack(scalars: Sequence[Number]) -> Number:
    vector = ir.VectorType(scalars[0].element, len(scalars))(None)
    for lane, scalar in enumerate(scalars):
        vector = BUILDER.get().insert_element(vector, scalar.code, INTEGER(lane))
    return Number(vector)


def interleave(first: Number, second: Number) -> Number:
    return _shuffle(first, second, [n // 2 + n % 2 * first.count for n in range(2 * first.count)])


def look_up(table: Number, places: Number) -> Number:
    """Look up each place in a vector.

    Many processors have one instruction for it, which LLVM recognises.
    """
    return stack([table[places[lane]] for lane in range(places.count)])


def sum_of_lanes(values: Number) -> Number:
    while values.count % 2 == 0:
        values = values[: values.count // 2] + values[values.count // 2 :]
    return sum((values[lane] for lane in range(1, values.count)), values[0])


def lane_numbers(count: int = WIDTH) -> Number:
    return Number(ir.VectorType(INTEGER, count)(list(range(count))))


def _shuffle(first: Number, second: Number, places: Sequence[int]) -> Number:
    mask = ir.VectorType(ir.IntType(32), len(places))(list(places))
    return Number(BUILDER.get().shuffle_vector(first.code, second.code, mask))


def _alike(*values: Operand, count: int = 0) -> list[ir.Value]:
    """Make the values LLVM values of one type, which is that of the vectors if there are any."""
    known = sorted((each for each in values if isinstance(each, Number)), key=lambda x: -x.count)
    count = max([count, *(each.count for each in known)])
    element = (known or [number(values[0])])[0].element
    numbers = [number(each, element).to(element) for each in values]
    return [(each if each.count == count else full(each, count)).code for each in numbers]


def where(flags: Number, chosen: Operand, other: Operand) -> Number:
    return Number(BUILDER.get().select(flags.code, *_alike(chosen, other, count=flags.count)))


def _llvm(name: str, *values: Operand) -> Number:
    operands, builder = _alike(*values), BUILDER.get()
    kind = operands[0].type
    first = Number(operands[0])
    name = f"llvm.{name}.{f'v{first.count}' * bool(first.count)}{first.element.intrinsic_name}"
    form = ir.FunctionType(kind, [kind] * len(operands))
    declared = builder.module.globals.get(name) or ir.Function(builder.module, form, name)
    return Number(builder.call(declared, operands))


def maximum(left: Operand, right: Operand) -> Number:
    """The larger of the two, or ``left`` if either is NaN."""
    return where(number(right > left), right, left)


def minimum(left: Operand, right: Operand) -> Number:
    return where(number(right < left), right, left)


def absolute(values: Number) -> Number:
    return _llvm("fabs", values)


def square_root(values: Number) -> Number:
    return _llvm("sqrt", values)


def is_finite(values: Number) -> Number:
    return 0 * values == 0


def as_count(flags: Number) -> Number:
    """1 where a flag is set, and 0 elsewhere."""
    return flags.to(INTEGER, signed=False)


def multiply_add(left: Operand, right: Operand, added: Operand) -> Number:
    return _llvm("fmuladd", left, right, added)


def count_ones(words: Number) -> Number:
    return _llvm("ctpop", words)


def rotate_left(words: Number, places: Index) -> Number:
    """Rotate by fewer places than the width.

    For more, some versions of LLVM make wrong code for a GPU.
    """
    return _llvm("fshl", words, words, places)


def rotate_right(words: Number, places: Index) -> Number:
    return _llvm("fshr", words, words, places)


def reinterpret(values: Number) -> Number:
    """The bits of floats as integers, or the reverse."""
    pair = (INTEGER, FLOAT) if values.element in (INTEGER, FLOAT) else (INTEGER_32, FLOAT_32)
    other = values.typed(pair[values.element == pair[0]])
    return Number(BUILDER.get().bitcast(values.code, other))


def halves(words: Number) -> tuple[Number, Number]:
    """The low and the high 32 bits."""
    return words.to(INTEGER_32), (words >> 32).to(INTEGER_32)


def as_floats(counts: Number) -> Number:
    """Convert int64 from 0 to 2^52, which few processors have a vector instruction for."""
    return reinterpret(counts | 0x4330000000000000) - 2.0**52


def as_bits(flags: Number) -> Number:
    """One integer, whose bit n is the flag of lane n."""
    builder = BUILDER.get()
    return Number(builder.zext(builder.bitcast(flags.code, ir.IntType(flags.count)), INTEGER))


def deposit(bits: Number, places: Number) -> Number:
    """The low bits of a scalar, spread in order over the set bits of ``places``. It needs BMI2."""
    builder, name = BUILDER.get(), "llvm.x86.bmi.pdep.64"
    form = ir.FunctionType(INTEGER, [INTEGER] * 2)
    declared = builder.module.globals.get(name) or ir.Function(builder.module, form, name)
    return Number(builder.call(declared, [bits.code, places.code]))


def lowest_bit(bits: Number) -> Number:
    """The place of the lowest set bit of a scalar that is not 0."""
    return Number(BUILDER.get().cttz(bits.code, FLAG(1)))
