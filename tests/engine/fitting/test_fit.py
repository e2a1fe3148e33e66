"""Whole fits: the reference against the paper, and every solver against the reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import naive
from samples import INSTALLED_SOLVERS, SOLVERS, assert_close, field, grids
from sfgdpc_sparse import SFGDPC, ConvergenceWarning


def noise_on(kept, rng, m):
    return np.where(kept[..., None], rng.normal(size=(*kept.shape, m)), np.nan)


@given(grids(largest=7), st.integers(3, 4))
def test_dense_follows_the_paper(grid, m):
    kept, radius, rng = grid
    values = noise_on(kept, rng, m)
    model = SFGDPC(radius=radius, max_iter=3, solver="dense").fit(values)
    _, fitted, mse, n_iter = naive.fit(naive.slot_table(kept, radius), values[kept], max_iter=3)
    assert_close(model.reconstruct()[kept], fitted, 1e-7)
    assert model.mse_[0] == pytest.approx(mse, rel=1e-7)
    assert model.n_iter_[0] == n_iter


@given(grids(largest=14), st.sampled_from([1, 3, 6]), st.sampled_from([1, 1e-12, 1e12]))
def test_solvers_agree_with_dense(grid, m, scale):
    kept, radius, rng = grid
    values = noise_on(kept, rng, m)
    reference = SFGDPC(max_radius=radius, max_iter=6, solver="dense", n_jobs=1).fit(values)
    for solver in INSTALLED_SOLVERS:
        model = SFGDPC(max_radius=radius, max_iter=6, solver=solver).fit(scale * values)
        assert model.radii_ == reference.radii_
        assert_close(model.reconstruct() / scale, reference.reconstruct(), 1e-7)
        for ours, theirs in zip(model.candidates_[0], reference.candidates_[0], strict=True):
            assert ours.n_iter == theirs.n_iter
            assert ours.mse / scale**2 == pytest.approx(theirs.mse, rel=1e-7)


def test_stopping_rule_and_deflation_follow_the_paper():
    values = field((7, 8), 4)
    model = SFGDPC(2, radius=1).fit(values)
    residual, table = values.reshape(56, 4), naive.slot_table(np.ones((7, 8), bool), 1)
    total = np.sum((residual - residual.mean(axis=0)) ** 2)
    for number in range(2):
        scores, fitted, mse, n_iter = naive.fit(table, residual)
        residual = residual - fitted
        assert model.n_iter_[number] == n_iter
        assert model.mse_[number] == pytest.approx(mse, rel=1e-8)
        assert model.nmse_[number] == pytest.approx(np.sum(residual**2) / total, rel=1e-8)
        assert_close(np.abs(model.scores_[number].ravel()), np.abs(scores), 1e-6)
        assert_close(model.reconstruct(number + 1), values - residual.reshape(7, 8, 4), 1e-7)


@pytest.mark.parametrize("shape", [(9, 11), (1, 40)])
@pytest.mark.parametrize("criterion", ["bic", "AIC", "Loo", "bng"])
def test_criteria_follow_their_formulas(criterion, shape):
    values = 37 * field(shape, 4)
    data = values.reshape(-1, 4)
    (n, m), expected = data.shape, []
    for radius in range(3):
        fixed = SFGDPC(radius=radius, max_iter=5).fit(values)
        q, residual = (2 * radius + 1) ** 2, data - fixed.reconstruct().reshape(-1, 4)
        table = naive.slot_table(np.ones(shape, bool), radius)
        design, mse = naive.design(table, fixed.scores_[0].ravel()), np.mean(residual**2)
        leverage = np.diag(design @ np.linalg.pinv(design, rtol=1e-12))
        formulas = {
            "bic": n * m * np.log(mse) + m * (q + 1) * np.log(n * m),
            "aic": n * m * np.log(mse) + 2 * m * (q + 1),
            "loo": np.mean((residual / (1 - leverage[:, None])) ** 2),
            "bng": m * np.log(m * mse) + q * np.log(m),
        }
        expected.append(formulas[criterion.lower()])
    model = SFGDPC(max_radius=2, max_iter=5, criterion=criterion).fit(values)
    assert [record.criterion for record in model.candidates_[0]] == pytest.approx(expected)
    assert model.radii_[0] == np.argmin(expected)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("criterion", ["bic", "loo"])
@pytest.mark.parametrize("level", [0, 0.1, 1e12])
def test_constant_field_has_zero_scores_and_the_smallest_radius(solver, criterion, level):
    values = np.full((6, 7, 3), level) * [1, 2, 3]
    model = SFGDPC(2, 2, solver=solver, criterion=criterion).fit(values)
    assert not model.scores_.any()
    assert model.radii_.tolist() == model.nmse_.tolist() == [0, 0]
    np.testing.assert_array_equal(model.reconstruct(), values)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_units_change_nothing(scale):
    values = field()
    plain, scaled = (SFGDPC(max_radius=2).fit(factor * values) for factor in (1, scale))
    assert (scaled.radii_, scaled.n_iter_) == (plain.radii_, plain.n_iter_)
    assert scaled.nmse_ == pytest.approx(plain.nmse_, rel=1e-8)
    assert_close(scaled.loadings_[0] / scale, plain.loadings_[0], 1e-6)


def test_one_warning_names_every_unconverged_candidate():
    with pytest.warns(ConvergenceWarning) as caught:
        model = SFGDPC(2, 2, max_iter=2).fit(field())
    assert len(caught) == 1
    assert "component 1, radius 1; component 1, radius 2; component 2, radius 1" in str(
        caught[0].message
    )
    assert [record.converged for record in model.candidates_[0]] == [True, False, False]


def test_a_grid_of_many_blocks_reports_the_error_that_it_leaves():
    values = field((190, 200), 3, land=True)
    model = SFGDPC(radius=1, max_iter=3).fit(values)
    kept = ~model.mask_
    design = naive.design(naive.slot_table(kept, 1), model.scores_[0][kept])
    assert_close(model.reconstruct()[kept], design @ np.linalg.lstsq(design, values[kept])[0])
    left = np.nanmean((values - model.reconstruct()) ** 2)
    assert [model.mse_[0], model.candidates_[0][0].mse] == pytest.approx([left, left], rel=1e-10)


def test_the_stopping_rule_divides_by_the_error_before_the_update():
    before, after = SFGDPC(radius=1, max_iter=1).fit(field()).candidates_[0][0].history
    for share, updates in ((1.001, 1), (0.999, 2)):
        model = SFGDPC(radius=1, max_iter=2, tol=share * (1 - after / before)).fit(field())
        assert model.n_iter_[0] == updates


def test_standardize_divides_by_the_sample_standard_deviation():
    values = field()
    ours, by_hand = (
        SFGDPC(radius=1, max_iter=3, standardize=on).fit(data).candidates_[0][0]
        for on, data in ((True, values), (False, values / values.std(axis=(0, 1), ddof=1)))
    )
    assert (ours.mse, ours.criterion) == pytest.approx((by_hand.mse, by_hand.criterion))
