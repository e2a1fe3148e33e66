"""`Description`, the one account of a fit's data, and the matching of other data to it.

A fit makes the description, the result stores it, and everything else asks it. Other data is
matched in three steps: its dimensions are identified here, its sites by `Sites`, and its samples by
`record_matching` or `calendar_matching`. Only coordinates are read.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..curves.representation import Representation
from ..input.axes import GridDims, find_axes
from ..input.calendar import Calendar
from ..input.file_matching import same_unit
from ..input.periods import FieldSpan, members_of, times_of
from ..input.points.mesh import MESH_INDEX
from ..input.subset import as_indexer
from ..input.times import MIDDLE
from .calendar_matching import calendar_fields
from .curve import Curve
from .record_matching import as_coordinate, find_samples, record_field
from .sites import Sites

# The attributes of the input variable that a description keeps.
KEPT_ATTRIBUTES = ("units", "standard_name", "long_name")
# The names given to the dimensions of an estimator's plain array, which has none of its own.
PLAIN_DIMS = ("row", "col", "coefficient")


def variable_attributes(data: xr.DataArray) -> dict[str, str]:
    """Return the attributes in `KEPT_ATTRIBUTES` that the data has, unless they say "unknown"."""
    texts = {name: str(data.attrs.get(name, "unknown")) for name in KEPT_ATTRIBUTES}
    return {name: text for name, text in texts.items() if text != "unknown"}


def coordinates_on(data: xr.DataArray, dims: tuple[str, str]) -> xr.Dataset:
    """Return the data's coordinates that lie on no dimension but these, scalars included."""
    coords = {
        name: coord.variable
        for name, coord in data.coords.items()
        if set(coord.dims) <= set(dims) and name not in (MIDDLE, MESH_INDEX)
    }
    return xr.Dataset(coords=coords)


def field_labels(
    data: xr.DataArray, split: str | None, fields: list[FieldSpan]
) -> xr.Variable | None:
    """Return the fields' labels as a result's coordinate `field`, or None without a split."""
    if split is None:
        return None
    attrs = {"long_name": split}
    if split in data.dims and "units" in data[split].attrs:
        attrs["units"] = data[split].attrs["units"]
    return xr.Variable("field", np.array([field.label for field in fields]), attrs)


class _OnSites(NamedTuple):
    """Other data, once it is cut and reordered to the model's sites."""

    data: xr.DataArray
    curve_dim: str
    field_dim: str | None
    n_sites_cut: int


