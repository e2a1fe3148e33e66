"""Anomalies, modes and projections of labelled data, with the other features."""

import dask
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from networks import SHUFFLE, network, triangles
from samples import ROOT, assert_close, assert_same_result, climate, labelled, smooth_field
from sfgdpc_sparse import (
    DataWarning,
    InputError,
    decompose,
    load,
    modes,
    plot,
    project,
    reconstruct,
    transform,
)

QUICK = {"radius": 1, "max_iter": 4, "n_jobs": 1}
RECORD = climate(xr.date_range("2001", periods=48, freq="MS"))[:, ::-1]
RECORD[:, 2, 3] = np.nan
MEMBERS = xr.concat([RECORD, np.sin(RECORD)], "member")
YEARS = {"split": "year", "basis": "bspline", "n_basis": 6}
# The data, of which the first half is fitted, and how.
CASES = {
    "anomalies": (RECORD, {"anomalies": True, "area_weights": True, "n_components": 2}),
    "a basis": (RECORD, {"anomalies": True, "basis": "fourier", "n_basis": 7}),
    "own functions": (RECORD, {"anomalies": True, "basis": "fpca", "n_basis": 4, "pooling": 2}),
    "years": (RECORD, YEARS | {"anomalies": True, "orthonormalize": False}),
    "shared years": (RECORD, YEARS | {"shared": True, "n_components": 2}),
    "members": (MEMBERS, {"split": "member", "n_components": 0.7}),
    "a mesh": (triangles().v, {"grid": triangles(), "anomalies": True}),
}


def halves(data):
    middle = data.sizes["time"] // 2
    return data.isel(time=slice(middle)), data.isel(time=slice(middle, None))


def assert_modes_add_up(found, result):
    """To each field's rebuilt curves, less its sites' means."""
    for number in range(result.sizes.get("field", 1)):
        field = result.isel(field=number, missing_dims="ignore")
        if "mean_curve" in field.coords:
            field = field.assign_coords(mean_curve=0 * field.mean_curve)
        rebuilt = reconstruct(field).squeeze()
        own = found.isel(field=number, missing_dims="ignore").sel(time=rebuilt.time)
        total = (own.patterns * own.series).sum("mode", min_count=1) + own["mean"]
        assert_close(total.transpose(*rebuilt.dims), rebuilt)


def refusing_to_compute(*_, **__):
    raise AssertionError("computed")


