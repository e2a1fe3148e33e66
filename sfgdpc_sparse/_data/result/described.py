"""Store the `Description` of a fit's input in a result's frame, and read it back.

Each `with_…` function returns a frame with more in it. A job builds its frame in two stages:
`with_fitting_inputs` adds the little that is needed to fit a field, and `with_description` adds the
rest. `description_of` is the inverse of both. No other code knows how a description is stored.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..._engine.gaps.handling import Gaps
from ..curves.representation import Representation
from ..description.curve import Curve
from ..description.description import KEPT_ATTRIBUTES, PLAIN_DIMS, Description
from ..description.sites import Sites
from ..input.calendar import Calendar
from ..input.points.mesh import NODE_NUMBERS, Mesh
from ..input.points.positions import Positions
from .metadata import lasting_attributes, with_true_geotransform
from .schema import (
    RESERVED,
    file_attributes,
    grid_dims_of,
    is_listed,
    orientation_of,
    params_of,
    positions_in,
    with_blank_names_listed,
    with_input_coordinates,
)

_LONG_NAMES = {
    "sample_position": "place of the sample in its curve",
    "sample_source": "index of the sample in the input",
    "sample_field": "index of the sample's field",
    "sample_middle": "middle of the sample's bounds",
    "curve_point": "sample of a curve",
    "mean_position": "place in the mean curve",
    "mean_curve": "mean curve over the fields",
    "mean_term": "term of the mean curve",
    "other_coefficient": "coefficient of a curve",
    "gram": "inner products of the basis functions",
    "weights": "weight of each site",
}


# From a description to a frame


def _with_coordinates(frame: xr.Dataset, **dims_and_values: tuple[Any, Any]) -> xr.Dataset:
    """Add coordinates with their long names, but skip those whose values are None."""
    coordinates = {}
    for name, (dims, values) in dims_and_values.items():
        if values is not None:
            coordinates[name] = (dims, values, {"long_name": _LONG_NAMES[name]})
    return frame.assign_coords(coordinates)


def with_weights(frame: xr.Dataset, weights: Any) -> xr.Dataset:
    """Add the sites' weights, if any: one grid, or one for each field of an estimator's stack."""
    dims: tuple[str, ...] = grid_dims_of(frame)
    if np.ndim(weights) == 3:
        dims = ("field", *dims)
    if weights is not None:
        frame = frame.assign_attrs(weighted=1)
    return _with_coordinates(frame, weights=(dims, weights))


def with_mean(frame: xr.Dataset, mean: Any) -> xr.Dataset:
    """Add each site's mean curve, if there is one."""
    dims = (*grid_dims_of(frame), "mean_term")
    terms = None if mean is None else np.arange(mean.shape[-1])
    return _with_coordinates(frame, mean_curve=(dims, mean), mean_term=("mean_term", terms))


def with_positions(frame: xr.Dataset, positions: Positions) -> xr.Dataset:
    """Mark the sites as points, and name the two coordinates that place them."""
    names = f"{positions.x.name} {positions.y.name}"
    return frame.assign_attrs(points=names, spherical=int(positions.spherical))


def with_mesh(frame: xr.Dataset, mesh: Mesh | None) -> xr.Dataset:
    """Add the variables of a UGRID mesh, if there is one, and say where on it the sites are."""
    if mesh is None:
        return frame
    variables = {}
    for name, original in mesh.dataset.variables.items():
        if name in frame.coords:
            continue
        variable = original.copy(deep=False)
        variable.attrs = lasting_attributes(original.attrs)
        if "_FillValue" in original.attrs:  # it pads the cells that have fewer corners
            variable.attrs["_FillValue"] = original.attrs["_FillValue"]
        variables[name] = variable
    variables[NODE_NUMBERS] = mesh.node_numbers()
    other_conventions = frame.attrs["Conventions"].removesuffix(" UGRID-1.0")
    return frame.assign(variables).assign_attrs(
        Conventions=f"{other_conventions} UGRID-1.0",
        sites_mesh=mesh.name,
        sites_location=mesh.location,
    )


