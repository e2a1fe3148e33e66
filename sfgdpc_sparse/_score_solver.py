"""`ScoreSolver`: the score update and the loading update, for a user's own fitting loop.

It checks the user's arrays, and hands them to the same code that a fit runs. That code takes the
sites *packed*, subgrid by subgrid and with points in their fitted order. So each method reorders
the rows on the way in, and back on the way out.
"""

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
from ._engine.model.design import BaseDesign
from ._engine.model.objective import Objective
from ._engine.model.scale import total_squares
from ._engine.model.scores import Scores
from ._engine.model.updates import solve_scores
from ._engine.model.workspace import Workspace
from ._engine.sites.arrays import as_site_grid
from ._engine.sites.lattice import Lattice
from ._engine.sites.points import Points, fitted_order
from ._engine.sites.subgrids import Subgrids
from ._engine.sites.weightless import replaced
from ._engine.sites.weights import weighted
from ._engine.sites.windows import checked_table
from ._engine.solvers.choice import SolverPlan

# The format of a pickle's state. One of a later version is refused.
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
        sites = _listed_sites(grid_shape)
        if not isinstance(sites, np.ndarray):  # a table needs no radius
            checks.whole_number("radius", radius, 0)
        shape = checks.grid_size(grid_shape) if sites is None else (len(sites), 1)
        kept = _kept_sites(shape, mask)
        settings = Settings.check(
            {
                "radius": radius,
                "solver": solver,
                "n_jobs": n_jobs,
                "ridge": ridge,
                "boundary": boundary,
                "periodic": periodic,
                "spacing": spacing,
            }
        )
        settings = settings.for_field(kept.shape, 1, sites)
        settings.require_sites(int(kept.sum()))
        if isinstance(sites, Points):
            order = fitted_order(sites)
            if weights is not None:
                weights = as_site_grid("weights", weights, kept)[order]
            kept = kept[order]
        # The settings have no spacing if it is "auto". That needs data, so the check refuses it.
        spacing_pair = settings.spacing or checks.spacing_pair(spacing)
        lattice = weighted(settings.lattice(kept, spacing_pair, sites), weights)
        self._build(
            lattice,
            radius=settings.radii[0],
            solver=settings.solver,
            cores=settings.cores,
            ridge=settings.ridge,
        )

    def _build(
        self, lattice: Lattice, radius: int, solver: str, cores: int, ridge: float = 0.0
    ) -> None:
        """Set the solver up from checked arguments. Pickles rely on their names and their order."""
        self._lattice = lattice
        self._subgrids = Subgrids(lattice, cores=cores)
        self._cores = cores
        self._plan = SolverPlan.choose(self._subgrids, radius, ridge, solver)
        self._threads = ThreadPool(cores)
        self._workspace = Workspace((self._plan,), self._threads)
        # The workspace keeps factors between calls, so one call at a time may use it.
        self._lock = threading.Lock()
        self._to_packed, self._to_given = _reorderings(lattice, self._subgrids)

    def __getstate__(self) -> dict[str, Any]:
        """Return the arguments of `_build`. Factors do not pickle, so a copy is built again."""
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
        if self._lattice.table is not None:
            sites = f"table of {self.n_sites} sites, {self._plan.n_slots} in a window"
        elif self._lattice.places is not None:
            sites = f"{self._lattice}, radius {self.radius}"
        else:
            n_rows, n_cols = self.grid_shape
            sites = f"{n_rows}×{n_cols} grid, {self.n_sites} sites, radius {self.radius}"
        size = memory.describe_bytes(self._plan.memory)
        return f"<ScoreSolver: {sites}, {self.solver}, about {size}>"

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
        intercept = checks.finite_array("intercept", intercept, (m,), "one for each column of Z")
        coefficients = np.vstack([self._check_loadings(loadings, m), intercept])
        with self._lock, blas_threads(self._plan.blas_threads(self._cores)):
            block = Block(self._subgrids, data[self._to_packed])
            scores, _ = solve_scores(block, self._workspace, coefficients)
        return scores[self._to_given]

    def design_matrix(self, scores: ArrayLike) -> Array:
        """Build the matrix F whose row i holds the scores in the window of site i, and then a 1.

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
        packed = self._check_scores(scores)[self._to_packed]

        def group_rows(design: BaseDesign) -> Array:
            return design.matrix(design.select_scores(packed))

        with self._lock:
            matrix = np.vstack(self._workspace.map_designs(self._subgrids, group_rows))
        return matrix[self._to_given]

    def fit_loadings(self, Z: ArrayLike, scores: ArrayLike) -> tuple[Array, Array]:
        """Find the loadings that best rebuild the curves from the given scores.

        Parameters
        ----------
        Z : (N, m) array
            The kept sites' curves, in row-major order.
        scores : (N,) array
            Their scores.

        Returns
        -------
        loadings : (q, m) array
            With this solver's weights and ridge; those of least norm, if several fit equally well.
        intercept : (m,) array
            The curve that is added at every site.
        """
        scores = self._check_scores(scores)
        data = self._check_curves(Z)
        # The update squares both, so they are brought to about unit size.
        data_unit = power_of_two(np.abs(data).max())
        score_unit = power_of_two(np.abs(scores).max())
        blocks = LocalBlocks(Block(self._subgrids, data[self._to_packed] / data_unit))
        packed = PerBlock([scores[self._to_packed] / score_unit])
        with self._lock, blas_threads(1):
            objective = Objective(blocks, total_squares(blocks), (self._plan,), self._threads)
            coefficients = objective.fit_loadings(Scores.of(blocks, packed)).coefficients
        loadings = coefficients[:-1] * (data_unit / score_unit)
        intercept = coefficients[-1] * data_unit
        return loadings, intercept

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
        loadings = self._check_loadings(loadings, m=None)
        loading_gram, ridge = self._workspace.matrix_terms(loadings)
        matrices = self._workspace.map_designs(
            self._subgrids, lambda design: design.score_matrix(loading_gram, ridge)
        )
        # A is block diagonal in the packed order, and the subgrids of a group have the same block.
        by_subgrid = []
        for group, matrix in zip(self._subgrids.groups, matrices, strict=True):
            by_subgrid += [matrix.to_csr()] * group.count
        if isinstance(self._to_given, slice):  # there is one subgrid, in the user's order
            return by_subgrid[0]
        assembled = sparse.csr_array(sparse.block_diag(by_subgrid, format="csr"))
        assembled = assembled[self._to_given]
        assembled = assembled[:, self._to_given]
        assembled.sort_indices()
        return assembled

    def _check_curves(self, Z: ArrayLike) -> Array:
        """Return the curves in double precision, with zeros at the sites of weight 0."""
        curves = checks.real_array("Z", Z)
        weightless = self._subgrids.weights == 0
        if weightless.any() and curves.shape[:-1] == (self.n_sites,):
            curves = replaced(curves, weightless[self._to_given], 0.0)
        return checks.finite_array("Z", curves, (self.n_sites, None), "a row for each kept site")

    def _check_scores(self, scores: ArrayLike) -> Array:
        return checks.finite_array("scores", scores, (self.n_sites,), "one for each kept site")

    def _check_loadings(self, loadings: ArrayLike, m: int | None) -> Array:
        """Return (q, m) loadings in double precision. If `m` is None, any will do."""
        shape = (self._plan.n_slots, m)
        return checks.finite_array("loadings", loadings, shape, "a row for each slot")


def _listed_sites(grid_shape: Any) -> Sites:
    """Return a private copy of points or of a table of neighbours, or None for a grid's shape."""
    if isinstance(grid_shape, Points):
        return deepcopy(grid_shape)
    if np.iterable(grid_shape) and any(np.ndim(entry) for entry in grid_shape):
        return checked_table(grid_shape)
    return None


