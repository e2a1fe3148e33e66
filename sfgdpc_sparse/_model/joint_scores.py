"""The least-squares scores of all components at once."""

import numpy as np

from sfgdpc_kernels.design import multiply_by_slots

from .._conventions.types import Array
from .._grid.sheets import SheetGroup, Sheets
from .._runtime import memory
from .._runtime.team import Team
from .._solvers.direct.envelope import Envelope
from .._solvers.direct.factor import SINGULAR_BELOW
from .._solvers.iterative.blockwise import solve_blockwise
from .._solvers.matrix.stencils import ScoreMatrix
from .joint_design import JointDesign, slot_ranges
from .scale import power_of_two

# Beyond this mean width, a band costs more than iterating with each component's own factor.
_WIDEST_BAND = 1000


def joint_scores(
    sheets: Sheets,
    data: Array,
    coefficients: Array,
    radii: tuple[int, ...],
    ridge: float,
    team: Team,
    start: Array | None = None,
) -> Array:
    """Packed (N, p) scores. A `start` near them only saves time."""
    p, ranges = len(radii), slot_ranges(radii)
    units = np.array([power_of_two(np.abs(coefficients[own]).max()) for own in ranges])
    loadings = np.vstack(
        [coefficients[own] / unit for own, unit in zip(ranges, units, strict=True)]
    )
    coupling = loadings @ loadings.T
    # Components can stand in for one another, so a trace of a ridge keeps the system regular.
    shifts = np.array(
        [max(ridge, SINGULAR_BELOW) * (coupling[own, own].trace() or 1) for own in ranges]
    )

    def solve(group: SheetGroup, threads: Team) -> Array:
        design, n_sites = (
            JointDesign(group, radii, threads, not sheets.varied),
            group.lattice.n_sites,
        )
        rhs = design.right_hand_sides(
            data[group.rows].reshape(group.count, n_sites, -1), loadings, coefficients[-1]
        )
        rhs /= (size := power_of_two(np.abs(rhs).max()))
        diagonal, weights = np.tile(shifts, n_sites), group.lattice.weights
        band = Envelope(group.lattice, design.slots, p)
        if (
            band.entries <= _WIDEST_BAND * len(diagonal)
            and 16 * band.entries < memory.available_bytes()
        ):
            values, _ = band.assemble(weights, coupling, shifts)
            if band.factor(values):
                return size * band.solve(values, rhs, threads).reshape(-1, p)

        def multiply(vector: Array, out: Array) -> Array:
            multiply_by_slots(design.slots, weights, coupling, 0.0, vector[None], out[None])
            out += diagonal * vector
            return out

        blocks = [
            ScoreMatrix(group.neighbourhood(radius), coupling[own, own].copy(), shift)
            for radius, own, shift in zip(radii, ranges, shifts, strict=True)
        ]
        guess = np.zeros_like(rhs) if start is None else start[group.rows] * (units / size)
        return size * solve_blockwise(
            multiply, blocks, rhs, guess.reshape(rhs.shape), threads
        ).reshape(-1, p)

    return np.concatenate(sheets.spread(team, solve)) / units
