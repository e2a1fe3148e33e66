"""The one rule by which sites are matched: in joins, grids, weights, models and sorted arrays."""

import numpy as np
import pytest
import xarray as xr

from networks import FACE_X, FACE_Y, FACES, SHUFFLE, N, X, Y, assert_placed, network, triangles
from samples import assert_close
from sfgdpc_sparse import DataWarning, InputError, decompose, transform
from sfgdpc_sparse._data.input.arrays import as_labelled
from sfgdpc_sparse._data.input.points.mesh import MESH_INDEX
from sfgdpc_sparse._data.input.points.positions import positions_of

pytestmark = pytest.mark.filterwarnings("error::sfgdpc_sparse.DataWarning")

EARLY = {"time": slice(3)}
LATE = {"time": slice(3, None)}
FACE_SHUFFLE = np.random.default_rng(2).permutation(len(FACES))
# Ways to tell stations apart, other than by their positions.
LABELS = {
    "codes": network(),
    "numbers": network(named=False).assign_coords(station=1000 + 7 * np.arange(N)),
    "a count": network(named=False).assign_coords(station=np.arange(N)),
}


def without_positions(dataset):
    return dataset.drop_vars(["lon", "lat"])


# Joining files


@pytest.mark.parametrize("dataset", [network(named=False), *LABELS.values()])
@pytest.mark.parametrize("order", [SHUFFLE, np.r_[1, 0, 2:N]])
def test_files_may_list_their_stations_in_any_order(read, dataset, order):
    data = read(dataset.isel(LATE | {"station": order}), dataset.isel(EARLY))
    assert_placed(data, N)
    np.testing.assert_array_equal(data.lon, X)  # the earliest file's order


def test_positions_outrank_numbers_that_were_given_out_anew(read):
    for start in (0, 1, 500):
        numbers = {"station": start + np.arange(N)}
        late = network(named=False).isel(LATE | {"station": SHUFFLE}).assign_coords(numbers)
        assert_placed(read(network(named=False).isel(EARLY).assign_coords(numbers), late), N)


def test_a_mesh_may_be_renumbered_but_not_changed(read):
    early = triangles().isel(EARLY)
    assert_placed(read(early, triangles().isel(LATE | {"face": FACE_SHUFFLE})), has_mesh=True)
    for other in (triangles(shift=0.5), triangles().isel(face=slice(1, None))):
        with pytest.raises(InputError, match="different grids: their meshes"):
            read(early, other.isel(LATE))


def test_files_of_one_mesh_share_one_copy_of_it(read):
    from sfgdpc_sparse._data.input.points.common_sites import sharing_sites

    first, second = read(triangles().isel(EARLY)), read(triangles().isel(LATE))
    shared = sharing_sites(second, first)
    assert shared[MESH_INDEX].encoding["mesh"] is first[MESH_INDEX].encoding["mesh"]


@pytest.mark.parametrize("named", [True, False])
def test_a_station_that_a_file_lacks_has_a_gap(read, named):
    early = network(named).isel(EARLY | {"station": slice(2, None)})
    late = network(named).isel(LATE | {"station": SHUFFLE[SHUFFLE < N - 3]})
    with pytest.warns(DataWarning, match=r"5 site.s. are missing from some"):
        assert_placed(read(early, late), N, n_gaps=15)


def test_stations_may_be_divided_among_files(read):
    halves = [{"station": SHUFFLE[:15]}, {"station": SHUFFLE[15:]}]
    parts = [network().isel(half | times) for half in halves for times in (LATE, EARLY)]
    assert_placed(read(*parts), N)
    with pytest.raises(InputError, match=r"only 0 site.s. in common"):
        read(parts[0], parts[3])


def test_each_station_may_have_a_file_and_times_of_its_own(read):
    files = [network().isel(station=n, time=slice(n % 2, None)).reset_coords() for n in range(8)]
    with pytest.warns(DataWarning, match="missing from some"):
        assert_placed(read(*files), 8, n_gaps=4)


def test_files_may_overlap_if_they_agree(read):
    west, east = network().isel(station=slice(25)), network().isel(station=slice(20, None))
    assert_placed(read(west, east), N)
    with pytest.raises(InputError, match="give a site different values"):
        read(west, east + 1)


def test_a_lone_new_station_is_not_taken_for_its_nearest(read):
    parts = [network(named=False).isel(station=part) for part in (slice(-1), [-1])]
    assert_placed(read(*parts), N)


def test_a_station_that_moved_is_known_by_its_identifier(read):
    late = network().isel(LATE | {"station": SHUFFLE}).copy(deep=True)
    late.lon.values[SHUFFLE == 4] += 0.5
    with pytest.warns(DataWarning, match=r"1 site.*have moved.*S04"):
        assert_placed(read(network().isel(EARLY), late), N)


def test_a_station_that_was_renamed_is_known_by_its_position(read):
    late = network().isel(LATE | {"station": SHUFFLE}).copy(deep=True)
    late.code.values[0] = "new"
    assert_placed(read(network().isel(EARLY), late), N)


# A grid


