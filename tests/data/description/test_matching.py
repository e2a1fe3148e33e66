"""New data is matched to a model by its coordinates, and gets the scores that it gets unchanged."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pytest
import rioxarray  # noqa: F401  (it adds `rio`)
import xarray as xr
from scipy import ndimage

from samples import assert_close, climate, field, labelled
from sfgdpc_sparse import SFGDPC, DataWarning, decompose, load, reconstruct, transform
from sfgdpc_sparse._data.input.lookup import nearest
from sfgdpc_sparse._data.result.model_file import save_dataset

pytestmark = pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
QUICK = {"radius": 1, "max_iter": 4}
MONTHS = xr.date_range("2003", periods=36, freq="MS")


def world(along, rng, members=0):
    """More sites than any model here covers, on longitudes that cross the meridian."""
    shape = (members,) * bool(members) + (len(along), 10, 12)
    values = 280 + 9 * ndimage.gaussian_filter(rng.normal(size=shape), 1)
    coords = {"along": along, "lat": 2.0 * np.arange(10), "lon": (3.0 * np.arange(12) - 15) % 360}
    return xr.DataArray(values, coords, ("member", "along", "lat", "lon")[-len(shape) :], "v")


def curvilinear(data):
    row, col = np.indices((10, 12))
    planes = {"lat": (("y", "x"), 60 + row + 0.3 * col), "lon": (("y", "x"), 175 + col - 0.2 * row)}
    return data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(planes)


def in_months(*months):
    return lambda data: data.along.dt.month.isin(months)


def days(calendar="standard"):
    return xr.date_range("2003-03-01", "2006-03-31", calendar=calendar)


LEVELS = np.array([1000.0, 925, 850, 775, 700, 600, 500, 400, 300, 250, 200, 150])
LONGER = xr.date_range("2002-11", periods=41, freq="MS")
HOURS = xr.date_range("2004-02-28", periods=72, freq="h")
# Each has the whole record, the part that is fitted, and the split.
CURVES = {
    "levels": (LEVELS, lambda data: (data.along < 1000) & (data.along > 200), None),
    "record": (MONTHS, lambda data: data.along.dt.year == 2004, None),
    "members": (MONTHS, lambda data: data.along.dt.year == 2004, "member"),
    "years": (LONGER, lambda d: d.along.isin(MONTHS), "year"),
    "summers": (MONTHS + np.timedelta64(14, "D"), in_months(4, 5, 6, 7, 8, 9), "year"),
    "summer days": (days(), in_months(5, 6), "year"),
    "winter days": (days("noleap"), in_months(12, 1, 2), "year"),
    "daylight": (HOURS, lambda d: abs(d.along.dt.hour - 12) < 7, "day"),
}


@pytest.mark.parametrize(
    ("seed", "case"), list(enumerate(itertools.product(CURVES, [None, "fourier", "bspline"])))
)
def test_the_training_data_gets_its_scores_however_it_comes(tmp_path, seed, case):
    rng, ((along, chosen, split), basis) = np.random.default_rng(seed), (CURVES[case[0]], case[1])
    land, gaps, weighted, bent, thinned, anomalies = rng.random(6) < 0.5
    larger = world(along, rng, 3 * (split == "member"))
    if land:
        larger[..., 3:5, 4:6] = np.nan
    if gaps:
        larger = larger.where(rng.random(larger.shape) > 0.03)
    larger = curvilinear(larger) if bent else larger
    data = larger.isel(along=chosen(larger).values)[..., 1:-1, 2:]
    options = {"basis": basis, "n_basis": basis and 5, "split": split, "shared": bool(split)}
    options |= {"anomalies": bool(split and anomalies), "gaps": "predict" if gaps else None}
    options |= {"weights": rng.integers(0, 4, (8, 10)) if weighted else None, "ridge": 1e-3}
    model = decompose(data, "along", coarsen=1 + int(thinned), **options, **QUICK)
    save_dataset(path := tmp_path / f"model.{'zarr' if seed % 4 == 0 else 'nc'}", model)
    expected = transform(model, data)
    np.testing.assert_array_equal(expected.sample_position, model.sample_position)
    assert expected.mse.sum() < 1.05 * model.mse.sum()
    turned = data.dims[-3:]
    variants = [
        data.isel({dim: rng.permutation(data.sizes[dim]) for dim in turned}),
        data.isel(dict.fromkeys(turned, slice(None, None, -1))).T,
        larger.assign_coords(lon=(larger.lon + 180) % 360 - 180),
        larger.isel({dim: rng.permutation(larger.sizes[dim]) for dim in turned}),
    ]
    # Each kind of curve has three cases in a row, which between them try every variant.
    for variant, source in zip(variants[seed % 2 :: 2], rng.permutation(2), strict=True):
        ours = transform((model, path)[source], variant)
        for name in ("scores", "nmse", "rmse", "site_mse"):
            assert_close(ours[name], expected[name], 1e-9)
        assert_close(reconstruct(ours).transpose(*data.dims), reconstruct(expected), 1e-9)
    if split:  # one field alone
        alone = reconstruct(expected.isel(field=1))
        own = data.isel(member=[1]) if split == "member" else data.sel(along=alone.along)
        assert_close(transform(path, own).scores[0], expected.scores[1], 1e-9)


def model_of(data, **options):
    return decompose(data, **{"shared": "split" in options} | options, **QUICK)


def months(data, first, last):
    return data.sel(time=data.time.dt.month.isin(range(first, last + 1)))


SPLINES = {"basis": "bspline", "n_basis": 5}
COLUMN = (
    climate()[:12].rename(time="level").assign_coords(level=("level", LEVELS, {"units": "hPa"}))
)


@pytest.mark.parametrize(
    ("old", "new", "options", "missing"),
    [
        (COLUMN, COLUMN[:8], {}, "no level of 300"),
        (COLUMN, COLUMN[:8], SPLINES, "no level of 150"),
        (COLUMN, COLUMN[[0, 1, 2, 11]], SPLINES, "no level of 200"),
        (COLUMN, COLUMN.assign_coords(level=COLUMN.level.assign_attrs(units="m")), {}, "units"),
        (COLUMN, COLUMN.drop_vars("level")[:8], SPLINES, "8 samples, and the model's 12"),
        (COLUMN, COLUMN[..., 2:], {}, "no lon of 0"),
        (COLUMN, COLUMN[:, [0, *range(9)]], {}, "repeats the value 20"),
        (climate()[:12], climate()[3:15], {}, "no time of 2001-01-01"),
        (climate()[:5], climate()[17:22], SPLINES, "no time of 2001-01-01"),
        (climate()[:12], climate()[12:], {}, "both from 2002 and from 2003"),
        (climate(), months(climate(), 5, 9), {"split": "year", **SPLINES}, "no time of 2001-01-01"),
        (climate(), climate()[24:35], {"split": "year", **SPLINES}, "no time of 2003-12-01"),
        (climate(), climate().drop_isel(time=2), {"split": "year"}, "no time of 2001-03-01"),
        (months(climate(), 5, 9), months(climate(), 1, 5), {"split": "year"}, "2001-06-01"),
        (months(climate(), 5, 9), months(climate(), 1, 3), {"split": "year"}, "2001-05-01"),
    ],
)
def test_what_is_needed_and_absent_is_named(old, new, options, missing):
    with pytest.raises(ValueError, match=missing):
        transform(model_of(old, **options), new)


def test_what_is_cut_is_noted_and_nothing_else():
    model = model_of(months(climate(), 5, 9)[:, 1:], split="year")
    with pytest.warns(DataWarning, match=r"11 site\(s\) and 21 sample\(s\) of time were left out"):
        transform(model, climate())
    with warnings.catch_warnings(action="error", category=DataWarning):
        transform(model, months(climate(), 5, 9)[::-1, :0:-1])


@pytest.mark.parametrize(
    "options", [{"anomalies": True}, {"weights": np.where(np.eye(9, 11), np.nan, 2)}]
)
def test_sites_without_a_mean_or_weight_are_cut(options):
    masked = climate().where(np.eye(9, 11) == 0)
    model = model_of(masked, split="year", **options)
    with pytest.warns(DataWarning, match=r"27 site\(s\) were left out"):
        assert_close(transform(model, climate()).scores, transform(model, masked).scores)


@pytest.mark.parametrize("basis", [{}, SPLINES])
@pytest.mark.parametrize(
    ("step", "count", "start"), [("MS", 12, "2004"), ("h", 24, "2007-05-06"), ("8D", 20, "2004")]
)
def test_a_record_applies_to_the_same_time_of_another_year_or_day(step, count, start, basis):
    data = climate(xr.date_range("2001", periods=count, freq=step))
    later = data.assign_coords(time=xr.date_range(start, periods=count, freq=step))
    model = model_of(data, **basis)
    with pytest.warns(DataWarning, match=f"applied from {start}"):
        result = transform(model, later)
    assert_close(
        result.scores, transform(model, data).scores, 0.05 if step == "8D" and basis else 1e-9
    )
    np.testing.assert_array_equal(reconstruct(result).time, later.time)


def test_a_basis_takes_other_samples_at_their_own_places():
    def cubic(levels):
        shapes = np.vander(levels / 1000, 4) @ field((9, 11), 4).transpose(0, 2, 1)
        return xr.DataArray(shapes, {"level": levels}, ("y", "level", "x"))

    model = model_of(cubic(LEVELS), **SPLINES)
    finer = transform(model, cubic(np.linspace(100, 1100, 41)))
    assert_close(finer.scores, transform(model, cubic(LEVELS)).scores)
    assert finer.sample_coordinate.values[[0, -1]].tolist() == [150, 1000]


def test_a_leap_day_is_cut_for_a_model_without_one():
    data = climate(xr.date_range("2002", "2004-12-31"))
    model, leap = (
        model_of(data.sel(time=slice("2002", "2003")), split="year"),
        data.sel(time="2004"),
    )
    assert_close(transform(model, leap).scores, transform(model, leap.drop_isel(time=59)).scores)
    assert "2004-02-29" not in reconstruct(transform(model, leap)).time.dt.strftime("%F")


def test_without_coordinates_nothing_is_reordered(tmp_path):
    values = field()
    SFGDPC(**QUICK).fit(values).save(tmp_path / "plain.nc")
    expected, data = load(tmp_path / "plain.nc").transform(values), labelled(values)
    backwards = data.assign_coords({dim: data[dim].values[::-1] for dim in data.dims})
    for own in (
        backwards,
        backwards.transpose("time", ...),
        xr.DataArray(values),
        data.rename(lat="x", lon="y"),
    ):
        assert_close(transform(tmp_path / "plain.nc", own).scores, expected)
    descending = COLUMN[:, ::-1][:, :8]
    model = model_of(descending, coarsen=2, **SPLINES)
    bare = descending.drop_vars(list(descending.coords))
    assert_close(transform(model, bare).scores, transform(model, descending).scores)


def test_a_loaded_estimator_matches_a_dataarray_too():
    data = COLUMN.transpose(..., "level")
    model = load(model_of(data))
    assert_close(model.transform(data[::-1, ::-1, ::-1]), model.transform(data.values))
    assert model.transform(data[2:]).shape == (1, 7, 11)
    with pytest.raises(ValueError, match="runs the other way"):
        model.transform(data[:2:-1])


def test_a_field_of_a_stack_is_transformed_as_it_is_alone():
    stack, weights = np.stack([field(seed=seed) for seed in range(2)]), np.arange(1.0, 11)[:, None]
    stack[1, :6] = np.nan
    model = SFGDPC(ridge=0.1, **QUICK).fit(stack, weights=weights)
    assert_close(model.transform(stack[1]), model.transform(stack)[:, 1])


def test_another_projection_is_another_grid():
    data = labelled(field()).rename(lat="y", lon="x")
    model = model_of(data.rio.write_crs(32632))
    transform(model, data.rio.write_crs("+proj=utm +zone=32 +datum=WGS84"))
    with pytest.raises(ValueError, match="zone 33N, and the model in WGS 84 / UTM zone 32N"):
        transform(model, data.rio.write_crs(32633))


def test_matching_takes_memory_in_proportion():
    values = np.random.default_rng(0).normal(size=(4, 5, 36000)).astype("f4")
    coords = {"lat": np.arange(5) / 100, "lon": np.arange(36000, dtype="f4") / 100}
    data, peaks = xr.DataArray(values, coords, ("time", "lat", "lon")), []
    model = decompose(data, radius=1, tol=1)
    new = data.assign_coords(lon=(data.lon.astype(float) + 180) % 360 - 180).sortby("lon")
    for work in (lambda: decompose(data, radius=1, tol=1), lambda: transform(model, new)):
        tracemalloc.start()
        result = work()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.25 * peaks[0]
    assert result.nmse <= model.nmse


def test_a_longitude_is_found_across_the_seam():
    assert nearest(np.array([-1e-6, 720.0]), np.array([360.0, 450]), 1e-4, 360).tolist() == [0, 0]
