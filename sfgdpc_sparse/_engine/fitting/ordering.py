"""Arrange components that were fitted together so that the first ones explain the most.

The design F(f) is linear in the scores. So components of one radius can be mixed by any invertible
matrix M without changing their sum::

    Σ_c F(f_c) B_c = Σ_a F(g_a) B′_a,   for   g_a = Σ_c f_c M[c, a],   B′_a = Σ_c M⁻¹[a, c] B_c

A joint fit leaves them mixed at random, often so that they cancel one another. We choose M to
minimise the error of the first component, plus that of the first two, and so on. All of those
follow from the small matrices FᵀF and FᵀZ, so the field is not read again.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._base.floats import EPSILON
from ..._base.types import Array
from ..model.loading_update import LoadingSums
from ..sites.windows import slot_ranges

# Components are mixed only if rounding stays below this share of the errors that are compared,
_LARGEST_ROUNDING = 1e-3
# and if every eigenvalue of their scores' covariance is above this, so that none is redundant.
_SMALLEST_VARIANCE = 1e-10
# Mixed scores of a smaller standard deviation are next to zero, and are not scaled up to 1.
_SMALLEST_SPREAD = 1e-6
# The inverse of a worse conditioned M would cost the loadings too many digits.
_LARGEST_CONDITION = 1e6
_BFGS_OPTIONS = {"gtol": 1e-8, "maxiter": 200}


class Ordering(NamedTuple):
    """New components with the same sum as the old ones.

    Attributes
    ----------
    mixing : (p, p) array
        The old (N, p) scores times this matrix are the new ones, in their order.
    old_numbers : list of int
        For each new component, the old one whose place and radius it took.
    coefficients : list of array
        Each new component's coefficients. The intercepts keep every partial sum centred.
    """

    mixing: Array
    old_numbers: list[int]
    coefficients: list[Array]


class _Mixtures:
    """The loadings and errors of a joint fit's components under any mixing M.

    Here F is the joint design without its column of ones, and Q is its number of columns. *Joint
    loadings* are any (Q, m) matrix that multiplies it. The best intercept is always understood,
    which is the same as centring the columns of F.

    Attributes
    ----------
    column_means : (Q,) array
        The weighted means of the columns of F.
    same_radius : (p, p) array of bool
        Which pairs of components can be mixed.
    """

    def __init__(self, sums: LoadingSums, coefficients: Array, n_slots: tuple[int, ...]) -> None:
        ftf = np.triu(sums.ftf) + np.triu(sums.ftf, 1).T
        self.column_means = ftf[:-1, -1] / ftf[-1, -1]
        self.same_radius = np.equal.outer(n_slots, n_slots)
        self._centred_ftf = ftf[:-1, :-1] - np.outer(self.column_means, ftf[-1, :-1])
        self._centred_ftz = sums.ftz[:-1] - np.outer(self.column_means, sums.ftz[-1])
        self._rows = slot_ranges(n_slots)
        self._joint_loadings = coefficients[:-1]

    def loadings(self, mixing: Array) -> list[Array]:
        """Return each mixed component's own loadings, B′_a = Σ_c M⁻¹[a, c] B_c."""
        inverse = np.linalg.pinv(mixing)
        mixed = []
        for new in range(len(mixing)):
            terms = [
                inverse[new, old] * self._joint_loadings[self._rows[old]]
                for old in np.flatnonzero(self.same_radius[new])
            ]
            mixed.append(np.sum(terms, axis=0))
        return mixed

    def contributions(self, mixing: Array) -> Array:
        """Return each mixed component as joint loadings, (p, Q, m). They add up to the fit's.

        In those of component a, the rows of the old component c are M[c, a]·B′_a.
        """
        contributions = np.zeros((len(mixing), *self._joint_loadings.shape))
        for new, loadings in enumerate(self.loadings(mixing)):
            for old in np.flatnonzero(self.same_radius[new]):
                contributions[new, self._rows[old]] = mixing[old, new] * loadings
        return contributions

    def error_change(self, joint: Array) -> float:
        """Return ‖Z − FB‖² − ‖Z‖² = ⟨B, FᵀFB − 2FᵀZ⟩ for the `joint` loadings B."""
        return float(np.vdot(joint, self._centred_ftf @ joint - 2 * self._centred_ftz))

    def greedy_order(self, mixing: Array) -> list[int]:
        """Order the mixed components so that each next one leaves the least error."""
        contributions = self.contributions(mixing)
        order: list[int] = []

        def error_with(number: int) -> float:
            return self.error_change(contributions[[*order, number]].sum(axis=0))

        waiting = list(range(len(contributions)))
        while waiting:
            best = min(waiting, key=error_with)
            waiting.remove(best)
            order.append(best)
        return order


