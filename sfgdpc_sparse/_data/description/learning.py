"""Work out the description of data that is about to be fitted. Nothing here reads its values."""

from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.exceptions import InputError, note
from ..._engine.gaps.handling import Gaps
from ..curves.representation import Representation, basis_name, basis_size
from ..input.axes import find_axes, orient
from ..input.calendar import PERIODS, Calendar, extent_of
from ..input.mesh import MESH_KEY
from ..input.periods import FieldSpan, cut_into_fields
from ..input.positions import positions_of
from ..input.request import Preparation
from ..input.subset import choose_sites
from .curve import Curve
from .description import Description, coordinates_on, field_labels, variable_attributes
from .sites import Sites


def _or_a_basis(fields: list[FieldSpan], basis: str) -> str:
    """Advice on the largest basis, up to the default, that every field determines."""
    shortest = min(len(field.samples) for field in fields)
    for kind, count in product(dict.fromkeys((basis, "fourier")), range(min(15, shortest), 0, -1)):
        if count >= 4 or kind != "bspline":
            trial = Representation.check(kind, count, None, True, np.zeros(shortest), Gaps())
            if all(trial.determined_by(field.positions) for field in fields):
                return f", or choose a basis with a low n_basis (--basis {kind} --n-basis {count})"
    return ""


def _require_same_times(fields: list[FieldSpan], purpose: str) -> None:
    """Without a basis, the n-th samples of all fields are taken to be one time of the period."""
    first = fields[0].positions
    for field in fields[1:] if len(first) > 1 else ():
        leeway = max(0.9 * np.diff(first).min(), 1.1 * field.leap_day)
        if (apart := np.abs(field.positions - first) >= leeway).any():
            raise InputError(
                f"{purpose} need the same times in every field, but sample {apart.argmax() + 1} "
                f"falls at another time in {field.label} than in {fields[0].label}. "
                f"Fill the missing times with NaN, and predict them{_or_a_basis(fields, 'fourier')}"
            )


def _fields_that_fit(
    fields: list[FieldSpan], calendar: Calendar | None, representation: Representation
) -> tuple[list[FieldSpan], Calendar | None]:
    """Those that determine the basis, by the rule under which most do."""
    if representation.basis == "none":
        for field in fields:
            if len(field.samples) != representation.m:
                raise InputError(
                    f"field {field.label} has {len(field.samples)} samples and another has "
                    f"{representation.m}, and curves of unequal length need a basis. "
                    f"Even them out{_or_a_basis(fields, 'fourier')}"
                )
    verdicts, given = [representation.determined_by(field.positions) for field in fields], fields
    if calendar and representation.basis == "bspline":
        for rule in list(calendar.without_bare_ends([field.positions for field in fields])):
            moved = [
                replace(field, positions=(field.positions - rule.low) / rule.width)
                for field in given
            ]
            others = [representation.determined_by(field.positions) for field in moved]
            if sum(others) > sum(verdicts):
                fields, calendar, verdicts = moved, rule, others
    cause = f"too few samples, or gaps too long, for {representation.m} basis functions"
    if not any(verdicts):
        raise InputError(
            f"the curves have {cause}. Give them more{_or_a_basis(fields, representation.basis)}"
        )
    if sparse := [
        str(field.label) for field, fits in zip(fields, verdicts, strict=True) if not fits
    ]:
        note(f"incomplete field(s) left out, with {cause}: {', '.join(sparse)}")
    fields = [field for field, fits in zip(fields, verdicts, strict=True) if fits]
    return fields, calendar and replace(
        calendar, extent=min(extent_of(f.positions) for f in fields)
    )


def _check_together(fields: list[FieldSpan], basis: str, preparation: Preparation) -> None:
    anomalies = checks.switch("anomalies", preparation.anomalies)
    shared = checks.switch("shared", preparation.shared)
    if anomalies and len(fields) < 2:
        raise InputError(
            "anomalies remove each site's mean over the fields, so they need a split that gives "
            "at least two fields"
        )
    if shared and preparation.split is None:
        raise InputError("shared fits one set of loadings to several fields, so it needs a split")
    if shared and basis == "fpca":
        raise InputError(
            "shared needs a basis that all fields have in common, and with 'fpca' each has its "
            "own; choose 'fourier' or 'bspline'"
        )
    if (anomalies or shared) and basis == "none":
        _require_same_times(fields, "anomalies" if anomalies else "shared loadings")


def describe_data(
    data: xr.DataArray, preparation: Preparation, gaps: Gaps
) -> tuple[xr.DataArray, Description, list[FieldSpan]]:
    """The data on the sites that are fitted, its description, and its fields."""
    split, basis = preparation.split, basis_name(preparation.basis)
    field_dim = split if split in data.dims else None
    if split is not None and field_dim is None:
        split = checks.one_of("split", split, (*PERIODS, *map(str, data.dims)))
    if preparation.n_basis is not None and basis == "none":
        note(f"n_basis={preparation.n_basis} is ignored without a basis, such as basis='fourier'")
    axes = find_axes(data, preparation.curve_dim, field_dim, split is None)
    data, weights = choose_sites(data.isel(dict.fromkeys(axes.spare, 0)), axes, preparation)
    fields, calendar = cut_into_fields(data, axes.curve, split, basis)
    nodes = max((field.positions for field in fields), key=len)
    if basis != "none" and (count := basis_size(preparation.n_basis)) > len(nodes):
        raise InputError(
            f"n_basis is {count}, but a curve has only {len(nodes)} samples. "
            f"Give it more{_or_a_basis(fields, basis)}"
        )
    representation = Representation.check(
        basis, preparation.n_basis, preparation.gram, preparation.orthonormalize, nodes, gaps
    )
    fields, calendar = _fields_that_fit(fields, calendar, representation)
    _check_together(fields, basis, preparation)
    grid = axes.row, axes.col
    sites = Sites(
        grid,
        coordinates_on(data, grid),
        orient(data, axes),
        preparation.region,
        preparation.coarsen,
        positions_of(data),
        data.encoding.get(MESH_KEY),
    )
    description = Description(
        str(data.name or "reconstruction"),
        variable_attributes(data),
        tuple(map(str, data.dims)),
        sites,
        Curve.of(data, axes.curve, fields, calendar),
        representation,
        split,
        field_labels(data, split, fields),
        np.arange(len(fields)),
        None if weights is None else np.array(weights.set_dims(grid).values),
        anomalies=bool(preparation.anomalies),
    )
    return data, description, fields
