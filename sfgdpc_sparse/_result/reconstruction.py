"""Evaluate a result at the input's own times, in its own units."""

import json
from typing import Any

import numpy as np
import xarray as xr

from .._conventions import checks
from .._conventions.types import Array
from .._curves.projection import interpolate
from .._model.applying import synthesise
from .reading import ResultLike, open_result
from .records import to_fit


def samples_of(result: xr.Dataset, number: int) -> slice:
    """Which of the result's samples belong to its field with this index."""
    if "sample_field" not in result.coords:
        return slice(None)
    start, stop = np.searchsorted(result["sample_field"].values, [number, number + 1])
    return slice(int(start), int(stop))


def field_curves(result: xr.Dataset, number: int, n_components: int | None) -> Array:
    """One field's reconstruction as (rows, columns, samples), in the stored order."""
    count = checks.component_count(n_components, result.sizes["component"])
    one = (result.isel(field=number) if "field" in result.dims else result).compute()
    fit = to_fit(one)
    components = fit.components[:count]
    curves = fit.stored(synthesise(fit.lattice, components, [part.scores for part in components]))
    mean = one["mean_curve"].values if "mean_curve" in result.coords else 0.0
    if "basis_functions" not in result:
        return curves + mean
    positions = one["sample_position"].values[samples_of(one, number)]
    functions = one["basis_functions"].values[:, : len(positions)]
    offset = one["basis_offset"].values[: len(positions)]
    if "mean_position" not in result.coords:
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
        self.attrs = {"units": attrs["variable_units"]} if "variable_units" in attrs else {}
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

    def piece(self, number: int, n_components: int | None) -> tuple[tuple[int | slice, ...], Array]:
        """Where a field's reconstruction goes, and its values."""
        places: dict[Any, Any] = {
            self.curve: samples_of(self._result, number),
            self.split_dim: number,
        }
        order = [self._field_dims.index(dim) for dim in self.dims if dim != self.split_dim]
        curves = field_curves(self._result, number, n_components)
        return tuple(places.get(dim, slice(None)) for dim in self.dims), curves.transpose(order)


def reconstruct(result: ResultLike, n_components: int | None = None) -> xr.DataArray:
    """The curves that a result gives, at the input's times and in its units and dimension order.

    Parameters
    ----------
    result : xarray.Dataset or path
        From `decompose` or ``sfgdpc fit``. A lazy result is computed.
    n_components : int, optional
        Use only the first components.
    """
    dataset = open_result(result).compute()
    layout = Layout(dataset)
    values = np.empty(tuple(layout.sizes.values()))
    for number in range(layout.n_fields):
        place, curves = layout.piece(number, n_components)
        values[place] = curves
    return xr.DataArray(values, layout.coords, layout.dims, layout.name, layout.attrs)
