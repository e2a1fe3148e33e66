"""Match new samples to a model whose curve is a whole record: of levels, bands or dates.

`find_samples` finds the very samples that were fitted. `record_field`, which `transform` uses, also
accepts other samples if the model has a basis, and the same dates of another year or day.

Here `model` and `data` are the two coordinates along the curve. `wanted` and `given` are their
values as numbers on one scale.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..curves.representation import Representation
from ..input import lookup
from ..input.calendar import DAY, as_dates, usual_step
from ..input.coordinates import holds_dates
from ..input.errors import MissingSampleError
from ..input.file_matching import same_unit
from ..input.periods import FieldSpan, require_distinct
from ..input.times import decoded_time
from .curve import Curve

_SECONDS_IN_UNIT = {
    "day": DAY,
    "hour": 3600,
    "h": 3600,
    "minute": 60,
    "second": 1,
    "s": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
# New samples must come within this share of a step of each end of the curve. It is just under 1,
# so that a sample that is missing there is noticed in spite of rounding.
_END_TOLERANCE = 0.99
# This stands in for the step of a single sample, which is 0.
_LEAST_STEP = 1e-9


def as_coordinate(name: str, values: xr.Variable) -> xr.DataArray:
    """Return values that a result stores as a coordinate, with any dates decoded.

    Earlier releases stored ISO text as it came.
    """
    variable = xr.Variable(name, values.values, values.attrs)
    stored = xr.DataArray(variable, name=name)
    return stored if holds_dates(stored) else xr.DataArray(decoded_time(name, variable), name=name)


def find_samples(model: xr.DataArray, data: xr.DataArray) -> Array:
    """Return the index of each of the model's values among the data's. Raise if one is absent."""
    if np.array_equal(model.values.astype(object), data.values.astype(object)):
        return np.arange(model.size)  # the only way to match values that repeat
    require_distinct(data)
    numbers = _on_one_scale(model, data)
    if numbers is None:
        indices = lookup.labels_in(model.values, data.values)
    else:
        wanted, given = numbers
        indices = lookup.nearest_within_rounding(wanted, given)
    if (indices == lookup.ABSENT).any():
        raise _missing_sample_error(model, int(indices.argmin()))
    if len(set(indices)) < len(indices) or len(set(data.values.tolist())) < data.size:
        raise InputError(f"{model.name} repeats values, so it must be in the model's order")
    return indices


def record_field(curve: Curve, data: xr.DataArray, representation: Representation) -> FieldSpan:
    """Return the samples of the coordinate `data` that make up the model's curve, as a field.

    Dates that lie wholly outside the model's may stand for the same time of another year or day.
    """
    assert curve.stamps is not None
    model = as_coordinate(curve.dim, curve.stamps)
    numbers = _on_one_scale(model, data)
    if numbers is None or (representation.basis == "none" and not holds_dates(model)):
        return FieldSpan(None, find_samples(model, data), curve.positions)
    require_distinct(data)
    wanted, given = numbers
    match = _match(wanted, given, curve.positions, representation)
    if isinstance(match, FieldSpan):
        return match
    if holds_dates(model) and not _overlap(wanted, given):
        field = _match_at_another_time(model, data, given, curve.positions, representation)
        if field is not None:
            return field
    raise _missing_sample_error(model, match)


def _overlap(wanted: Array, given: Array) -> bool:
    """Return whether any given number lies within the range of the wanted ones."""
    return bool(((np.nanmin(wanted) <= given) & (given <= np.nanmax(wanted))).any())


def _match(
    wanted: Array, given: Array, positions: Array, representation: Representation
) -> FieldSpan | int:
    """Return the field, or else the index of the first wanted sample that is not given.

    `positions` are those of the wanted samples. With a basis, the field has every given sample
    between the curve's two ends, at a position that is interpolated from those.
    """
    indices = lookup.nearest_within_rounding(wanted, given)
    present = indices != lookup.ABSENT
    first_absent = int(present.argmin())
    if representation.basis == "none":
        return FieldSpan(None, indices, positions) if present.all() else first_absent

    # Undo rounding, which could put the first or the last sample just outside the curve.
    given = given.copy()
    given[indices[present]] = wanted[present]
    exists = np.isfinite(wanted)
    start, end = wanted[exists][[0, -1]]
    order = np.argsort(given)
    inside = order[(start <= given[order]) & (given[order] <= end)]
    if not len(inside):
        return first_absent
    new_positions = np.interp(given[inside], wanted[exists], positions[exists])
    tolerance = _END_TOLERANCE * max(usual_step(new_positions), _LEAST_STEP)
    reaches_start = new_positions[0] - positions[0] < tolerance
    reaches_end = positions[-1] - new_positions[-1] < tolerance
    if reaches_start and reaches_end and representation.determined_by(new_positions):
        return FieldSpan(None, inside, new_positions)
    return first_absent


def _match_at_another_time(
    model: xr.DataArray,
    data: xr.DataArray,
    given: Array,
    positions: Array,
    representation: Representation,
) -> FieldSpan | None:
    """Return the field that the data holds in another year or on another day, with a warning.

    Return None if it holds none, and raise if it holds more than one.
    """
    model_dates = as_dates(model.values)

    def all_matches() -> Iterator[tuple[str, FieldSpan]]:
        for start, alternatives in _moved_dates(model_dates, as_dates(data.values)):
            for wanted in alternatives:
                match = _match(wanted, given, positions, representation)
                if isinstance(match, FieldSpan):
                    yield start, match
                    break

    matches = list(islice(all_matches(), 2))
    if not matches:
        return None
    start, field = matches[0]
    if len(matches) > 1:
        second_start, _ = matches[1]
        raise MissingSampleError(
            f"the model's curve is one record, and fits the data both from {start} and "
            f"from {second_start}. Give it one of them, or fit it with a split"
        )
    note(f"the model's curve begins at {model_dates[0]}, and is applied from {start}")
    return field


def _moved_dates(model: list[Any], data: list[Any]) -> Iterator[tuple[str, list[Array]]]:
    """Yield the model's dates moved to each year of the data; or each day, if they span only one.

    Each move has a name for messages, and one or two alternatives for the moved dates, in seconds
    from the data's first date. The moves begin one year or day before the data does.
    """
    origin = data[0]
    since_start = np.array([(date - model[0]).total_seconds() for date in model])
    clock = _time_of_day(model[0])
    if since_start[-1] <= DAY:
        first_day = min(data).replace(**clock)
        for days in range(-1, (max(data) - first_day).days + 1):
            start = first_day + timedelta(days)
            yield str(start), [since_start + (start - origin).total_seconds()]
        return
    into_year = model[0] - model[0].replace(month=1, day=1)
    for year in range(min(data).year - 1, max(data).year + 1):
        same_dates = _seconds_from(origin, model, years_later=year - model[0].year)
        # Composites keep their day of the year, and so move by a day after a leap day.
        start = origin.replace(year=year, month=1, day=1, **clock) + into_year
        same_days_of_year = since_start + (start - origin).total_seconds()
        yield str(year), [same_dates, same_days_of_year]


def _time_of_day(date: Any) -> dict[str, int]:
    return {name: getattr(date, name) for name in ("hour", "minute", "second", "microsecond")}


def _seconds_from(origin: Any, dates: list[Any], years_later: int = 0) -> Array:
    """Return the seconds from `origin` to each date, once that is written in origin's calendar.

    A date that does not exist there in its year, such as 29 February, gives NaN.
    """
    seconds = np.full(len(dates), np.nan)
    for index, date in enumerate(dates):
        with suppress(ValueError):
            moved = origin.replace(
                year=date.year + years_later, month=date.month, day=date.day, **_time_of_day(date)
            )
            seconds[index] = (moved - origin).total_seconds()
    return seconds


def _on_one_scale(model: xr.DataArray, data: xr.DataArray) -> tuple[Array, Array] | None:
    """Return both coordinates as numbers that can be compared, or None if they are mere labels.

    Dates become seconds from the data's first. Units that disagree are an error.
    """
    if holds_dates(model) and holds_dates(data):
        dates = as_dates(data.values)
        return _seconds_from(dates[0], as_dates(model.values)), _seconds_from(dates[0], dates)
    if model.dtype.kind not in "iufm" or data.dtype.kind not in "iufm":
        return None
    wanted, model_units = _numbers_and_units(model)
    given, data_units = _numbers_and_units(data)
    if model_units and data_units:
        if not same_unit(model_units, data_units):
            raise InputError(
                f"the units of {data.name} differ: "
                f"{model_units} in the model, {data_units} in the data"
            )
    elif "m" not in (model.dtype.kind, data.dtype.kind):
        # Numbers without units are taken to be in the other's, so neither may be converted.
        return model.values.astype(float), data.values.astype(float)
    return wanted, given


def _numbers_and_units(coordinate: xr.DataArray) -> tuple[Array, str | None]:
    """Return numbers or durations as floats, with their units. Any duration is put in seconds."""
    values = coordinate.values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "s"
    units = coordinate.attrs.get("units")
    seconds = _SECONDS_IN_UNIT.get(str(units)) or _SECONDS_IN_UNIT.get(str(units).removesuffix("s"))
    if seconds:
        return values * float(seconds), "s"
    return values.astype(float), units


def _missing_sample_error(model: xr.DataArray, index: int) -> InputError:
    value = as_dates(model.values)[index] if holds_dates(model) else model.values[index]
    text = f"{value:.10g}" if isinstance(value, np.floating) else value
    return MissingSampleError(
        f"the data lacks a sample that the model needs: it has no {model.name} of {text}"
    )
