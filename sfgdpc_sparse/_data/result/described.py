"""A description in a result's frame, and back. No other code knows how it is stored."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..._engine.gaps.handling import Gaps
from ..curves.representation import Representation
from ..description.curve import Curve
from ..description.description import DESCRIBING, PLAIN_DIMS, Description
from ..description.sites import Sites
from ..input.calendar import Calendar
from ..input.mesh import Mesh
from ..input.positions import Positions
from .metadata import lasting_attributes, with_true_geotransform
from .schema import RESERVED, is_listed, keep_coordinates, orientation_of, params_of, positions_in

_MEANINGS = {
    "sample_position": "place of the sample in its curve",
    "sample_source": "index of the sample in the input",
    "sample_field": "index of the sample's field",
    "sample_middle": "middle of the sample's bounds",
    "curve_point": "sample of a curve",
    "mean_position": "place in the mean curve",
    "mean_curve": "mean curve over the fields",
    "gram": "inner products of the basis functions",
    "weights": "weight of each site",
}


def _with(frame: xr.Dataset, **arrays: tuple[Any, Any]) -> xr.Dataset:
    given = {name: entry for name, entry in arrays.items() if entry[1] is not None}
    return frame.assign_coords(
        {n: (*value, {"long_name": _MEANINGS[n]}) for n, value in given.items()}
    )


def with_weights(frame: xr.Dataset, weights: Any) -> xr.Dataset:
    """Each field of an estimator's stack may have its own."""
    return _with(
        frame, weights=(("field", frame.row_dim, frame.col_dim)[-np.ndim(weights) :], weights)
    )


def with_loss(frame: xr.Dataset, description: Description) -> xr.Dataset:
    """Add just what fitting a field needs, which is small enough to send with each."""
    smoothing, positions = description.representation, description.sites.positions
    frame = frame if positions is None else with_positions(frame, positions)
    return _with(
        with_weights(frame, description.weights),
        curve_point=(
            "curve_point",
            None if smoothing.basis == "none" else np.arange(len(smoothing.nodes)),
        ),
        gram=(("coefficient", "other_coefficient"), smoothing.gram),
    ).assign_attrs(orthonormalize=int(smoothing.orthonormalize))


def with_mean(frame: xr.Dataset, mean: Any) -> xr.Dataset:
    return _with(frame, mean_curve=((frame.row_dim, frame.col_dim, "mean_term"), mean))


def with_positions(frame: xr.Dataset, positions: Positions) -> xr.Dataset:
    names = f"{positions.x.name} {positions.y.name}"
    return frame.assign_attrs(points=names, spherical=int(positions.spherical))


def with_mesh(frame: xr.Dataset, mesh: Mesh | None) -> xr.Dataset:
    if mesh is None:
        return frame
    variables = {
        name: one.copy(deep=False)
        for name, one in mesh.dataset.variables.items()
        if name not in frame.coords
    }
    for one in variables.values():
        one.attrs = lasting_attributes(one.attrs) | {
            k: v for k, v in one.attrs.items() if k == "_FillValue"
        }
    conventions = f"{frame.attrs['Conventions'].removesuffix(' UGRID-1.0')} UGRID-1.0"
    return frame.assign(variables).assign_attrs(
        Conventions=conventions, sites_mesh=mesh.name, sites_location=mesh.location
    )


def mesh_in(result: xr.Dataset) -> Mesh | None:
    name = result.attrs.get("sites_mesh", "")
    return Mesh.read(result, name, result.attrs["sites_location"]) if name in result else None


def with_fields(frame: xr.Dataset, labels: xr.Variable, members: Any) -> xr.Dataset:
    """The index is no coordinate, so that it stays even if a field is picked with `drop=True`."""
    index = "field", members, {"long_name": "index of the field"}
    return (
        frame.assign_coords(field=labels)
        .assign(field_index=index)
        .assign_attrs(n_fields=len(labels))
    )


def with_description(frame: xr.Dataset, description: Description) -> xr.Dataset:
    """Add the rest, to a frame `with_loss`."""
    sites, curve, representation = description.sites, description.curve, description.representation
    own_mean = description.anomalies and representation.basis == "fpca"
    frame = _with(
        with_mesh(keep_coordinates(frame, sites.grid.coords), sites.mesh),
        sample_position=("sample", curve.positions),
        sample_source=("sample", curve.sources),
        sample_field=("sample", curve.owners),
        sample_middle=("sample", curve.middles),
        mean_position=("mean_term", representation.nodes if own_mean else None),
    )
    if curve.stamps is not None:
        attrs = {"long_name": curve.dim} | lasting_attributes(curve.stamps.attrs)
        attrs.pop("axis", None)
        frame = frame.assign_coords(sample_coordinate=("sample", curve.stamps.values, attrs))
    if description.labels is not None:
        frame = with_fields(frame, description.labels, description.members)
    facts: dict[str, Any] = {f"variable_{name}": text for name, text in description.attrs.items()}
    if sites.region is not None:
        facts["region"] = np.array(sites.region, float)
    if curve.calendar is not None:
        facts["calendar_rule"] = curve.calendar.as_json()
    return with_true_geotransform(with_mean(frame, description.mean)).assign_attrs(
        basis=representation.basis,
        n_basis=representation.m,
        split=description.split or "none",
        anomalies=int(description.anomalies),
        coarsen=int(sites.coarsen),
        variable=description.name,
        variable_dims=json.dumps(description.dims),
        curve_dim=curve.dim,
        input_samples=curve.n_input,
        **facts,
    )


def description_of(result: xr.Dataset) -> Description:
    """For a result from `open_result`."""
    attrs, m, params = result.attrs, result.sizes["coefficient"], params_of(result)

    def values(name: str, default: Any = None) -> Any:
        return result[name].values if name in result.variables else default

    dims, stamps = (attrs["row_dim"], attrs["col_dim"]), result.variables.get("sample_coordinate")
    on_grid = {
        n: c.variable
        for n, c in result.coords.items()
        if set(c.dims) <= set(dims) and n not in RESERVED
    }
    region, coarsen = attrs.get("region"), int(attrs.get("coarsen", 1))
    positions = values("sample_position", np.linspace(0, 1, m))
    curve = Curve(
        attrs.get("curve_dim", PLAIN_DIMS[2]),
        positions,
        values("sample_source", np.arange(len(positions))),
        int(attrs.get("input_samples", len(positions))),
        stamps,
        values("sample_middle"),
        values("sample_field"),
        Calendar.from_json(attrs["calendar_rule"]) if "calendar_rule" in attrs else None,
    )
    representation = Representation(
        attrs["basis"],
        m,
        values("gram"),
        bool(attrs.get("orthonormalize", True)),
        values("mean_position", positions[curve.samples_of(0)]),
        Gaps((params.get("gaps") or "").lower() or None, params.get("standardize", False)),
    )
    order = json.loads(attrs.get("variable_dims", "[]")) or (*dims, curve.dim)
    return Description(
        attrs.get("variable", "reconstruction"),
        {name: attrs[f"variable_{name}"] for name in DESCRIBING if f"variable_{name}" in attrs},
        tuple(dim for dim in order if dim != dims[1] or not is_listed(result)),
        Sites(
            dims,
            xr.Dataset(coords=on_grid),
            orientation_of(result),
            region,
            coarsen,
            positions_in(result),
            mesh_in(result),
        ),
        curve,
        representation,
        attrs["split"] if "field" in result.dims else None,
        result.variables.get("field"),
        values("field_index"),
        values("weights"),
        values("mean_curve"),
        bool(attrs.get("anomalies")),
    )
