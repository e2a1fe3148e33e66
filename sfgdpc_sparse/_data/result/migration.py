"""Give a result of release 31a88e7 or ce2bc58 the facts that it implies, but does not store."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..input.calendar import Calendar, as_dates, extent_of
from ..input.periods import pooled_step
from .schema import params_of


def _possible_times(stamps: Array) -> Iterator[Array]:
    """The stamps; or the middles of their bounds, if those ended or began there."""
    yield stamps
    if len(stamps) < 2:
        return
    dates = as_dates(stamps)

    def month_away(date: Any, way: int) -> Any:
        years, month = divmod(date.month - 1 + way, 12)
        return date.replace(year=date.year + years, month=month + 1)

    step = min(after - before for before, after in pairwise(dates))
    monthly = step.days >= 28 and all(date.day == 1 for date in dates)
    for way in (-1, 1):
        halves = [((month_away(date, way) - date) if monthly else way * step) / 2 for date in dates]
        yield np.array([date + half for date, half in zip(dates, halves, strict=True)]).astype(
            stamps.dtype
        )


def _rule_behind(period: str, times: Array, positions: Array) -> Calendar | None:
    """The one, among those that a fit chooses from, which gives the stored positions."""
    whole = Calendar(period)
    periods = whole.periods(as_dates(times), np.arange(len(times)))
    for plain in (whole, whole.with_season(periods, pooled_step(periods))):
        for rule in (
            plain,
            *plain.without_bare_ends([plain.positions(period) for period in periods]),
        ):
            placed = [rule.positions(period) for period in periods]
            # One field saved from among several knows its season only to within a leap day.
            leeway = 1.5 * rule.leap_day(periods[0]) if rule.cover and len(periods) == 1 else 0
            if np.abs(np.concatenate(placed) - positions).max() <= leeway + 1e-9:
                return replace(rule, extent=min(map(extent_of, placed)))
    return None


def _with_rule(result: xr.Dataset) -> xr.Dataset:
    stamps, positions = result["sample_coordinate"].values, result["sample_position"].values
    for times in _possible_times(stamps):
        if rule := _rule_behind(result.attrs["split"], times, positions):
            middles = {} if times is stamps else {"sample_middle": ("sample", times)}
            return result.assign_coords(middles).assign_attrs(calendar_rule=rule.as_json())
    return result


def _indices_by_label(result: xr.Dataset) -> Array:
    """Fields may have been picked, and only their dates tell which."""
    dates = as_dates(result.variables.get("sample_middle", result["sample_coordinate"]).values)
    _, starts, counts = np.unique(result["sample_field"], return_index=True, return_counts=True)
    periods = Calendar(result.attrs["split"]).periods(dates, starts + (counts - 1) // 2)
    indices = {str(period.label): number for number, period in enumerate(periods)}
    labels = [str(label) for label in result["field"].values] if "field" in result.coords else [""]
    if set(labels) <= set(indices):
        return np.array([indices[label] for label in labels])
    if len(labels) == len(starts):
        return np.arange(len(starts))
    raise InputError(
        "the result is from an earlier release, and lacks field_index, which tells the dates of "
        "a field that was picked. Keep the field's label, or pick it with load(result, field)"
    )


def _sample_counts(result: xr.Dataset) -> Array:
    """Those of whole curves; or −1, for unknown, if gaps were predicted."""
    if params_of(result).get("gaps") == "predict":
        return np.full(result.sizes["field"], -1)
    lengths = result.sizes.get("sample", result.sizes["coefficient"])
    if "sample_field" in result.coords:
        lengths = np.bincount(result["sample_field"])[result["field_index"].values]
    fields = (result["site_mse"][number] for number in range(result.sizes["field"]))
    return lengths * np.array([int(field.notnull().sum()) for field in fields])


def migrated(result: xr.Dataset) -> xr.Dataset:
    dated = "sample_field" in result.coords
    if "sample" in result.dims and "sample_source" not in result.coords:
        result = result.assign_coords(sample_source=("sample", np.arange(result.sizes["sample"])))
        result = result.assign_attrs(input_samples=result.sizes["sample"])
    if dated and "calendar_rule" not in result.attrs:
        result = _with_rule(result)
    if "field" in result.dims and "field_index" not in result:
        indices = _indices_by_label(result) if dated else np.arange(result.sizes["field"])
        result = result.assign(field_index=("field", indices))
    if result.attrs.get("shared") and "n_samples" not in result:
        result = result.assign(n_samples=("field", _sample_counts(result)))
    return result
