"""A network of stations and a mesh, whose values say where and when they were taken.

So `assert_placed` can tell of any array whether each curve stands at its own position.
"""

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

from sfgdpc_sparse._data.input.points.mesh import mesh_of
from sfgdpc_sparse._data.input.points.positions import positions_of

N = 40
X, Y = np.random.default_rng(0).uniform([[10], [40]], [[30], [50]], (2, N)).round(4)
FACES = Delaunay(np.column_stack([X, Y])).simplices.astype("i4")
FACE_X, FACE_Y = X[FACES].mean(axis=1), Y[FACES].mean(axis=1)
TIME = xr.date_range("2001-01-10", periods=6)
NAMES = np.array([f"S{number:02}" for number in range(N)])
SHUFFLE = np.random.default_rng(1).permutation(N)
EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}


def values_at(x, y, days=range(6)):
    """(days, sites)"""
    day = np.asarray(days)[:, None]
    return np.sin(day / 2 + x / 4) + y / 5 + day


def network(named=True):
    coords = {"time": TIME, "lon": ("station", X, EAST), "lat": ("station", Y, NORTH)}
    if named:
        coords["code"] = ("station", NAMES, {"cf_role": "timeseries_id"})
    return xr.Dataset({"v": (("time", "station"), values_at(X, Y))}, coords)


def triangles(name="mesh", shift=0):
    """A UGRID mesh in a plane, with `v` on faces that have no coordinates of their own."""
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": f"{name}_east {name}_north",
        "face_node_connectivity": f"{name}_corners",
    }
    variables = {
        name: ((), 0, topology),
        f"{name}_east": ("node", X + shift, {"units": "km"}),
        f"{name}_north": ("node", Y, {"units": "km"}),
        f"{name}_corners": (("face", "three"), FACES),
        "v": (("time", "face"), values_at(FACE_X, FACE_Y), {"mesh": name, "location": "face"}),
    }
    return xr.Dataset(variables, {"time": TIME})


def assert_placed(data, n_sites=None, n_gaps=0, spherical=None, has_mesh=None, tolerance=1e-9):
    """Each value is that of its own position and date, and any mesh's cells lie there too."""
    positions = positions_of(data)
    points = positions.points()
    data = data.squeeze().transpose(..., positions.dim)
    days = (data[data.dims[0]].values - TIME.values[0]) / np.timedelta64(1, "D")
    errors = np.abs(data.values - values_at(points.x, points.y, days))
    assert np.isnan(errors).sum() == n_gaps
    assert np.nanmax(errors) < tolerance
    assert n_sites in (None, len(points))
    assert spherical in (None, points.spherical)
    mesh = mesh_of(data)
    assert has_mesh in (None, mesh is not None)
    if mesh is not None:
        x = mesh.nodes.x
        if mesh.location == "face":
            x = x[mesh.corners()].mean(axis=1, where=mesh.corners() >= 0)
        np.testing.assert_allclose(x, points.x, atol=max(tolerance, 1e-9))
