"""Unpack the ways in which CF stores stations, into one dimension of sites and one of samples.

- `unragged`: all samples lie along one dimension, and a count or an index gives their stations.
- `at_own_times`: each station has its own times, as time(station, obs).
- `with_gathered_sites`: the sites are some cells of a grid, which their coordinate numbers.
- `with_lone_station`: the file is of one station, whose position is a pair of scalars.
- `with_fixed_positions`: the longitudes are lon(time, station), or lon(y, x) with only one y.

The first two read the values into memory. A time at which a station has no sample becomes a gap.
Each function returns data of any other layout as it is.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...._base import memory
from ...._base.exceptions import InputError
from ...._base.types import Array
from ...._engine.sites.points import in_space
from ..coordinates import RENAMED, VERTICAL, geographic_role, holds_dates, is_time, not_horizontal
from ..lookup import ROUNDING
from ..missing import with_values_read
from ..times import decoded_time
from .matching import is_identifier, relative_shifts
from .mesh import unpacked
from .positions import Positions, has_grid_beside, is_position, positions_along, positions_of

# The attributes that mark a ragged array's count of samples, and its index of stations.
RAGGED_ATTRIBUTES = {"sample_dimension", "instance_dimension"}
# A grid's positions that differ by no more than this are the same. In degrees it is 11 m.
_GRID_TOLERANCE = 1e-4


# Samples that each have their own site and time


def tabulate(
    sites: Array, steps: Array, values: Array, n_sites: int, clash: Callable[[int, int], str]
) -> tuple[Array, Array]:
    """Return the distinct steps in ascending order, and the values as (steps, sites, …).

    Sample i has the value ``values[i]`` at site ``sites[i]`` and at the time or level ``steps[i]``.
    What no sample gives is NaN. If two samples give one entry different values, raise an error with
    the text that `clash` returns for their indices.
    """
    step_numbers, axis = pd.factorize(steps, sort=True)
    shape = (len(axis), n_sites, *values.shape[1:])
    dtype = np.result_type(values, np.float32)
    memory.require(
        int(np.prod(shape, dtype=float)) * dtype.itemsize,
        f"a table of {n_sites} sites at {len(axis)} distinct times",
        "times that are rounded to a common step",
    )
    table = np.full(shape, np.nan, dtype)
    has_value = ~np.isnan(values)
    sample, *within = np.nonzero(has_value)  # `within` indexes any further dimensions
    entries = np.ravel_multi_index((step_numbers[sample], sites[sample], *within), shape)
    given = values[has_value]
    table.flat[entries[::-1]] = given[::-1]  # so that the first value for each entry stays
    differs = table.flat[entries] != given
    if differs.any():
        second = differs.argmax()
        first = (entries == entries[second]).argmax()
        raise InputError(clash(int(sample[first]), int(sample[second])))
    return np.asarray(axis), table


def _tabulated(
    samples: xr.DataArray, site_dim: str, sites: Array, steps: xr.DataArray, n_sites: int
) -> xr.DataArray:
    """Return `tabulate` for values whose first dimension counts samples, as a labelled array."""
    used = np.flatnonzero(pd.notna(steps.values) & (sites >= 0))  # the rest is padding
    labels = steps.values[used]
    sites = sites[used]

    def clash(_first: int, second: int) -> str:
        return (
            f"{samples.name} has two different values for {site_dim} {sites[second]} (counted "
            f"from 0) at {steps.name} {labels[second]}; remove one"
        )

    axis, table = tabulate(sites, labels, samples.values[used], n_sites, clash)
    sample_dim, *other_dims = samples.dims
    coords = {name: c.variable for name, c in samples.coords.items() if sample_dim not in c.dims}
    coords[steps.name] = xr.Variable(steps.name, axis, steps.attrs)
    data = xr.DataArray(table, coords, (steps.name, site_dim, *other_dims), samples.name)
    data.encoding = samples.encoding
    return data.assign_attrs(samples.attrs)


def ragged_dims(dataset: xr.Dataset) -> dict[str, str]:
    """Return each dimension of a ragged array's samples, with the variable that assigns them."""
    dims = {}
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and RAGGED_ATTRIBUTES & set(variable.attrs):
            dims[str(variable.attrs.get("sample_dimension", variable.dims[0]))] = str(name)
    return dims