def with_fields(frame: xr.Dataset, labels: xr.Variable, members: Any) -> xr.Dataset:
    """Add the `field` dimension, with the fields' labels, and their indices `members`.

    `field_index` is no coordinate, so that it stays even if a field is picked with `drop=True`.
    """
    frame = frame.assign_coords(field=labels)
    frame = frame.assign(field_index=("field", members, {"long_name": "index of the field"}))
    return frame.assign_attrs(n_fields=len(labels))


def with_fitting_inputs(frame: xr.Dataset, description: Description) -> xr.Dataset:
    """Add just what is needed to fit a field, which is small enough to send with each.

    That is the weights and the Gram matrix, which define the loss, and what decides which
    variables a record has.
    """
    representation = description.representation
    if description.sites.positions is not None:
        frame = with_positions(frame, description.sites.positions)
    frame = with_weights(frame, description.weights)
    curve_points = None if representation.basis == "none" else np.arange(len(representation.nodes))
    columns = None if representation.gram is None else np.arange(representation.m)
    frame = _with_coordinates(
        frame,
        other_coefficient=("other_coefficient", columns),
        curve_point=("curve_point", curve_points),
        gram=(("coefficient", "other_coefficient"), representation.gram),
    )
    return frame.assign_attrs(orthonormalize=int(representation.orthonormalize))


def _with_samples(frame: xr.Dataset, description: Description) -> xr.Dataset:
    """Add where each sample stands in its curve and in the input, and its time or level."""
    curve = description.curve
    representation = description.representation
    # With FPCA the fields share no basis, so their mean curve is kept as values at positions.
    mean_is_sampled = (
        description.anomalies
        and representation.basis == "fpca"
        and not representation.constant_mean
    )
    frame = _with_coordinates(
        frame,
        sample_position=("sample", curve.positions),
        sample_source=("sample", curve.sources),
        sample_field=("sample", curve.owners),
        sample_middle=("sample", curve.middles),
        mean_position=("mean_term", representation.nodes if mean_is_sampled else None),
    )
    if curve.stamps is None:
        return frame
    attrs = {"long_name": curve.dim} | lasting_attributes(curve.stamps.attrs)
    attrs.pop("axis", None)
    return frame.assign_coords(sample_coordinate=("sample", curve.stamps.values, attrs))


def _input_attributes(description: Description) -> dict[str, Any]:
    """Return the global attributes that say what the input was, and how it was read."""
    sites = description.sites
    curve = description.curve
    attrs: dict[str, Any] = {
        "basis": description.representation.basis,
        "split": description.split or "none",
        "anomalies": int(description.anomalies),
        "coarsen": int(sites.coarsen),
        "variable": description.name,
        "variable_dims": json.dumps(description.dims),
        "curve_dim": curve.dim,
        "input_samples": curve.n_input,
    }
    for name, text in description.attrs.items():
        attrs[f"variable_{name}"] = text
    if description.representation.constant_mean:
        attrs["constant_mean"] = 1
    if sites.region is not None:
        attrs["region"] = np.array(sites.region, float)
    if curve.calendar is not None:
        attrs["calendar_rule"] = curve.calendar.as_json()
    return attrs


def with_description(frame: xr.Dataset, description: Description) -> xr.Dataset:
    """Add the rest of the description to a frame that has been through `with_fitting_inputs`."""
    frame = with_input_coordinates(frame, description.sites.grid.coords)
    frame = with_mesh(frame, description.sites.mesh)
    frame = _with_samples(frame, description)
    if description.labels is not None:
        frame = with_fields(frame, description.labels, description.members)
    frame = with_mean(frame, description.mean)
    frame = with_true_geotransform(frame)
    return frame.assign_attrs(_input_attributes(description))


def labelled_frame(description: Description, coords: dict[Any, Any], title: str) -> xr.Dataset:
    """Return the frame of a file that is no result, but lies on its sites and has their mesh."""
    frame = with_blank_names_listed(xr.Dataset(coords=coords, attrs=file_attributes(title)))
    frame = with_mesh(frame, description.sites.mesh)
    if description.sites.positions:
        frame = with_positions(frame, description.sites.positions)
    return frame


