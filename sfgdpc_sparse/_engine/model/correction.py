"""The score update for a system that is singular to rounding, as very smooth fields make it.

The scores f minimise ‖y − Tf‖² + λ‖f‖², where Tf are the curves that the loadings rebuild from f,
and y is the data less the intercept. The normal equations' matrix A = TᵀT + λI squares the
condition of T, and so loses directions that T still resolves, and that may hold most of f.

Here A is only a preconditioner. Conjugate gradients run on the least-squares problem itself (CGLS:
Hestenes and Stiefel, 1952), and take each gradient from the residual y − Tf. Each step goes to the
minimum along its direction, so none raises the loss, however poor the preconditioner is.
"""

import warnings
from collections.abc import Callable

import numpy as np

from ..._base.exceptions import ConvergenceWarning
from ..._base.floats import EPSILON
from ..._base.types import Array
from ..solvers.conjugate_gradients import energy_left
from ..solvers.minimum_norm import IllConditioned
from ..solvers.record import SolveOptions, SolveRecord
from .blocks import Block
from .design import BaseDesign
from .updates import SolvedBlock, solve_scores
from .workspace import Workspace

# An update of a fit starts from the last update's scores, so a few steps suffice.
_STEPS_OF_AN_UPDATE = 3
# Without such a start, the least loss can take hundreds of steps.
_MOST_STEPS = 3000
# The steps end once further ones could lower the loss by at most this share.
_TOLERANCE = 1e-10
# Scores that may miss the least loss by more than this share bring a warning.
_WARNING_TOLERANCE = 1e-4
# Candidates report this route, and files store it.
CORRECTED_ROUTE = "least-squares"


class _LeastSquares:
    """The weighted loss ‖y − Tf‖² + δ‖f‖² of each subgrid of a `design`, for a `diagonal_shift` δ.

    Scores f are (subgrids, n), and curves such as y and Tf are (subgrids, sites, m).
    """

    def __init__(self, design: BaseDesign, loadings: Array, diagonal_shift: float) -> None:
        self._design = design
        self._loadings = loadings
        self._diagonal_shift = diagonal_shift
        self._no_intercept = np.zeros(loadings.shape[1])
        self._coefficients = np.vstack([loadings, self._no_intercept])

    def add_curves(self, scores: Array, out: Array) -> None:
        """Add Tf to `out`."""
        self._design.add_fitted(scores, out, self._coefficients)

    def downhill(self, residual: Array, scores: Array) -> Array:
        """Return Tᵀ(y − Tf) − δf, which is minus half the gradient."""
        from_curves = self._design.right_hand_sides(residual, self._loadings, self._no_intercept)
        return from_curves - self._diagonal_shift * scores

    def squares(self, curves: Array, scores: Array) -> Array:
        """Return ‖curves‖² + δ‖scores‖² for each subgrid."""
        by_site = np.einsum("sij,sij->is", curves, curves)
        curve_squares = self._design.group.lattice.weighted_sum(by_site)
        return curve_squares + self._diagonal_shift * _dot(scores, scores)


def _dot(left: Array, right: Array) -> Array:
    """Return the dot product for each subgrid."""
    return np.einsum("si,si->s", left, right)


def _ratio(numerators: Array, denominators: Array) -> Array:
    """Divide subgrid by subgrid, and give 0 for a subgrid whose denominator is not positive."""
    return numerators / np.where(denominators > 0, denominators, np.inf)


