"""The score update of a refit: one Gauss–Seidel sweep over the components.

Each component's scores are fitted to what all the others leave. That needs only the components'
own systems, which are much cheaper to solve than the joint one.
"""

import numpy as np

from ..._base.types import Array
from ..solvers.record import SolveOptions, SolveRecord
from .blocks import Block
from .correction import corrected_scores
from .updates import SolvedBlock, add_fitted, solve_scores
from .workspace import Workspace

# A sweep is only one step of many, so its solves may be this rough.
_ROUGH = SolveOptions(follows=True, energy_tol=1e-9, strict=True)


def swept_scores(
    block: Block,
    joint: Workspace,
    scores: Array,
    coefficients: Array,
    corrected: bool,
    *workspaces: Workspace,
) -> SolvedBlock:
    """Return the (N, p) `scores` after updating each column in turn, and an empty record.

    `joint` is the workspace of all p components together, and `workspaces` are those of each alone.
    If `corrected`, the updates are `corrected_scores`; otherwise they may raise `IllConditioned`.
    """
    subgrids = block.subgrids
    threads = joint.threads
    no_intercept = np.zeros(coefficients.shape[1])
    by_component = [np.vstack([coefficients[slots], no_intercept]) for slots in joint.slot_ranges]
    maps = scores.T.copy()

    # This is what all components leave, except for the one whose turn it is.
    residual = block.data - coefficients[-1]
    for later in range(1, len(maps)):
        add_fitted(subgrids, maps[later], -by_component[later], residual, threads)

    for turn, workspace in enumerate(workspaces):
        if turn > 0:
            add_fitted(subgrids, maps[turn - 1], -by_component[turn - 1], residual, threads)
            add_fitted(subgrids, maps[turn], by_component[turn], residual, threads)
        target = Block(subgrids, residual)
        if corrected:
            maps[turn], _ = corrected_scores(target, workspace, by_component[turn], maps[turn])
        else:
            maps[turn], _ = solve_scores(target, workspace, by_component[turn], _ROUGH)
    return maps.T.copy(), SolveRecord()
