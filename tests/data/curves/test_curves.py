"""From samples to coefficients: bases, Gram matrices, gaps and calendars."""

import numpy as np
import pytest
import xarray as xr

from samples import assert_close, field, labelled, optional_file, record
from sfgdpc_sparse import SFGDPC, DataWarning, decompose, load, reconstruct
from sfgdpc_sparse.bases import BSplineBasis, FourierBasis

QUICK = {"radius": 1, "max_iter": 6}
FINE = (np.arange(20_000) + 0.5) / 20_000


@pytest.mark.parametrize("basis", [FourierBasis(6), BSplineBasis(4), BSplineBasis(11)])
def test_gram_is_the_integral_of_the_products(basis):
    values = basis.evaluate(FINE)
    assert_close(basis.gram(), values.T @ values / len(FINE), 1e-6)


def test_a_fourier_fit_is_the_fit_of_the_coefficients():
    result = decompose(record(1), basis="fourier", n_basis=5, **QUICK)
    assert_close(result.scores, SFGDPC(**QUICK).fit(field((7, 8))).scores_)


@pytest.mark.parametrize("orthonormalize", [True, False])
def test_both_nmses_are_what_they_say(orthonormalize):
    coefficients, basis = field(m=8), BSplineBasis(8)
    result = decompose(
        labelled(coefficients), gram=basis.gram(), orthonormalize=orthonormalize, **QUICK
    )
    error, centred = (
        coefficients - reconstruct(result).values,
        coefficients - coefficients.mean((0, 1)),
    )
    curves = basis.evaluate(FINE).T
    l2, plain = (
        np.sum((error @ curves) ** 2) / np.sum((centred @ curves) ** 2),
        np.sum(error**2) / np.sum(centred**2),
    )
    assert result.nmse_l2.item() == pytest.approx(l2, rel=1e-6)
    assert result.nmse_coefficient.item() == pytest.approx(plain)
    assert result.nmse.item() == pytest.approx(l2 if orthonormalize else plain, rel=1e-6)
    root = np.linalg.cholesky(basis.gram()) if orthonormalize else np.eye(8)
    by_hand = SFGDPC(**QUICK).fit(coefficients @ root)
    assert result.nmse.item() == pytest.approx(by_hand.nmse_[0])
    assert_close(
        abs(load(result).transform(coefficients)), abs(by_hand.transform(coefficients @ root))
    )


def test_wyoming_splines_fit_better_in_their_own_norm():
    years = xr.load_dataset(optional_file("wyoming_bspline.nc")).temperature[:3]
    options = {"split": "year", "anomalies": True, "gram": "bspline", "radius": 0}
    true, plain = (decompose(years, orthonormalize=flag, **options) for flag in (True, False))
    assert (true.nmse_l2 < plain.nmse_l2).all()
    assert (true.nmse_coefficient > plain.nmse_coefficient).all()


@pytest.mark.parametrize("anomalies", [False, True])
@pytest.mark.parametrize("basis", [None, "fourier", "fpca"])
def test_enough_components_give_back_the_input(basis, anomalies):
    data = record().isel(lat=slice(None, None, -1)).transpose("time", "lon", "lat").copy()
    data[:, 2, 3] = np.nan
    result = decompose(data, None, basis, basis and 5, "day", anomalies, n_components=5, radius=0)
    assert result.field.values.tolist() == ["2001-02-26", "2001-02-27", "2001-02-28", "2001-03-01"]
    assert all(variable.dims[0] == "field" for variable in result.data_vars.values())
    xr.testing.assert_allclose(reconstruct(result), data, rtol=1e-12)
    assert reconstruct(result).attrs["units"] == "K"


def test_anomalies_remove_each_sites_mean_curve():
    days = record().values.reshape(7, 8, 4, 24)
    result = decompose(record(), split="day", anomalies=True, **QUICK)
    assert_close(result.scores[2], SFGDPC(**QUICK).fit(days[:, :, 2] - days.mean(2)).scores_)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("basis", [FourierBasis(5), BSplineBasis(5)])