def _cgls(
    problem: _LeastSquares,
    precondition: Callable[[Array], Array],
    scores: Array,
    residual: Array,
    most_steps: int,
) -> tuple[int, float]:
    """Improve `scores` and their `residual` y − Tf in place, on each subgrid by itself.

    Return the number of steps, and an estimate of the share of the loss that more would gain.
    """
    direction = np.zeros_like(scores)
    image = np.empty_like(residual)
    last_slope = np.zeros(len(scores))
    unfinished = np.ones(len(scores), bool)
    # Without this floor, a field that is rebuilt exactly would never count as finished.
    loss_floor = EPSILON * problem.squares(residual, scores)
    gains: list[Array] = []
    while unfinished.any() and len(gains) < most_steps:
        downhill = problem.downhill(residual, scores)
        preconditioned = precondition(downhill)
        slope = _dot(downhill, preconditioned)
        direction = preconditioned + _ratio(slope, last_slope)[:, None] * direction
        last_slope = slope

        image[:] = 0
        problem.add_curves(direction, image)
        curvature = problem.squares(image, direction)
        lengths = _ratio(_dot(downhill, direction), curvature) * unfinished
        scores += lengths[:, None] * direction
        image *= lengths[:, None, None]
        residual -= image

        gains.append(lengths**2 * curvature)
        loss = problem.squares(residual, scores)
        share_left = _ratio(energy_left(gains), loss + loss_floor)
        unfinished &= share_left > _TOLERANCE
    return len(gains), float(share_left.max())


def _improve(
    block: Block, workspace: Workspace, coefficients: Array, start: Array, most_steps: int
) -> tuple[Array, SolveRecord, float]:
    """Run CGLS from the scores `start` on every subgrid of a block.

    Return the new scores, the work that they took, and the largest share of a loss still to gain.
    """
    units, loadings = workspace.unit_loadings(coefficients)
    loading_gram, diagonal_shift = workspace.matrix_terms(loadings)
    # The loadings were divided by their units, so the scores are multiplied. This also copies them.
    scaled_start = start * units
    data = block.data

    def improve_group(design: BaseDesign) -> tuple[Array, SolveRecord, float]:
        record = SolveRecord()
        scores = design.select_scores(scaled_start)
        problem = _LeastSquares(design, loadings, diagonal_shift)
        residual = design.select_curves(data) - coefficients[-1]
        rhs = problem.downhill(residual, np.zeros_like(scores))
        if not rhs.any():
            return np.zeros(scores.size), record, 0.0
        matrix = design.score_matrix(loading_gram, diagonal_shift)
        precondition = workspace.shifted_inverse(design, matrix, record)
        problem.add_curves(-scores, residual)
        record.cg_steps, share_left = _cgls(problem, precondition, scores, residual, most_steps)
        record.note_solutions(CORRECTED_ROUTE, rhs, rhs - problem.downhill(residual, scores))
        return scores.ravel(), record, share_left

    by_group = workspace.map_designs(block.subgrids, improve_group)
    group_scores, records, shares_left = zip(*by_group, strict=True)
    improved = np.concatenate(group_scores).reshape(start.shape) / units
    return improved, SolveRecord.total(records), max(shares_left)


def corrected_scores(
    block: Block, workspace: Workspace, coefficients: Array, start: Array
) -> SolvedBlock:
    """Return scores that fit the block at least as well as `start`, and the work that they took."""
    scores, record, _ = _improve(block, workspace, coefficients, start, _STEPS_OF_AN_UPDATE)
    return scores, record


def best_scores(
    block: Block, workspace: Workspace, coefficients: Array, start: Array | None = None
) -> SolvedBlock:
    """Return the scores of least loss, whatever the system's condition, and the work they took.

    The normal equations give them where they can, and CGLS elsewhere. A `start` only saves time.
    """
    try:
        return solve_scores(block, workspace, coefficients, SolveOptions(strict=True), start)
    except IllConditioned:
        if start is None:
            n_sites = block.subgrids.n_sites
            start = np.zeros((n_sites, len(workspace.plans)) if workspace.joint else n_sites)
    scores, record, share_left = _improve(block, workspace, coefficients, start, _MOST_STEPS)
    if share_left > _WARNING_TOLERANCE:
        warnings.warn(
            f"the scores were still improving after {_MOST_STEPS:,} steps, since the loadings are "
            "very large. A model that was fitted with a ridge, such as 1e-6, has no such trouble",
            ConvergenceWarning,
            stacklevel=1,
        )
    return scores, record
