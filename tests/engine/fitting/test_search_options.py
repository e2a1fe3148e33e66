"""Acceleration, several starts, and a share of variance."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from samples import SPARSE_SOLVERS, a1b, assert_close, era5, field, grids, ostia, record, wyoming
from sfgdpc_sparse import SFGDPC, ConvergenceWarning, decompose, load


@given(grids(), st.sampled_from([1, 2, 5]))
def test_the_accelerated_history_is_the_error_of_a_fit_stopped_there(grid, m):
    kept, radius, rng = grid
    values = np.where(kept[..., None], rng.normal(size=(*kept.shape, m)), np.nan)
    model = SFGDPC(radius=radius, accelerate=True, max_iter=30).fit(values)
    history = model.candidates_[0][0].history
    assert len(history) <= 31
    for updates in (1, 5, 28):
        stopped = SFGDPC(radius=radius, accelerate=True, max_iter=updates).fit(values)
        error = np.nanmean((values - stopped.reconstruct()) ** 2)
        assert error == pytest.approx(history[stopped.n_iter_[0]], rel=1e-6)
    plain = SFGDPC(radius=radius, max_iter=1).fit(values)
    assert history[1] == pytest.approx(plain.mse_[0], rel=1e-6)
    assert history[-1] == pytest.approx(np.nanmean((values - model.reconstruct()) ** 2), rel=1e-6)
    assert model.scores_[0][kept].std(ddof=1) == pytest.approx(1)


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
@pytest.mark.parametrize(
    "options",
    [
        {"accelerate": True, "max_iter": 32, "tol": 0},
        {"n_starts": 3, "random_state": 0, "max_iter": 12},
    ],
)
def test_every_solver_agrees_with_dense(solver, options):
    ours, dense = (
        SFGDPC(0.9, 1, solver=name, **options).fit(field(land=True)) for name in (solver, "dense")
    )
    assert_close(ours.scores_, dense.scores_, 1e-6)


@pytest.mark.parametrize(
    ("case", "radius", "updates", "nmse"),
    [
        (ostia, 3, 500, 0.055248089),
        (a1b, 2, 338, 0.150302098),
        (era5, 2, 170, 0.0763765703),
        (wyoming, 2, 111, 0.0675561108),
    ],
)
def test_acceleration_loses_nothing_on_real_fields(case, radius, updates, nmse):
    model = SFGDPC(radius=radius, accelerate=True).fit(case())
    assert model.converged_[0]
    assert model.n_iter_[0] < updates
    assert model.nmse_[0] < 1.01 * nmse


def test_acceleration_starts_after_25_plain_updates():
    fast, plain = (
        SFGDPC(radius=1, max_iter=32, tol=0, accelerate=on).fit(a1b()).candidates_[0][0].history
        for on in (True, False)
    )
    assert fast[:26] == pytest.approx(plain[:26], rel=1e-9)
    assert fast[26] != pytest.approx(plain[26], rel=1e-5)
    assert fast[-1] < 0.99 * plain[-1]


def test_acceleration_leaves_a_constant_field_alone():
    model = SFGDPC(radius=1, accelerate=True).fit(np.ones((5, 5, 2)))
    assert not model.scores_.any()
    assert model.n_iter_[0] == 1


def test_more_starts_are_never_worse_and_a_seed_repeats_them():
    def errors(**options):
        model = SFGDPC(max_radius=2, max_iter=40, **options).fit(field())
        return np.array([candidate.mse for candidate in model.candidates_[0]])

    single, several = errors(), errors(n_starts=5, random_state=1)
    assert (several <= single).all()
    assert (several < 0.99 * single).any()
    np.testing.assert_array_equal(errors(n_starts=5, random_state=1, n_jobs=1), several)
    drawn = [errors(n_starts=2, random_state=np.random.default_rng(0)) for _ in range(2)]
    np.testing.assert_array_equal(*drawn)


def test_a_share_takes_just_enough_components():
    model = SFGDPC(0.97, 1, max_iter=20).fit(field())
    assert model.nmse_[-1] <= 0.03 < model.nmse_[-2]
    np.testing.assert_array_equal(
        model.scores_, SFGDPC(len(model.nmse_), 1, max_iter=20).fit(field()).scores_
    )


def test_a_component_that_adds_nothing_ends_the_search():
    faint = field(m=2) * [1, 1e-7]
    with pytest.warns(ConvergenceWarning, match="one more adds nothing"):
        assert len(SFGDPC(1 - 2e-16, radius=0).fit(faint).nmse_) == 1
    with pytest.warns(ConvergenceWarning, match="constant, so a component adds nothing"):
        SFGDPC(0.9, 1).fit(np.ones((5, 5, 2)))
    with pytest.raises(ValueError, match=r"share in \(0, 1\)"):
        SFGDPC(1.0).fit(faint)


def test_fields_may_need_different_numbers_of_components(command, tmp_path):
    data = record(2)
    data[..., :24] = data.values[..., :1] * np.arange(24)
    result = decompose(data, split="day", n_components=0.99, radius=0)
    assert result.radius.values[0].tolist() == [0] + [-1] * (result.sizes["component"] - 1)
    assert [len(load(result, number).nmse_) for number in (0, 1)] == [1, result.sizes["component"]]
    lazy = decompose(data.chunk(time=24), split="day", n_components=0.99, radius=0)
    xr.testing.assert_identical(lazy.sel(component=result.component).compute(), result)
    data.to_netcdf(tmp_path / "in.nc")
    flags = "--split", "day", "--n-components", 0.99, "--radius", 0
    command("fit", tmp_path / "in.nc", "--out", tmp_path / "out.nc", *flags)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), result)