def test_real_sample_times_with_leap_years_and_uneven_steps(calendar, basis):
    times = xr.date_range("2003", "2005", freq="D", inclusive="left", calendar=calendar)
    lengths = {"standard": (365, 366), "noleap": (365, 365), "360_day": (360, 360)}[calendar]
    positions = np.concatenate([np.arange(n) / n for n in lengths])
    data = labelled(field() @ basis.evaluate(positions).T).assign_coords(time=times)
    data = data.isel(time=np.random.default_rng(0).permutation(len(times))[:500])
    name = "fourier" if isinstance(basis, FourierBasis) else "bspline"
    result = decompose(data, basis=name, n_basis=5, split="year", orthonormalize=False, **QUICK)
    assert result.field.values.tolist() == [2003, 2004]
    assert_close(result.scores, np.stack([SFGDPC(**QUICK).fit(field()).scores_] * 2))


@pytest.mark.parametrize("basis", ["fourier", "fpca"])
def test_gaps_are_fitted_around_and_sparse_sites_are_counted(basis):
    whole = record(1)
    gappy = whole.copy()
    gappy[1, 1, 3:7] = gappy[2, 5, ::3] = np.nan
    gappy[4, 4, 3:] = gappy[5, 5, :20] = gappy[6, 6] = np.nan
    whole[4, 4] = whole[5, 5] = whole[6, 6] = np.nan
    with pytest.warns(DataWarning, match=r"^2 site\(s\) were masked"):
        result = decompose(gappy, basis=basis, n_basis=5, **QUICK)
    assert_close(
        reconstruct(result), reconstruct(decompose(whole, basis=basis, n_basis=5, **QUICK)), 1e-10
    )


def test_incomplete_periods_are_reported_and_left_out():
    with pytest.warns(DataWarning, match="incomplete day left out: 2001-02-26 .*, 2001-03-01 "):
        result = decompose(record()[..., 1:-1], basis="fourier", n_basis=5, split="day", radius=0)
    assert result.field.values.tolist() == ["2001-02-27", "2001-02-28"]
    holed = record().drop_isel(time=range(27, 47))
    with pytest.warns(DataWarning, match="left out, with too few samples.*: 2001-02-27$"):
        assert (
            decompose(holed, basis="fourier", n_basis=5, split="day", radius=0).sizes["field"] == 3
        )


@pytest.mark.parametrize(("step", "count"), [("MS", 24), ("ME", 24), ("7D", 105)])
def test_whole_years_are_whole_however_they_are_stamped(step, count):
    data = labelled(field(m=count), step=step)
    assert decompose(data, basis="fourier", n_basis=3, split="year", radius=0).sizes["field"] == 2


def test_months_and_dimensions_split_too():
    data = labelled(field(m=59))
    assert decompose(data, basis="bspline", split="month", radius=0).field[1] == "2001-02"
    levels = xr.concat([data, 2 * data], xr.DataArray([5, 10], dims="depth"))
    result = decompose(levels, split="depth", **QUICK)
    assert_close(result.loadings.sel(field=10), 2 * result.loadings.sel(field=5))
    xr.testing.assert_allclose(
        reconstruct(result).sel(depth=5, drop=True), reconstruct(decompose(data, **QUICK))
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"basis": "wavelet"}, "basis must be one of"),
        ({"basis": "fourier", "n_basis": 99}, "only 59 samples"),
        ({"split": "week"}, "split must be one of"),
        ({"split": "year"}, "no complete year"),
        ({"split": "month"}, "unequal length"),
        ({"gram": np.eye(3)}, r"gram must have shape \(59, 59\)"),
        ({"gram": -np.eye(59)}, "positive definite"),
        ({"gram": np.tri(59)}, "symmetric"),
        ({"gram": np.eye(59), "basis": "fourier"}, "brings its own"),
        ({"region": (0, 1, 0, 1)}, "holds no site"),
        ({"curve_dim": "hour"}, "not among the dimensions"),
    ],
)
def test_bad_requests_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        decompose(labelled(field(m=59)), **options)


def test_a_time_zone_is_not_guessed_away():
    data = record()
    with pytest.raises(ValueError, match="time zone"):
        decompose(data.assign_coords(time=data.indexes["time"].tz_localize("UTC")), split="day")


def test_without_center_both_errors_are_shares_of_the_mean_square():
    values, gram = field() + 3, BSplineBasis(5).gram()
    result = decompose(labelled(values), gram="bspline", center=False, **QUICK)
    left = values - reconstruct(result).values
    for name, metric in (("nmse_l2", gram), ("nmse_coefficient", np.eye(5))):
        expected = np.sum(left @ metric * left) / np.sum(values @ metric * values)
        assert result[name].item() == pytest.approx(expected)