def unragged(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Return a ragged array of the dataset as (steps, sites). Other data is returned as it is.

    Profiles at stations are ragged twice, and come back with both times and levels.
    """
    assigners = ragged_dims(dataset)
    dim = next((str(dim) for dim in data.dims if dim in assigners), None)
    if dim is None:
        return data
    site_dim, sites = _owners(unpacked(dataset[assigners[dim]]), dataset, data.sizes[dim])
    samples = with_values_read(data).transpose(dim, ...)
    steps = _steps_along(dim, data, dataset)
    data = _tabulated(samples, site_dim, sites, steps, dataset.sizes[site_dim])
    on_sites = {name: c.variable for name, c in dataset.coords.items() if c.dims == (site_dim,)}
    return unragged(data.assign_coords(on_sites), dataset.drop_vars(assigners[dim]))


def _owners(assigner: xr.DataArray, dataset: xr.Dataset, n_samples: int) -> tuple[str, Array]:
    """Return a ragged array's dimension of stations, and each sample's station or −1."""
    if "sample_dimension" in assigner.attrs:
        site_dim = str(assigner.dims[0])
        counts = np.nan_to_num(assigner.values).astype(int).clip(min=0)
        if counts.sum() > n_samples:
            raise InputError(
                f"the ragged array is not whole: {assigner.name} counts {counts.sum()} samples, "
                f"and there are {n_samples}"
            )
        sites = np.repeat(np.arange(len(counts)), counts)
        return site_dim, np.pad(sites, (0, n_samples - len(sites)), constant_values=-1)
    site_dim = str(assigner.attrs["instance_dimension"])
    sites = np.nan_to_num(assigner.values, nan=-1).astype(int)
    n_sites = dataset.sizes.get(site_dim, 0)
    if len(sites) != n_samples or sites.max() >= n_sites:
        raise InputError(
            f"the ragged array is not whole: {assigner.name} must give each of {n_samples} samples "
            f"an index below {n_sites} along {site_dim}, counted from 0"
        )
    return site_dim, sites


def _steps_along(dim: str, data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Return the time of each sample of a ragged array, or else its level."""
    variables = [*data.coords.values(), *(dataset[name] for name in dataset.variables)]
    along = [v for v in variables if v.dims == (dim,) and v.name != data.name]
    times = sorted(filter(is_time, along), key=lambda v: v.name != "time")
    levels = [v for v in along if not_horizontal(v) == VERTICAL]
    if not times and not levels:
        raise InputError(f"the ragged array {data.name} has no times or levels along {dim}")
    return (times or levels)[0].compute()


def at_own_times(data: xr.DataArray) -> xr.DataArray:
    """Return points whose times are time(site, sample) with each sample at its own time."""
    positions = positions_of(data)
    if positions is None:
        return data
    site_dim = positions.dim
    for times in sorted(data.coords.values(), key=lambda coord: coord.name != "time"):
        if times.ndim != 2 or site_dim not in times.dims or not is_time(times):
            continue
        (sample_dim,) = set(times.dims) - {site_dim}
        if holds_dates(data[sample_dim]):
            continue  # the dimension has its own
        name = str(times.name)
        stamps = times.variable.compute().transpose(sample_dim, site_dim)
        data = data.drop_vars(name)
        if (stamps.values == stamps.values[:, :1]).all():
            return data.assign_coords({name: stamps[:, 0]})
        return _stacked_by_time(data, site_dim, str(sample_dim), name, stamps)
    return data


def _stacked_by_time(
    data: xr.DataArray, site_dim: str, sample_dim: str, name: str, stamps: xr.Variable
) -> xr.DataArray:
    """Do the work of `at_own_times`, for the (samples, sites) `stamps` that have this `name`."""
    data = with_values_read(data).transpose(sample_dim, site_dim, ...)
    known = pd.notna(stamps.values)
    dates = decoded_time(name, xr.Variable(sample_dim, stamps.values[known], stamps.attrs))
    samples = xr.DataArray(data.values[known], dims=(sample_dim, *data.dims[2:]), name=data.name)
    _, sites = np.nonzero(known)
    steps = xr.DataArray(dates, name=name.removesuffix(RENAMED))
    result = _tabulated(samples, site_dim, sites, steps, data.sizes[site_dim])
    result.encoding = data.encoding
    coords = {key: c.variable for key, c in data.coords.items() if sample_dim not in c.dims}
    return result.assign_coords(coords).assign_attrs(data.attrs)


# Positions that are not stored along the sites


def with_gathered_sites(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Give sites that were gathered from a grid of the dataset that grid's positions."""
    for dim in data.dims:
        if "compress" not in data[dim].attrs:
            continue
        grid_dims = str(data[dim].attrs["compress"]).split()
        if len(grid_dims) != 2 or not set(grid_dims) <= set(dataset.dims):
            raise InputError(
                f"{dim} is compressed by gathering from {' x '.join(grid_dims)}, and only "
                "gathering from the two dimensions of a map in the same file can be read"
            )
        shape = [dataset.sizes[grid_dim] for grid_dim in grid_dims]
        cells = data[dim].values.astype(int)
        if cells.min() < 0 or cells.max() >= np.prod(shape):
            raise InputError(
                f"{dim} is compressed by gathering, so it must count the {np.prod(shape)} cells "
                f"from 0, but it runs from {cells.min()} to {cells.max()}"
            )
        places = np.unravel_index(cells, shape)
        indexers = {d: xr.Variable(dim, place) for d, place in zip(grid_dims, places, strict=True)}
        for name, variable in dataset.variables.items():
            if (
                variable.ndim
                and set(variable.dims) <= set(grid_dims)
                and is_position(dataset[name])
            ):
                gathered = unpacked(dataset[name]).variable.isel(indexers, missing_dims="ignore")
                data = data.assign_coords({name: gathered})
    return data


def with_lone_station(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Give the series of a single station a dimension of sites, so that others can join it."""
    scalars = [dataset[name] for name, variable in dataset.variables.items() if variable.ndim == 0]
    roles = {geographic_role(scalar) for scalar in scalars}
    is_series = data.ndim == 1 and is_time(data[data.dims[0]])
    if not is_series or not {"longitude", "latitude"} <= roles:
        return data
    labels = [scalar for scalar in scalars if is_position(scalar) or is_identifier(scalar)]
    coords = {label.name: ("station", label.values[None], label.attrs) for label in labels}
    data = with_values_read(data.drop_vars(list(coords), errors="ignore"))
    return data.expand_dims("station", axis=1).assign_coords(coords)


def with_fixed_positions(data: xr.DataArray) -> xr.DataArray:
    """Keep one copy of positions that stand again at every time, and make a one-row grid a list."""
    data = _without_repeats_on_grid(data)
    coords_2d = [coord for coord in data.coords.values() if coord.ndim == 2 and is_position(coord)]
    if not coords_2d:
        return data
    for other_dim, site_dim in permutations(map(str, coords_2d[0].dims)):
        alike = [coord for coord in coords_2d if set(coord.dims) == {other_dim, site_dim}]
        by_site = [coord.transpose(other_dim, site_dim) for coord in alike]
        first_row = positions_along([coord[0] for coord in by_site], site_dim)
        if first_row is None or data.sizes[site_dim] == 1 or is_time(data[site_dim]):
            continue
        if is_time(data[other_dim]) and not has_grid_beside(data, site_dim):
            return _without_repeats_at_stations(data, by_site, first_row)
        if data.sizes[other_dim] == 1 and not _lie_in_a_row(first_row):
            return data.assign_coords({coord.name: coord.variable[0] for coord in by_site})
    return data


def _lie_in_a_row(positions: Positions) -> bool:
    """Return whether the sites advance steadily along x or along y, as a grid's row does."""
    steps = (np.diff(positions.x.values), np.diff(positions.y.values))
    return any((step > 0).all() or (step < 0).all() for step in steps)


def _without_repeats_on_grid(data: xr.DataArray) -> xr.DataArray:
    """Keep one copy of 2-D latitudes and longitudes that stand at every time, as WRF's do."""
    for name, coordinate in list(data.coords.items()):
        time_dims = [dim for dim in coordinate.dims if is_time(data[dim])]
        if coordinate.ndim != 3 or len(time_dims) != 1 or not geographic_role(coordinate):
            continue
        time_dim = time_dims[0]
        first = coordinate.variable.isel({time_dim: 0}).compute()
        last = coordinate.variable.isel({time_dim: -1}).compute()
        if not np.allclose(first, last, atol=_GRID_TOLERANCE, equal_nan=True):
            raise InputError(f"the grid moves: {name} changes along {time_dim}. Fit a fixed grid")
        data = data.assign_coords({name: first})
    return data


def _without_repeats_at_stations(
    data: xr.DataArray, repeated: list[xr.DataArray], first: Positions
) -> xr.DataArray:
    """Keep one copy of the (times, sites) coordinates, of which `first` names the positions."""
    time_dim, site_dim = map(str, repeated[0].dims)
    n_times, n_sites = repeated[0].shape
    x, y = (data[name].transpose(time_dim, site_dim) for name in first.names)
    flat = [xr.DataArray(c.values.ravel(), name=c.name, attrs=c.attrs) for c in (x, y)]
    sites = np.tile(np.arange(n_sites), n_times)
    fixed, moved = fixed_positions(Positions(flat[0], flat[1], first.spherical), sites, n_sites)
    if moved is None:
        data = data.drop_vars([coord.name for coord in repeated])
        return data.assign_coords(
            {c.name: (site_dim, c.values, c.attrs) for c in (fixed.x, fixed.y)}
        )
    if data.ndim > 2:  # a swath, whose rows are its times
        return data
    time, site = divmod(moved, n_sites)
    raise InputError(
        f"the positions must be fixed, but {site_dim} {data[site_dim].values[site]} moves: "
        f"{x.name} and {y.name} have other values at {time_dim} {data[time_dim].values[time]}"
    )


def fixed_positions(stated: Positions, sites: Array, n_sites: int) -> tuple[Positions, int | None]:
    """Return each site's position, from samples that each state it; and the first that disagrees.

    Sample i is of the site ``sites[i]``. A site stands where most of its samples put it, and one
    disagrees if it is further off than rounding can explain. That index is None if none does.
    """
    table = pd.DataFrame({"site": sites, "x": stated.x.values, "y": stated.y.values})
    counts = table.value_counts(sort=False).sort_index().reset_index(name="n")
    usual = counts.sort_values("n", kind="stable").groupby("site").last()
    usual = usual.reindex(range(n_sites))

    def by_site(coordinate: xr.DataArray, values: Any) -> xr.DataArray:
        return xr.DataArray(np.asarray(values), name=coordinate.name, attrs=coordinate.attrs)

    fixed = Positions(
        by_site(stated.x, usual["x"]), by_site(stated.y, usual["y"]), stated.spherical
    )
    space = in_space(fixed.points())
    moved = relative_shifts(space[sites], in_space(stated.points()), network=space) > ROUNDING
    return fixed, int(moved.argmax()) if moved.any() else None
