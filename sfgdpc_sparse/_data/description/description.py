"""The one account of a fit's data. A fit makes it, the result stores it, and all else asks it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..curves.representation import Representation
from ..input.axes import GridDims, find_axes
from ..input.matching import same_unit
from ..input.periods import FieldSpan, members_of, times_of
from ..input.subset import as_indexer
from ..input.times import MIDDLE
from .calendar_matching import calendar_fields
from .curve import Curve
from .record_matching import as_coordinate, own_samples, record_field
from .sites import Sites

DESCRIBING = ("units", "standard_name", "long_name")
# The dimensions of an estimator's plain array, which has no others.
PLAIN_DIMS = ("row", "col", "coefficient")


def variable_attributes(data: xr.DataArray) -> dict[str, str]:
    known = {name: str(data.attrs.get(name, "unknown")) for name in DESCRIBING}
    return {name: text for name, text in known.items() if text != "unknown"}


def coordinates_on(data: xr.DataArray, dims: tuple[str, str]) -> xr.Dataset:
    on_grid = {name: c.variable for name, c in data.coords.items() if set(c.dims) <= set(dims)}
    return xr.Dataset(coords={name: c for name, c in on_grid.items() if name != MIDDLE})


def field_labels(data: xr.DataArray, split: str | None, fields: list[FieldSpan]) -> Any:
    if split is None:
        return None
    attrs = data[split].attrs if split in data.dims else {}
    units = {"units": attrs["units"]} if "units" in attrs else {}
    return xr.Variable(
        "field", np.array([field.label for field in fields]), {"long_name": split, **units}
    )


@dataclass(frozen=True)
class Description:
    """`dims` are the variable's, in its order. `split` is a period or one of those; its fields
    have the `labels`, and stood at the indices `members`. `weights` and `mean` lie on the grid as
    it is stored."""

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
        return *self.sites.dims, self.curve.dim

    @property
    def split_dim(self) -> str | None:
        return self.split if self.split in self.dims else None

    @property
    def sizes(self) -> dict[str, int]:
        sizes: dict[Any, int] = {self.split_dim: 0 if self.labels is None else len(self.labels)}
        sizes |= zip(self.field_dims, (*self.sites.shape, len(self.curve.positions)), strict=True)
        return {dim: sizes[dim] for dim in self.dims}

    def _axes_in(self, data: xr.DataArray) -> tuple[GridDims, str | None]:
        """By our own names, by what the data's mean, or else by their order."""
        dims, plain = tuple(map(str, data.dims)), self.field_dims == PLAIN_DIMS
        field_dim = self.split_dim if self.split_dim in dims else None
        if plain and field_dim is None and sum(size > 1 for size in data.shape) == 4:
            field_dim = dims[0]
        free = [dim for dim in dims if dim != field_dim]
        spare = tuple(dim for dim in free if dim not in self.field_dims)
        if set(self.dims) & set(self.field_dims) <= set(free) and all(
            data.sizes[dim] == 1 for dim in spare
        ):
            return GridDims(*self.field_dims, spare), field_dim
        ours = [dim for dim in self.dims if dim != self.split_dim or len(dims) == len(self.dims)]
        try:
            axes = find_axes(
                data, self.curve.dim if self.curve.dim in dims else None, field_dim, False
            )
        except ValueError:
            if len(dims) != len(ours) or (data.indexes and not plain):
                raise
            theirs: dict[Any, str] = dict(zip(ours, dims, strict=True))
            row, col, curve = (theirs.get(dim, dim) for dim in self.field_dims)
            return GridDims(row, col, curve, ()), theirs.get(self.split_dim)
        if plain:
            row, col = sorted((axes.row, axes.col), key=dims.index)
            return replace(axes, row=row, col=col), field_dim
        return axes, field_dim

    def _on_sites(self, data: xr.DataArray) -> tuple[xr.DataArray, str, str | None, int]:
        """Also its dimensions for the curve and the fields, and how many sites were cut."""
        ours, theirs = self.attrs.get("units"), variable_attributes(data).get("units")
        if ours and theirs and not same_unit(ours, theirs):
            raise InputError(f"the units differ: {ours} in the model, {theirs} in the data")
        axes, field_dim = self._axes_in(data)
        n_cut = data.sizes[axes.row] * data.sizes.get(axes.col, 1) - int(np.prod(self.sites.shape))
        data = self.sites.found_in(data.isel(dict.fromkeys(axes.spare, 0)), (axes.row, axes.col))
        return data, axes.curve, field_dim, n_cut

    def fields_in(self, data: xr.DataArray, dim: str) -> list[FieldSpan]:
        """The data's samples along `dim`, at the places that they have in the fitted curve."""
        curve = self.curve
        if curve.stamps is None or dim not in data.coords:
            first = curve.samples_of(0)
            sources = curve.sources[first]
            one = (
                replace(curve, sources=sources, n_input=len(sources))
                if curve.owners is not None
                else curve
            )
            return [FieldSpan(None, one.by_position(data.sizes[dim]), curve.positions[first])]
        if curve.owners is None:
            return [record_field(curve, data[dim], self.representation)]
        if curve.calendar is None:
            raise InputError(
                "the model's file is from an earlier release, and lacks the rule from a date to a "
                "position in the curve (calendar_rule), which transform needs. Fit it again"
            )
        return calendar_fields(curve, times_of(data, dim), self.representation)

    def applied_to(self, data: xr.DataArray) -> tuple[xr.DataArray, Self, list[FieldSpan]]:
        """New data on the fitted sites, its own description, and its fields."""
        data, dim, field_dim, n_sites_cut = self._on_sites(data)
        fields = self.fields_in(data, dim)
        n_samples_cut = data.sizes[dim] - sum(len(field.samples) for field in fields)
        counts = {"site(s)": n_sites_cut, f"sample(s) of {dim}": n_samples_cut}
        if cut := " and ".join(f"{count} {what}" for what, count in counts.items() if count):
            note(f"{cut} were left out, which the model does not cover")
        calendar = None if fields[0].label is None else self.curve.calendar
        split = calendar.period if calendar else field_dim
        if field_dim is not None:
            fields = members_of(data, field_dim, fields[0])
        described = replace(
            self,
            name=str(data.name or self.name),
            attrs=self.attrs | variable_attributes(data),
            dims=tuple(map(str, data.dims)),
            sites=replace(self.sites, grid=coordinates_on(data, self.sites.dims)),
            curve=Curve.of(data, dim, fields, calendar),
            representation=replace(
                self.representation, nodes=max((f.positions for f in fields), key=len)
            ),
            split=split,
            labels=field_labels(data, split, fields),
            members=np.arange(len(fields)),
        )
        return data, described, fields

    def first_field_in(self, observed: xr.DataArray) -> xr.DataArray:
        """The first field's very sites and samples, under our names, and not yet read."""
        data, dim, field_dim, _ = self._on_sites(observed)
        curve, first = self.curve, self.curve.samples_of(0)
        if curve.stamps is None or dim not in data.coords:
            samples = curve.by_position(data.sizes[dim])[first]
        else:
            samples = own_samples(as_coordinate(curve.dim, curve.stamps[first]), data[dim])
        data = data.isel({dim: as_indexer(samples)}).drop_vars(dim, errors="ignore")
        if field_dim is not None:
            data = data.isel({field_dim: self._first_member(data, field_dim)}, drop=True)
        return (
            data
            if dim == curve.dim
            else data.drop_vars(curve.dim, errors="ignore").rename({dim: curve.dim})
        )

    def _first_member(self, data: xr.DataArray, dim: str) -> int:
        if self.labels is not None and dim in data.coords and self.field_dims != PLAIN_DIMS:
            labels = as_coordinate(dim, self.labels[:1])
            return int(own_samples(labels, data[dim])[0])
        member = 0 if self.members is None or data.sizes[dim] == 1 else int(self.members[0])
        if member >= data.sizes[dim]:
            raise InputError(
                f"the data has {data.sizes[dim]} fields, and this is number {member + 1}"
            )
        return member
