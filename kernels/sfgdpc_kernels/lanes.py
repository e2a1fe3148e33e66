"""A SIMD vector of eight numbers, for loops that LLVM does not vectorise well by itself.

Kernels get a vector from `load` or `spread`, compute with `multiply_add` and `multiply_subtract`,
and finish with `store` or `add_across`. There is no other arithmetic: a sum is a multiply-add with
``spread(1.0)``, and a product is one onto ``spread(0.0)``. LLVM lowers the type to whatever
registers the processor has.

An array must be contiguous, and `start` counts its elements as if it were flat. Nothing checks
bounds, so all eight elements must lie in memory that the caller owns.

Each operation is a Numba intrinsic. It is called while a kernel is compiled, with the *types* of
the arguments, and returns its signature and a function that generates its LLVM code.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from .bfloat import generate_singles, is_bfloat
from .compilation import Array, kernel

LANES = 8
_DOUBLE_BYTES = 8
# In bytes. A vector may start at any element, even of an array of bfloat16.
_ALIGNMENT = 2
_INT32 = ir.IntType(32)

# For annotations. A vector exists only inside a kernel, and has no Python type.
Vector = Any


class _Lanes(types.Type):
    """Numba's type for a vector of singles or of doubles."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"sfgdpc_lanes_{dtype}")


def _llvm_vector(dtype: Any) -> Any:
    elements = {types.float32: ir.FloatType(), types.uint16: ir.IntType(16)}
    return ir.VectorType(elements.get(dtype, ir.DoubleType()), LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to hold a `_Lanes` as one LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _llvm_vector(kind.dtype))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Generate a pointer to the vector at ``array[start]``, the call's first two arguments."""
    array_type = signature.args[0]
    array, start = values[:2]
    data = context.make_array(array_type)(context, builder, array).data
    vector = _llvm_vector(array_type.dtype)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _generate_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    loaded = builder.load(_address(context, builder, signature, values), align=_ALIGNMENT)
    if is_bfloat(signature.args[0]):
        loaded = generate_singles(builder, loaded)
    wanted = _llvm_vector(signature.return_type.dtype)
    return loaded if loaded.type == wanted else builder.fpext(loaded, wanted)


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """Return ``array[start : start + 8]`` as doubles, or as singles if it holds bfloat16."""
    return _Lanes(types.float32 if is_bfloat(array) else types.float64)(
        array, types.intp
    ), _generate_load


@intrinsic
def load_as_stored(typing_context: Any, array: Any, start: Any) -> Any:
    """Return ``array[start : start + 8]`` in the array's own precision."""
    return _Lanes(array.dtype)(array, types.intp), _generate_load


@intrinsic
def prefetch(typing_context: Any, array: Any, start: Any) -> Any:
    """Ask the processor to bring ``array[start]`` into its cache. It is safe at any address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch")
        for_reading = _INT32(0)
        keep_nearest = _INT32(3)
        data_cache = _INT32(1)
        builder.call(hint, [address, for_reading, keep_nearest, data_cache])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, value: Any) -> Any:
    """Write a vector of the array's own precision to ``array[start : start + 8]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Lanes(array.dtype)), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane: singles for a single, and otherwise doubles."""
    dtype = types.float32 if value == types.float32 else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = ir.Constant(_llvm_vector(dtype), None)
        in_first_lane = builder.insert_element(zeros, values[0], _INT32(0))
        all_from_first = ir.Constant(ir.VectorType(_INT32, LANES), None)
        return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)

    return _Lanes(dtype)(dtype), generate


def _generate_multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    vector = left.type
    prototype = ir.FunctionType(vector, [vector, vector, vector])
    name = f"llvm.fmuladd.v{LANES}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(function, [left, right, total])


@intrinsic
def multiply_add(typing_context: Any, left: Any, right: Any, total: Any) -> Any:
    """Return ``total + left · right``, rounded once where the processor can fuse the two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _generate_multiply_add(builder, *values)

    return total(total, total, total), generate


@intrinsic
def multiply_subtract(typing_context: Any, left: Any, right: Any, total: Any) -> Any:
    """Return ``total − left · right``, rounded as `multiply_add` does."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, total = values
        return _generate_multiply_add(builder, builder.fneg(left), right, total)

    return total(total, total, total), generate


@intrinsic
def add_across(typing_context: Any, value: Any) -> Any:
    """Return the sum of a vector's lanes, by adding its halves until one number is left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _INT32(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[lane], terms[lane + half]) for lane in range(half)]
        return terms[0]

    return value.dtype(value), generate


@kernel
def aligned_zeros(n_rows: int, n_cols: int) -> Array:
    """Return a zero matrix that starts on a cache line. A load across two lines costs double."""
    padded = np.zeros(n_rows * n_cols + LANES)
    address = np.int64(padded.ctypes.data)
    start = np.int64(-address // _DOUBLE_BYTES % LANES)
    return padded[start : start + n_rows * n_cols].reshape(n_rows, n_cols)
