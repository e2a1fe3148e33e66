"""Give a variable the positions of its sites, and its mesh, from whatever describes them.

The *source* is a Dataset: the variable's own file, or the user's `grid`. It may describe sites by
a UGRID topology, by the variables of MPAS, ICON or FESOM, or by CF coordinates and their bounds.
`with_sites_of` finds which of the source's dimensions is the variable's, and attaches what lies
along it. `with_grid` first turns any kind of `grid` into such a source.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.paths import input_file
from ..._engine.sites.points import Points, in_space
from .coordinates import VERTICAL, is_time, not_horizontal
from .lookup import misplaced_points
from .mesh import LOCATIONS, MESH_KEY, NO_CORNER, Mesh, centres, topologies, unpacked
from .netcdf_lock import opening_lock
from .opening import open_groups
from .positions import Positions, as_coordinates, positions_along, positions_of
from .times import bounds_name


class _NativeNames(NamedTuple):
    """What a model that does not write UGRID calls the variables of its mesh."""

    corners: str  # the nodes of each cell, counted from 1
    cell_lon: str | None
    node_lon: str
    node_lat: str


_NATIVE_NAMES = (
    _NativeNames("verticesOnCell", "lonCell", "lonVertex", "latVertex"),  # MPAS
    _NativeNames("vertex_of_cell", "clon", "vlon", "vlat"),  # ICON
    _NativeNames("elements", None, "lon", "lat"),  # FESOM, before it wrote UGRID
)


def unwrapped(data: Any) -> tuple[Any, Any]:
    """Return the plain xarray object in one of xugrid or uxarray, and its grid.

    Anything else comes back as it is, with None. Neither package is imported.
    """
    is_xarray = isinstance(data, xr.DataArray | xr.Dataset)
    if not is_xarray and hasattr(data, "obj") and hasattr(data, "ugrid"):  # xugrid wraps
        grid = getattr(data, "grid", None) if isinstance(data.obj, xr.DataArray) else None
        return data.obj, grid
    is_subclass = isinstance(data, xr.DataArray) and type(data) is not xr.DataArray
    if is_subclass and hasattr(data, "uxgrid"):  # uxarray inherits
        coords = {name: coord.variable for name, coord in data.coords.items()}
        plain = xr.DataArray(data.variable, coords, name=data.name)
        plain.encoding = dict(data.encoding)
        return plain, data.uxgrid
    return data, None


def with_grid(data: xr.DataArray, grid: Any) -> xr.DataArray:
    """Return the data with the positions and the mesh that the user's `grid` gives.

    `grid` is a path, a Dataset, `Points`, or a grid of xugrid or uxarray.
    """
    if isinstance(grid, Points):
        grid = xr.Dataset(coords=as_coordinates(grid, "site"))
    elif hasattr(grid, "face_node_connectivity") and not isinstance(grid, xr.Dataset):
        grid = grid.to_xarray("ugrid") if hasattr(grid, "to_xarray") else grid.to_dataset()
    elif hasattr(grid, "edge_node_connectivity") and not isinstance(grid, xr.Dataset):
        grid = grid.to_dataset()
    if isinstance(grid, xr.Dataset):
        return with_sites_of(data, grid, name="it")
    path = input_file(grid)
    with opening_lock, ExitStack() as files:
        groups = [files.enter_context(group) for group in open_groups(path).values()]
        return with_sites_of(data, groups[0], name=path.name)


def with_sites_of(data: xr.DataArray, source: xr.Dataset, name: str | None = None) -> xr.DataArray:
    """Return the data with the positions of its sites, and with any mesh under `MESH_KEY`.

    A source with a `name`, by which errors call it, is the user's grid and must fit the data. Any
    other is the data's own file. The data may have been cut from that, so if the two do not fit,
    the data comes back as it is.
    """
    must_fit = name is not None
    meshes = _site_dims(source)
    sizes = {dim: source.sizes[dim] for dim in meshes}
    pairs = _matching_dims(data, sizes, by_size=must_fit)
    if len(pairs) > 1:
        pairs = _at_stated_location(pairs, meshes, data.attrs.get("location")) or pairs
    if len(pairs) != 1:
        if not must_fit:
            return data
        offered = ", ".join(f"{dim} ({size})" for dim, size in sizes.items()) or "no positions"
        advice = ". Give the data's the same name" if pairs else ""
        raise InputError(
            f"the grid must place one of the data's dimensions {dict(data.sizes)}, but {name} has "
            f"{offered}{advice}"
        )

    dim, source_dim = pairs[0]
    existing = positions_of(data)
    points, names, mesh = _sites_along(source, source_dim, meshes[source_dim])
    # Centres that were worked out here prove nothing, since other tools define them otherwise.
    stated_by_source = names[0] in source.variables
    if existing is None or existing.spherical != points.spherical or existing.dim != dim:
        data = data.assign_coords(as_coordinates(points, dim, names))
    elif misplaced_points(in_space(points), in_space(existing.points())).any() and stated_by_source:
        if not must_fit:
            return data
        raise InputError(
            f"{name} is not the data's grid: "
            f"its sites are not at {existing.x.name} and {existing.y.name}"
        )
    _warn_of_sea_floor(data, source, source_dim)
    data = data.copy(deep=False)
    data.encoding[MESH_KEY] = None if mesh is None else mesh.with_site_dim(dim)
    return data


def _site_dims(source: xr.Dataset) -> dict[str, Mesh | None]:
    """Return each dimension of the source that holds sites, with its mesh if it has one."""
    meshes = list(_ugrid_meshes(source)) or list(_native_meshes(source))
    variables = [source[name] for name in source.variables]
    with_positions = {str(dim): None for dim in source.dims if positions_along(variables, str(dim))}
    return with_positions | {str(mesh.dim_of(mesh.location)): mesh for mesh in meshes}


def _ugrid_meshes(source: xr.Dataset) -> Iterator[Mesh]:
    """Yield each UGRID mesh once for every location at which it could hold data."""
    for name in topologies(source):
        mesh = Mesh.read(source, name, "node")
        for location in LOCATIONS:
            if mesh.dim_of(location):
                yield replace(mesh, location=location)


def _native_meshes(source: xr.Dataset) -> Iterator[Mesh]:
    """Yield a mesh in a model's own format, once for data on faces and once for data on nodes."""
    for names in _NATIVE_NAMES:
        needed = {names.corners, names.node_lon, names.node_lat}
        if not needed <= set(source.variables) or source[names.corners].ndim != 2:
            continue
        table = unpacked(source[names.corners])
        if names.cell_lon in source.variables:
            face_dim = source[names.cell_lon].dims[0]
        else:
            face_dim = max(table.dims, key=table.sizes.__getitem__)  # the longer
        corners = np.nan_to_num(table.transpose(face_dim, ...).values).astype(int) - 1
        if "nEdgesOnCell" in source:  # what follows a cell's last corner is not always blank
            n_corners = source["nEdgesOnCell"].values
            corners[np.arange(corners.shape[1]) >= n_corners[:, None]] = NO_CORNER
        longitudes = unpacked(source[names.node_lon])
        latitudes = unpacked(source[names.node_lat])
        nodes = Positions(longitudes, latitudes, spherical=True)
        yield Mesh.of_cells(nodes.points(), corners, "face", str(face_dim))
        yield Mesh.of_cells(nodes.points(), corners, "node", nodes.dim)