# From a result to a description


def _values(result: xr.Dataset, name: str, default: Any = None) -> Any:
    """Return a variable's values, or `default` if the result lacks it."""
    return result[name].values if name in result.variables else default


def mesh_in(result: xr.Dataset) -> Mesh | None:
    """Return the UGRID mesh that the result holds, if any."""
    name = result.attrs.get("sites_mesh", "")
    if name not in result:
        return None
    mesh = Mesh.read(result, name, result.attrs["sites_location"])
    return mesh.in_present_order(result[NODE_NUMBERS].values) if NODE_NUMBERS in result else mesh


def _sites_of(result: xr.Dataset) -> Sites:
    dims = grid_dims_of(result)
    input_coordinates = {
        name: coordinate.variable
        for name, coordinate in result.coords.items()
        if set(coordinate.dims) <= set(dims) and name not in RESERVED
    }
    return Sites(
        dims=dims,
        grid=xr.Dataset(coords=input_coordinates),
        orientation=orientation_of(result),
        region=result.attrs.get("region"),
        coarsen=int(result.attrs.get("coarsen", 1)),
        positions=positions_in(result),
        mesh=mesh_in(result),
    )


def _curve_of(result: xr.Dataset) -> Curve:
    attrs = result.attrs
    evenly_spaced = np.linspace(0, 1, result.sizes["coefficient"])
    positions = _values(result, "sample_position", default=evenly_spaced)
    return Curve(
        dim=attrs.get("curve_dim", PLAIN_DIMS[2]),
        positions=positions,
        sources=_values(result, "sample_source", default=np.arange(len(positions))),
        n_input=int(attrs.get("input_samples", len(positions))),
        stamps=result.variables.get("sample_coordinate"),
        middles=_values(result, "sample_middle"),
        owners=_values(result, "sample_field"),
        calendar=Calendar.from_json(attrs["calendar_rule"]) if "calendar_rule" in attrs else None,
    )


def _representation_of(result: xr.Dataset, curve: Curve) -> Representation:
    params = params_of(result)
    gap_choice = params["gaps"].lower() if params.get("gaps") else None
    standardized = params.get("standardize", False)
    first_field_positions = curve.positions[curve.samples_of(0)]
    return Representation(
        basis=result.attrs["basis"],
        m=result.sizes["coefficient"],
        gram=_values(result, "gram"),
        orthonormalize=bool(result.attrs.get("orthonormalize", True)),
        nodes=_values(result, "mean_position", default=first_field_positions),
        gaps=Gaps(gap_choice, standardized),
        constant_mean="constant_mean" in result.attrs,
    )


def _input_dims_of(result: xr.Dataset, curve: Curve) -> tuple[str, ...]:
    """Return the input's dimensions, in its own order."""
    row_dim, col_dim = grid_dims_of(result)
    dims = json.loads(result.attrs.get("variable_dims", "[]")) or [row_dim, col_dim, curve.dim]
    if is_listed(result):
        return tuple(dim for dim in dims if dim != col_dim)
    return tuple(dims)


def description_of(result: xr.Dataset) -> Description:
    """Return the description in a result that `open_result` or `normalise_result` gave.

    An estimator's result stores little of it. The defaults here describe its plain array, whose
    coefficients count as evenly spaced samples.
    """
    attrs = result.attrs
    curve = _curve_of(result)
    variable_attrs = {
        name: attrs[f"variable_{name}"] for name in KEPT_ATTRIBUTES if f"variable_{name}" in attrs
    }
    return Description(
        name=attrs.get("variable", "reconstruction"),
        attrs=variable_attrs,
        dims=_input_dims_of(result, curve),
        sites=_sites_of(result),
        curve=curve,
        representation=_representation_of(result, curve),
        split=attrs["split"] if "field" in result.dims else None,
        labels=result.variables.get("field"),
        members=_values(result, "field_index"),
        weights=_values(result, "weights"),
        mean=_values(result, "mean_curve"),
        anomalies=bool(attrs.get("anomalies")),
    )
