"""The score update as a public object."""

import threading
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._base import checks, memory
from ._base.checks import require_known_version
from ._base.exceptions import InputError
from ._base.floats import power_of_two
from ._base.public import public
from ._base.threads import ThreadPool, blas_threads
from ._base.types import Array
from ._engine.fitting.settings import Settings, Sites
from ._engine.model.blocks import Block, LocalBlocks, PerBlock
from ._engine.model.design import Design
from ._engine.model.objective import Objective
from ._engine.model.scale import total_squares
from ._engine.model.scores import Scores
from ._engine.model.updates import Workspace, solve_scores
from ._engine.sites.arrays import as_site_grid, weighted
from ._engine.sites.lattice import Lattice
from ._engine.sites.points import Points, fitted_order
from ._engine.sites.subgrids import Subgrids
from ._engine.sites.weightless import replaced
from ._engine.sites.windows import checked_table
from ._engine.solvers.choice import SolverPlan

_STATE_VERSION = 1


@public()
class ScoreSolver:
    """The two halves of an update, for use in your own fitting loop.

    `solve` finds the best scores for given loadings, which is the costly half. Build one solver for
    a grid and a radius, and call it at every update: it keeps what does not change.

    Parameters
    ----------
    grid_shape : (int, int), Points, or (N, q) array of int
        The grid's rows and columns; or points or a table of neighbours, as `SFGDPC.fit` takes them.
    radius : int
        Except on a table, the window's radius k. The window holds q = (2k + 1)² sites.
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
        How many cells apart the sites of a window are, in rows and in columns; see `SFGDPC`.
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
        grid_shape: tuple[int, int] | Points | ArrayLike,
        radius: int | None = None,
        mask: ArrayLike | None = None,
        solver: str = "auto",
        *,
        n_jobs: int | None = None,
        boundary: str = "compact",
        periodic: bool = False,
        weights: ArrayLike | None = None,
        spacing: float | tuple[int, int] = 1,
        ridge: float = 0.0,
    ) -> None:
        sites: Sites = None
        if isinstance(grid_shape, Points):
            sites = deepcopy(grid_shape)
        elif np.iterable(grid_shape) and any(map(np.ndim, grid_shape)):
            sites = checked_table(grid_shape)
        if not isinstance(sites, np.ndarray):
            checks.whole_number("radius", radius, 0)
        kept = _kept_sites(checks.grid_size(grid_shape) if sites is None else (len(sites), 1), mask)
        given = {"radius": radius, "solver": solver, "n_jobs": n_jobs, "ridge": ridge}
        settings = Settings.check(
            given | {"boundary": boundary, "periodic": periodic, "spacing": spacing}
        )
        settings = settings.for_field(kept.shape, 1, sites)
        settings.require_sites(int(kept.sum()))
        if isinstance(sites, Points):
            order = fitted_order(sites)
            weights = None if weights is None else as_site_grid("weights", weights, kept)[order]
            kept = kept[order]
        lattice = settings.lattice(kept, settings.spacing or checks.spacing_pair(spacing), sites)
        self._build(
            weighted(lattice, weights),
            settings.radii[0],
            settings.solver,
            settings.cores,
            settings.ridge,
        )

    def _build(
        self, lattice: Lattice, radius: int, solver: str, cores: int, ridge: float = 0.0
    ) -> None:
        self._lattice, self._subgrids, self._cores = lattice, Subgrids(lattice), cores
        self._plan = SolverPlan.choose(self._subgrids, radius, ridge, solver)
        self._threads = ThreadPool(cores)
        self._space = Workspace((self._plan,), self._threads)
        self._lock = threading.Lock()
        # Where each of the packed sites stands among the user's, unless that is the same place.
        self._order: Any = slice(None)
        if lattice.places is not None:
            self._order = np.argsort(np.argsort(lattice.places.order[lattice.kept.ravel()]))
        elif lattice.spacing != (1, 1):
            self._order = self._subgrids.pack(np.arange(lattice.n_sites))
        self._back = self._order if isinstance(self._order, slice) else np.argsort(self._order)

    # Factors do not pickle, so a copy is built again from the arguments.
    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "radius": self.radius,
            "solver": self.solver,
            "cores": self._cores,
            "ridge": self._plan.ridge,
        }
        return {
            "version": _STATE_VERSION,
            "lattice": self._lattice.to_state(),
            "arguments": arguments,
        }

    def __setstate__(self, state: dict[str, Any] | tuple[Any, ...]) -> None:
        if isinstance(state, tuple):  # from release 0.1.0
            self._build(*state)
        else:
            require_known_version("this pickle", state["version"], _STATE_VERSION)
            self._build(Lattice.from_state(state["lattice"]), **state["arguments"])

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The grid's rows and columns. Points, and a table's sites, form one column."""
        return self._lattice.shape

    @property
    def radius(self) -> int:
        """The window's radius."""
        return self._plan.radius

    @property
    def n_sites(self) -> int:
        """The number N of sites that are not masked."""
        return self._lattice.n_sites

    @property
    def solver(self) -> str:
        """The solver in use, which is never "auto"."""
        return self._plan.name

    def __repr__(self) -> str:
        n_rows, n_cols = self.grid_shape
        sites = f"{n_rows}×{n_cols} grid, {self.n_sites} sites, radius {self.radius}"
        if self._lattice.places is not None:
            sites = f"{self._lattice}, radius {self.radius}"
        if self._lattice.table is not None:
            sites = f"table of {self.n_sites} sites, {self._plan.n_slots} in a window"
        return (
            f"<ScoreSolver: {sites}, {self.solver}, "
            f"about {memory.describe_bytes(self._plan.memory)}>"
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
        data = self._check_curves(Z)
        m = data.shape[1]
        offset = checks.finite_array("intercept", intercept, (m,), "one for each column of Z")
        coefficients, subgrids = (
            np.vstack([self._check_loadings(loadings, m), offset]),
            self._subgrids,
        )
        with self._lock, blas_threads(self._plan.blas_threads(self._cores)):
            raw, _ = solve_scores(Block(subgrids, data[self._order]), self._space, coefficients)
        return raw[self._back]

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
        packed = self._check_scores(scores)[self._order]
        with self._lock:
            return np.vstack(self._space.each(self._subgrids, Design.matrix, (packed,)))[self._back]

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
        subgrids, field = self._subgrids, self._check_scores(scores)
        data = self._check_curves(Z)
        size, unit = (power_of_two(np.abs(values).max()) for values in (data, field))
        blocks = LocalBlocks(Block(subgrids, data[self._order] / size))
        with self._lock, blas_threads(1):
            objective = Objective(blocks, total_squares(blocks), (self._plan,), self._threads)
            fit = objective.fit_loadings(Scores.of(blocks, PerBlock([field[self._order] / unit])))
        return fit.coefficients[:-1] * (size / unit), fit.coefficients[-1] * size

    def _check_curves(self, Z: ArrayLike) -> Array:
        """Return the curves in double precision, with zeros at the sites of weight 0."""
        curves = checks.real_array("Z", Z)
        weightless = self._subgrids.weights == 0
        if weightless.any() and curves.shape[:-1] == (self.n_sites,):
            curves = replaced(curves, weightless[self._back], 0.0)
        return checks.finite_array("Z", curves, (self.n_sites, None), "a row for each kept site")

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
        terms = self._space.matrix_terms(self._check_loadings(loadings, None))
        subgrids = self._subgrids
        matrices = self._space.each(subgrids, lambda design: design.score_matrix(*terms), ())
        blocks = [
            block
            for group, matrix in zip(subgrids.groups, matrices, strict=True)
            for block in [matrix.to_csr()] * group.count
        ]
        if isinstance(self._back, slice):
            return blocks[0]
        whole = sparse.csr_array(sparse.block_diag(blocks, "csr"))[self._back][:, self._back]
        whole.sort_indices()
        return whole

    def _check_loadings(self, loadings: ArrayLike, m: int | None) -> Array:
        shape = (self._plan.n_slots, m)
        return checks.finite_array("loadings", loadings, shape, "a row for each slot")


def _kept_sites(shape: tuple[int, int], mask: ArrayLike | None) -> Array:
    if mask is None:
        return np.ones(shape, bool)
    left_out = np.asarray(mask)
    if left_out.shape not in (shape, (shape[0] * shape[1],)):
        raise InputError(f"mask must have the grid's shape {shape}, not {left_out.shape}")
    if not np.isin(left_out, (0, 1)).all():
        raise InputError("mask must hold only True (left out) and False (kept)")
    return np.ascontiguousarray(left_out.reshape(shape) == 0)