@dataclass(frozen=True)
class Description:
    """All that is known about a fit's data, apart from its values.

    Attributes
    ----------
    name
        The variable's name.
    attrs
        Its attributes, of those in `KEPT_ATTRIBUTES`.
    dims
        Its dimensions, in its own order.
    sites
        The grid or the points that were fitted.
    curve
        The samples that were fitted.
    representation
        How curves become coefficients: the basis, and the rule for gaps.
    split
        What makes the fields: "year", "month", "day", or one of `dims`. None for a single field.
    labels
        With a split: each field's label.
    members
        Each field's index: along the dimension that was split, or among `curve.owners`.
    weights
        Each site's weight, if there are any, on the grid as it is stored.
    mean
        With `anomalies`: each site's mean curve once it is known, on the grid as it is stored.
    anomalies
        Whether each site's mean is subtracted: over the fields, or else over the record.
    """

    name: str
    attrs: dict[str, str]
    dims: tuple[str, ...]
    sites: Sites
    curve: Curve
    representation: Representation
    split: str | None = None
    labels: xr.Variable | None = None
    members: Array | None = None
    weights: Any = None
    mean: Any = None
    anomalies: bool = False

    @property
    def field_dims(self) -> tuple[str, str, str]:
        """The dimensions of one field: its rows, its columns and its curve."""
        return *self.sites.dims, self.curve.dim

    @property
    def split_dim(self) -> str | None:
        """The dimension that was split into fields; None for a split by period, or for none."""
        return self.split if self.split in self.dims else None

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each of `dims`, counting only what was fitted."""
        row, col, curve = self.field_dims
        n_rows, n_cols = self.sites.shape
        n_fields = 0 if self.labels is None else len(self.labels)
        sizes = {
            self.split_dim: n_fields,
            row: n_rows,
            col: n_cols,
            curve: len(self.curve.positions),
        }
        return {dim: sizes[dim] for dim in self.dims}

    @property
    def _of_plain_array(self) -> bool:
        return self.field_dims == PLAIN_DIMS

    def applied_to(self, data: xr.DataArray) -> tuple[xr.DataArray, Self, list[FieldSpan]]:
        """Match new data to the model, as `transform` needs it. Warn of what is left out.

        Return the data on the model's sites, its description, and its fields. That description has
        the data's own samples and labels, and the model's basis, weights and mean curve.
        """
        data, curve_dim, field_dim, n_sites_cut = self.on_sites(data)
        fields = self.fields_in(data, curve_dim)
        n_samples_cut = data.sizes[curve_dim] - sum(len(field.samples) for field in fields)
        warn_of_cuts(n_sites_cut, n_samples_cut, curve_dim)
        by_period = fields[0].label is not None
        calendar = self.curve.calendar if by_period else None
        split = calendar.period if calendar else field_dim
        if field_dim is not None:
            fields = members_of(data, field_dim, fields[0])
        longest = max((field.positions for field in fields), key=len)
        description = self.with_samples_of(data, curve_dim, split, fields, calendar)
        representation = replace(self.representation, nodes=longest)
        return data, replace(description, representation=representation), fields

    def with_samples_of(
        self,
        data: xr.DataArray,
        curve_dim: str,
        split: str | None,
        fields: list[FieldSpan],
        calendar: Calendar | None,
    ) -> Self:
        """Return the description with the name, samples and fields of other data on its sites."""
        return replace(
            self,
            name=str(data.name or self.name),
            attrs=self.attrs | variable_attributes(data),
            dims=tuple(map(str, data.dims)),
            sites=replace(self.sites, grid=coordinates_on(data, self.sites.dims)),
            curve=Curve.of(data, curve_dim, fields, calendar),
            split=split,
            labels=field_labels(data, split, fields),
            members=np.arange(len(fields)),
        )

    def fields_in(self, data: xr.DataArray, dim: str) -> list[FieldSpan]:
        """Return the data's samples along `dim`, with their positions in the model's curve.

        There is a field for each period if dates are matched to a calendar, and otherwise one.
        """
        curve = self.curve
        if curve.stamps is None or dim not in data.coords:
            first = curve.samples_of(0)
            positions = curve.positions[first]
            if curve.owners is not None:  # without dates, the data can only be a single period
                sources = curve.sources[first]
                curve = replace(curve, sources=sources, n_input=len(sources))
            return [FieldSpan(None, curve.by_position(data.sizes[dim]), positions)]
        if curve.owners is None:
            return [record_field(curve, data[dim], self.representation)]
        if curve.calendar is None:
            raise InputError(
                "the model's file is from an earlier release, and lacks the rule from a date to a "
                "position in the curve (calendar_rule), which transform needs. Fit it again"
            )
        return calendar_fields(curve, times_of(data, dim), self.representation)

    def first_field_in(self, observed: xr.DataArray) -> xr.DataArray:
        """Return the observations at the very sites and samples of the model's first field.

        They have the model's names for their dimensions, and are not yet read.
        """
        data, curve_dim, field_dim, _ = self.on_sites(observed)
        curve = self.curve
        first = curve.samples_of(0)
        if curve.stamps is None or curve_dim not in data.coords:
            samples = curve.by_position(data.sizes[curve_dim])[first]
        else:
            samples = find_samples(as_coordinate(curve.dim, curve.stamps[first]), data[curve_dim])
        data = data.isel({curve_dim: as_indexer(samples)}).drop_vars(curve_dim, errors="ignore")
        if field_dim is not None:
            data = data.isel({field_dim: self._first_member(data, field_dim)}, drop=True)
        if curve_dim != curve.dim:
            data = data.drop_vars(curve.dim, errors="ignore").rename({curve_dim: curve.dim})
        return data

    def _first_member(self, data: xr.DataArray, dim: str) -> int:
        """Return the index along `dim` of the model's first field: by its label, if possible."""
        if self.labels is not None and dim in data.coords and not self._of_plain_array:
            label = as_coordinate(dim, self.labels[:1])
            return int(find_samples(label, data[dim])[0])
        member = 0 if self.members is None or data.sizes[dim] == 1 else int(self.members[0])
        if member >= data.sizes[dim]:
            raise InputError(
                f"the data has {data.sizes[dim]} fields, and this is number {member + 1}"
            )
        return member

    def on_sites(self, data: xr.DataArray) -> _OnSites:
        """Check the data's units, identify its dimensions, and cut it to the model's sites."""
        model_units = self.attrs.get("units")
        data_units = variable_attributes(data).get("units")
        if model_units and data_units and not same_unit(model_units, data_units):
            raise InputError(
                f"the units differ: {model_units} in the model, {data_units} in the data"
            )
        for dim, size in data.sizes.items():
            if not size:
                raise InputError(f"the data is empty: its {dim} has length 0")
        axes, field_dim = self._axes_in(data)
        n_sites = data.sizes[axes.row] * data.sizes.get(axes.col, 1)
        n_sites_cut = n_sites - int(np.prod(self.sites.shape))
        data = data.isel(dict.fromkeys(axes.spare, 0))
        data = self.sites.found_in(data, (axes.row, axes.col))
        return _OnSites(data, axes.curve, field_dim, n_sites_cut)

    def _axes_in(self, data: xr.DataArray) -> tuple[GridDims, str | None]:
        """Return the data's rows, columns and curve, and the dimension of its fields, if any.

        They are identified by the model's names for them; or else by what the data's coordinates
        mean, as in a fit; or else by their order.
        """
        dims = tuple(map(str, data.dims))
        field_dim = self._field_dim_in(data)

        free = [dim for dim in dims if dim != field_dim]
        spare = tuple(dim for dim in free if dim not in self.field_dims)
        needed = set(self.dims) & set(self.field_dims)  # points have no columns
        if needed <= set(free) and all(data.sizes[dim] == 1 for dim in spare):
            row, col, curve = self.field_dims
            return GridDims(row, col, curve, spare), field_dim

        curve_dim = self.curve.dim if self.curve.dim in dims else None
        try:
            axes = find_axes(data, curve_dim, field_dim, advise_split=False)
        except ValueError:
            by_order = self._axes_by_order(data)
            if by_order is None:
                raise
            return by_order
        if self._of_plain_array:  # it was fitted as it was stored, whichever axis is the latitude
            row, col = sorted((axes.row, axes.col), key=dims.index)
            axes = replace(axes, row=row, col=col)
        return axes, field_dim

    def _field_dim_in(self, data: xr.DataArray) -> str | None:
        """Return the data's dimension that holds fields, if it has one."""
        if self.split_dim is not None and self.split_dim in data.dims:
            return self.split_dim
        is_stack = sum(size > 1 for size in data.shape) == 4  # (fields, rows, columns, curve)
        return str(data.dims[0]) if self._of_plain_array and is_stack else None

    def _axes_by_order(self, data: xr.DataArray) -> tuple[GridDims, str | None] | None:
        """Pair the data's dimensions with the model's in order, and answer as `_axes_in` does.

        Return None if their numbers differ, or if both sides have labels that should have matched.
        """
        model_dims = list(self.dims)
        if data.ndim != len(model_dims):  # the data may be a single field
            model_dims = [dim for dim in model_dims if dim != self.split_dim]
        if data.ndim != len(model_dims) or (data.indexes and not self._of_plain_array):
            return None
        in_data: dict[Any, str] = dict(zip(model_dims, map(str, data.dims), strict=True))
        row, col, curve = (in_data.get(dim, dim) for dim in self.field_dims)
        return GridDims(row, col, curve, spare=()), in_data.get(self.split_dim)


def warn_of_cuts(n_sites: int, n_samples: int, curve_dim: str) -> None:
    cuts = []
    if n_sites:
        cuts.append(f"{n_sites} site(s)")
    if n_samples:
        cuts.append(f"{n_samples} sample(s) of {curve_dim}")
    if cuts:
        note(f"{' and '.join(cuts)} were left out, which the model does not cover")
