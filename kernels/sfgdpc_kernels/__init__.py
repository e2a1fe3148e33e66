"""Numba kernels behind sfgdpc_sparse: arrays in, arrays out. Not a public interface.

Start with `reference`, which assembles the score matrix in a few plain lines, and then `design`.

The model
    reference     The score matrix, dense, by its definition.
    windows       Sort a grid's sites into classes whose windows are alike.
    design        Products with the design matrix, which is never formed whole.
    columns       Sum and rescale the columns of the data.
    pooling       Move curves between the sites and the nodes of a coarse grid.
    quasi_newton  The L-BFGS step in the coefficients.
    kriging       Spread the residuals of neighbours into gaps.

The score matrix and its solvers
    stencils      A grid's matrix as its distinct rows: assembly, products and CSR.
    tables        The matrix of any table of neighbours, as CSR.
    envelope      Cholesky within a band of varying width.
    fronts        Multifrontal Cholesky.
    capacitance   The inner loops of the capacitance matrix method.
    krylov        The vector updates of conjugate gradients.
    subspace      The basis of recent solutions, from which a solve starts.

Building blocks
    compilation   The decorators that make a function a kernel.
    caching       The cache of compiled code on disk.
    ahead         Compile kernels ahead of their first call, in other processes.
    lanes         A SIMD vector of eight numbers.
    bfloat        Numbers of 16 bits.
    thin          Products with a block of a tall, thin matrix.
    lapack        BLAS and LAPACK, callable from kernels.
    cholesky      Dense Cholesky.

Notation
--------
There are N sites, each with a curve of m values. A window of radius k has q = (2k+1)² slots, and
ν_r(i) is the site in slot r of site i's window. Z is the (N, m) data, and W holds the sites'
weights w on its diagonal. Row i of the (N, q + 1) design matrix F holds the scores in i's window,
and then a 1. The coefficients C are the (q, m) loadings B, and then the intercept. G = BBᵀ is the
loading Gram matrix. The score matrix A is the sum of w_i·G[r, s] at (ν_r(i), ν_s(i)), over all
sites i and slots r, s.

Idioms
------
- ``array[np.uint64(i)]`` means ``array[i]`` for an i that is never negative. Given a signed index,
  Numba checks at each access whether it must wrap around from the end, which costs time and can
  keep a loop from being vectorised. Do sums inside the cast, since Numba does not keep the sum of
  a signed and an unsigned integer unsigned.
- An empty array stands for an absent argument, so that one compiled version serves both cases.
  Empty `weights` mean that all are 1.
- Arrays that belong together come as a plain tuple, with a type alias that names its members.
- `start` and `stop` bound a range of sites or rows, so that callers can share a pass among threads.
- Running sums named a, b, c, d are one loop unrolled. They stay in registers, and the processor
  need not wait for one addition before it starts the next.
- Nothing checks bounds.
"""