def _matching_dims(
    data: xr.DataArray, sizes: dict[str, int], *, by_size: bool
) -> list[tuple[str, str]]:
    """Return the pairs (the data's dimension, the source's) that may hold the same sites.

    `sizes` are the source's. A pair has one name and one size. If there is no such pair, `by_size`
    lets the size alone do.
    """
    dims = [str(dim) for dim in data.dims if not is_time(data[dim])]
    same_name = [(dim, dim) for dim in dims if sizes.get(dim) == data.sizes[dim]]
    if same_name or not by_size:
        return same_name
    dims = [dim for dim in dims if not_horizontal(data[dim]) != VERTICAL]
    return [(dim, other) for dim in dims for other in sizes if sizes[other] == data.sizes[dim]]


def _at_stated_location(
    pairs: list[tuple[str, str]], meshes: dict[str, Mesh | None], location: str | None
) -> list[tuple[str, str]]:
    """Return the pairs of dimensions whose mesh has its sites at the variable's `location`."""
    chosen = []
    for dim, source_dim in pairs:
        mesh = meshes[source_dim]
        if mesh is not None and mesh.location == location:
            chosen.append((dim, source_dim))
    return chosen


def _sites_along(
    source: xr.Dataset, dim: str, mesh: Mesh | None
) -> tuple[Points, Sequence[str], Mesh | None]:
    """Return the source's sites along `dim`, the names for their x and y, and their mesh.

    Faces or edges without coordinates stand at the mean of their corners. Coordinates without a
    mesh get one from their bounds, if those outline cells.
    """
    variables = [
        unpacked(source[name]) for name, stored in source.variables.items() if stored.dims == (dim,)
    ]
    positions = None if mesh is None else mesh.positions(mesh.location)
    if positions is None:
        positions = positions_along(variables, dim)
    if positions is not None:
        names = [str(positions.x.name), str(positions.y.name)]
        return positions.points(), names, mesh or _mesh_from_bounds(source, positions)
    assert mesh is not None
    points = centres(mesh.nodes, np.asarray(mesh.corners(mesh.location)))
    names = [f"{mesh.name}_{mesh.location}_{axis}" for axis in as_coordinates(points, dim)]
    return points, names, mesh


