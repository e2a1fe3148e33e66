"""Rebuild the curves from a result, at the input's own times and in its own units.

The curves can be far larger than the result, so they are made a *strip* of rows at a time. A strip
is a run of rows of the ascending grid, on which the fit was made. Its windows reach into a *margin*
of rows on either side, whose scores are read too. The result stores its rows in the input's order,
so a strip's *stored rows* need not be adjacent.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.types import Array
from ..._engine.model.applying import fitted_grid
from ..curves.representation import Coefficients
from ..input.coordinates import grid_mapping_of
from ..input.subset import as_indexer
from .checking import damaged
from .described import description_of
from .reading import ResultLike, open_result
from .records import spacing_of, to_fit
from .schema import is_listed, mesh_attributes

# A strip holds about this many values, which is 128 MiB.
_STRIP_VALUES = 1 << 24
# But it is at least this many margins high, since the margins' rows are computed and thrown away.
_LEAST_MARGINS_IN_STRIP = 4


class Strip(NamedTuple):
    """The (rows, columns, samples) `curves` of a strip, and an indexer of its stored `rows`."""

    rows: slice | Array
    curves: Array


def _with_some_site(strips: Iterator[Strip]) -> Iterator[Strip]:
    """Yield a field's strips, and raise at their end if none had a site with a curve."""
    has_site = False
    for strip in strips:
        has_site = has_site or not np.isnan(strip.curves[..., 0]).all()
        yield strip
    if not has_site:
        raise damaged("a field has no scores")


