"""Give a variable the positions of its sites and its mesh, from whatever describes them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.paths import input_file
from ..._engine.sites.points import Points, in_space
from .coordinates import is_time, not_horizontal
from .lookup import misplaced_points
from .mesh import LOCATIONS, MESH_KEY, Mesh, centres, topologies, unpacked
from .netcdf_lock import opening_lock
from .opening import open_groups
from .positions import Positions, as_coordinates, positions_along, positions_of
from .times import bounds_name

# The models' own names: the corners of each cell, from 1; the cells' positions; and the nodes'.
_MODELS = (
    ("verticesOnCell", ("lonCell", "latCell"), ("lonVertex", "latVertex")),  # MPAS
    ("vertex_of_cell", ("clon", "clat"), ("vlon", "vlat")),  # ICON
    ("elements", ("", ""), ("lon", "lat")),  # FESOM, before it wrote UGRID
)


def _ugrid_meshes(source: xr.Dataset) -> Iterator[Mesh]:
    for name in topologies(source):
        mesh = Mesh.read(source, name, "node")
        yield from (replace(mesh, location=kind) for kind in LOCATIONS if mesh.dim_of(kind))


def _model_meshes(source: xr.Dataset) -> Iterator[Mesh]:
    for table, cells, names in _MODELS:
        if {table, *names} <= set(source.variables) and source[table].ndim == 2:
            stored = unpacked(source[table])
            face = (
                source[cells[0]].dims[0]
                if cells[0] in source.variables
                else max(stored.dims, key=stored.sizes.__getitem__)
            )
            corners = np.nan_to_num(stored.transpose(face, ...).values).astype(int) - 1
            if "nEdgesOnCell" in source:  # what follows a cell's last corner is not always blank
                corners[np.arange(corners.shape[1]) >= source["nEdgesOnCell"].values[:, None]] = -1
            nodes = Positions(unpacked(source[names[0]]), unpacked(source[names[1]]), True)
            yield Mesh.of_cells(nodes.points(), corners, "face", str(face))
            yield Mesh.of_cells(nodes.points(), corners, "node", nodes.dim)


def _bounded_cells(source: xr.Dataset, found: Positions) -> Mesh | None:
    """CF gives each cell its own corners, in the units of its centre."""
    names = [bounds_name(source[axis.name]) for axis in found[:2]]
    if not all(name in source.variables and source[name].ndim == 2 for name in names):
        return None
    bounds = [unpacked(source[name]).transpose(found.dim, ...).values for name in names]
    if bounds[0].shape[1] < 3:
        return None
    known = np.isfinite(places := bounds[0] + 1j * bounds[1])
    distinct, numbers = np.unique(places[known], return_inverse=True)
    corners = np.full(places.shape, -1)
    corners[known] = numbers
    x, y = (
        xr.DataArray(values, name=axis.name, attrs=axis.attrs)
        for values, axis in ((distinct.real, found.x), (distinct.imag, found.y))
    )
    return Mesh.of_cells(Positions(x, y, found.spherical).points(), corners, "face", found.dim)


def _choices(source: xr.Dataset) -> dict[str, Mesh | None]:
    """Each of its dimensions that holds sites, with any mesh."""
    meshes = list(_ugrid_meshes(source)) or list(_model_meshes(source))
    variables = [source[name] for name in source.variables]
    placed = {str(dim): None for dim in source.dims if positions_along(variables, str(dim))}
    return placed | {str(mesh.dim_of(mesh.location)): mesh for mesh in meshes}


def _matching(data: xr.DataArray, sizes: dict[str, int], by_size: bool) -> list[tuple[str, str]]:
    """Pairs of the data's dimension and the source's."""
    dims = [str(dim) for dim in data.dims if not is_time(data[dim])]
    named = [(dim, dim) for dim in dims if sizes.get(dim) == data.sizes[dim]]
    if named or not by_size:
        return named
    dims = [dim for dim in dims if not_horizontal(data[dim]) != "vertical"]
    return [(dim, other) for dim in dims for other in sizes if sizes[other] == data.sizes[dim]]


def _note_sea_floor(data: xr.DataArray, source: xr.Dataset, dim: str) -> None:
    levels = source.get("nlevels_nod2D" if dim == "nod2" else "nlevels")
    for depth in {"nz1", "nz"} & set(data.dims) if levels is not None else ():
        count = np.count_nonzero(np.asarray(levels) - (depth == "nz1") < data.sizes[depth])
        if count and "_FillValue" not in {**data.attrs, **data.encoding}:
            note(
                f"{count} site(s) are shallower than the last of {depth}. FESOM writes zeros below "
                "the sea floor, which are fitted as data unless you mask them"
            )


def _sites_along(
    source: xr.Dataset, dim: str, mesh: Mesh | None
) -> tuple[Points, Sequence[str], Mesh | None]:
    """Their positions, the names of those, and their mesh."""
    variables = [
        unpacked(source[key]) for key, one in source.variables.items() if one.dims == (dim,)
    ]
    if found := (mesh and mesh.positions(mesh.location)) or positions_along(variables, dim):
        return (
            found.points(),
            (str(found.x.name), str(found.y.name)),
            mesh or _bounded_cells(source, found),
        )
    assert mesh is not None
    points = centres(mesh.nodes, np.asarray(mesh.corners(mesh.location)))
    return (
        points,
        [f"{mesh.name}_{mesh.location}_{axis}" for axis in as_coordinates(points, dim)],
        mesh,
    )


def with_sites_of(data: xr.DataArray, source: xr.Dataset, name: str | None = None) -> xr.DataArray:
    """A source with a `name` is the user's grid, which must fit. Any other is the data's own file,
    from which it may have been cut."""
    choices = _choices(source)
    sizes = {dim: source.sizes[dim] for dim in choices}
    if len(pairs := _matching(data, sizes, name is not None)) > 1:
        stated = [
            (a, b)
            for a, b in pairs
            if (m := choices[b]) and m.location == data.attrs.get("location")
        ]
        pairs = stated or pairs
    if len(pairs) != 1 and name is None:
        return data
    if len(pairs) != 1:
        has = ", ".join(f"{dim} ({size})" for dim, size in sizes.items()) or "no positions"
        raise InputError(
            f"the grid must place one of the data's dimensions {dict(data.sizes)}, but {name} has "
            f"{has}" + ". Give the data's the same name" * bool(pairs)
        )
    (dim, theirs), own = pairs[0], positions_of(data)
    points, names, mesh = _sites_along(source, theirs, choices[theirs])
    derived = names[0] not in source.variables  # other tools have other centres
    if own is None or own.spherical != points.spherical or own.dim != dim:
        data = data.assign_coords(as_coordinates(points, dim, names))
    elif misplaced_points(in_space(points), in_space(own.points())).any() and not derived:
        if name is None:
            return data
        raise InputError(
            f"{name} is not the data's grid: its sites are not at {own.x.name} and {own.y.name}"
        )
    _note_sea_floor(data, source, theirs)
    data = data.copy(deep=False)
    data.encoding[MESH_KEY] = mesh and mesh.along(dim)
    return data


def with_grid(data: xr.DataArray, grid: Any) -> xr.DataArray:
    """`grid` is a path, a Dataset, `Points`, or a grid of xugrid or uxarray."""
    if isinstance(grid, Points):
        grid = xr.Dataset(coords=as_coordinates(grid, "site"))
    elif hasattr(grid, "face_node_connectivity") and not isinstance(grid, xr.Dataset):
        grid = grid.to_xarray("ugrid") if hasattr(grid, "to_xarray") else grid.to_dataset()
    elif hasattr(grid, "edge_node_connectivity") and not isinstance(grid, xr.Dataset):
        grid = grid.to_dataset()
    if isinstance(grid, xr.Dataset):
        return with_sites_of(data, grid, "it")
    path = input_file(grid)
    with opening_lock, ExitStack() as files:
        groups = [files.enter_context(one) for one in open_groups(path).values()]
        return with_sites_of(data, groups[0], path.name)


def unwrapped(data: Any) -> tuple[Any, Any]:
    """The plain DataArray in one of xugrid or uxarray, and its grid."""
    if (
        not isinstance(data, xr.DataArray | xr.Dataset)
        and hasattr(data, "obj")
        and hasattr(data, "ugrid")
    ):
        return data.obj, getattr(data, "grid", None) if isinstance(data.obj, xr.DataArray) else None
    if (
        isinstance(data, xr.DataArray)
        and type(data) is not xr.DataArray
        and hasattr(data, "uxgrid")
    ):
        plain = xr.DataArray(
            data.variable, {n: c.variable for n, c in data.coords.items()}, name=data.name
        )
        plain.encoding = dict(data.encoding)
        return plain, data.uxgrid
    return data, None
