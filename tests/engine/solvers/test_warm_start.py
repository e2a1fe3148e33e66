"""Conjugate gradients would mend a wrong start in silence, so it is checked on its own."""

import numpy as np
import pytest

from samples import assert_close
from sfgdpc_sparse._base.threads import ThreadPool
from sfgdpc_sparse._engine.sites.lattice import Lattice
from sfgdpc_sparse._engine.sites.windows import Neighbourhood
from sfgdpc_sparse._engine.solvers.matrix import ScoreMatrix
from sfgdpc_sparse._engine.solvers.warm_start import RecentSolutions


@pytest.mark.parametrize("seed", range(24))
def test_a_solve_starts_from_the_best_point_among_the_last_solutions(seed):
    rng = np.random.default_rng(seed)
    shape = [(21, 37), (60, 7), (5, 90), (131, 127)][seed % 4]
    kept = rng.random(shape) >= rng.choice([0, 0.005, 0.2])
    weights = rng.uniform(0.5, 2, (shape[0], 1)) * kept
    edges = rng.choice(["compact", "clamp", "self"]), bool(rng.integers(2))
    lattice = Lattice(kept, *edges, weights[kept] if rng.integers(2) else np.empty(0))
    windows, depth = Neighbourhood(lattice, int(rng.integers(1, 4))), rng.choice([8, 16])
    loadings = rng.normal(size=(windows.n_slots, 60))
    matrix, recent = (
        ScoreMatrix(windows, loadings @ loadings.T),
        RecentSolutions(windows, ThreadPool()),
    )
    rhs, *solutions = rng.normal(size=(rng.choice([4, 22]), windows.n_sites))
    for solution in solutions:
        recent.add(solution, deep=depth == 16)
    start = np.zeros_like(rhs)
    recent.add_best_start(matrix, rhs, start)
    span = np.array(solutions[-depth:]).T
    assert_close(start, span @ np.linalg.solve(span.T @ (matrix.to_csr() @ span), span.T @ rhs))
