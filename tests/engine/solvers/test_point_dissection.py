"""The dissection of points that crowd in one place."""

import numpy as np
import pytest
from scipy import sparse

from samples import assert_close
from sfgdpc_kernels.tables import elimination_tree
from sfgdpc_sparse import SFGDPC, Points
from sfgdpc_sparse._engine.solvers import scikit_sparse


@pytest.mark.parametrize("seed", range(5))
def test_a_parent_is_the_first_entry_below_the_diagonal_of_the_factor(seed):
    random = sparse.random_array((30, 30), density=0.04, random_state=seed)
    matrix = sparse.csr_array(random + random.T + 30 * sparse.eye_array(30))
    below = np.tril(np.linalg.cholesky(matrix.toarray()), -1) != 0
    parents = elimination_tree((matrix.indptr.astype("i8"), matrix.indices.astype("i4")))
    np.testing.assert_array_equal(parents, np.where(below.any(axis=0), below.argmax(axis=0), -1))


@pytest.mark.parametrize("metis", [pytest.param(True, marks=pytest.mark.cholmod), False])
def test_a_harbour_needs_no_larger_factor_than_even_points(metis, monkeypatch):
    if not metis:
        monkeypatch.setattr(scikit_sparse, "import_cholmod", lambda: None)
    rng = np.random.default_rng(0)
    even = rng.uniform(0, 50, (2, 6000))
    crowded = np.hstack([even[:, :3600], 25 + even[:, 3600:] / 50])
    values = np.sin(np.arange(4) + crowded[0, :, None] / 9) + 0.1 * rng.normal(size=(6000, 4))
    options = {"max_iter": 2, "ridge": 1e-6}
    models = [
        SFGDPC(radius=1, solver="iterative", **options).fit(values, sites=Points(*positions))
        for positions in (even, crowded)
    ]
    entries = [model.candidates_[0][0].factor_entries for model in models]
    assert entries[1] < 1.5 * entries[0]
    table = SFGDPC(solver="cholmod", **options).fit(values, sites=models[1].neighbours_[0])
    assert_close(models[1].scores_, table.scores_, 1e-6)
