"""Evaluate a result at the input's own times, in its own units."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from .._conventions import checks
from .._conventions.types import Array
from .._curves.projection import interpolate
from .._input.subset import as_indexer
from .._model.applying import synthesise
from .metadata import DESCRIBING, grid_mapping_of
from .reading import ResultLike, open_result
from .records import spacing_of, to_fit

_STRIP_VALUES = 1 << 24


def samples_of(result: xr.Dataset, number: int) -> slice:
    """Which of the result's samples belong to its field with this index."""
    if "sample_field" not in result.coords:
        return slice(None)
    start, stop = np.searchsorted(result["sample_field"].values, [number, number + 1])
    return slice(int(start), int(stop))


def _one_field(result: xr.Dataset, number: int) -> xr.Dataset:
    one = result.isel(field=number) if "field" in result.dims else result
    return one.drop_vars("weights", errors="ignore")


def _margin(one: xr.Dataset) -> int:
    """How many rows away a window reaches."""
    return spacing_of(one)[0] * (one.sizes["row_offset"] // 2)


def _strip(one: xr.Dataset, number: int, count: int, top: int, height: int) -> tuple[Any, Array]:
    """The stored rows and the curves of some rows of the ascending grid."""
    order, margin = np.argsort(one["row_rank"].values), _margin(one)
    own = np.sort(order[top : top + height])
    reached = np.sort(order[max(0, top - margin) : top + height + margin])
    curves = _curves(one.isel({one.attrs["row_dim"]: as_indexer(reached)}).compute(), number, count)
    return as_indexer(own), curves[as_indexer(np.searchsorted(reached, own))]


def site_curve(result: xr.Dataset, row: int, col: int) -> Array:
    """The first field's reconstruction at one stored site."""
    one = _one_field(result, 0)
    return _strip(one, 0, one.sizes["component"], int(one["row_rank"][row]), 1)[1][0, col]


def field_curves(
    result: xr.Dataset, number: int, n_components: int | None
) -> Iterator[tuple[Any, Array]]:
    """One field's reconstruction in strips: stored rows, and their (rows, columns, samples)."""
    count = checks.component_count(n_components, result.sizes["component"])
    one = _one_field(result, number)
    row_values = one.sizes[one.attrs["col_dim"]] * one.sizes.get(
        "curve_point", one.sizes["coefficient"]
    )
    height = max(4 * _margin(one), _STRIP_VALUES // row_values, 1)
    for top in range(0, one.sizes[one.attrs["row_dim"]], height):
        yield _strip(one, number, count, top, height)


def _curves(one: xr.Dataset, number: int, count: int) -> Array:
    fit = to_fit(one)
    components = fit.components[:count]
    curves = fit.stored(synthesise(fit.lattice, components, [part.scores for part in components]))
    mean = one["mean_curve"].values if "mean_curve" in one.coords else 0.0
    if "basis_functions" not in one:
        return curves + mean
    positions = one["sample_position"].values[samples_of(one, number)]
    functions = one["basis_functions"].values[:, : len(positions)]
    offset = one["basis_offset"].values[: len(positions)]
    if "mean_position" not in one.coords:
        return (curves + mean) @ functions + offset
    mean_curves = interpolate(np.asarray(mean), one["mean_position"].values, positions)
    return curves @ functions + offset + mean_curves


class Layout:
    """The dimensions and coordinates of a reconstruction, and each field's place in it."""

    def __init__(self, result: xr.Dataset) -> None:
        attrs, self._result = result.attrs, result
        grid, self.curve = (
            (attrs["row_dim"], attrs["col_dim"]),
            attrs.get("curve_dim", "coefficient"),
        )
        self.name = attrs.get("variable", "reconstruction")
        self.attrs = {
            own: attrs[f"variable_{own}"] for own in DESCRIBING if f"variable_{own}" in attrs
        }
        self.attrs.setdefault("long_name", self.attrs.get("standard_name", self.name))
        if mapping := grid_mapping_of(result.coords):
            self.attrs["grid_mapping"] = mapping
        self._field_dims = (*grid, self.curve)
        self.dims = tuple(json.loads(attrs.get("variable_dims", "[]"))) or self._field_dims
        self.split_dim = next((dim for dim in self.dims if dim not in self._field_dims), None)
        self.n_fields = result.sizes.get("field", 1)
        sizes = {self.curve: result.sizes.get("sample", result.sizes["coefficient"])}
        sizes |= {dim: result.sizes[dim] for dim in grid} | {self.split_dim: self.n_fields}
        self.sizes = {dim: sizes[dim] for dim in self.dims}
        self.coords = {
            name: coordinate.variable
            for name, coordinate in result.coords.items()
            if set(coordinate.dims) <= set(grid) and name not in ("row_rank", "col_rank", "weights")
        }
        for name, dim in (("sample_coordinate", self.curve), ("field", self.split_dim)):
            if name in result.coords and dim is not None:
                self.coords[dim] = xr.Variable(dim, result[name].values, result[name].attrs)

    def pieces(self, number: int, n_components: int | None) -> Iterator[tuple[Any, Array]]:
        """Where each part of a field's reconstruction goes, and its values."""
        places: dict[Any, Any] = {self.curve: samples_of(self._result, number)}
        order = [self._field_dims.index(dim) for dim in self.dims if dim != self.split_dim]
        for rows, curves in field_curves(self._result, number, n_components):
            places[self._field_dims[0]], values = rows, curves.transpose(order)
            if self.split_dim is not None:
                places[self.split_dim] = slice(number, number + 1)
                values = np.expand_dims(values, self.dims.index(self.split_dim))
            yield tuple(places.get(dim, slice(None)) for dim in self.dims), values


def reconstruct(result: ResultLike, n_components: int | None = None) -> xr.DataArray:
    """Rebuild the curves from a result, at the input's times and in its units.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `decompose`, `transform` or ``sfgdpc fit``. A lazy one is computed.
    n_components : int, optional
        Use only the first components; by default, all.

    Returns
    -------
    xarray.DataArray
        The fitted values, with the input's dimensions, and NaN where a site was left out.
    """
    with open_result(result) as opened:
        dataset = opened.compute()
    layout = Layout(dataset)
    values = np.empty(tuple(layout.sizes.values()))
    for number in range(layout.n_fields):
        for place, curves in layout.pieces(number, n_components):
            values[place] = curves
    return xr.DataArray(values, layout.coords, layout.dims, layout.name, layout.attrs)
