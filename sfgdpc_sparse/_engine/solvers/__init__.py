"""Solvers for the score system A x = b, whose matrix is sparse, symmetric and semidefinite.

A fit solves such a system at every update, with the same pattern and slowly changing values.
Subgrids that share a matrix are solved together, so right-hand sides and solutions are the rows of
(n_rhs, N) arrays. Throughout, k is the window's radius and q = (2k+1)² the number of its slots.

Start with `matrix`, then read `choice` and `iterative`. docs/internals.md gives an overview.

The system
    matrix               the matrix A, stored as stencils or row by row
    record               the options of a solve, and the record of its work
    minimum_norm         the least-norm solution, where A is singular
Direct solvers
    factor               what every Cholesky factor offers, and the solver that uses one
    banded               Cholesky within a band of varying width
    multifrontal         nested dissection, and a multifrontal Cholesky factor
    point_dissection     the nested dissection of scattered points
    scikit_sparse        the optional package that brings CHOLMOD and METIS
    cholmod              CHOLMOD's factor, through scikit-sparse
    general              the general sparse factor: CHOLMOD's, or else SuperLU's
The iterative solver
    iterative            the solver, which tries each route in turn
    conjugate_gradients  the iteration
    warm_start           its starting point, from recent solutions
    route                the interface of a route: a way to precondition, and a rule for when
    capacitance          the route for full rectangles: the FFT, made exact at the edges
    fft                  the route for other large grids: the FFT, and a boundary layer
    kept_factor          the route for everything else: an earlier update's factor
Entry points
    choice               the plan that picks one component's solver, by cost and memory
    joint                the solve for several components at once
"""
