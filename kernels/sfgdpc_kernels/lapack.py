"""SciPy's BLAS and LAPACK, callable from cached kernels without the GIL.

Each routine takes one tuple of its Fortran arguments. Matrices are column-major, so a C-ordered
array is seen as its transpose.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

PLAIN, TRANSPOSED, LOWER, LEFT, RIGHT, NON_UNIT = (np.uint8(ord(flag)) for flag in "NTLLRN")


def _by_reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Integer) and kind.bitwidth > 8:
        value = context.cast(builder, value, kind, types.int32)
    return cgutils.alloca_once_value(builder, value)


def _routine(library: str, name: str) -> Any:
    # A named symbol is resolved when the cache is loaded; a raw address could not be cached.
    symbol = f"sfgdpc_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = [
                builder.bitcast(_by_reference(context, builder, kind, value), cgutils.voidptr_t)
                for kind, value in zip(
                    arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
                )
            ]
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, pointers)
            return context.get_dummy_value()

        return types.void(arguments), generate

    return call


dgemm = _routine("blas", "dgemm")
dsyrk = _routine("blas", "dsyrk")
dpbtrf = _routine("lapack", "dpbtrf")
dpbtrs = _routine("lapack", "dpbtrs")
dpotrf = _routine("lapack", "dpotrf")
