"""Give a result of release 31a88e7 or ce2bc58 the facts that it implies, but does not store.

`migrated` fills each gap that it finds, and leaves a complete result as it is. The hard one is
the calendar rule, which leads from a date to a position in the curve. Those releases stored only
the dates and the positions, so the rule is found by trying each that a fit could have chosen.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..input.calendar import Calendar, as_dates, extent_of
from ..input.periods import usual_step_in_periods
from .schema import params_of

_DAYS_IN_SHORTEST_MONTH = 28
# Positions lie in [0, 1], and those that differ by at most this differ only by rounding.
_POSITION_ROUNDING = 1e-9
# One field saved from among several knows its season only to within a leap day. This many of
# those are allowed, to leave a margin.
_LEAP_DAYS_OF_DOUBT = 1.5


def sample_dates(result: xr.Dataset) -> list[Any]:
    """Return the date that places each sample: the middle of its bounds, or else its stamp."""
    times = result.variables.get("sample_middle", result["sample_coordinate"])
    return as_dates(times.values)


def _add_months(date: Any, n_months: int) -> Any:
    years, month = divmod(date.month - 1 + n_months, 12)
    return date.replace(year=date.year + years, month=month + 1)


def _possible_times(stamps: Array) -> Iterator[Array]:
    """Yield each set of times by which the fit may have placed its samples.

    First come the stamps themselves. Then come the middles of the samples' bounds, supposing that
    the bounds ended at the stamps, and supposing that they began there.
    """
    yield stamps
    if len(stamps) < 2:
        return
    dates = as_dates(stamps)
    step = min(after - before for before, after in pairwise(dates))
    monthly = step.days >= _DAYS_IN_SHORTEST_MONTH and all(date.day == 1 for date in dates)
    for direction in (-1, 1):
        middles = []
        for date in dates:
            to_other_bound = _add_months(date, direction) - date if monthly else direction * step
            middles.append(date + to_other_bound / 2)
        yield np.array(middles).astype(stamps.dtype)


def _rule_behind(split: str, times: Array, positions: Array) -> Calendar | None:
    """Return the rule, among those that a fit chooses from, that puts `times` at `positions`."""
    full_period = Calendar(split)
    periods = full_period.periods(as_dates(times), np.arange(len(times)))
    season = full_period.with_season(periods, usual_step_in_periods(periods))
    for plain_rule in (full_period, season):
        plain_positions = [plain_rule.positions(period) for period in periods]
        for rule in [plain_rule, *plain_rule.rules_for_splines(plain_positions)]:
            by_period = [rule.positions(period) for period in periods]
            tolerance = _POSITION_ROUNDING
            if rule.cover and len(periods) == 1:
                tolerance += _LEAP_DAYS_OF_DOUBT * rule.leap_day(periods[0])
            if np.abs(np.concatenate(by_period) - positions).max() <= tolerance:
                return replace(rule, extent=min(map(extent_of, by_period)))
    return None


def _with_calendar_rule(result: xr.Dataset) -> xr.Dataset:
    """Add the calendar rule, and any middles that it rests on, if a rule fits the positions."""
    stamps = result["sample_coordinate"].values
    positions = result["sample_position"].values
    for times in _possible_times(stamps):
        rule = _rule_behind(result.attrs["split"], times, positions)
        if rule is None:
            continue
        if times is not stamps:
            result = result.assign_coords(sample_middle=("sample", times))
        return result.assign_attrs(calendar_rule=rule.as_json())
    return result


def _field_indices_from_dates(result: xr.Dataset) -> Array:
    """Return the number by which `sample_field` knows each field of a result split by period.

    Fields may have been picked, while the samples of all remain. So each field's label is looked
    up among the labels of the periods in which the samples lie.
    """
    dates = sample_dates(result)
    _, starts, counts = np.unique(result["sample_field"], return_index=True, return_counts=True)
    middle_samples = starts + (counts - 1) // 2
    periods = Calendar(result.attrs["split"]).periods(dates, middle_samples)
    index_by_label = {str(period.label): index for index, period in enumerate(periods)}
    labels = [str(label) for label in result["field"].values] if "field" in result.coords else [""]
    if set(labels) <= set(index_by_label):
        return np.array([index_by_label[label] for label in labels])
    if len(labels) == len(starts):  # no field is missing, so their order tells
        return np.arange(len(starts))
    raise InputError(
        "the result is from an earlier release, and lacks field_index, which tells the dates of "
        "a field that was picked. Keep the field's label, or pick it with load(result, field)"
    )


def _sample_counts(result: xr.Dataset) -> Array:
    """Return each field's number of valid samples, taking every kept site's curve as complete.

    If gaps were predicted, the curves were not complete, and the counts are −1 for unknown.
    """
    n_fields = result.sizes["field"]
    if params_of(result).get("gaps") == "predict":
        return np.full(n_fields, -1)
    curve_lengths = result.sizes.get("sample", result.sizes["coefficient"])
    if "sample_field" in result.coords:
        curve_lengths = np.bincount(result["sample_field"])[result["field_index"].values]
    site_counts = [int(result["site_mse"][number].notnull().sum()) for number in range(n_fields)]
    return curve_lengths * np.array(site_counts)


def migrated(result: xr.Dataset) -> xr.Dataset:
    """Add `sample_source`, `calendar_rule`, `field_index` and `n_samples` where they are due."""
    split_by_period = "sample_field" in result.coords
    if "sample" in result.dims and "sample_source" not in result.coords:
        n_samples = result.sizes["sample"]
        result = result.assign_coords(sample_source=("sample", np.arange(n_samples)))
        result = result.assign_attrs(input_samples=n_samples)
    if split_by_period and "calendar_rule" not in result.attrs:
        result = _with_calendar_rule(result)
    if "field" in result.dims and "field_index" not in result:
        if split_by_period:
            indices = _field_indices_from_dates(result)
        else:
            indices = np.arange(result.sizes["field"])
        result = result.assign(field_index=("field", indices))
    if result.attrs.get("shared") and "n_samples" not in result:
        result = result.assign(n_samples=("field", _sample_counts(result)))
    return result
