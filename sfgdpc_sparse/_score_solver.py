"""The score update as a public object."""

import threading
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._conventions import checks
from ._conventions.public import public, require_known_version
from ._conventions.types import Array
from ._fitting.settings import refuse_grid_options
from ._grid.lattice import BOUNDARIES, Lattice, check_spacing, table_radius
from ._grid.sheets import Sheets
from ._grid.sites import weighted
from ._grid.table import checked_table
from ._model.blocks import Block, LocalBlocks, PerBlock
from ._model.design import Design
from ._model.objective import Objective
from ._model.scale import power_of_two, total_squares
from ._model.scores import Scores
from ._model.updates import Workspace, matrix_terms, solve_scores
from ._runtime import memory
from ._runtime.native_threads import blas_threads
from ._runtime.team import Team
from ._solvers.choice import SOLVERS, Method

_STATE_VERSION = 1


@public()
class ScoreSolver:
    """The two halves of an update, for use in your own fitting loop.

    `solve` finds the best scores for given loadings, which is the costly half. Build one solver for
    a grid and a radius, and call it at every update: it keeps what does not change.

    Parameters
    ----------
    grid_shape : (int, int), or (N, q) array of int
        The grid's rows and columns; or a table of neighbours, as `SFGDPC.fit` takes it.
    radius : int
        On a grid, the window's radius k. The window holds q = (2k + 1)² sites.
    mask : array of bool, optional
        True where a site is left out, with the grid's shape or flattened.
    solver : {"auto", "iterative", "cholmod", "banded", "dense"}, default "auto"
        How to solve for the scores. They differ only by rounding.
    n_jobs : int, optional
        How many cores to use; by default, all that the process may use.
    boundary : {"compact", "clamp", "self"}, default "compact"
        What stands in for a neighbour beyond an edge or a coast; see `SFGDPC`.
    periodic : bool, default False
        Join the first and last columns.
    weights : (n1, n2) or (n1, 1) array, optional
        How much each site counts. They are scaled to a mean of 1.
    spacing : int or (int, int), default 1
        How many cells apart the sites of a window are, in rows and in columns.
    ridge : float, default 0
        Add this, times the loadings' sum of squares, to the diagonal of the matrix.

    Examples
    --------
    >>> from sfgdpc_sparse import ScoreSolver
    >>> solver = ScoreSolver((1, 3), radius=0)
    >>> solver.solve([[2.0], [4.0], [6.0]], loadings=[[2.0]], intercept=[0.0])
    array([1., 2., 3.])
    """

    def __init__(
        self,
        grid_shape: tuple[int, int] | ArrayLike,
        radius: int | None = None,
        mask: ArrayLike | None = None,
        solver: str = "auto",
        *,
        n_jobs: int | None = None,
        boundary: str = "compact",
        periodic: bool = False,
        weights: ArrayLike | None = None,
        spacing: int | tuple[int, int] = 1,
        ridge: float = 0.0,
    ) -> None:
        boundary = checks.one_of("boundary", boundary, BOUNDARIES)
        periodic, ridge = checks.switch("periodic", periodic), checks.ridge(ridge)
        steps, table = checks.spacing_pair(spacing), None
        if np.iterable(grid_shape) and any(map(np.ndim, grid_shape)):
            refuse_grid_options(
                {"radius": radius, "spacing": spacing, "boundary": boundary, "periodic": periodic}
            )
            table = checked_table(grid_shape)
            kept, radius = _kept_sites((len(table), 1), mask), table_radius(table.shape[1])
            checks.table_fits(table.shape[1], int(kept.sum()))
        else:
            kept = _kept_sites(checks.grid_size(grid_shape), mask)
            radius = checks.whole_number("radius", radius, 0)
            checks.radius_fits(radius, int(kept.sum()))
            check_spacing(steps, kept.shape, periodic)
        lattice = weighted(Lattice(kept, boundary, periodic, spacing=steps, table=table), weights)
        solver = checks.one_of("solver", solver, SOLVERS)
        self._build(lattice, radius, solver, checks.core_count(n_jobs), ridge)

    def _build(
        self, lattice: Lattice, radius: int, solver: str, cores: int, ridge: float = 0.0
    ) -> None:
        self._lattice, self._sheets, self._cores = lattice, Sheets(lattice), cores
        self._method = Method.choose(self._sheets, radius, ridge, solver)
        self._team = Team(cores)
        self._space = Workspace((self._method,), self._team)
        self._lock = threading.Lock()

    # Factors do not pickle, so a copy is built again from the arguments.
    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "radius": self.radius,
            "solver": self.solver,
            "cores": self._cores,
            "ridge": self._method.ridge,
        }
        return {"version": _STATE_VERSION, "lattice": asdict(self._lattice), "arguments": arguments}

    def __setstate__(self, state: dict[str, Any] | tuple[Any, ...]) -> None:
        if isinstance(state, tuple):  # from release 0.1.0
            self._build(*state)
        else:
            require_known_version("this pickle", state["version"], _STATE_VERSION)
            self._build(Lattice(**state["lattice"]), **state["arguments"])

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The grid's rows and columns. A table's sites form one column."""
        return self._lattice.shape

    @property
    def radius(self) -> int:
        """The window's radius."""
        return self._method.radius

    @property
    def n_sites(self) -> int:
        """The number N of sites that are not masked."""
        return self._lattice.n_sites

    @property
    def solver(self) -> str:
        """The solver in use, which is never "auto"."""
        return self._method.name

    def __repr__(self) -> str:
        n_rows, n_cols = self.grid_shape
        sites = f"{n_rows}×{n_cols} grid, {self.n_sites} sites, radius {self.radius}"
        if self._lattice.table is not None:
            sites = f"table of {self.n_sites} sites, {self._method.n_slots} in a window"
        return (
            f"<ScoreSolver: {sites}, {self.solver}, "
            f"about {memory.describe_bytes(self._method.memory)}>"
        )

    def solve(self, Z: ArrayLike, loadings: ArrayLike, intercept: ArrayLike) -> Array:
        """Find the scores that best rebuild the curves with the given loadings.

        Parameters
        ----------
        Z : (N, m) array
            The curves of the sites that are not masked, row by row of the grid.
        loadings : (q, m) array
            The loading of each site in the window: the centre first, then the others row by row.
        intercept : (m,) array
            The curve that is added at every site.

        Returns
        -------
        (N,) array
            The scores, neither centred nor scaled. If several fit equally well, the smallest.
        """
        data = checks.finite_array("Z", Z, (self.n_sites, None), "a row for each kept site")
        m = data.shape[1]
        offset = checks.finite_array("intercept", intercept, (m,), "one for each column of Z")
        coefficients, sheets = np.vstack([self._check_loadings(loadings, m), offset]), self._sheets
        with self._lock, blas_threads(self._method.blas_threads(self._cores)):
            raw, _ = solve_scores(Block(sheets, sheets.pack(data)), self._space, coefficients)
        return sheets.unpack(raw)

    def design_matrix(self, scores: ArrayLike) -> Array:
        """The matrix F whose row i holds the scores in the window of site i, and then a 1.

        The fitted curves are ``F[:, :-1] @ loadings + intercept``.

        Parameters
        ----------
        scores : (N,) array
            The kept sites' scores, in row-major order.

        Returns
        -------
        (N, q + 1) array
            Its columns are in the order of the loadings' rows. It follows this solver's rule for
            edges, its mask and its spacing, and is not weighted.
        """
        packed = self._sheets.pack(self._check_scores(scores))
        with self._lock:
            return self._sheets.unpack(
                np.vstack(self._space.each(self._sheets, Design.matrix, (packed,)))
            )

    def fit_loadings(self, Z: ArrayLike, scores: ArrayLike) -> tuple[Array, Array]:
        """The other half of an update: the loadings that best reconstruct `Z` from the scores.

        Parameters
        ----------
        Z : (N, m) array
            The kept sites' coefficients, in row-major order.
        scores : (N,) array
            Their scores.

        Returns
        -------
        loadings : (q, m) array
            With this solver's weights and ridge; those of least norm, if several fit equally well.
        intercept : (m,) array
            The curve that is added at every site.
        """
        sheets, field = self._sheets, self._check_scores(scores)
        data = checks.finite_array("Z", Z, (self.n_sites, None), "a row for each kept site")
        size, unit = (power_of_two(np.abs(values).max()) for values in (data, field))
        blocks = LocalBlocks(Block(sheets, sheets.pack(data / size)))
        with self._lock, blas_threads(1):
            objective = Objective(blocks, total_squares(blocks), (self._method,), self._team)
            fit = objective.fit_loadings(Scores.of(blocks, PerBlock([sheets.pack(field / unit)])))
        return fit.coefficients[:-1] * (size / unit), fit.coefficients[-1] * size

    def _check_scores(self, scores: ArrayLike) -> Array:
        return checks.finite_array("scores", scores, (self.n_sites,), "one for each kept site")

    def normal_matrix(self, loadings: ArrayLike) -> sparse.csr_array:
        """Assemble the matrix A of the system A f = b that `solve` solves.

        Parameters
        ----------
        loadings : (q, m) array
            As for `solve`.

        Returns
        -------
        (N, N) scipy.sparse.csr_array
            The symmetric matrix, with both triangles and any ridge.
        """
        terms = matrix_terms(self._check_loadings(loadings, None), self._method.ridge)
        sheets = self._sheets
        matrices = self._space.each(sheets, lambda design: design.score_matrix(*terms), ())
        blocks = [
            block
            for group, matrix in zip(sheets.groups, matrices, strict=True)
            for block in [matrix.to_csr()] * group.count
        ]
        if self._lattice.spacing == (1, 1):
            return blocks[0]
        places = sheets.unpack(np.arange(self.n_sites))
        whole = sparse.csr_array(sparse.block_diag(blocks, "csr"))[places][:, places]
        whole.sort_indices()
        return whole

    def _check_loadings(self, loadings: ArrayLike, m: int | None) -> Array:
        shape = (self._method.n_slots, m)
        return checks.finite_array("loadings", loadings, shape, "a row for each slot")


def _kept_sites(shape: tuple[int, int], mask: ArrayLike | None) -> Array:
    if mask is None:
        return np.ones(shape, bool)
    left_out = np.asarray(mask)
    if left_out.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(f"mask must have the grid's shape {shape}, not {left_out.shape}")
    if not np.isin(left_out, (0, 1)).all():
        raise ValueError("mask must hold only True (left out) and False (kept)")
    return np.ascontiguousarray(left_out.reshape(shape) == 0)
