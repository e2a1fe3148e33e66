"""What the baselines share: centring, masks, errors and reconstruction."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._conventions import Estimator
from .._field import site_matrix
from .._fitting.scaling import Scaling
from .._lattice import Lattice
from .._runtime.native_threads import blas_threads
from .._types import Array


class Baseline(Estimator, ABC):
    n_components: int
    center: bool

    @abstractmethod
    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        """Fit the kept sites' centred matrix, and return its (N, count) scores."""

    @abstractmethod
    def _contribution(self, number: int, scores: Array) -> Array:
        """The (N, m) part of the reconstruction that one component's scores give."""

    def fit(
        self, X: ArrayLike, y: None = None, *, grid_shape: tuple[int, int] | None = None
    ) -> Self:
        """Fit a field, given as for `SFGDPC.fit`."""
        _checks.no_target(y)
        count = _checks.whole_number("n_components", self.n_components, 1)
        data, kept = site_matrix(X, grid_shape)
        _checks.radius_fits(0, len(data))
        if count > min(data.shape):
            raise ValueError(
                f"n_components is {count}, but this field has at most {min(data.shape)}"
            )
        lattice, errors = Lattice(kept), []
        with blas_threads(1):
            scaling = Scaling(data, lattice, _checks.switch("center", self.center), False)
            scores = self._find_scores(data, lattice, count)
            self._lattice = lattice
            for number in range(count):
                data -= self._contribution(number, scores[:, number])
                errors.append(scaling.errors(data))
        self.mask_, self.mean_ = ~kept, scaling.means
        self.scores_ = np.moveaxis(lattice.to_grid(scaling.size * scores), 2, 0)
        self.mse_, self.nmse_ = np.array(errors).T
        return self

    def reconstruct(self, n_components: int | None = None) -> Array:
        """The fitted field from the first components: (n1, n2, m), NaN at masked sites."""
        count = self._fitted_components(n_components)
        scores = self.scores_[:count]
        parts = (self._contribution(n, field[self._lattice.kept]) for n, field in enumerate(scores))
        return self._lattice.to_grid(sum(parts) + self.mean_)