def _reorderings(lattice: Lattice, subgrids: Subgrids) -> tuple[Array | slice, Array | slice]:
    """Return the indices that take rows from the user's order to the packed one, and back.

    If the two orders are the same, these are slices, which copy nothing.
    """
    if lattice.places is not None:
        point_numbers = lattice.places.order[lattice.kept.ravel()]
        # The user gives no rows for masked points, so a point's row is its rank among the kept.
        to_packed = np.argsort(np.argsort(point_numbers))
    elif lattice.spacing != (1, 1):
        to_packed = subgrids.pack(np.arange(lattice.n_sites))
    else:
        return slice(None), slice(None)
    return to_packed, np.argsort(to_packed)


def _kept_sites(shape: tuple[int, int], mask: ArrayLike | None) -> Array:
    """Return a grid that is True at the sites that the user's `mask` does not leave out."""
    if mask is None:
        return np.ones(shape, bool)
    left_out = np.asarray(mask)
    if left_out.shape not in (shape, (shape[0] * shape[1],)):
        raise InputError(f"mask must have the grid's shape {shape}, not {left_out.shape}")
    if not np.isin(left_out, (0, 1)).all():
        raise InputError("mask must hold only True (left out) and False (kept)")
    return np.ascontiguousarray(left_out.reshape(shape) == 0)