def _mesh_from_bounds(source: xr.Dataset, positions: Positions) -> Mesh | None:
    """Return the mesh that the CF bounds of these positions outline, if they do.

    CF gives each cell its own corners, in the units of its centre. Equal corners become one node.
    """
    x, y, spherical = positions
    names = [bounds_name(source[x.name]), bounds_name(source[y.name])]
    if not all(name in source.variables and source[name].ndim == 2 for name in names):
        return None
    x_bounds, y_bounds = (
        unpacked(source[name]).transpose(positions.dim, ...).values for name in names
    )
    if x_bounds.shape[1] < 3:
        return None
    vertices = x_bounds + 1j * y_bounds  # so that `np.unique` compares x and y at once
    known = np.isfinite(vertices)
    distinct, node_numbers = np.unique(vertices[known], return_inverse=True)
    corners = np.full(vertices.shape, NO_CORNER)
    corners[known] = node_numbers
    nodes = Positions(
        xr.DataArray(distinct.real, name=x.name, attrs=x.attrs),
        xr.DataArray(distinct.imag, name=y.name, attrs=y.attrs),
        spherical,
    )
    return Mesh.of_cells(nodes.points(), corners, "face", positions.dim)


def _warn_of_sea_floor(data: xr.DataArray, source: xr.Dataset, dim: str) -> None:
    """Warn if FESOM data reaches below the sea floor, and has no fill value to mask it there."""
    n_levels = source.get("nlevels_nod2D" if dim == "nod2" else "nlevels")
    if n_levels is None or "_FillValue" in data.attrs or "_FillValue" in data.encoding:
        return
    for depth in {"nz1", "nz"} & set(data.dims):
        n_wet = np.asarray(n_levels)
        if depth == "nz1":  # the layers between the levels, of which there is one fewer
            n_wet = n_wet - 1
        n_shallow = np.count_nonzero(n_wet < data.sizes[depth])
        if n_shallow:
            note(
                f"{n_shallow} site(s) are shallower than the last of {depth}. FESOM writes zeros "
                "below the sea floor, which are fitted as data unless you mask them"
            )
