"""Partly missing curves are predicted, masked or refused, and never run wild."""

import numpy as np
import pytest
import xarray as xr

from samples import assert_close, climate, field, labelled
from sfgdpc_sparse import SFGDPC, DataWarning, decompose, load, reconstruct
from sfgdpc_sparse._engine.gaps.handling import POOR, SOUND, Gaps, handle_gaps, site_states

FULL = climate(xr.date_range("2001", "2003-12-31"), 365)
NORTH, WINTER = FULL.lat > 32, FULL.time.dt.dayofyear <= 110
YEARLY = {"split": "year", "basis": "fourier", "anomalies": True, "radius": 1, "max_iter": 8}


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def test_a_prediction_is_the_conditional_mean():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 8)
    covariance = np.exp(-3 * abs(times - times[:, None]))
    curves = rng.multivariate_normal(5 + times, covariance, (70, 70))
    curves[rng.random(curves.shape) < 0.3] = np.nan
    settled = handle_gaps(curves, Gaps("predict"), times).curves.reshape(-1, 8)
    errors = []
    for curve, ours in zip(curves.reshape(-1, 8)[:300], settled, strict=False):
        seen = ~np.isnan(curve)
        gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen])
        np.testing.assert_array_equal(ours[seen], curve[seen])
        errors.extend((ours - 5 - times - (curve - 5 - times)[seen] @ gain)[~seen])
    assert rms(errors) < 0.05


@pytest.mark.parametrize("basis", ["fourier", "bspline"])
def test_a_long_gap_is_masked_by_default(basis):
    options = YEARLY | {"basis": basis}
    with pytest.warns(DataWarning, match=r"66 site\(s\) were masked.*predict") as caught:
        result = decompose(FULL.where(~(NORTH & WINTER)), **options)
    assert sum(warning.category is DataWarning for warning in caught) == 1
    assert_close(result.scores, decompose(FULL.where(~NORTH), **options).scores)


@pytest.mark.parametrize("basis", ["fourier", "bspline", "fpca", None])
@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
def test_a_long_gap_can_be_predicted(basis):
    options, gappy = YEARLY | {"basis": basis}, FULL.where(~(NORTH & WINTER))
    fitted = reconstruct(result := decompose(gappy, gaps="predict", **options))
    assert FULL.min() - 1 < fitted.min() < fitted.max() < FULL.max() + 1
    weather = rms(reconstruct(decompose(FULL, **YEARLY)) - FULL)  # which no method can predict
    assert rms((fitted - FULL).where(NORTH & WINTER)) < 2 * weather
    for year in (2001, 2003):
        valid = (fitted - gappy).sel(time=str(year))
        assert result.rmse.sel(field=year).item() == pytest.approx(rms(valid))


@pytest.mark.parametrize("absent", [True, False])
def test_a_stretch_missing_from_one_year_spoils_no_other(absent):
    lost = (FULL.time.dt.year == 2002) & (abs(FULL.time.dt.dayofyear - 180) < 55)
    with pytest.warns(DataWarning, match="left out" if absent else "were predicted"):
        result = decompose(FULL[~lost] if absent else FULL.where(~lost), **YEARLY)
    others = decompose(FULL.sel(time=FULL.time.dt.year != 2002), **YEARLY)
    assert_close(result.mean_curve, others.mean_curve)
    assert_close(result.nmse.sel(field=[2001, 2003]), others.nmse)
    assert rms(reconstruct(result) - FULL) < 2 * result.rmse.max()


def test_splines_fit_months_alike_wherever_they_are_stamped():
    options = YEARLY | {"basis": "bspline", "n_basis": 10}
    first = decompose(climate(), **options)
    middle = decompose(
        climate().assign_coords(time=climate().time + np.timedelta64(15, "D")), **options
    )
    assert first.nmse.values == pytest.approx(middle.nmse.values, rel=0.1)
    assert first.rmse.values == pytest.approx(middle.rmse.values, rel=0.05)


def test_without_a_basis_gaps_need_a_choice(tmp_path, fit_files):
    values, masked = field(), field()
    values[2, 3, 1] = masked[2, 3] = np.nan
    with pytest.raises(ValueError, match=r"gaps='predict'.*gaps='mask'"):
        SFGDPC().fit(values)
    with pytest.raises(ValueError, match="partly missing"):
        decompose(labelled(values), basis="fourier", n_basis=3, gaps="refuse")
    options = {"radius": 1, "max_iter": 5}
    model = SFGDPC(gaps="mask", **options).fit(values)
    np.testing.assert_array_equal(model.scores_, SFGDPC(**options).fit(masked).scores_)
    assert np.isnan(model.transform(values)[0, 2, 3])
    model = SFGDPC(gaps="predict", **options).fit(values)
    assert model.rmse_[0] == pytest.approx(rms(values - model.reconstruct()))
    labelled(values).to_netcdf("in.nc")
    assert_close(fit_files("in.nc", "--gaps", "predict")[0].scores, model.scores_)
    assert_close(load("out.nc").transform(values), model.transform(values))


def test_the_error_of_the_samples_shows_what_a_basis_misses():
    result = decompose(climate(), basis="fourier", n_basis=1, radius=0)
    assert result.nmse.item() < 1e-20
    assert result.rmse.item() == pytest.approx(rms(climate() - climate().mean("time")))
    with pytest.warns(DataWarning, match="n_basis=15 is ignored"):
        decompose(climate(), n_basis=15, radius=0)


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_prediction_has_the_units_that_the_fit_has(standardize, blind):
    rng, values = np.random.default_rng(0), field((14, 18), 7)
    values[..., 6] = 3
    values[rng.random(values.shape) < 0.1] = np.nan
    values[..., 2] = np.nan if blind else values[..., 2]
    factors = np.array([1e5, 1, 1, 1e-4, 1, 7, 1e3]) if standardize else np.full(7, 1e5)
    zeros = factors * (40 * np.arange(7) if standardize else 273)
    options = {"radius": 1, "max_iter": 4, "standardize": standardize, "gaps": "predict"}
    model, other = SFGDPC(**options).fit(values), SFGDPC(**options).fit(values * factors + zeros)
    assert_close(abs(other.scores_), abs(model.scores_), 1e-6)
    assert_close(abs(other.transform(values * factors + zeros)), abs(model.transform(values)), 1e-6)
    assert_close(
        decompose(labelled(values * factors + zeros), **options).scores, other.scores_, 1e-6
    )


@pytest.mark.parametrize(("faintness", "state"), [(0.21, SOUND), (0.19, POOR)])
def test_a_curve_is_poor_once_a_function_is_five_times_fainter_in_its_samples(faintness, state):
    function = np.array([[faintness], [np.sqrt(2 - faintness**2)]])
    assert site_states(np.array([[[1.0, np.nan]]]), function).item() == state


def test_a_stretch_that_no_site_has_follows_the_usual_curves():
    positions = np.linspace(0, 1, 12)
    usual = np.broadcast_to(10 * np.sin(6 * positions), (6, 7, 12))
    truth = usual + np.random.default_rng(0).normal(size=(6, 7, 1))
    curves = np.where((positions > 0.1) & (positions < 0.5), np.nan, truth)
    assert_close(handle_gaps(curves, Gaps("predict"), positions, usual=usual).curves, truth, 0.02)
