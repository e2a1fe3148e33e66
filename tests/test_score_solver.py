import itertools
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse

import naive
from samples import INSTALLED_SOLVERS, SOLVERS, SPARSE_SOLVERS, assert_close, grids
from sfgdpc_sparse import ScoreSolver
from sfgdpc_sparse._base.threads import blas_threads
from sfgdpc_sparse._engine.solvers import minimum_norm


def problem(kept, radius, rng, m):
    q = (2 * radius + 1) ** 2
    return rng.normal(size=(kept.sum(), m)), rng.normal(size=(q, m)), rng.normal(size=m)


@blas_threads(1)
def clear_rank(table, loadings):
    """Normal equations cannot resolve singular values between rounding and its square root."""
    values = np.linalg.svd(naive.kronecker(table, loadings), compute_uv=False)
    return not ((values > 1e-12 * values[0]) & (values < 1e-3 * values[0])).any()


@given(grids(), st.integers(1, 4), st.sampled_from([1, 1e-12, 1e12]))
def test_matches_the_kronecker_pseudoinverse(grid, m, scale):
    kept, radius, rng = grid
    data, loadings, intercept = (scale * part for part in problem(kept, radius, rng, m))
    table = naive.slot_table(kept, radius)
    assume(clear_rank(table, loadings))
    expected = naive.raw_scores(table, data, loadings, intercept)
    for solver in ("dense", *INSTALLED_SOLVERS):
        raw = ScoreSolver(kept.shape, radius, ~kept, solver).solve(data, loadings, intercept)
        assert_close(raw, expected)


@pytest.mark.parametrize("solver", ["dense", "banded"])
@given(grids())
def test_normal_matrix_is_the_kronecker_product_squared(solver, grid):
    kept, radius, rng = grid
    _, loadings, _ = problem(kept, radius, rng, 2)
    matrix = ScoreSolver(kept.shape, radius, ~kept, solver).normal_matrix(loadings)
    operator = naive.kronecker(naive.slot_table(kept, radius), loadings)
    assert isinstance(matrix, sparse.csr_array)
    assert matrix.has_canonical_format
    assert_close(matrix.toarray(), operator.T @ operator, 1e-13)


def singular_loadings(kind, loadings):
    if kind == "differences":  # blind to a constant on each island
        return loadings - loadings.mean(axis=0)
    single = np.zeros_like(loadings)  # some sites stand in nobody's last slot
    single[-1] = loadings[-1]
    return single


@settings(max_examples=30)
@given(grids(), st.sampled_from(["differences", "one slot"]))
def test_singular_systems_get_the_minimum_norm_solution(grid, kind):
    kept, radius, rng = grid
    assume(radius > 0)
    data, regular, intercept = problem(kept, radius, rng, 3)
    loadings, table = singular_loadings(kind, regular), naive.slot_table(kept, radius)
    assume(clear_rank(table, loadings))
    expected = naive.raw_scores(table, data, loadings, intercept)
    dense_limits = 0, minimum_norm.PSEUDOINVERSE_SITES
    for solver, dense_limit in itertools.product(("dense", *INSTALLED_SOLVERS), dense_limits):
        backend = ScoreSolver(kept.shape, radius, ~kept, solver)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(minimum_norm, "PSEUDOINVERSE_SITES", dense_limit)
            before = backend.solve(data, regular, intercept)
            raw = backend.solve(data, loadings, intercept)
            after = backend.solve(data, regular, intercept)
        assert_close(raw, expected)
        assert_close(after, before)


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
def test_large_singular_system_leaves_out_the_null_space(solver):
    kept = np.ones((150, 140), bool)
    data, loadings, intercept = problem(kept, 1, np.random.default_rng(1), 4)
    loadings -= loadings.mean(axis=0)
    truth = np.random.default_rng(2).normal(size=kept.size)
    data = truth[naive.slot_table(kept, 1)] @ loadings + intercept
    raw = ScoreSolver(kept.shape, 1, solver=solver).solve(data, loadings, intercept)
    assert_close(raw, truth - truth.mean())


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_loadings_give_zero_scores(solver):
    raw = ScoreSolver((4, 5), 1, solver=solver).solve(np.ones((20, 2)), np.zeros((9, 2)), [0, 0])
    assert raw.tolist() == [0] * 20


