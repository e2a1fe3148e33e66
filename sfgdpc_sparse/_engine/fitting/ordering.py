"""Arrange components that were fitted together so that the first ones explain the most.

Components of one radius can be mixed without changing their sum, and a joint fit leaves them mixed
at random, often so that they cancel one another.
"""

import numpy as np
from scipy import optimize

from ..._base.floats import EPSILON
from ..._base.types import Array
from ..model.loading_update import LoadingSums
from ..sites.windows import slot_ranges

# Components are mixed only if rounding stays below this share of the errors that are compared.
_LARGEST_ROUNDING = 1e-3


class _Mixtures:
    """The scores f · M, with the loadings that keep the fit as it is."""

    def __init__(self, sums: LoadingSums, coefficients: Array, widths: tuple[int, ...]) -> None:
        ftf = np.triu(sums.ftf) + np.triu(sums.ftf, 1).T
        self.means = ftf[:-1, -1] / ftf[-1, -1]
        self._ftf = ftf[:-1, :-1] - np.outer(self.means, ftf[-1, :-1])
        self._ftz = sums.ftz[:-1] - np.outer(self.means, sums.ftz[-1])
        self._ranges, self._loadings = slot_ranges(widths), coefficients[:-1]
        self.alike = np.equal.outer(widths, widths)

    def loadings(self, mixing: Array) -> list[Array]:
        parts = [self._loadings[rows] for rows in self._ranges]
        return [
            np.sum(
                [share * one for share, one, same in zip(row, parts, alike, strict=True) if same], 0
            )
            for row, alike in zip(np.linalg.pinv(mixing), self.alike, strict=True)
        ]

    def parts(self, mixing: Array) -> Array:
        """Each mixed component's share of the joint loadings."""
        parts = np.zeros((len(mixing), *self._loadings.shape))
        for new, loadings in enumerate(self.loadings(mixing)):
            for old in np.flatnonzero(self.alike[new]):
                parts[new, self._ranges[old]] = mixing[old, new] * loadings
        return parts

    def left(self, loadings: Array) -> float:
        """The squared error that joint loadings leave, less that of none."""
        return float(np.vdot(loadings, self._ftf @ loadings - 2 * self._ftz))

    def order(self, mixing: Array) -> list[int]:
        """Each next component leaves the least."""
        parts, order = self.parts(mixing), list[int]()
        while waiting := [number for number in range(len(parts)) if number not in order]:
            order.append(min(waiting, key=lambda n: self.left(parts[[*order, n]].sum(axis=0))))
        return order


def order_components(
    sums: LoadingSums,
    coefficients: Array,
    widths: tuple[int, ...],
    covariance: Array,
    penalty: float,
) -> tuple[Array, list[int], list[Array]]:
    """The matrix that mixes and orders standardised scores of this `covariance`; each new
    component's old place; and its coefficients, whose intercept keeps every partial sum centred."""
    mixtures, identity = _Mixtures(sums, coefficients, widths), np.eye(len(widths))
    order, free = mixtures.order(identity), mixtures.alike & (identity == 0)
    size = abs(mixtures.left(coefficients[:-1])) or 1

    def mixed(entries: Array) -> Array:
        mixing = identity.copy()
        mixing[free] = entries
        spreads = np.sqrt(np.einsum("ca,cd,da->a", mixing, covariance, mixing))
        return mixing / np.where(spreads > 1e-6, spreads, 1)

    def cumulative_errors(entries: Array) -> float:
        mixing = mixed(entries)
        errors = sum(map(mixtures.left, np.cumsum(mixtures.parts(mixing)[order], axis=0)))
        charge = penalty * sum(np.vdot(part, part) for part in mixtures.loadings(mixing))
        return (errors + charge) / size

    rounding = EPSILON * sums.ftf.diagonal().max() * np.square(coefficients[:-1]).sum()
    mixing = identity
    if (
        free.any()
        and rounding < _LARGEST_ROUNDING * size
        and np.linalg.eigvalsh(covariance)[0] > 1e-10
    ):
        found = optimize.minimize(
            cumulative_errors,
            identity[free],
            method="BFGS",
            jac="3-point",
            options={"gtol": 1e-8, "maxiter": 200},
        )
        mixing = mixed(found.x) if np.linalg.cond(mixed(found.x)) < 1e6 else identity
    order = mixtures.order(mixing)
    loadings = mixtures.loadings(mixing)
    parts = mixtures.parts(mixing)
    ordered = [np.vstack([loadings[n], -mixtures.means @ parts[n]]) for n in order]
    ordered[0][-1] += coefficients[-1] + mixtures.means @ coefficients[:-1]
    return mixing[:, order], order, ordered
