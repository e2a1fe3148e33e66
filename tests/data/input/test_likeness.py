"""The warning for sites that are no more like their neighbours than like distant sites."""

import warnings

import numpy as np
import pytest
import xarray as xr

from networks import SHUFFLE, network
from samples import a1b, optional_file, ostia
from sfgdpc_sparse import DataWarning, Points, decompose
from sfgdpc_sparse._data.input.likeness import likeness, likeness_warning

pytestmark = pytest.mark.filterwarnings("error::sfgdpc_sparse.DataWarning")

MISPLACED = network().v.copy(data=network().v.values[:, SHUFFLE])


@pytest.mark.parametrize("source", [a1b, ostia])
def test_real_values_pass_at_their_own_stations_and_not_at_others(source):
    sites = source().stack(site=("latitude", "longitude")).dropna("site").T
    rng = np.random.default_rng(0)
    for n_sites in (40, 150, 1500):
        chosen = sites[rng.choice(len(sites), n_sites, replace=False)]
        points = Points(chosen.longitude, chosen.latitude, spherical=True)
        with_gaps = np.where(rng.random(chosen.shape) < 0.3, np.nan, chosen)
        with_heights = chosen.values + 100 * rng.normal(size=(n_sites, 1))
        for curves in (chosen.values, with_gaps, with_heights):
            assert likeness(points, curves) > 0.8
            assert likeness_warning(likeness(points, rng.permutation(curves)))


def test_real_meshes_bring_no_warning():
    bay = xr.load_dataset(optional_file("san_diego_mesh.nc"))
    assert likeness(Points(bay.node_x, bay.node_y), bay.depth.values.T) > 0.9


@pytest.mark.parametrize("options", [{}, {"split": "part", "shared": True}])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_of_misplaced_points_warns(options, lazy):
    data = MISPLACED.expand_dims(part=2) if options else MISPLACED
    with pytest.warns(DataWarning, match="neighbours are hardly more like it"):
        decompose(data.chunk() if lazy else data, radius=0, **options).compute()


@pytest.mark.parametrize("data", [network().v, MISPLACED])
def test_a_dry_run_shows_the_measure(command, tmp_path, data):
    data.to_netcdf(tmp_path / "in.nc")
    with warnings.catch_warnings(action="always"):
        _, out, err = command("fit", tmp_path / "in.nc", "--dry-run", "--radius", 1)
    assert "% of comparisons" in out
    assert ("neighbours" in err) == (data is MISPLACED)


def test_too_few_sites_are_not_judged():
    decompose(MISPLACED[:, :12], radius=0)


def test_stations_that_were_spread_over_a_grid_bring_a_warning():
    grid = network(named=False).v.set_index(station=["lat", "lon"]).unstack().sortby(["lat", "lon"])
    with pytest.warns(DataWarning, match="fit them as points"):
        decompose(grid, radius=0)