@pytest.mark.parametrize("case", CASES)
def test_a_result_is_read_and_projected_in_every_form(case, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, options = CASES[case]
    early, late = halves(data)
    result = decompose(early, **QUICK, **options)
    found = modes(result)
    assert_modes_add_up(found, result)

    lazy = decompose(early.chunk(), **QUICK, **options)
    lazy_modes = modes(lazy)
    assert lazy_modes.patterns.chunks
    xr.testing.assert_allclose(lazy_modes.compute().sel(mode=found.mode), found, atol=1e-6)

    field = {"field": 1} if "split" in options else {}
    own = result.isel(field)
    again = project(result, early, **field).isel(field)
    assert again.nmse.dropna("component")[-1] <= own.nmse.dropna("component")[-1] * (1 + 1e-9)
    later = project(result, late, **field)
    assert_modes_add_up(modes(later), later)
    assert_close(
        later.scores.isel(field=0, missing_dims="ignore"), own.scores.sel(component=later.component)
    )
    np.testing.assert_array_equal(reconstruct(later).time, late.time)

    result.to_netcdf("model.nc")
    late.to_netcdf("late.nc")
    picked = ["--field", 1] if field else []
    assert command("project", "model.nc", "late.nc", "--out", "later.nc", *picked)[0] == 0
    for _ in range(2):  # the file is ours to replace
        code, out, err = command("modes", "later.nc", "--out", "modes.nc", "--n-modes", 2)
        assert (code, "2 mode(s) hold" in out) == (0, True), err
    for name, variable in modes(later, 2).data_vars.items():
        if "mode" in variable.dims:
            assert_close(xr.load_dataset("modes.nc")[name], variable)


def test_anomalies_are_each_site_less_its_own_mean():
    early, late = halves(RECORD)
    mean = early.mean("time")
    result = decompose(early, anomalies=True, **QUICK)
    plain = decompose(early - mean, **QUICK)
    assert_close(result.mean_curve.squeeze(), mean)
    assert_close(reconstruct(result), reconstruct(plain) + mean)
    assert_close(result.rmse, plain.rmse)
    assert_close(
        reconstruct(project(result, late)), reconstruct(project(plain, late - mean)) + mean
    )
    assert_close(transform(result, early).scores, transform(plain, early - mean).scores)


@pytest.mark.parametrize("widening", [{"pooling": 3}, {"spacing": 2}])
def test_anomalies_of_a_field_in_chunks_on_workers(widening, cluster, tmp_path):
    from distributed import Client

    values = smooth_field((18, 20), land=True) + np.arange(20)[:, None]
    values[3, 4, 2] = np.nan
    weights = np.ones((18, 20)) * (np.arange(20) != 7)
    data = labelled(values.astype("f4"))[::-1]
    options = QUICK | widening | {"anomalies": True, "weights": weights, "gaps": "predict"}
    eager = decompose(data, **options)
    with Client(cluster):
        lazy = decompose(data.chunk(lat=7), **options)
        assert lazy.mean_curve.chunks
        assert_same_result(lazy.compute(), eager, 1e-6)
    assert_same_result(decompose(data.chunk(lat=7), checkpoint=tmp_path, **options), eager, 1e-6)


def test_the_modes_of_a_lazy_result_compute_nothing_yet():
    lazy = decompose(RECORD.chunk(), anomalies=True, **QUICK)
    with dask.config.set(scheduler=refusing_to_compute):
        assert modes(lazy, 3).patterns.shape == (3, 9, 11)


def test_shared_loadings_give_shared_series():
    result = decompose(RECORD, split="year", shared=True, **QUICK)
    found = modes(result, 2)
    assert_close(found.series[:, :12], found.series[:, 12:24])
    assert_close(found.patterns.transpose("mode", ...), load(result).modes(2).patterns)
    for source in (result, result.chunk()):
        one = modes(source, 2, field=2003)
        assert_close(one.series, found.series.sel(time="2003"))
        assert_close(one.patterns, found.patterns.sel(field=2003))
    figure = plot.modes(result, field=2003)
    assert_close(figure.axes[1].lines[0].get_ydata(), one.series[0])
    pyplot.close(figure)


def test_a_saved_projection_remembers_which_sites_were_missing(tmp_path):
    result = decompose(RECORD, **QUICK)
    changed = np.sin(RECORD).where(RECORD.lon > RECORD.lon[3])
    with pytest.warns(DataWarning):
        labelled_projection = project(result, changed)
    with pytest.warns(DataWarning):
        in_memory = load(result).project(changed.transpose(..., "time").values)
    in_memory.save(tmp_path / "later.nc")
    expected = in_memory.modes()
    assert expected.shares.sum() == pytest.approx(1 - in_memory.nmse_[0])
    for source in (labelled_projection, tmp_path / "later.nc"):
        assert_close(modes(source).series, expected.series)


def test_a_loaded_model_projects_labelled_data_as_its_result_does():
    result = decompose(RECORD[:30], anomalies=True, **QUICK)
    assert_same_result(load(result).project(RECORD[30:]).to_dataset(), project(result, RECORD[30:]))


def test_with_a_basis_the_modes_are_those_of_the_curves_at_their_dates():
    result = decompose(RECORD, basis="bspline", n_basis=9, **QUICK)
    rows = reconstruct(result).stack(site=("lat", "lon")).dropna("site").values
    sizes = np.linalg.svd(rows - rows.mean(axis=1, keepdims=True), compute_uv=False)
    found = modes(result)
    assert_close(np.linalg.norm(found.series, axis=1), sizes[:9] / np.sqrt(rows.shape[1]))
    assert found.shares.sum() == pytest.approx(1 - result.nmse.item())
    assert_close(load(result).modes().patterns, found.patterns)
    with pytest.warns(DataWarning, match="too short"):
        assert project(result, RECORD[:3]).sizes["coefficient"] == 3


def test_new_data_is_matched_to_the_sites_by_its_labels():
    early, late = halves(RECORD)
    result = decompose(early, **QUICK)
    expected = project(result, late)
    turned = late[:, ::-1].transpose("lon", "time", "lat")
    assert_close(project(result, turned).loadings, expected.loadings)
    assert_close(load(result).project(turned).nmse_, expected.nmse)
    stations = network().v
    model = decompose(stations[:3], **QUICK)
    expected = project(model, stations[3:])
    assert_close(project(model, stations[3:, SHUFFLE]).loadings, expected.loadings)
    assert_close(load(model).project(stations[3:, SHUFFLE]).nmse_, expected.nmse)


def test_sites_that_only_one_side_has_bring_warnings():
    result = decompose(RECORD, **QUICK)
    changed = RECORD.fillna(280)
    changed[:, 0, :4] = np.nan
    with pytest.warns(DataWarning) as caught:
        later = project(result, changed)
    assert [str(one.message)[:2] for one in caught] == ["1 ", "4 "]
    assert reconstruct(later).isnull().sum() == RECORD.sizes["time"]


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(InputError, match="use project"):
        transform(decompose(RECORD[:30], **QUICK), RECORD[30:])
    with pytest.raises(InputError, match="at least two fields"):
        decompose(RECORD[:12], split="year", anomalies=True)
    for apply in (project, transform):
        with pytest.raises(InputError, match="time has length 0"):
            apply(decompose(RECORD, **QUICK), RECORD[:0])
    with pytest.raises(InputError, match="Choose the one to project on"):
        project(decompose(RECORD, split="year", **QUICK), RECORD)


def test_a_file_of_format_4_opens():
    result = xr.load_dataset(ROOT / "tests" / "released" / "format-4.nc")
    assert result.attrs["format_version"] == 4
    data, options = CASES["a basis"]
    assert_close(reconstruct(result), reconstruct(decompose(data, **options, **QUICK)), 1e-9)
