"""Match new dates to a curve that is a calendar period. Each field is judged by itself."""

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..curves.representation import Representation
from ..input import lookup
from ..input.calendar import Calendar, Period, as_dates, extent_of, usual_step
from ..input.periods import FieldSpan, periods_of
from .curve import Curve


def _same_samples(calendar: Calendar, model: Period, period: Period) -> Array:
    """Where the model's samples stand: on the same date, the same day of the year, or stamped
    elsewhere within the same steps."""
    tried = []
    for wanted, given in ((model.phases, period.phases), (model.elapsed, period.elapsed)):
        tried.append(lookup.nearest(wanted, given, 0.45 * lookup.least_step(wanted, given)))
    inside = np.flatnonzero(calendar.covers(period))
    if len(inside) == len(model.phases):
        near = np.abs(period.phases[inside] - model.phases) < 0.9 * lookup.least_step(model.phases)
        tried.append(np.where(near, inside, lookup.ABSENT))
    return next((places for places in tried if (places != lookup.ABSENT).all()), tried[0])


def _placed(
    calendar: Calendar, model: Period, period: Period, representation: Representation
) -> FieldSpan | Array:
    """The field, or else the phases of the model's samples that it lacks."""
    if representation.basis == "none":
        places = _same_samples(calendar, model, period)
        if (absent := places == lookup.ABSENT).any():
            return model.phases[absent]
        part = period.only(places)
        return FieldSpan(period.label, part.samples, calendar.positions(part))
    leap_day, positions = calendar.leap_day(period), calendar.positions(period)
    part = period.only(
        calendar.covers(period) & (np.abs(positions - 0.5) <= 0.5 + leap_day + 1e-12)
    )
    if len(positions := calendar.positions(part).clip(0, 1)):
        slack = usual_step(positions) / 2 + 1.01 * leap_day * bool(calendar.cover)
        if extent_of(positions) >= calendar.extent - slack and representation.determined_by(
            positions
        ):
            return FieldSpan(period.label, part.samples, positions)
    reach = 0.9 * lookup.least_step(model.phases)
    return model.phases[
        np.argmin(lookup.nearest(model.phases, part.phases, reach) != lookup.ABSENT) :
    ]


def calendar_fields(
    curve: Curve, times: xr.DataArray, representation: Representation
) -> list[FieldSpan]:
    """As in a fit, a field that is short is left out where the record begins or ends, or if it
    cannot determine the basis; elsewhere it is an error."""
    calendar, stamps = curve.calendar, curve.stamps
    assert calendar is not None
    assert stamps is not None
    dates = as_dates(
        (stamps.values if curve.middles is None else curve.middles)[curve.samples_of(0)]
    )
    (model,) = calendar.periods(dates, np.arange(len(dates)))
    periods, fields, short = periods_of(times, calendar), [], []
    for period in periods:
        if isinstance(found := _placed(calendar, model, period, representation), FieldSpan):
            fields.append(found)
            continue
        lacks = f"it has no {times.name} of {calendar.date_at(period, found[0])}"
        before = (found < period.phases[0]) & (period is periods[0])
        after = (found > period.phases[-1]) & (period is periods[-1])
        short.append((f"{period.label} ({lacks})", calendar.covers(period).any()))
        if representation.basis == "none" and short[-1][1] and not (before | after).all():
            raise InputError(f"the data lacks a sample that the model needs: {lacks}")
    if not fields:
        first = max(short, key=lambda entry: entry[1])[0]
        raise InputError(
            f"the data holds no complete {calendar.period} for this model: see {first}"
        )
    if named := [text for text, begun in short if begun]:
        note(f"incomplete {calendar.period} left out: {', '.join(named)}")
    return fields
