"""Match new dates to a model whose curve is a year, a month or a day.

The model's `Calendar` cuts the new dates into periods. Each period is judged by itself, so a field
gets the same scores whatever comes with it. Without a basis, it needs a sample for each of the
model's. With a basis, any samples will do that span the curve and determine the basis.
`input/calendar.py` explains *elapsed*, *phase* and *position*.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..curves.representation import Representation
from ..input import lookup
from ..input.calendar import Calendar, Period, as_dates, extent_of, usual_step
from ..input.errors import MissingSampleError
from ..input.periods import FieldSpan, periods_of
from .curve import Curve

# Shares of the least step between samples. Two dates within the first are the same sample; it is
# under a half, so no date matches two. Two within the second may be stamps of the same interval.
_SAME_DATE = 0.45
WITHIN_A_STEP = 0.9
_POSITION_ROUNDING = 1e-12


class _Incomplete(NamedTuple):
    """A period that gives no field."""

    text: str  # its label and what it lacks, for a message
    in_season: bool  # whether it has any sample within the model's season


def calendar_fields(
    curve: Curve, times: xr.DataArray, representation: Representation
) -> list[FieldSpan]:
    """Return a field for each period of `times` that is complete enough for the model.

    As in a fit, an incomplete period is left out with a warning where the record begins or ends, or
    if it cannot determine the basis. Elsewhere it is an error. A period that lies wholly outside
    the model's season is left out without a word.
    """
    calendar = curve.calendar
    assert calendar is not None
    model = _first_fitted_period(curve, calendar)
    periods = periods_of(times, calendar)
    fields = []
    incomplete = []
    for period in periods:
        if representation.basis == "none":
            match = _match_without_basis(calendar, model, period)
        else:
            match = _match_with_basis(calendar, model, period, representation)
        if isinstance(match, FieldSpan):
            fields.append(match)
            continue
        missing_phases = match
        lack = f"it has no {times.name} of {calendar.date_at(period, missing_phases[0])}"
        in_season = bool(calendar.covers(period).any())
        incomplete.append(_Incomplete(f"{period.label} ({lack})", in_season))
        has_hole = not _beyond_the_record(missing_phases, period, periods)
        if representation.basis == "none" and in_season and has_hole:
            raise InputError(f"the data lacks a sample that the model needs: {lack}")

    reported = [entry.text for entry in incomplete if entry.in_season]
    if not fields:
        example = reported[0] if reported else incomplete[0].text
        raise MissingSampleError(
            f"the data holds no complete {calendar.period} for this model: see {example}"
        )
    if reported:
        note(f"incomplete {calendar.period} left out: {', '.join(reported)}")
    return fields


def _first_fitted_period(curve: Curve, calendar: Calendar) -> Period:
    """Return the period of the model's first field, which stands for all its fields."""
    assert curve.stamps is not None
    times = curve.stamps.values if curve.middles is None else curve.middles
    dates = as_dates(times[curve.samples_of(0)])
    (period,) = calendar.periods(dates, np.arange(len(dates)))
    return period


def _beyond_the_record(phases: Array, period: Period, periods: list[Period]) -> bool:
    """Return whether these phases of a period all lie before the first sample or after the last."""
    before = (phases < period.phases[0]) & (period is periods[0])
    after = (phases > period.phases[-1]) & (period is periods[-1])
    return bool((before | after).all())


def _match_without_basis(calendar: Calendar, model: Period, period: Period) -> FieldSpan | Array:
    """Return the period's field, or else the phases of the model's samples that it lacks."""
    indices = _find_samples(calendar, model, period)
    absent = indices == lookup.ABSENT
    if absent.any():
        return model.phases[absent]
    matched = period.select(indices)
    return FieldSpan(period.label, matched.samples, calendar.positions(matched))


def _find_samples(calendar: Calendar, model: Period, period: Period) -> Array:
    """Return the index in `period` of each of the model's samples.

    Three rules are tried, and the first that finds every sample holds. If none does, the first
    rule's answer is returned, with `ABSENT` in it.
    """
    same_date = _nearest_times(model.phases, period.phases)
    if (same_date != lookup.ABSENT).all():
        return same_date
    same_day_of_year = _nearest_times(model.elapsed, period.elapsed)
    if (same_day_of_year != lookup.ABSENT).all():
        return same_day_of_year
    # As many samples as the model's, each stamped elsewhere within the same step.
    in_season = np.flatnonzero(calendar.covers(period))
    if len(in_season) == len(model.phases):
        distances = np.abs(period.phases[in_season] - model.phases)
        if (distances < WITHIN_A_STEP * lookup.least_step(model.phases)).all():
            return in_season
    return same_date


def _nearest_times(wanted: Array, given: Array) -> Array:
    return lookup.nearest(wanted, given, _SAME_DATE * lookup.least_step(wanted, given))


def _match_with_basis(
    calendar: Calendar, model: Period, period: Period, representation: Representation
) -> FieldSpan | Array:
    """Return the period's field, or else the model's phases from the first that it lacks."""
    leap_day = calendar.leap_day(period)
    # A leap day may push a sample just beyond 0 or 1. It is kept, and moved to that end.
    from_middle = np.abs(calendar.positions(period) - 0.5)
    on_curve = from_middle <= 0.5 + leap_day + _POSITION_ROUNDING
    usable = period.select(calendar.covers(period) & on_curve)
    positions = calendar.positions(usable).clip(0, 1)
    if len(positions):
        allowance = usual_step(positions) / 2
        if calendar.cover:
            allowance += 1.01 * leap_day  # a season may be a day shorter, plus rounding
        spans_the_curve = extent_of(positions) >= calendar.extent - allowance
        if spans_the_curve and representation.determined_by(positions):
            return FieldSpan(period.label, usable.samples, positions)
    tolerance = WITHIN_A_STEP * lookup.least_step(model.phases)
    present = lookup.nearest(model.phases, usable.phases, tolerance) != lookup.ABSENT
    return model.phases[np.argmin(present) :]
