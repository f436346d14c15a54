"""Functions without loops or branches, as Numba intrinsics.

Numba compiles the loops. The arithmetic in them is traced, much as JAX traces, on ``Number`` and
``Buffer``. That gives it vectors, unrolls Python's loops over known counts, and compiles several
times faster than as Numba functions.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model

from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.numbers import BUILDER, FLAG, FLOAT, INTEGER, Number, number

Function = TypeVar("Function", bound=Callable[..., Any])

_SCALARS = {str(INTEGER): types.int64, str(FLOAT): types.float64, str(FLAG): types.boolean}
_BYTES = ir.IntType(8).as_pointer()


class Known(types.Type):
    """A hashable value that is known at compile time, and so costs nothing at run time."""

    def __init__(self, value: Any):
        self.value = value
        super().__init__(f"Known({value!r})")


class BufferType(types.Type):
    def __init__(self, dtype: Any, lanes: int):
        self.element, self.lanes = np.dtype(dtype), lanes
        super().__init__(f"Buffer({self.element}, {lanes})")


class _VectorType(types.Type):
    def __init__(self, code: Any):
        self.code = code
        super().__init__(f"Vector({code})")


register_model(Known)(models.OpaqueModel)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.code))


@register_model(BufferType)
class _BufferModel(models.StructModel):
    def __init__(self, manager: Any, kind: BufferType):
        super().__init__(manager, kind, [("data", types.voidptr), ("size", types.int64)])


make_attribute_wrapper(BufferType, "size", "size")


def _from_numba(context: Any, kind: Any, code: Any) -> Any:
    builder = BUILDER.get()
    if isinstance(kind, Known):
        return kind
    if isinstance(kind, BufferType):
        data, size = (builder.extract_value(code, field) for field in range(2))
        return Buffer(data, Number(size), kind.element, kind.lanes)
    if hasattr(kind, "types"):  # a tuple
        pairs = zip(kind.types, cgutils.unpack_tuple(builder, code, len(kind)), strict=True)
        parts = [_from_numba(context, *pair) for pair in pairs]
        return kind.instance_class(*parts) if hasattr(kind, "instance_class") else tuple(parts)
    if isinstance(kind, types.Integer):
        code = context.cast(builder, code, kind, types.int64)
    return Number(code)


def _to_numba(context: Any, value: Any) -> tuple[Any, Any]:
    """Its Numba type, and its LLVM value."""
    builder = BUILDER.get()
    if value is None or isinstance(value, Known):
        return value or types.none, context.get_dummy_value()
    if isinstance(value, Buffer):
        fields = builder.bitcast(value.data, _BYTES), value.size.code
        return BufferType(value.dtype, value.lanes), cgutils.make_anonymous_struct(builder, fields)
    if isinstance(value, tuple):
        kinds, codes = zip(*(_to_numba(context, part) for part in value), strict=True)
        kind = types.BaseTuple.from_types(kinds, type(value))
        return kind, context.make_tuple(builder, kind, codes)
    code = number(value).code
    return _SCALARS.get(str(code.type)) or _VectorType(code.type), code


def _trace(function: Any, context: Any, builder: Any, kinds: Any, codes: Any) -> tuple[Any, Any]:
    token = BUILDER.set(builder)
    try:
        pairs = zip(kinds, codes, strict=True)
        return _to_numba(context, function(*(_from_numba(context, *pair) for pair in pairs)))
    finally:
        BUILDER.reset(token)


@functools.cache
def _result_type(function: Any, kinds: tuple[Any, ...]) -> Any:
    """By tracing into a function that is thrown away."""
    context = cpu_target.target_context
    form = context.call_conv.get_function_type(types.none, ())
    builder = ir.IRBuilder(ir.Function(ir.Module(), form, "trial").append_basic_block())
    codes = [context.get_value_type(kind)(ir.Undefined) for kind in kinds]
    return _trace(function, context, builder, kinds, codes)[0]


def _register(name: Any, function: Any, *first: type) -> None:
    class Typing(AbstractTemplate):
        key = name

        def generic(self, arguments: Any, keywords: Any) -> Any:
            if keywords or not all(map(isinstance, arguments, first)):
                return None
            kinds = tuple(map(types.unliteral, arguments))
            return _result_type(function, kinds)(*kinds)

    infer_global(name, types.Function(Typing))

    @lower_builtin(name, *first, types.VarArg(types.Any))
    def lowering(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        return _trace(function, context, builder, signature.args, codes)[1]


def inlined(function: Function) -> Function:
    """Let Numba code call the function, with scalars, vectors, buffers and tuples of them."""
    _register(function, function)
    return function


_register(operator.getitem, Buffer.__getitem__, BufferType)
_register(operator.setitem, Buffer.__setitem__, BufferType)


@inlined
def keep_loops_rolled() -> None:
    """Stop LLVM from unrolling or vectorising the loops of the function that calls this.

    They are short or hold vectors already, so that would only triple the time to compile.
    """
    BUILDER.get().function.attributes.add("optsize")


def compile_c(function: Any, *arguments: Any) -> Any:
    """A C function that returns an int64, which is 0 if it raised."""
    return numba.cfunc(types.int64(*arguments), error_model="numpy")(function)
