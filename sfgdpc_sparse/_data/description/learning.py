"""Work out the description of data that is about to be fitted.

`describe_data` finds the axes, chooses the sites, cuts the record into fields, and checks that
those can be fitted as the user asks. Nothing here reads the data's values, so these errors come
before any long work.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.exceptions import InputError, note
from ..._engine.gaps.handling import Gaps
from ..curves.representation import Representation, basis_name, basis_size
from ..input.axes import find_axes, orient
from ..input.calendar import PERIODS, Calendar, extent_of
from ..input.periods import FieldSpan, cut_into_fields
from ..input.points.mesh import mesh_of
from ..input.points.positions import positions_of
from ..input.request import Preparation
from ..input.subset import choose_sites
from .calendar_matching import WITHIN_A_STEP
from .curve import Curve
from .description import (
    Description,
    coordinates_on,
    field_labels,
    variable_attributes,
    warn_of_cuts,
)
from .sites import Sites

_FEWEST_CUBIC_SPLINES = 4
# Times of different years may differ by this many leap days: one, with room to spare.
_LEAP_DAYS_ALLOWED = 1.1


def describe_data(
    data: xr.DataArray, preparation: Preparation, gaps: Gaps
) -> tuple[xr.DataArray, Description, list[FieldSpan]]:
    """Return the data on the sites that are fitted, its description, and its fields."""
    basis = basis_name(preparation.basis)
    split = preparation.split
    field_dim = split if split in data.dims else None
    if split is not None and field_dim is None:
        split = checks.one_of("split", split, (*PERIODS, *map(str, data.dims)))
    if preparation.n_basis is not None and basis == "none":
        note(f"n_basis={preparation.n_basis} is ignored without a basis, such as basis='fourier'")

    axes = find_axes(data, preparation.curve_dim, field_dim, advise_split=split is None)
    data = data.isel(dict.fromkeys(axes.spare, 0))
    data, weights = choose_sites(data, axes, preparation)

    fields, calendar, representation = _fields_of(data, axes.curve, split, preparation, gaps)
    _check_anomalies_and_shared(fields, basis, preparation)
    constant_mean = bool(preparation.anomalies) and split is None
    representation = replace(representation, constant_mean=constant_mean)

    grid_dims = (axes.row, axes.col)
    sites = Sites(
        dims=grid_dims,
        grid=coordinates_on(data, grid_dims),
        orientation=orient(data, axes),
        region=preparation.region,
        coarsen=preparation.coarsen,
        positions=positions_of(data),
        mesh=mesh_of(data),
    )
    description = Description(
        name=str(data.name or "reconstruction"),
        attrs=variable_attributes(data),
        dims=tuple(map(str, data.dims)),
        sites=sites,
        curve=Curve.of(data, axes.curve, fields, calendar),
        representation=representation,
        split=split,
        labels=field_labels(data, split, fields),
        members=np.arange(len(fields)),
        weights=None if weights is None else np.array(weights.set_dims(grid_dims).values),
        anomalies=bool(preparation.anomalies),
    )
    return data, description, fields


def describe_new_dates(
    data: xr.DataArray, model: Description
) -> tuple[xr.DataArray, Description, list[FieldSpan]]:
    """Return data of any dates on a model's sites, with its description and its fields.

    The description keeps the model's sites, weights and means. The data is smoothed as the model's
    was, and for that is split into the same periods.
    """
    known = model.representation
    if model.anomalies and not known.constant_mean:
        if known.basis == "fpca":
            raise InputError("a model with basis 'fpca' and a mean curve of fields cannot project")
        return model.applied_to(data)  # each sample needs its own place in the mean curve

    data, curve_dim, split, n_sites_cut = model.on_sites(data)
    warn_of_cuts(n_sites_cut, 0, curve_dim)
    basis = known.basis
    if basis != "none" and data.sizes[curve_dim] < known.m:
        note(
            f"the data is too short for the model's {known.m} basis functions, and is not smoothed"
        )
        basis = "none"
    if basis != "none" and model.curve.calendar is not None:
        split = model.curve.calendar.period
    is_in_own_basis = known.basis == "none" and data.sizes[curve_dim] == known.m
    preparation = Preparation(
        basis=basis,
        n_basis=known.m,
        gram=known.gram if is_in_own_basis else None,
        orthonormalize=known.orthonormalize,
    )
    fields, calendar, representation = _fields_of(data, curve_dim, split, preparation, known.gaps)
    description = model.with_samples_of(data, curve_dim, split, fields, calendar)
    representation = replace(representation, constant_mean=known.constant_mean)
    return data, replace(description, representation=representation), fields


def _fields_of(
    data: xr.DataArray, curve_dim: str, split: str | None, preparation: Preparation, gaps: Gaps
) -> tuple[list[FieldSpan], Calendar | None, Representation]:
    """Cut the data into the fields that can be fitted, and choose how their curves are held."""
    basis = basis_name(preparation.basis)
    fields, calendar = cut_into_fields(data, curve_dim, split, basis)
    representation = _choose_representation(fields, basis, preparation, gaps)
    if basis == "none":
        _require_equal_lengths(fields, representation.m)
    if calendar and basis == "bspline":
        fields, calendar = _place_splines(fields, calendar, representation)
    fields = _fields_that_determine_the_basis(fields, representation)
    if calendar:
        calendar = replace(calendar, extent=min(extent_of(field.positions) for field in fields))
    return fields, calendar, representation


def _choose_representation(
    fields: list[FieldSpan], basis: str, preparation: Preparation, gaps: Gaps
) -> Representation:
    """Return the representation that the user asks for, or raise if every field is too short."""
    longest = max((field.positions for field in fields), key=len)
    if basis != "none":
        n_basis = basis_size(preparation.n_basis)
        if n_basis > len(longest):
            raise InputError(
                f"n_basis is {n_basis}, but a curve has only {len(longest)} samples. "
                f"Give it more{_basis_advice(fields, basis)}"
            )
    return Representation.check(
        basis, preparation.n_basis, preparation.gram, preparation.orthonormalize, longest, gaps
    )


def _require_equal_lengths(fields: list[FieldSpan], n_samples: int) -> None:
    for field in fields:
        if len(field.samples) != n_samples:
            raise InputError(
                f"field {field.label} has {len(field.samples)} samples and another has "
                f"{n_samples}, and curves of unequal length need a basis. "
                f"Even them out{_basis_advice(fields, 'fourier')}"
            )


def _place_splines(
    fields: list[FieldSpan], calendar: Calendar, representation: Representation
) -> tuple[list[FieldSpan], Calendar]:
    """Return the fields and the calendar under the rule by which most fields determine a spline.

    Samples that leave an end of the period bare say little about the spline there, so rules that
    move them within the curve are tried too. In a tie, the earlier rule stays.
    """

    def n_determined(spans: list[FieldSpan]) -> int:
        return sum(representation.determined_by(span.positions) for span in spans)

    options = [(fields, calendar)]
    for rule in calendar.rules_for_splines([field.positions for field in fields]):
        moved = [
            replace(field, positions=(field.positions - rule.low) / rule.width) for field in fields
        ]
        options.append((moved, rule))
    return max(options, key=lambda option: n_determined(option[0]))


def _fields_that_determine_the_basis(
    fields: list[FieldSpan], representation: Representation
) -> list[FieldSpan]:
    """Leave out, with a warning, the fields whose samples do not. Raise if none is left."""
    kept = []
    left_out = []
    for field in fields:
        if representation.determined_by(field.positions):
            kept.append(field)
        else:
            left_out.append(str(field.label))
    cause = f"too few samples, or gaps too long, for {representation.m} basis functions"
    if not kept:
        raise InputError(
            f"the curves have {cause}. Give them more{_basis_advice(fields, representation.basis)}"
        )
    if left_out:
        note(f"incomplete field(s) left out, with {cause}: {', '.join(left_out)}")
    return kept


def _check_anomalies_and_shared(
    fields: list[FieldSpan], basis: str, preparation: Preparation
) -> None:
    """Raise unless the fields suit the two options that combine them."""
    anomalies = checks.switch("anomalies", preparation.anomalies)
    shared = checks.switch("shared", preparation.shared)
    if anomalies and preparation.split is not None and len(fields) < 2:
        raise InputError(
            "with a split, anomalies remove each site's mean over the fields, so they need at "
            "least two fields"
        )
    if anomalies and preparation.split is None and preparation.gram is not None:
        raise InputError("without a split, anomalies need samples, and with gram there are none")
    if shared and preparation.split is None:
        raise InputError("shared fits one set of loadings to several fields, so it needs a split")
    if shared and basis == "fpca":
        raise InputError(
            "shared needs a basis that all fields have in common, and with 'fpca' each has its "
            "own; choose 'fourier' or 'bspline'"
        )
    if (anomalies or shared) and basis == "none":
        _require_same_times(fields, "anomalies" if anomalies else "shared loadings")


def _require_same_times(fields: list[FieldSpan], purpose: str) -> None:
    """Raise unless the n-th samples of all fields fall at about the same time of the period.

    Without a basis, they are taken to. They may differ by less than a step, or by a leap day.
    """
    first = fields[0]
    if len(first.positions) < 2:
        return
    step = np.diff(first.positions).min()
    for field in fields[1:]:
        tolerance = max(WITHIN_A_STEP * step, _LEAP_DAYS_ALLOWED * field.leap_day)
        apart = np.abs(field.positions - first.positions) >= tolerance
        if apart.any():
            raise InputError(
                f"{purpose} need the same times in every field, but sample {apart.argmax() + 1} "
                f"falls at another time in {field.label} than in {first.label}. Fill the "
                f"missing times with NaN, and predict them{_basis_advice(fields, 'fourier')}"
            )


def _basis_advice(fields: list[FieldSpan], basis: str) -> str:
    """Return the end of an error message, which names a basis that every field determines.

    It is the largest such, up to the default size: of the kind `basis` if possible, and else
    Fourier. If there is none, the text is empty.
    """
    shortest = min(len(field.samples) for field in fields)
    largest = min(basis_size(None), shortest)
    kinds = [basis] if basis == "fourier" else [basis, "fourier"]
    for kind in kinds:
        smallest = _FEWEST_CUBIC_SPLINES if kind == "bspline" else 1
        for size in range(largest, smallest - 1, -1):
            trial = Representation.check(
                kind, size, gram=None, orthonormalize=True, nodes=np.zeros(shortest), gaps=Gaps()
            )
            if all(trial.determined_by(field.positions) for field in fields):
                return f", or choose a basis with a low n_basis (--basis {kind} --n-basis {size})"
    return ""