@pytest.mark.parametrize("labels", LABELS)
def test_a_grid_is_matched_by_identifier_and_may_hold_more(read, labels):
    dataset = LABELS[labels]
    grid = dataset.drop_dims("time").isel(station=SHUFFLE[::-1])
    bare = without_positions(dataset)
    assert_placed(read(bare, grid=grid), N)
    assert_placed(read(bare.isel(station=SHUFFLE[:25]), grid=grid.rename(station="gauge")), 25)
    assert_placed(read(bare.isel(LATE | {"station": SHUFFLE}), bare.isel(EARLY), grid=grid), N)
    with pytest.raises(InputError, match="it has no site named"):
        read(bare.isel(station=SHUFFLE), grid=grid.isel(station=slice(1, None)))


def test_identifiers_match_however_they_are_stored(read):
    numbers = LABELS["numbers"]
    padded = np.array([f"00{number}  " for number in numbers.station.values], "S")
    grid = network(named=False).assign_coords(station_id=("station", padded)).isel(station=SHUFFLE)
    assert_placed(read(without_positions(numbers), grid=grid.drop_dims("time")), N)


def test_a_grid_of_other_stations_is_refused(read):
    numbers = LABELS["numbers"]
    with pytest.raises(InputError, match="no site named 1000"):
        read(without_positions(numbers), grid=numbers.assign_coords(station=numbers.station + 1))


def test_a_mesh_follows_data_whose_centres_are_not_quite_ours(read):
    centres = {"x": ("face", FACE_X), "y": ("face", FACE_Y + 0.03)}
    data = triangles().v.assign_coords(centres)
    grid = triangles().drop_vars("v")
    assert MESH_INDEX in read(data, grid=grid).coords
    with pytest.raises(InputError, match="cells are not where"):
        read(data[:, FACE_SHUFFLE], grid=grid)


def test_sorted_labels_beside_a_grid_without_any_bring_a_warning():
    data = triangles().v.assign_coords(face=np.arange(len(FACES)))
    with pytest.warns(DataWarning, match="paired by their order"):
        as_labelled(data[:, FACE_SHUFFLE], grid=triangles())


# An array that a program has opened


@pytest.fixture
def opened(tmp_path):
    def open_as_program(dataset, **options):
        dataset.to_netcdf(tmp_path / "in.nc")
        return xr.load_dataset(tmp_path / "in.nc", **options).v

    return open_as_program


@pytest.mark.parametrize(
    "coords",
    [{"face": np.arange(len(FACES))}, {"face_x": ("face", FACE_X), "face_y": ("face", FACE_Y)}],
)
def test_a_sorted_array_keeps_its_places(opened, coords):
    array = opened(triangles().assign_coords(coords))
    for changed in (array[:, FACE_SHUFFLE], array[2:, :30], (array * 1)[:, ::-1]):
        assert_placed(as_labelled(changed), has_mesh=True)


def test_an_array_without_labels_is_compared_with_its_file(opened):
    array = opened(triangles())
    for unsorted in (array, array[1:4], array.T):
        assert_placed(as_labelled(unsorted), has_mesh=True)
    with pytest.warns(DataWarning, match="nothing says which site is which along face"):
        as_labelled(array[:, FACE_SHUFFLE])
    assert positions_of(as_labelled(array[:, :30])) is None


def test_xarray_may_attach_the_coordinates_of_another_mesh(opened):
    both = triangles("near").merge(triangles("far", shift=500).drop_vars("v"))
    both["v"] = ("time", "node"), network().v.values, {"mesh": "near"}
    for name in ("near", "far"):
        both[f"{name}_east"].attrs["axis"] = "X"
        both[f"{name}_north"].attrs["axis"] = "Y"
    assert_placed(as_labelled(opened(both, decode_coords="all")), has_mesh=True)


# Models and weights


def test_a_model_and_weights_find_their_sites_by_the_same_rule():
    data = network().v
    weights = data[0].drop_vars("time") * 0 + np.linspace(1, 2, N)
    bare = without_positions(weights)[SHUFFLE]
    model = decompose(data, weights=bare, radius=1, max_iter=3)
    np.testing.assert_array_equal(model.weights, weights)
    expected = transform(model, data).scores
    assert_close(transform(model, without_positions(data)[:, SHUFFLE]).scores, expected)
    assert_close(transform(model, data.drop_vars("code")[:, SHUFFLE]).scores, expected)
    with pytest.raises(InputError, match=r"no site named S00 or at \("):
        transform(model, data[:, 1:])


def test_the_command_transforms_the_variable_of_the_model(fit_files, command):
    network().assign(w=-network().v.expand_dims(layer=1)).to_netcdf("in.nc")
    fit_files("in.nc", "--var", "v")
    assert "variable: v" in command("transform", "out.nc", "in.nc", "--dry-run")[1]


def test_positions_are_compared_in_one_unit():
    def in_unit(unit, scale):
        coords = {"x": ("station", scale * X, {"units": unit})}
        coords["y"] = ("station", scale * Y, {"units": unit})
        return without_positions(network(named=False)).v.assign_coords(coords)

    model = decompose(in_unit("km", 1), radius=1, max_iter=3)
    expected = transform(model, in_unit("km", 1)).scores
    assert_close(transform(model, in_unit("metres", 1000)[:, SHUFFLE]).scores, expected)
