"""SciPy's BLAS and LAPACK, callable from cached kernels without the GIL.

Each routine takes one tuple of its Fortran arguments, in the reference manual's order, and works in
the precision of the first array. Matrices are column-major, so a C-ordered array is seen as its
transpose: its upper triangle is LOWER, and the product XY is asked for as YᵀXᵀ.
"""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

# The letters that Fortran takes for TRANS, UPLO, SIDE and DIAG.
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
LOWER = np.uint8(ord("L"))
LEFT = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
NON_UNIT = np.uint8(ord("N"))


def _has_wide_integers() -> bool:
    """Return whether BLAS takes 64-bit integers.

    BLAS is asked to sum one number, by a count that is 1 in 32 bits but negative in 64.
    """
    if sys.byteorder != "little":
        return False
    address = get_cython_function_address("scipy.linalg.cython_blas", "dasum")
    pointer = ctypes.c_void_p
    dasum = ctypes.CFUNCTYPE(ctypes.c_double, pointer, pointer, pointer)(address)
    count = np.array([1, -1], np.int32)
    number = np.ones(1)
    step = np.array([1, 0], np.int32)
    return dasum(count.ctypes.data, number.ctypes.data, step.ctypes.data) != 1


if _has_wide_integers():
    raise ImportError(
        "this SciPy's BLAS takes 64-bit integers (ILP64), and sfgdpc-sparse passes it 32-bit ones. "
        "Install an ordinary build of SciPy, such as the one that pip brings"
    )


def _by_reference(context: Any, builder: Any, kind: Any, value: Any, real: Any) -> Any:
    """Generate a pointer to one argument, since Fortran takes them all by reference.

    A float is cast to the precision `real`, and an integer to 32 bits. A letter stays one byte.
    """
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Float):
        value = context.cast(builder, value, kind, real)
    elif kind.bitwidth > 8:
        value = context.cast(builder, value, kind, types.int32)
    return cgutils.alloca_once_value(builder, value)


def _routine(library: str, name: str) -> Any:
    """Return an intrinsic that calls the routine `name`, in single or double precision."""
    # A named symbol is resolved when the cache is loaded; a raw address could not be cached.
    for precision in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", precision + name)
        binding.add_symbol(f"sfgdpc_{precision}{name}", address)

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        real = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
        precision = "s" if real == types.float32 else "d"
        symbol = f"sfgdpc_{precision}{name}"

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            members = cgutils.unpack_tuple(builder, values[0])
            pointers = []
            for kind, value in zip(arguments, members, strict=True):
                pointer = _by_reference(context, builder, kind, value, real)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, pointers)
            return context.get_dummy_value()

        return types.void(arguments), generate

    return call


# (transa, transb, m, n, k, α, A, lda, B, ldb, β, C, ldc): C ← α·op(A)·op(B) + βC
gemm = _routine("blas", "gemm")
# (uplo, trans, n, k, α, A, lda, β, C, ldc): C ← α·op(A)·op(A)ᵀ + βC
syrk = _routine("blas", "syrk")
# (side, uplo, trans, diag, m, n, α, A, lda, B, ldb): B ← α·op(A)⁻¹·B, or α·B·op(A)⁻¹ on the RIGHT
trsm = _routine("blas", "trsm")
# (uplo, n, A, lda, info): A ← its Cholesky factor
potrf = _routine("lapack", "potrf")
# (uplo, n, factor, lda, norm, rcond, work, iwork, info): rcond ← the reciprocal condition
pocon = _routine("lapack", "pocon")
