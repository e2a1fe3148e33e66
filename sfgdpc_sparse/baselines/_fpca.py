"""Functional principal components, which take no account of space."""

import numpy as np

from .._conventions.public import public
from .._conventions.types import Array
from .._grid.lattice import Lattice
from .._model.principal import leading_directions, leading_sign
from ._baseline import Baseline


@public("sfgdpc_sparse.baselines")
class FPCA(Baseline):
    """Principal components of coefficients in an orthonormal basis.

    Parameters
    ----------
    n_components, center
        As for `SFGDPC`.

    Attributes
    ----------
    scores_ : (p, n1, n2) array, in the input's units
    loadings_ : (p, m) array of unit rows
    mean_, mask_, mse_, nmse_
        The errors are cumulative.
    """

    def __init__(self, n_components: int = 1, *, center: bool = True) -> None:
        self.n_components = n_components
        self.center = center

    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        self.loadings_ = np.array([leading_sign(v) * v for v in leading_directions(data, count).T])
        return data @ self.loadings_.T

    def _contribution(self, number: int, scores: Array) -> Array:
        return np.outer(scores, self.loadings_[number])
