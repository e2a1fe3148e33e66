"""Eight numbers as one value, for loops that LLVM does not vectorise well by itself.

LLVM lowers the type to whatever registers the processor has. Nothing checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from .compilation import Array, kernel

LANES = 8
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"sfgdpc_lanes_{dtype}")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector(kind.dtype))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    vector = _vector(signature.args[0].dtype)
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    loaded = builder.load(_address(context, builder, signature, values), align=4)
    wanted = _vector(signature.return_type.dtype)
    return loaded if loaded.type == wanted else builder.fpext(loaded, wanted)


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """Doubles, from an array of either precision."""
    return _Lanes(types.float64)(array, types.intp), _load


@intrinsic
def load_as_stored(typing_context: Any, array: Any, start: Any) -> Any:
    return _Lanes(array.dtype)(array, types.intp), _load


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
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Lanes(array.dtype)), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    value = value if value == types.float32 else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(ir.Constant(_vector(value), None), values[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))

    return _Lanes(value)(value), generate


def _fused(builder: Any, *values: Any) -> Any:
    vector = values[0].type
    prototype = ir.FunctionType(vector, [vector] * 3)
    name = f"llvm.fmuladd.v{LANES}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)


@intrinsic
def multiply_add(typing_context: Any, left: Any, right: Any, total: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fused(builder, *values)

    return total(total, total, total), generate


@intrinsic
def multiply_subtract(typing_context: Any, left: Any, right: Any, total: Any) -> Any:
    """``total − left · right``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fused(builder, builder.fneg(values[0]), *values[1:])

    return total(total, total, total), generate


@intrinsic
def add_across(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _INDEX(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[lane], terms[lane + half]) for lane in range(half)]
        return terms[0]

    return value.dtype(value), generate


@kernel
def aligned_zeros(n_rows: int, n_cols: int) -> Array:
    """A matrix that starts on a cache line; a load across two lines costs double."""
    spare = np.zeros(n_rows * n_cols + LANES)
    start = np.int64(-np.int64(spare.ctypes.data) // 8 % LANES)
    return spare[start : start + n_rows * n_cols].reshape(n_rows, n_cols)
