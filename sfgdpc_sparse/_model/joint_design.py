"""The design [F(f₁), …, F(f_p), 1] of several components together.

Their scores are (N, p) arrays. Read flat, those are one field of pN values, of which each site's
window holds Σq, so the kernels for one component serve with another slot table.
"""

from itertools import pairwise

import numpy as np

from sfgdpc_kernels import design as kernels

from .._grid.sheets import SheetGroup
from .._runtime.team import Team
from .design import SparseDesign


def slot_ranges(radii: tuple[int, ...]) -> list[slice]:
    """Each component's rows of the joint coefficients, after which comes the one intercept."""
    ends = np.cumsum([0, *((2 * radius + 1) ** 2 for radius in radii)]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


def joint_slots(group: SheetGroup, radii: tuple[int, ...]) -> kernels.Slots:
    p, n_sites = len(radii), group.lattice.n_sites
    sites, ranges = np.arange(n_sites, dtype=np.int32), slot_ranges(radii)
    offsets = np.empty((n_sites, ranges[-1].stop), np.int32)
    for number, (radius, own) in enumerate(zip(radii, ranges, strict=True)):
        index, positions, classes, steps = group.neighbourhood(radius).slots
        offsets[:, own] = p * (index[positions[:, None] + steps[classes]] - sites[:, None]) + number
    return np.arange(p * n_sites, dtype=np.int32), p * sites.astype(np.int64), sites, offsets


class JointDesign(SparseDesign):
    """Takes a sheet's scores flat. `keep` holds on to the table, which is larger than the data."""

    def __init__(self, group: SheetGroup, radii: tuple[int, ...], team: Team, keep: bool) -> None:
        super().__init__(group, max(radii), team)
        self.slots = group.derived(joint_slots, radii) if keep else joint_slots(group, radii)
        self.n_fields = len(radii)
