"""Match new samples to a curve that is a whole record: over levels, bands or dates."""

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
from ..input.matching import same_unit
from ..input.periods import FieldSpan, sorted_samples
from ..input.times import decoded_time
from .curve import Curve

_SECONDS = {"day": DAY, "hour": 3600, "minute": 60, "second": 1, "h": 3600, "s": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_DATE_PARTS = ("month", "day", "hour", "minute", "second", "microsecond")


def as_coordinate(name: str, values: xr.Variable) -> xr.DataArray:
    """Earlier releases stored ISO text as it came."""
    return xr.DataArray(
        decoded_time(name, xr.Variable(name, values.values, values.attrs)), name=name
    )


def _numbers(coordinate: xr.DataArray) -> tuple[Array, str | None] | None:
    """With their units, which are seconds for any duration; None for labels and dates."""
    values, units = coordinate.values, coordinate.attrs.get("units")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf":
        return None
    factor = _SECONDS.get(str(units)) or _SECONDS.get(str(units).removesuffix("s"))
    return (values * float(factor), "s") if factor else (values.astype(float), units)


def _seconds(dates: list[Any], origin: Any, years: int = 0) -> Array:
    """From `origin`, in its calendar; NaN for a date that this lacks in that year."""
    seconds = np.full(len(dates), np.nan)
    for place, date in enumerate(dates):
        with suppress(ValueError):
            shifted = origin.replace(
                year=date.year + years, **{n: getattr(date, n) for n in _DATE_PARTS}
            )
            seconds[place] = (shifted - origin).total_seconds()
    return seconds


def _comparable(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[Array, Array] | None:
    """Both as numbers on one scale; None if they are labels."""
    if holds_dates(ours) and holds_dates(theirs):
        dates = as_dates(theirs.values)
        return _seconds(as_dates(ours.values), dates[0]), _seconds(dates, dates[0])
    if (wanted := _numbers(ours)) is None or (given := _numbers(theirs)) is None:
        return None
    if not (wanted[1] and given[1]) and ours.dtype.kind != "m" != theirs.dtype.kind:
        return ours.values.astype(float), theirs.values.astype(float)
    if wanted[1] and given[1] and not same_unit(wanted[1], given[1]):
        raise InputError(
            f"the units of {theirs.name} differ: {wanted[1]} in the model, {given[1]} in the data"
        )
    return wanted[0], given[0]


def _lacking(ours: xr.DataArray, place: int) -> InputError:
    value = as_dates(ours.values[place : place + 1])[0] if holds_dates(ours) else ours.values[place]
    text = f"{value:.10g}" if isinstance(value, np.floating) else value
    return InputError(
        f"the data lacks a sample that the model needs: it has no {ours.name} of {text}"
    )


def _exactly(wanted: Array, given: Array) -> Array:
    return lookup.nearest(wanted, given, lookup.rounding_of(wanted, given))


def own_samples(ours: xr.DataArray, theirs: xr.DataArray) -> Array:
    """Where each of our values stands among theirs."""
    if np.array_equal(ours.values.astype(object), theirs.values.astype(object)):
        return np.arange(ours.size)  # the only way to match values that repeat
    sorted_samples(theirs)
    numbers = _comparable(ours, theirs)
    places = _exactly(*numbers) if numbers else lookup.labels_in(ours.values, theirs.values)
    if (places == lookup.ABSENT).any():
        raise _lacking(ours, int(places.argmin()))
    if len(set(places)) < len(places) or len(set(theirs.values.tolist())) < theirs.size:
        raise InputError(f"{ours.name} repeats values, so it must be in the model's order")
    return places


def _placed(
    wanted: Array, given: Array, positions: Array, representation: Representation
) -> FieldSpan | int:
    """The field, or else the first of the `wanted` samples that it lacks."""
    places = _exactly(wanted, given)
    if representation.basis == "none":
        lacks = (places == lookup.ABSENT).any()
        return int(places.argmin()) if lacks else FieldSpan(None, places, positions)
    given, found, known = given.copy(), places != lookup.ABSENT, np.isfinite(wanted)
    given[places[found]] = wanted[found]
    ends, order = wanted[known][[0, -1]], np.argsort(given)
    inside = order[(ends[0] <= given[order]) & (given[order] <= ends[1])]
    if len(inside):
        placed = np.interp(given[inside], wanted[known], positions[known])
        reach = 0.99 * max(usual_step(placed), 1e-9)
        whole = placed[0] - positions[0] < reach > positions[-1] - placed[-1]
        if whole and representation.determined_by(placed):
            return FieldSpan(None, inside, placed)
    return int(found.argmin())


def _moved(ours: list[Any], theirs: list[Any]) -> Iterator[tuple[str, list[Array]]]:
    """The same time of other years, or of other days for a curve within one day."""
    origin, within = theirs[0], np.array([(date - ours[0]).total_seconds() for date in ours])
    if within[-1] <= DAY:
        clock = {name: getattr(ours[0], name) for name in _DATE_PARTS[2:]}
        first = min(theirs).replace(**clock)
        for days in range(-1, (max(theirs) - first).days + 1):
            start = first + timedelta(days)
            yield str(start), [within + (start - origin).total_seconds()]
        return
    for year in range(min(theirs).year - 1, max(theirs).year + 1):
        dated = _seconds(ours, origin, year - ours[0].year)
        # Composites keep their day of the year, and so move by a day after a leap day.
        start = ours[0] - ours[0].replace(month=1, day=1)
        clock = {name: getattr(ours[0], name) for name in _DATE_PARTS[2:]}
        start = origin.replace(year=year, month=1, day=1, **clock) + start
        yield str(year), [dated, within + (start - origin).total_seconds()]


def record_field(curve: Curve, theirs: xr.DataArray, representation: Representation) -> FieldSpan:
    """Dates that lie wholly outside the model's may stand for the same time of another year."""
    assert curve.stamps is not None
    ours = as_coordinate(curve.dim, curve.stamps)
    numbers = _comparable(ours, theirs)
    if numbers is None or (representation.basis == "none" and not holds_dates(ours)):
        return FieldSpan(None, own_samples(ours, theirs), curve.positions)
    sorted_samples(theirs)
    wanted, given = numbers
    if isinstance(field := _placed(wanted, given, curve.positions, representation), FieldSpan):
        return field
    if (
        holds_dates(ours)
        and not ((np.nanmin(wanted) <= given) & (given <= np.nanmax(wanted))).any()
    ):

        def matches() -> Iterator[tuple[str, FieldSpan]]:
            for start, ways in _moved(as_dates(ours.values), as_dates(theirs.values)):
                tried = (_placed(way, given, curve.positions, representation) for way in ways)
                yield from islice(
                    ((start, span) for span in tried if isinstance(span, FieldSpan)), 1
                )

        if len(found := list(islice(matches(), 2))) > 1:
            raise InputError(
                f"the model's curve is one record, and fits the data both from {found[0][0]} and "
                f"from {found[1][0]}. Give it one of them, or fit it with a split"
            )
        if found:
            start = as_dates(ours.values)[0]
            note(f"the model's curve begins at {start}, and is applied from {found[0][0]}")
            return found[0][1]
    raise _lacking(ours, field)
