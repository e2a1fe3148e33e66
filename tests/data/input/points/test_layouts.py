"""CF's ways of storing stations: the second table of docs/points.md."""

import numpy as np
import pytest
import xarray as xr

from networks import EAST, NORTH, TIME, N, X, Y, assert_placed, network, values_at
from sfgdpc_sparse import DataWarning, InputError
from sfgdpc_sparse._data.input.arrays import as_labelled
from sfgdpc_sparse._data.input.missing import with_values_read
from sfgdpc_sparse._data.input.points.positions import positions_of

pytestmark = pytest.mark.filterwarnings("error::sfgdpc_sparse.DataWarning")

HAS_SAMPLE = np.random.default_rng(2).random((N, 6)) > 0.2
N_GAPS = int((~HAS_SAMPLE).sum())
SITES, DAYS = np.nonzero(HAS_SAMPLE)
VALUES = values_at(X, Y).T
STATIONS = network().drop_dims("time").assign(height=("station", Y))


def contiguous():
    counts = ("station", HAS_SAMPLE.sum(axis=1), {"sample_dimension": "obs"})
    return STATIONS.assign(v=("obs", VALUES[HAS_SAMPLE]), time=("obs", TIME[DAYS]), n=counts)


def indexed():
    owners = ("obs", SITES, {"instance_dimension": "station"})
    order = np.random.default_rng(3).permutation(len(SITES))
    return contiguous().drop_vars("n").assign(owner=owners).isel(obs=order)


def incomplete(has_sample=HAS_SAMPLE, calendar="standard"):
    days = np.argsort(~has_sample, axis=1, kind="stable")
    is_padding = ~np.take_along_axis(has_sample, days, axis=1)
    dims = ("station", "obs")
    units = {"units": "days since 2001-01-10", "calendar": calendar}
    return STATIONS.assign(
        v=(dims, np.where(is_padding, np.nan, np.take_along_axis(VALUES, days, axis=1))),
        time=(dims, np.where(is_padding, np.nan, days), units),
    )


def gathered():
    lon, lat = np.sort(X)[:8], np.sort(Y)[:7]
    cells = np.random.default_rng(4).permutation(56)[:N]
    values = values_at(lon[cells % 8], lat[cells // 8])
    coords = {
        "time": TIME,
        "lat": lat,
        "lon": lon,
        "land": ("land", cells, {"compress": "lat lon"}),
    }
    return xr.Dataset({"v": (("time", "land"), values)}, coords)


def repeated():
    dims = ("time", "station")
    lon = np.where(HAS_SAMPLE.T, X, np.nan)
    positions = {"longitude": (dims, lon, EAST), "latitude": (dims, lon * 0 + Y, NORTH)}
    return network().drop_vars(["lon", "lat"]).assign(positions)


def one_row(x=X):
    coords = {"time": TIME, "longitude": (("y", "x"), [x]), "latitude": (("y", "x"), [Y])}
    return xr.Dataset({"v": (("time", "y", "x"), values_at(x, Y)[:, None])}, coords)


LAYOUTS = {
    "orthogonal": (network().transpose(), 0),
    "incomplete": (incomplete(), N_GAPS),
    "incomplete, but with the same times": (incomplete(np.ones((N, 6), bool)), 0),
    "contiguous": (contiguous(), N_GAPS),
    "indexed": (indexed(), N_GAPS),
    "gathered": (gathered(), 0),
    "repeated": (repeated(), 0),
    "one row": (one_row(), 0),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_sample_stands_at_its_own_site_and_time(read, tmp_path, layout):
    dataset, n_gaps = LAYOUTS[layout]
    assert_placed(read(dataset), N, n_gaps)
    undeclared = [name for name in ("time", "longitude", "latitude") if name in dataset]
    with xr.open_dataset(tmp_path / "0.nc") as opened:
        array = as_labelled(opened.set_coords(undeclared).v)
        assert_placed(with_values_read(array), N, n_gaps)


def test_files_of_different_layouts_are_joined(read):
    later = incomplete(np.ones((N, 6), bool)).isel(obs=[4, 5])
    earlier = contiguous().isel(obs=DAYS < 4)
    earlier.n.values[:] = HAS_SAMPLE[:, :4].sum(axis=1)
    assert_placed(read(later, earlier), N, (~HAS_SAMPLE[:, :4]).sum())


def test_own_times_keep_their_calendar(read):
    data = read(incomplete(calendar="noleap"))
    assert data.time.values[0].calendar == "noleap"
    np.testing.assert_array_equal(data.T, np.where(HAS_SAMPLE, VALUES, np.nan))


def test_packed_samples_are_unpacked_before_they_are_laid_out(read):
    dataset = contiguous()
    dataset.v[0] = np.nan
    dataset.v.encoding = {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}
    assert_placed(read(dataset), N, N_GAPS + 1, tolerance=1e-3)


def test_profiles_at_stations_are_ragged_twice(read):
    profiles = indexed().rename(obs="profile")
    dataset = profiles.assign(
        v=("obs", np.add.outer(profiles.v.values, [0, 7]).ravel()),
        z=("obs", np.tile([5.0, 20], len(SITES)), {"axis": "Z"}),
        n=("profile", np.full(len(SITES), 2), {"sample_dimension": "obs"}),
    )
    data = read(dataset)
    assert_placed(data.sel(z=20) - 7, N, N_GAPS)


def test_a_row_of_a_grid_stays_a_grid(read):
    assert positions_of(read(one_row(np.sort(X)))) is None


def edited(dataset, name, place, value):
    dataset = dataset.copy(deep=True)
    values = dataset[name].values.copy()
    values[place] = value
    return dataset.assign({name: (dataset[name].dims, values, dataset[name].attrs)})


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (edited(contiguous(), "n", 0, 99), "ragged array is not whole"),
        (edited(indexed(), "owner", 0, N), "counted from 0"),
        (edited(contiguous(), "time", 1, TIME[DAYS[0]]), "two different values for station 0"),
        (edited(gathered(), "land", 0, 56), "gathering"),
        (edited(repeated(), "longitude", (DAYS[0], 0), 0), "station 0 moves"),
    ],
)
def test_a_layout_that_contradicts_itself_is_refused(read, dataset, cause):
    with pytest.raises(InputError, match=cause):
        read(dataset)


def test_a_ragged_array_that_a_program_changed_is_not_trusted(tmp_path):
    contiguous().set_coords("time").to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as opened:
        with pytest.raises(InputError, match="part of a ragged array"):
            as_labelled(opened.v[5:])
        with pytest.warns(DataWarning, match="in that file's order"):
            as_labelled(opened.v.copy(data=opened.v.values[::-1]))
