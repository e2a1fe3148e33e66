"""Start each solve from the best combination of the last few solutions.

The solutions of a fit move along a smooth path, so late in a fit such a start is often right to
eight digits or more.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from sfgdpc_kernels.lanes import LANES
from sfgdpc_kernels.subspace import half_projection, recombine

from .._neighbourhood import Neighbourhood
from .._runtime.team import Team
from .._types import Array
from .stencils import Stencils

MOST_SOLUTIONS = 2 * LANES


class RecentSolutions:
    """Successive solutions are nearly parallel, so their span is kept as an orthonormal basis,
    with the solutions' coordinates in it. Unused columns of the basis are zero."""

    def __init__(self, neighbourhood: Neighbourhood, team: Team) -> None:
        self._team, self._parts = team, [slice(*chunk) for chunk in neighbourhood.chunks]
        self._basis = np.zeros((neighbourhood.n_sites, LANES))
        self._coordinates = np.empty((0, 0))

    def clear(self) -> None:
        if len(self._coordinates):
            self._basis[:], self._coordinates = 0, np.empty((0, 0))

    def deepen(self) -> None:
        """Keep twice as many: worth it where solves are costly."""
        if self._basis.shape[1] < MOST_SOLUTIONS:
            self._basis = np.pad(self._basis, ((0, 0), (0, LANES)))

    def _sum(self, work: Callable[[slice], Array]) -> Array:
        return reduce(np.add, self._team.map(work, self._parts))

    def start(self, stencils: Stencils, rhs: Array) -> Array:
        """The point of the span that is nearest to the solution in the norm of A."""
        basis, count, start = self._basis, len(self._coordinates), np.zeros_like(rhs)
        if count == 0:
            return start

        def project(part: slice) -> Array:
            half = half_projection(
                stencils.layout.rows, stencils.table, basis, part.start, part.stop
            )
            return np.concatenate([half + half.T, [rhs[part] @ basis[part]]])

        sums, weights = self._sum(project), np.zeros(basis.shape[1])
        _, weights[:count], failed = lapack.dposv(sums[:count, :count], sums[-1, :count])
        if not failed:
            self._team.map(
                lambda part: np.matmul(basis[part], weights, out=start[part]), self._parts
            )
        return start

    def add(self, solution: Array) -> None:
        basis, count, depth = self._basis, len(self._coordinates), self._basis.shape[1]
        along, rest = self._sum(lambda part: solution[part] @ basis[part]), np.empty_like(solution)

        def orthogonalise(part: slice) -> Array:
            np.subtract(solution[part], basis[part] @ along, out=rest[part])
            return np.append(rest[part] @ basis[part], rest[part] @ rest[part])

        # A vector almost in the span needs a second pass, which is folded into `mixing`.
        sums = self._sum(orthogonalise)
        again = sums[:-1]
        across = np.sqrt(max(0, sums[-1] - again @ again))
        if not across > 1e-13 * np.linalg.norm(along):
            return
        coordinates = np.zeros((count + 1, count + 1))
        coordinates[:count, :count] = self._coordinates
        coordinates[:count, count], coordinates[count, count] = (along + again)[:count], across
        mixing = np.eye(depth + 1, depth)
        if count < depth:
            mixing[:, count] = np.append(-again, 1) / across
        else:  # forget the oldest
            reflectors, scales, _, _ = lapack.dgeqrf(coordinates[:, 1:])
            coordinates, mixing[:] = (
                np.triu(reflectors[:depth]),
                lapack.dorgqr(reflectors, scales)[0],
            )
            mixing[depth] /= across
            mixing[:depth] -= np.outer(again, mixing[depth])
        self._team.map(lambda part: recombine(basis[part], rest[part], mixing), self._parts)
        self._coordinates = coordinates
