"""The samples that were fitted: where each came from, and where it lies in the curve."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from ..._base.types import Array
from ..input.calendar import Calendar
from ..input.errors import MissingSampleError
from ..input.periods import FieldSpan
from ..input.times import MIDDLE, has_middles


@dataclass(frozen=True)
class Curve:
    """A table of the fitted samples. Each array has an entry for each sample.

    With a split by period, the table lists one field after another. Otherwise all fields have the
    same samples, which it lists once.

    Attributes
    ----------
    dim
        The input's dimension along the curve.
    positions
        Each sample's position in its curve, from 0 to 1.
    sources
        Each sample's index along `dim` in the input.
    n_input
        The input's length along `dim`, with any samples that were left out.
    stamps
        Each sample's date, level or label, if the input had a coordinate along `dim`.
    middles
        With a split by period: the middle of each sample's time bounds, if it had any.
    owners
        With a split by period: the index of each sample's field, in ascending order.
    calendar
        With a split by period: the rule from a date to a position. A file of an earlier release
        may lack it.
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
        """Build the table for these fields of the data. A `calendar` means a split by period."""
        listed = fields if calendar else fields[:1]
        sources = np.concatenate([field.samples for field in listed])
        positions = np.concatenate([field.positions for field in listed])
        stamps = data[dim].variable.to_base_variable()[sources] if dim in data.coords else None
        curve = cls(dim, positions, sources, n_input=data.sizes[dim], stamps=stamps)
        if calendar is None:
            return curve
        owners = np.repeat(np.arange(len(fields)), [len(field.samples) for field in fields])
        middles = data[MIDDLE].values[sources] if has_middles(data, dim) else None
        return replace(curve, middles=middles, owners=owners, calendar=calendar)

    def samples_of(self, number: int) -> slice:
        """Return the part of the table that holds the samples of the field with this index."""
        if self.owners is None:
            return slice(None)
        start, stop = np.searchsorted(self.owners, [number, number + 1]).tolist()
        return slice(start, stop)

    def by_position(self, size: int) -> Array:
        """Return each sample's index in data that has `size` samples, without using coordinates.

        The data must be laid out like the whole input, or like the part of it that was fitted.
        """
        if size == self.n_input:
            return self.sources
        if size == len(self.sources):
            return np.argsort(np.argsort(self.sources))  # their ranks
        raise MissingSampleError(
            f"the data's curves have {size} samples, and the model's {len(self.sources)}. They are "
            f"matched by position, since not both have a coordinate along {self.dim}"
        )