def _best_mixing(
    mixtures: _Mixtures, covariance: Array, penalty: float, rounding: float, explained: float
) -> Array:
    """Return the M that minimises the sum of the cumulative errors, plus the ridge's charge.

    The unknowns are its entries off the diagonal, between components of one radius. Its columns are
    scaled so that the mixed scores are standardised. The result is the identity if there is nothing
    to mix, or if the errors' `rounding` is too large a share of the `explained` squares.
    """
    identity = np.eye(len(covariance))
    unknown = mixtures.same_radius & (identity == 0)
    worth_mixing = (
        unknown.any()
        and rounding < _LARGEST_ROUNDING * explained
        and np.linalg.eigvalsh(covariance)[0] > _SMALLEST_VARIANCE
    )
    if not worth_mixing:
        return identity
    order = mixtures.greedy_order(identity)

    def mixing_with(entries: Array) -> Array:
        mixing = identity.copy()
        mixing[unknown] = entries
        spreads = np.sqrt(np.einsum("ca,cd,da->a", mixing, covariance, mixing))
        return mixing / np.where(spreads > _SMALLEST_SPREAD, spreads, 1)

    def cost(entries: Array) -> float:
        mixing = mixing_with(entries)
        partial_sums = np.cumsum(mixtures.contributions(mixing)[order], axis=0)
        errors = sum(mixtures.error_change(joint) for joint in partial_sums)
        loading_squares = sum(np.vdot(loadings, loadings) for loadings in mixtures.loadings(mixing))
        return (errors + penalty * loading_squares) / explained

    result = optimize.minimize(
        cost, identity[unknown], method="BFGS", jac="3-point", options=_BFGS_OPTIONS
    )
    mixing = mixing_with(result.x)
    return mixing if np.linalg.cond(mixing) < _LARGEST_CONDITION else identity


def order_components(
    sums: LoadingSums,
    coefficients: Array,
    n_slots: tuple[int, ...],
    covariance: Array,
    penalty: float,
) -> Ordering:
    """Mix and order the p components of a joint fit, so that the first ones explain the most.

    Parameters
    ----------
    sums : LoadingSums
        FᵀF and FᵀZ of the joint design.
    coefficients : array
        All components' loadings, stacked above one intercept.
    n_slots : tuple of int
        The number of slots in each component's window.
    covariance : (p, p) array
        The covariance of the standardised scores.
    penalty : float
        What the ridge charges for each unit of ‖B‖².
    """
    joint_loadings = coefficients[:-1]
    mixtures = _Mixtures(sums, coefficients, n_slots)
    explained = abs(mixtures.error_change(joint_loadings)) or 1
    rounding = EPSILON * sums.ftf.diagonal().max() * np.square(joint_loadings).sum()
    mixing = _best_mixing(mixtures, covariance, penalty, rounding, explained)

    order = mixtures.greedy_order(mixing)
    loadings = mixtures.loadings(mixing)
    contributions = mixtures.contributions(mixing)
    ordered = []
    for number in order:
        centring_intercept = -mixtures.column_means @ contributions[number]
        ordered.append(np.vstack([loadings[number], centring_intercept]))
    # The first component also carries the mean of the whole fit.
    ordered[0][-1] += coefficients[-1] + mixtures.column_means @ joint_loadings
    return Ordering(mixing=mixing[:, order], old_numbers=order, coefficients=ordered)
