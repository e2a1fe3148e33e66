"""Give a variable the positions, identifiers, coordinate system and mesh of its sites.

All of these become coordinates, so whatever is done to the data afterwards is done to them too.
They come from one of three places, which differ in how the sites are tied to the data:

- `with_own_sites`: the file from which the variable was just read, so the order is the same.
- `with_sites_from_file`: the file from which a program once read it, and may have sorted it since.
- `with_grid`: the user's `grid`, whose sites are matched by the rule of `matching.py`.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...._base.exceptions import InputError, note
from ...._base.types import Array
from ...._engine.sites.points import Points, in_space
from ..coordinates import (
    VERTICAL,
    is_time,
    not_horizontal,
    projection_name,
    projection_of,
    same_projection,
)
from ..lookup import ABSENT
from ..missing import Validity
from .matching import (
    SiteList,
    comparable_points,
    find_sites,
    is_count,
    match_sites,
    paired_shifts,
    warn_if_sorted,
)
from .mesh import MESH_INDEX, mesh_index
from .positions import has_grid_beside, positions_along
from .sea_floor import warn_of_sea_floor
from .sources import DeclaredSites, SiteSource


def with_own_sites(data: xr.DataArray, source: SiteSource) -> xr.DataArray:
    """Return data that is in the order of its file with the sites that the file declares."""
    dim = _own_site_dim(data, source)
    if dim is None or data.sizes[dim] != source.sizes[dim]:
        return data
    sites = _own_sites(data, dim, source)
    return _placed(data, dim, sites, np.arange(data.sizes[dim]), source)


def with_sites_from_file(
    data: xr.DataArray, source: SiteSource, stored: xr.DataArray | None
) -> xr.DataArray:
    """Return a program's array with the sites that its file declares, if they can be tied to it.

    `stored` is the variable as that file holds it, if it does. An array that has nothing but its
    order to go by is compared with that, and brings a warning if it differs.
    """
    if stored is not None:
        data = data.assign_attrs(_ties_to_mesh(stored) | _ties_to_mesh(data))
    dim = _own_site_dim(data, source)
    if dim is None:
        return data
    sites = _own_sites(data, dim, source)
    data = _without_other_meshes(data, sites, source)
    try:
        indices = _indices_in(sites, SiteList.of(data, dim), complaint="")
    except InputError:  # the program has given it other sites
        return data
    if indices is None:
        if data.sizes[dim] != source.sizes[dim]:
            return data
        if SiteList.of(data, dim).positions is None:
            warn_unless_in_stored_order(data, stored, dim, source.name)
        indices = np.arange(data.sizes[dim])
    return _placed(data, dim, sites, indices, source)


def with_grid(data: xr.DataArray, grid: SiteSource) -> xr.DataArray:
    """Return the data with the sites that the user's grid gives it, or raise if they do not fit."""
    dim, grid_dim = _dim_in_grid(data, grid)
    sites = grid.sites_along(grid_dim, data.attrs.get("mesh"))
    own = SiteList.of(data, dim)
    if own.positions is not None and own.positions.are_blank:
        data = data.drop_vars(own.positions.names)
        own = SiteList.of(data, dim)
    complaint = f"{grid.name} is not the data's grid"
    _require_same_projection(data, own, sites, complaint)
    indices = _indices_in(sites, own, complaint)
    if indices is None:
        if own.size != grid.sizes[grid_dim]:
            raise _misfit(data, grid)
        warn_if_sorted(own, "the grid")
        if own.has_names and not grid.in_order_of_data:
            note(
                f"the data labels its sites along {dim}, but {grid.name} has no such labels, so "
                "the two are paired by their order. If either was sorted, the positions are wrong"
            )
        indices = np.arange(own.size)
    return _placed(data, dim, sites, indices, grid)


# Which dimension holds the sites


def _own_site_dim(data: xr.DataArray, source: SiteSource) -> str | None:
    """Return the data's dimension along which its own file declares sites, if there is one."""
    dims = [str(dim) for dim in data.dims if data.sizes[dim] > 1 and not is_time(data[dim])]
    dims = [dim for dim in dims if not has_grid_beside(data, dim) and dim in source.sizes]
    if len(dims) > 1:
        dims = _at_stated_location(dims, data, source)
    return dims[0] if len(dims) == 1 else None


