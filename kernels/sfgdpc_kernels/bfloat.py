"""The number format bfloat16: the first 16 bits of a single, with its range and two digits.

NumPy has no such type, so the bits are kept in arrays of `BFLOAT`. A kernel that reads with `read`
and writes with `write` serves those as well as arrays of singles or doubles. `lanes.load` reads
them too.

The operations are Numba intrinsics, as in `lanes`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, overload

from .compilation import Array

BFLOAT = np.uint16
_DROPPED_BITS = 16
_INT32 = ir.IntType(32)


def is_bfloat(array_type: Any) -> bool:
    return array_type.dtype == types.uint16


def generate_singles(builder: Any, bits: Any) -> Any:
    """Generate the single that a bfloat16 stands for, or a vector of those."""
    word, single = _INT32, ir.FloatType()
    if isinstance(bits.type, ir.VectorType):
        word, single = (ir.VectorType(kind, bits.type.count) for kind in (word, single))
    shifted = builder.shl(builder.zext(bits, word), ir.Constant(word, _DROPPED_BITS))
    return builder.bitcast(shifted, single)


def _generate_bits(builder: Any, single: Any) -> Any:
    """Generate the bfloat16 that is nearest to a finite single."""
    half_of_last_place = _INT32(1 << (_DROPPED_BITS - 1))
    rounded = builder.add(builder.bitcast(single, _INT32), half_of_last_place)
    return builder.trunc(builder.lshr(rounded, _INT32(_DROPPED_BITS)), ir.IntType(16))


def _number_type(array_type: Any) -> Any:
    return types.float32 if is_bfloat(array_type) else array_type.dtype


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Generate a pointer to ``array[place]``, the call's first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


@intrinsic
def read(typing_context: Any, array: Any, place: Any) -> Any:
    """Return the number ``array[place]`` of a flat, contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = builder.load(_address(context, builder, signature, values))
        return generate_singles(builder, stored) if is_bfloat(array) else stored

    return _number_type(array)(array, types.intp), generate


@intrinsic
def write(typing_context: Any, array: Any, place: Any, number: Any) -> Any:
    """Round a number to the precision of a flat, contiguous array, and put it at `place`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = _generate_bits(builder, values[2]) if is_bfloat(array) else values[2]
        builder.store(stored, _address(context, builder, signature, values))
        return context.get_dummy_value()

    return types.void(array, types.intp, _number_type(array)), generate


@intrinsic
def zero_for(typing_context: Any, array: Any) -> Any:
    """Return 0 in the precision in which `lanes.load` gives this array's numbers."""
    kind = types.float32 if is_bfloat(array) else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(kind, 0)

    return kind(array), generate


def for_blas(array: Array, count: int) -> Array:
    """Return the first `count` numbers of a flat array, in a type that BLAS takes. In kernels only.

    Singles and doubles are not copied.
    """
    raise NotImplementedError


@overload(for_blas, strict=False)
def _for_blas(array: Any, count: Any) -> Any:
    def unchanged(array: Array, count: int) -> Array:
        return array

    def widened(array: Array, count: int) -> Array:
        singles = np.empty(count, np.float32)
        for place in range(count):
            singles[place] = read(array, place)
        return singles

    return widened if is_bfloat(array) else unchanged