class Reconstruction:
    """The curves of a normalised result, which are computed a strip of one field at a time.

    Attributes
    ----------
    description : Description
        The description of the input, without its weights and its mean curve.
    sizes : dict
        The input's dimensions in its own order, and the length of the reconstruction along each.
    coords : dict
        The coordinates of the reconstruction.
    attrs : dict
        Its attributes.
    """

    def __init__(self, result: xr.Dataset) -> None:
        # The result may be lazy, and `description_of` would read these two grids whole.
        self._result = result.drop_vars("weights", errors="ignore")
        description = description_of(self._result.drop_vars("mean_curve", errors="ignore"))
        self.description = description
        self.sizes = dict(description.sizes)

        self.coords = dict(description.sites.grid.variables)
        self.attrs = {"long_name": description.attrs.get("standard_name", description.name)}
        self.attrs |= description.attrs
        self.attrs |= mesh_attributes(result)
        grid_mapping = grid_mapping_of(self.coords)
        if grid_mapping:
            self.attrs["grid_mapping"] = grid_mapping
        self._add_coordinate(description.curve.dim, description.curve.stamps)
        self._add_coordinate(description.split_dim, description.labels)

        # The last coefficients; and their field and number of components, if they have all rows.
        self._last_coefficients: Array = np.empty(0)
        self._last_key: tuple[int, int | None] | None = None

    def _add_coordinate(self, dim: str | None, labels: xr.Variable | None) -> None:
        if dim is not None and labels is not None:
            self.coords[dim] = xr.Variable(dim, labels.values, labels.attrs)

    def pieces(self, n_components: int | None) -> Iterator[tuple[Any, Array]]:
        """Yield each strip of each field as an index into an array of `sizes`, and its values."""
        description = self.description
        row_dim, col_dim = description.sites.dims
        for number in range(self._result.sizes.get("field", 1)):
            indexers: dict[Any, Any] = {
                description.curve.dim: description.curve.samples_of(number),
                description.split_dim: slice(number, number + 1),
            }
            for rows, curves in self.strips(number, n_components):
                indexers[row_dim] = rows
                index = tuple(indexers.get(dim, slice(None)) for dim in self.sizes)
                piece = xr.Variable(description.field_dims, curves)
                if col_dim not in self.sizes:  # the input of listed sites had no column
                    piece = piece.isel({col_dim: 0})
                yield index, piece.set_dims(description.dims).values

    def strips(self, number: int, n_components: int | None = None) -> Iterator[Strip]:
        """Return the strips of the field at that place. Each is computed when it is asked for."""
        count = checks.component_count(n_components, self._result.sizes["component"])
        field = self._field(number)
        n_rows, n_cols = self.description.sites.shape
        values_in_row = n_cols * field.sizes.get("curve_point", field.sizes["coefficient"])
        least_height = _LEAST_MARGINS_IN_STRIP * self._margin(field)
        height = max(least_height, _STRIP_VALUES // values_in_row, 1)
        return _with_some_site(
            self._strip(number, count, top, height) for top in range(0, n_rows, height)
        )

    def site_curve(self, row: int, col: int) -> Array:
        """Return the first field's curve at a stored row and column."""
        ascending_row = int(self._result["row_rank"][row])
        strip = self._strip(number=0, n_components=None, top=ascending_row, height=1)
        return strip.curves[0, col]

    def _field(self, number: int) -> xr.Dataset:
        return self._result.isel(field=number, missing_dims="ignore")

    def _margin(self, field: xr.Dataset) -> int:
        """Return how many rows away a window can reach. With listed sites or pooling, it is all."""
        if is_listed(field) or spacing_of(field, "pooling") != (1, 1):
            return self.description.sites.shape[0]
        row_spacing, _ = spacing_of(field)
        largest_radius = field.sizes["row_offset"] // 2
        return row_spacing * largest_radius

    def _stored_rows(self, start: int, stop: int) -> Array:
        """Return, in stored order, where a run of rows of the ascending grid is stored."""
        return np.sort(self.description.sites.orientation.rows[max(0, start) : stop])

    def _strip(self, number: int, n_components: int | None, top: int, height: int) -> Strip:
        """Return the strip of `height` rows that begins at row `top` of the ascending grid."""
        field = self._field(number)
        margin = self._margin(field)
        strip_rows = self._stored_rows(top, top + height)
        needed_rows = self._stored_rows(top - margin, top + height + margin)
        row_dim = self.description.sites.dims[0]
        needed = field.isel({row_dim: as_indexer(needed_rows)}).compute()

        coefficients = self._coefficients(needed, number, n_components)
        # The margins end at false edges, so only the strip's own rows are right.
        inner_rows = as_indexer(np.searchsorted(needed_rows, strip_rows))
        mean = needed["mean_curve"].values[inner_rows] if "mean_curve" in needed.coords else None
        curves = self._curves(needed, number, coefficients[inner_rows], mean)
        return Strip(as_indexer(strip_rows), curves)

    def _coefficients(self, rows: xr.Dataset, number: int, n_components: int | None) -> Array:
        """Return the (rows, columns, m) coefficients that the scores in some rows of a field give.

        With listed sites or pooling, every strip needs all rows. So those of a whole field are
        kept for the next call.
        """
        sites = self.description.sites
        is_whole_field = rows.sizes[sites.dims[0]] == sites.shape[0]
        key = (number, n_components)
        if is_whole_field and key == self._last_key:
            return self._last_coefficients
        fit = to_fit(rows)
        components = fit.components[:n_components]
        scores = [component.scores for component in components]
        cores = checks.core_count(fit.params.get("n_jobs"))
        self._last_coefficients = fit.stored(fitted_grid(fit.lattice, components, scores, cores))
        self._last_key = key if is_whole_field else None
        return self._last_coefficients

    def _curves(self, field: xr.Dataset, number: int, values: Array, mean: Array | None) -> Array:
        """Return the curves that have these coefficients and means, at the field's samples."""
        curve = self.description.curve
        positions = curve.positions[curve.samples_of(number)]
        if "basis_functions" in field:
            # The basis is padded to the length of the longest field.
            functions = field["basis_functions"].values.T[: len(positions)]
            offset = field["basis_offset"].values[: len(positions)]
            coefficients = Coefficients(values, functions, offset)
        else:
            coefficients = Coefficients(values)
        return self.description.representation.curves(coefficients, positions, mean)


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
    reconstruction = Reconstruction(dataset)
    values = np.empty(tuple(reconstruction.sizes.values()))
    for index, piece in reconstruction.pieces(n_components):
        values[index] = piece
    return xr.DataArray(
        values,
        coords=reconstruction.coords,
        dims=tuple(reconstruction.sizes),
        name=reconstruction.description.name,
        attrs=reconstruction.attrs,
    )
