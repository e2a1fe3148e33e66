"""SciPy's BLAS and LAPACK, callable from cached kernels without the GIL.

Each routine takes one tuple of its Fortran arguments, and works in the precision of the first
array. Matrices are column-major, so a C-ordered array is seen as its transpose.
"""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

PLAIN, TRANSPOSED, LOWER, LEFT, RIGHT, NON_UNIT = (np.uint8(ord(flag)) for flag in "NTLLRN")


def _has_wide_integers() -> bool:
    """Asks BLAS to sum one number, by a count whose upper half makes it negative in 64 bits."""
    address = get_cython_function_address("scipy.linalg.cython_blas", "dasum")
    dasum = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)(address)
    count, step, number = np.array([1, -1], np.int32), np.array([1, 0], np.int32), np.ones(1)
    return sys.byteorder == "little" and dasum(*(a.ctypes.data for a in (count, number, step))) != 1


if _has_wide_integers():
    raise ImportError(
        "this SciPy's BLAS takes 64-bit integers (ILP64), and sfgdpc-sparse passes it 32-bit ones. "
        "Install an ordinary build of SciPy, such as the one that pip brings"
    )


def _by_reference(context: Any, builder: Any, kind: Any, value: Any, real: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Float):
        value = context.cast(builder, value, kind, real)
    elif kind.bitwidth > 8:
        value = context.cast(builder, value, kind, types.int32)
    return cgutils.alloca_once_value(builder, value)


def _routine(library: str, name: str) -> Any:
    # A named symbol is resolved when the cache is loaded; a raw address could not be cached.
    for precision in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", precision + name)
        binding.add_symbol(f"sfgdpc_{precision}{name}", address)

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        real = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
        symbol = f"sfgdpc_{'s' if real == types.float32 else 'd'}{name}"

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True)
            pointers = [
                builder.bitcast(_by_reference(context, builder, *given, real), cgutils.voidptr_t)
                for given in unpacked
            ]
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, pointers)
            return context.get_dummy_value()

        return types.void(arguments), generate

    return call


gemm, syrk, trsm = (_routine("blas", name) for name in ("gemm", "syrk", "trsm"))
pocon, potrf = (_routine("lapack", name) for name in ("pocon", "potrf"))