@pytest.mark.parametrize("solver", SOLVERS)
def test_isolated_sites_see_only_themselves(solver):
    kept = np.zeros((10, 10), bool)
    kept[::3, ::3] = True
    data, loadings, intercept = problem(kept, 1, np.random.default_rng(0), 3)
    total = loadings.sum(axis=0)
    raw = ScoreSolver(kept.shape, 1, ~kept, solver).solve(data, loadings, intercept)
    assert_close(raw, (data - intercept) @ total / (total @ total))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_used_solver_pickles(solver):
    arguments = problem(np.ones((6, 7), bool), 1, np.random.default_rng(0), 3)
    backend = ScoreSolver((6, 7), 1, solver=solver)
    raw = backend.solve(*arguments)
    assert_close(pickle.loads(pickle.dumps(backend)).solve(*arguments), raw)
    assert "6×7 grid, 42 sites, radius 1" in repr(backend)


def test_changing_a_returned_matrix_leaves_the_solver_alone():
    backend, loadings = ScoreSolver((5, 5), 1), np.arange(18.0).reshape(9, 2)
    first = backend.normal_matrix(loadings)
    expected = first.toarray()
    first.data[:], first.indices[:] = 0, 0
    np.testing.assert_array_equal(backend.normal_matrix(loadings).toarray(), expected)


@pytest.mark.parametrize(
    ("data", "loadings", "intercept", "cause"),
    [
        (np.ones((19, 2)), np.ones((9, 2)), np.ones(2), r"Z must have shape \(20, m\)"),
        (np.ones((20, 2)), np.ones((2, 9)), np.ones(2), r"loadings must have shape \(9, 2\)"),
        (np.ones((20, 2)), np.ones((9, 2)), np.ones(3), "intercept must have shape"),
        (np.full((20, 2), np.nan), np.ones((9, 2)), np.ones(2), "Z holds 40 missing"),
        (np.ones((20, 2)), np.ones((9, 2), complex), np.ones(2), "real numbers"),
    ],
)
def test_bad_arrays_are_named(data, loadings, intercept, cause):
    with pytest.raises(ValueError, match=cause):
        ScoreSolver((4, 5), 1).solve(data, loadings, intercept)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (((4, 5), 2), "largest radius that fits is 1"),
        (((4, 5), 1, np.zeros((5, 4), bool)), "mask must have the grid's shape"),
        (((4, 5), 1, np.full((4, 5), 0.5)), "only True"),
        (((4, 5), 0, np.ones((4, 5), bool)), "at least 2 sites"),
        ((20, 1), "grid_shape must be"),
    ],
)
def test_bad_grids_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ScoreSolver(*arguments)


@pytest.mark.parametrize("rounding", [0, 1e-16, 4e-15, -4e-15, 3e-14])
def test_null_eigenvalues_that_rounding_has_moved_are_still_left_out(rounding):
    values, shift = np.array([1, 1e-3, 1e-9, rounding]), minimum_norm.RELATIVE_SHIFT
    rhs = np.array([1, 1e-3, 1e-9, 1e-15])
    solution = minimum_norm.shifted_solve(lambda vector: vector / (values + shift), shift, rhs)
    assert_close(solution, np.array([1, 1, 1, 0]))


@pytest.mark.parametrize("solver", ["dense", "auto"])
@given(grids(), st.sampled_from([1, 2]), st.sampled_from([0, 1e-3]), st.sampled_from([1, 1e-150]))
def test_the_design_and_the_loading_update(solver, grid, spacing, ridge, scale):
    kept, radius, rng = grid
    data, scores, weights = (
        rng.normal(size=(kept.sum(), 3)),
        rng.normal(size=kept.sum()),
        rng.uniform(1, 2, kept.shape),
    )
    backend = ScoreSolver(
        kept.shape, radius, ~kept, solver, weights=weights, spacing=spacing, ridge=ridge
    )
    design = naive.design(naive.slot_table(kept, radius, spacing=(spacing, spacing)), scores)
    np.testing.assert_array_equal(backend.design_matrix(scores), design)
    root, q = np.sqrt(weights[kept] / weights[kept].mean())[:, None], design.shape[1] - 1
    stacked = np.vstack([root * design, np.sqrt(ridge * scores @ scores) * np.eye(q, q + 1)])
    expected = np.linalg.lstsq(stacked, np.pad(root * data, ((0, q), (0, 0))))[0]
    loadings, intercept = backend.fit_loadings(scale * data, scores / scale)
    assert_close(design @ np.vstack([loadings / scale**2, intercept / scale]), design @ expected)
