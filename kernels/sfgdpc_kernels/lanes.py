"""Eight doubles as one value, for loops that LLVM does not vectorise well by itself.

LLVM lowers the type to whatever registers the processor has. Nothing checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from .compilation import Array, kernel

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="sfgdpc_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """From an array of either precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, signature, values), align=4)
        return loaded if array.dtype == types.float64 else builder.fpext(loaded, _VECTOR)

    return _lanes(array, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, start: Any) -> Any:
    """A hint, which is safe at any address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch")
        builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), values[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))

    return _lanes(types.float64), generate


def _fused(builder: Any, *values: Any) -> Any:
    prototype, name = ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)


@intrinsic
def multiply_add(typing_context: Any, left: Any, right: Any, total: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fused(builder, *values)

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def multiply_subtract(typing_context: Any, left: Any, right: Any, total: Any) -> Any:
    """``total − left · right``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fused(builder, builder.fneg(values[0]), *values[1:])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def add_across(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _INDEX(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[lane], terms[lane + half]) for lane in range(half)]
        return terms[0]

    return types.float64(_lanes), generate


@kernel
def aligned_zeros(n_rows: int, n_cols: int) -> Array:
    """A matrix that starts on a cache line; a load across two lines costs double."""
    spare = np.zeros(n_rows * n_cols + LANES)
    start = np.int64(-np.int64(spare.ctypes.data) // 8 % LANES)
    return spare[start : start + n_rows * n_cols].reshape(n_rows, n_cols)
