"""Evaluate a result at the input's own times, in its own units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.types import Array
from ..._engine.model.applying import synthesise
from ..curves.representation import Coefficients
from ..input.coordinates import grid_mapping_of
from ..input.subset import as_indexer
from .described import description_of
from .reading import ResultLike, open_result
from .records import spacing_of, to_fit
from .schema import is_listed, mesh_attributes

_STRIP_VALUES = 1 << 24


class Reconstruction:
    """A result's curves, a strip of one field at a time."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result.drop_vars("weights", errors="ignore")
        self.description = described = description_of(
            self._result.drop_vars("mean_curve", errors="ignore")
        )
        self.attrs = (
            {"long_name": described.attrs.get("standard_name", described.name)}
            | described.attrs
            | mesh_attributes(result)
        )
        self.sizes = dict(described.sizes)
        self._last: tuple[Any, Array] = None, np.empty(0)
        self.coords = dict(described.sites.grid.variables)
        if mapping := grid_mapping_of(self.coords):
            self.attrs["grid_mapping"] = mapping
        for dim, values in (
            (described.curve.dim, described.curve.stamps),
            (described.split_dim, described.labels),
        ):
            if dim is not None and values is not None:
                self.coords[dim] = xr.Variable(dim, values.values, values.attrs)

    def _field(self, number: int) -> tuple[xr.Dataset, int]:
        """Also how many rows away its windows reach."""
        one = self._result.isel(field=number, missing_dims="ignore")
        if is_listed(one) or spacing_of(one, "pooling") != (1, 1):
            return one, self.description.sites.shape[0]
        return one, spacing_of(one)[0] * (one.sizes["row_offset"] // 2)

    def _strip(self, number: int, count: int | None, top: int, height: int) -> tuple[Any, Array]:
        """The stored rows and the curves of some rows of the ascending grid."""
        (one, margin), described = self._field(number), self.description
        order, curve = described.sites.orientation.rows, described.curve
        lines = np.sort(order[top : top + height])
        reached = np.sort(order[max(0, top - margin) : top + height + margin])
        one = one.isel({described.sites.dims[0]: as_indexer(reached)}).compute()
        # With listed sites or pooling, every strip needs them all.
        if (key := (number, count, reached[0], len(reached))) != self._last[0] or len(
            reached
        ) < len(order):
            parts = (fit := to_fit(one)).components[:count]
            cores = checks.core_count(fit.params.get("n_jobs"))
            values = synthesise(fit.lattice, parts, [part.scores for part in parts], cores)
            self._last = key, fit.stored(values)
        rows, positions = (
            as_indexer(np.searchsorted(reached, lines)),
            curve.positions[curve.samples_of(number)],
        )
        values = self._last[1][rows]
        found = Coefficients(values)
        if "basis_functions" in one:
            functions, offset = (
                one[f"basis_{n}"].values.T[: len(positions)] for n in ("functions", "offset")
            )
            found = Coefficients(values, functions, offset)
        mean = one["mean_curve"].values[rows] if "mean_curve" in one.coords else None
        return as_indexer(lines), described.representation.curves(found, positions, mean)

    def site_curve(self, row: int, col: int) -> Array:
        """The first field's, at one stored site."""
        return self._strip(0, None, int(self._result["row_rank"][row]), 1)[1][0, col]

    def strips(self, number: int, n_components: int | None = None) -> Iterator[tuple[Any, Array]]:
        """One field's stored rows, and their (rows, columns, samples)."""
        count = checks.component_count(n_components, self._result.sizes["component"])
        (one, margin), (n_rows, n_cols) = self._field(number), self.description.sites.shape
        row_values = n_cols * one.sizes.get("curve_point", one.sizes["coefficient"])
        height = max(4 * margin, _STRIP_VALUES // row_values, 1)
        return (self._strip(number, count, top, height) for top in range(0, n_rows, height))

    def pieces(self, n_components: int | None) -> Iterator[tuple[Any, Array]]:
        """Where each part goes in an array of the input's dimensions, and its values."""
        described = self.description
        column = {dim: 0 for dim in described.sites.dims if dim not in self.sizes}
        for number in range(self._result.sizes.get("field", 1)):
            places: dict[Any, Any] = {described.curve.dim: described.curve.samples_of(number)}
            places[described.split_dim] = slice(number, number + 1)
            for rows, curves in self.strips(number, n_components):
                places[described.sites.dims[0]] = rows
                piece = (
                    xr.Variable(described.field_dims, curves).isel(column).set_dims(described.dims)
                )
                yield tuple(places.get(dim, slice(None)) for dim in self.sizes), piece.values


def reconstruct(result: ResultLike, n_components: int | None = None) -> xr.DataArray:
    """Rebuild the curves from a result, at the input's times and in its units.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `decompose`, `transform` or ``sfgdpc fit``. Fields may have been picked from it
        with ``sel`` or ``isel``. A lazy one is computed.
    n_components : int, optional
        Use only the first components; by default, all.

    Returns
    -------
    xarray.DataArray
        The fitted values, with the input's dimensions, and NaN where a site was left out.
    """
    with open_result(result) as opened:
        dataset = opened.compute()
    rebuilt = Reconstruction(dataset)
    values = np.empty(tuple(rebuilt.sizes.values()))
    for place, piece in rebuilt.pieces(n_components):
        values[place] = piece
    name = rebuilt.description.name
    return xr.DataArray(values, rebuilt.coords, tuple(rebuilt.sizes), name, rebuilt.attrs)
