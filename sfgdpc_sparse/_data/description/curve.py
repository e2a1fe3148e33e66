"""The samples that were fitted, and their places in the curve."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..input.calendar import Calendar
from ..input.periods import FieldSpan
from ..input.times import MIDDLE


@dataclass(frozen=True)
class Curve:
    """A row for each sample, field after field if a `calendar` has split them.

    `stamps` are the input's coordinate, and `middles` those of its bounds. `sources` says where
    each stood among the `n_input` samples of the input, and `owners` to which field it belongs.
    """

    dim: str
    positions: Array
    sources: Array
    n_input: int
    stamps: xr.Variable | None = None
    middles: Array | None = None
    owners: Array | None = None
    calendar: Calendar | None = None

    @classmethod
    def of(
        cls, data: xr.DataArray, dim: str, fields: list[FieldSpan], calendar: Calendar | None
    ) -> Self:
        listed = fields if calendar else fields[:1]
        sources = np.concatenate([field.samples for field in listed])
        curve = cls(dim, np.concatenate([f.positions for f in listed]), sources, data.sizes[dim])
        if dim in data.coords:
            curve = replace(curve, stamps=data[dim].variable.to_base_variable()[sources])
        if calendar is None:
            return curve
        bounded = MIDDLE in data.coords and data[MIDDLE].dims == (dim,)
        owners = np.repeat(np.arange(len(fields)), [len(field.samples) for field in fields])
        middles = data[MIDDLE].values[sources] if bounded else None
        return replace(curve, middles=middles, owners=owners, calendar=calendar)

    def samples_of(self, number: int) -> slice:
        """Those of the field with this index."""
        if self.owners is None:
            return slice(None)
        return slice(*np.searchsorted(self.owners, [number, number + 1]).tolist())

    def by_position(self, size: int) -> Array:
        """Where the samples stand in data that is like the input, or like what was used of it."""
        if size == self.n_input:
            return self.sources
        if size == len(self.sources):
            return np.argsort(np.argsort(self.sources))
        raise InputError(
            f"the data's curves have {size} samples, and the model's {len(self.sources)}. They are "
            f"matched by position, since not both have a coordinate along {self.dim}"
        )
