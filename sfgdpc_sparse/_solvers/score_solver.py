"""The score update as a public object."""

import threading
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import _checks
from .._field import make_lattice
from .._lattice import BOUNDARIES
from .._neighbourhood import recent_neighbourhoods
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._types import Array
from .choice import SOLVERS, Choice, choose_solver
from .dense import DenseReference
from .sparse_engine import sparse_normal_matrix


class ScoreSolver:
    """The least-squares score field for given loadings: the paper's f_raw.

    Build one for a grid and radius and call `solve` at every update. The pattern, ordering and
    symbolic factor are made once.

    Parameters
    ----------
    grid_shape : (int, int)
        Rows and columns of the grid.
    radius : int
        The neighbourhood's radius k, which has q = (2k+1)² slots.
    mask : array of bool, optional
        True where a site is left out, with the grid's shape or flattened.
    solver : {"auto", "iterative", "cholmod", "banded", "dense"}
    n_jobs : int, optional
        Cores to use; by default all that the process may use.
    boundary, periodic, weights
        As for `SFGDPC` and its `fit`. Weights are scaled to a mean of 1.

    Examples
    --------
    >>> import numpy as np
    >>> from sfgdpc_sparse import ScoreSolver
    >>> solver = ScoreSolver((1, 3), radius=0)
    >>> solver.solve([[2.0], [4.0], [6.0]], loadings=[[2.0]], intercept=[0.0])
    array([1., 2., 3.])
    """

    def __init__(
        self,
        grid_shape: tuple[int, int],
        radius: int,
        mask: ArrayLike | None = None,
        solver: str = "auto",
        *,
        n_jobs: int | None = None,
        boundary: str = "compact",
        periodic: bool = False,
        weights: ArrayLike | None = None,
    ) -> None:
        kept = _kept_sites(_checks.grid_size(grid_shape), mask)
        radius = _checks.whole_number("radius", radius, 0)
        _checks.radius_fits(radius, int(kept.sum()))
        boundary = _checks.one_of("boundary", boundary, BOUNDARIES)
        lattice = make_lattice(kept, boundary, _checks.switch("periodic", periodic), weights)
        solver = _checks.one_of("solver", solver, SOLVERS)
        self.__setstate__((lattice, radius, solver, _checks.core_count(n_jobs)))

    @classmethod
    def _from_choice(cls, choice: Choice, team: Team) -> Self:
        solver = cls.__new__(cls)
        solver._start(choice, team)
        return solver

    def _start(self, choice: Choice, team: Team) -> None:
        self._choice, self._team = choice, team
        self._neighbourhood = choice.neighbourhood
        self._engine = choice.build(team)
        self._lock = threading.Lock()

    # Factors do not pickle, so a copy is built again from the arguments.
    def __getstate__(self) -> tuple[Any, ...]:
        return self._neighbourhood.lattice, self.radius, self.solver, self._team.size

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        lattice, radius, solver, cores = state
        neighbourhood = recent_neighbourhoods.get(lattice, radius)
        self._start(choose_solver(solver, neighbourhood, memory.available_bytes()), Team(cores))

    @property
    def grid_shape(self) -> tuple[int, int]:
        return self._neighbourhood.lattice.shape

    @property
    def radius(self) -> int:
        return self._neighbourhood.radius

    @property
    def n_sites(self) -> int:
        """N, the number of kept sites."""
        return self._neighbourhood.n_sites

    @property
    def solver(self) -> str:
        """The solver in use, with "auto" resolved."""
        return self._choice.name

    def __repr__(self) -> str:
        return (
            f"<ScoreSolver: {self.grid_shape[0]}×{self.grid_shape[1]} grid, {self.n_sites} sites, "
            f"radius {self.radius}, {self.solver}, "
            f"about {memory.describe_bytes(self._choice.memory)}>"
        )

    def solve(self, Z: ArrayLike, loadings: ArrayLike, intercept: ArrayLike) -> Array:
        """The scores that best reconstruct `Z`; those of least norm, if several do.

        Parameters
        ----------
        Z : (N, m) array
            The kept sites' coefficients, in row-major order.
        loadings : (q, m) array
            In design order: the centre, then the other offsets row by row.
        intercept : (m,) array

        Returns
        -------
        (N,) array, neither centred nor scaled.
        """
        data = _checks.finite_array("Z", Z, (self.n_sites, None), "a row for each kept site")
        m = data.shape[1]
        offset = _checks.finite_array("intercept", intercept, (m,), "one for each column of Z")
        with self._lock, blas_threads(self._choice.blas_threads(self._team.size)):
            return self._solve(data, self._check_loadings(loadings, m), offset, follows=False)

    def normal_matrix(self, loadings: ArrayLike) -> sparse.csr_array:
        """The N×N matrix of the normal equations, with both triangles."""
        checked = self._check_loadings(loadings, None)
        if isinstance(self._engine, DenseReference):
            return sparse.csr_array(self._engine.normal_matrix(checked))
        return sparse_normal_matrix(self._neighbourhood, checked)

    def _check_loadings(self, loadings: ArrayLike, m: int | None) -> Array:
        shape = (self._neighbourhood.n_slots, m)
        return _checks.finite_array("loadings", loadings, shape, "a row for each slot")

    def _solve(self, data: Array, loadings: Array, intercept: Array, follows: bool) -> Array:
        # A power of two changes no digit, and keeps the loadings' squares in range.
        unit = 2.0 ** np.frexp(np.abs(loadings).max())[1]
        return self._engine.solve_scores(data, loadings / unit, intercept, follows) / unit


def _kept_sites(shape: tuple[int, int], mask: ArrayLike | None) -> Array:
    if mask is None:
        return np.ones(shape, bool)
    left_out = np.asarray(mask)
    if left_out.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(f"mask must have the grid's shape {shape}, not {left_out.shape}")
    if not np.isin(left_out, (0, 1)).all():
        raise ValueError("mask must hold only True (left out) and False (kept)")
    return np.ascontiguousarray(left_out.reshape(shape) == 0)