def _dim_in_grid(data: xr.DataArray, grid: SiteSource) -> tuple[str, str]:
    """Return the data's dimension that holds sites, and the grid's that holds the same ones."""
    dims = [str(dim) for dim in data.dims if not is_time(data[dim])]
    horizontal = [dim for dim in dims if not_horizontal(data[dim]) != VERTICAL]
    same_size = [(d, other) for d in dims for other, n in grid.sizes.items() if data.sizes[d] == n]
    # Data that labels its sites may have only some of the grid's.
    labelled = [d for d in horizontal if data.sizes[d] > 1 and SiteList.of(data, d).is_labelled]

    by_size_and_name = [(dim, other) for dim, other in same_size if dim == other]
    by_size = [(dim, other) for dim, other in same_size if dim in horizontal]
    by_labels_and_name = [(dim, dim) for dim in labelled if dim in grid.sizes]
    by_labels = [(dim, other) for dim in labelled for other in grid.sizes]
    pairs = by_size_and_name or by_size or by_labels_and_name or by_labels
    if len(pairs) > 1:
        stated = _at_stated_location([other for _, other in pairs], data, grid)
        pairs = [(dim, other) for dim, other in pairs if other in stated] or pairs
    if len(pairs) != 1:
        raise _misfit(data, grid, ". Name the data's dimension as the grid does" if pairs else "")
    return pairs[0]


def _misfit(data: xr.DataArray, grid: SiteSource, advice: str = "") -> InputError:
    offered = ", ".join(f"{dim} ({size})" for dim, size in grid.sizes.items()) or "no positions"
    return InputError(
        f"the grid must place one of the data's dimensions {dict(data.sizes)}, but {grid.name} "
        f"has {offered}{advice}"
    )


def _at_stated_location(dims: list[str], data: xr.DataArray, source: SiteSource) -> list[str]:
    """Return those of the source's `dims` that hold the `location` in the data's attributes."""
    location = data.attrs.get("location")
    stated = {mesh.site_dim for mesh in source.meshes if mesh.location == location}
    return [dim for dim in dims if dim in stated]


def _ties_to_mesh(data: xr.DataArray) -> dict[str, str]:
    return {key: data.attrs[key] for key in ("mesh", "location") if key in data.attrs}


def _own_sites(data: xr.DataArray, dim: str, source: SiteSource) -> DeclaredSites:
    """Return the sites along `dim` that the variable's attributes name in its own file."""
    listed = str((data.encoding | data.attrs).get("coordinates", "")).split()
    mesh_name = data.attrs.get("mesh")
    sites = source.sites_along(dim, mesh_name, listed)
    mesh = sites.mesh
    if mesh_name and mesh and mesh.name != mesh_name and mesh.name in source.dataset.variables:
        note(f"{source.name} lacks the mesh {mesh_name} of {data.name}, so {mesh.name} is used")
    return sites


# Which site is which


def _indices_in(sites: DeclaredSites, own: SiteList, complaint: str) -> Array | None:
    """Return the index of each of the data's `own` sites among the declared ones, or raise.

    Return None if only their order could pair them.
    """
    points = comparable_points(own, sites.site_list)
    if sites.are_centres and points is not None:
        return _indices_among_centres(own, sites.site_list, points, complaint)
    return find_sites(own, sites.site_list, complaint)


def _indices_among_centres(
    own: SiteList, cells: SiteList, points: tuple[Points, Points], complaint: str
) -> Array:
    """Return the index of each site among cells whose centres we worked out, or raise.

    Other tools define a cell's centre otherwise. So if the positions do not agree, the cells are
    paired by label or by order, and need only be in about the right place.
    """
    exact = match_sites(own, cells)
    if exact is not None and (exact != ABSENT).all():
        return exact
    indices = find_sites(replace(own, positions=None), cells, complaint)
    if indices is None and own.size == cells.size:
        indices = np.arange(own.size)
    ours, centres = map(in_space, points)
    if indices is None or np.median(paired_shifts(ours, centres, indices)) > 1:
        raise InputError(f"{complaint}: its cells are not where the data's sites are")
    return indices


def _require_same_projection(
    data: xr.DataArray, own: SiteList, sites: DeclaredSites, complaint: str
) -> None:
    """Raise if the data's own x and y are in another coordinate system than the grid's."""
    ours = projection_of(data.coords)
    theirs = projection_of(sites.projection)
    on_a_map = own.positions is not None and not own.positions.spherical
    if on_a_map and ours and theirs and not same_projection(ours, theirs):
        raise InputError(
            f"{complaint}: it is in {projection_name(theirs)}, and the data in "
            f"{projection_name(ours)}"
        )


def warn_unless_in_stored_order(
    data: xr.DataArray, stored: xr.DataArray | None, dim: str, file_name: str
) -> None:
    """Warn unless the data's values show that it still has its file's order along `dim`."""
    if stored is None or not _has_stored_values(data, stored, dim):
        note(
            f"nothing says which site is which along {dim}, so positions are taken from "
            f"{file_name} in that file's order. If the array was sorted since, they are wrong. "
            f"To tie them, give {dim} a coordinate in the file"
        )


def _has_stored_values(data: xr.DataArray, stored: xr.DataArray, dim: str) -> bool:
    """Return whether the data's last map is one that the file holds, and is not all one value."""
    last = data.isel({other: -1 for other in data.dims if other != dim})
    with suppress(KeyError, ValueError, TypeError):  # the program has changed the labels
        labels = {other: last[other].values for other in stored.indexes if other in last.coords}
        stored = stored.sel({other: label for other, label in labels.items() if other != dim})
        stored = stored.isel({other: -1 for other in stored.dims if other != dim})
        ours, _ = Validity.of(data).apply(last.values)
        theirs, _ = Validity.of(stored).apply(stored.values)
        return np.array_equal(ours, theirs, equal_nan=True) and len(np.unique(ours)) > 1
    return False


# The coordinates


def _without_other_meshes(
    data: xr.DataArray, sites: DeclaredSites, source: SiteSource
) -> xr.DataArray:
    """Drop the coordinates of other meshes, which xarray attaches if the dimensions are shared."""
    if sites.mesh is None:
        return data
    of_meshes = {name for mesh in source.meshes for name in mesh.dataset.variables}
    foreign = of_meshes - set(sites.mesh.dataset.variables)
    return data.drop_vars(
        [name for name in data.coords if name in foreign and name not in data.dims]
    )


def _placed(
    data: xr.DataArray, dim: str, sites: DeclaredSites, indices: Array, source: SiteSource
) -> xr.DataArray:
    """Return the data with the coordinates of the declared sites that have these indices."""
    data = _without_other_meshes(data, sites, source)
    data = _with_positions(data, dim, sites, indices, source)
    data = data.drop_vars(MESH_INDEX, errors="ignore")
    coords: dict[Any, xr.Variable] = {}
    for labels in sites.identifiers:
        name = dim if labels.dims == (labels.name,) else labels.name
        if name not in data.coords and not is_count(labels):
            coords[name] = _picked(labels, indices, dim)
    if not projection_of(data.coords):
        coords |= sites.projection
    if sites.mesh is not None:
        coords[MESH_INDEX] = mesh_index(sites.mesh.with_site_dim(dim), indices)
    warn_of_sea_floor(data, dim, source.dataset, sites.positions.dim, indices)
    return data.assign_coords(coords)


def _with_positions(
    data: xr.DataArray, dim: str, sites: DeclaredSites, indices: Array, source: SiteSource
) -> xr.DataArray:
    """Add the declared positions, unless the data has its own of the same kind."""
    declared = sites.positions
    own = positions_along(data.coords.values(), dim, listed=data.coords)
    if own is not None and own.spherical == declared.spherical:
        # xarray attaches all coordinates that fit, so these may be another variable's.
        is_rival = own.names != declared.names and set(own.names) <= set(source.dataset.variables)
        if sites.are_centres or not is_rival:
            # Read them now, and not at each use.
            return data.assign_coords({name: data[name].variable.compute() for name in own.names})
        data = data.drop_vars(own.names)
    x, y, _ = declared
    return data.assign_coords({x.name: _picked(x, indices, dim), y.name: _picked(y, indices, dim)})


def _picked(variable: xr.DataArray, indices: Array, dim: str) -> xr.Variable:
    return xr.Variable(dim, variable.values[indices], variable.attrs)
