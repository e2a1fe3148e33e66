"""The result's variables, as docs/file-format.md describes them.

A result is a *frame*, the Dataset of coordinates and attributes that all fields share, and one
*record* of arrays for each field. `VARIABLES` lists all that a record can hold, and `variables_of`
picks those that a given frame calls for. `new_frame` starts a frame, and `assemble` joins it with
the arrays.

Sites that are points, or that have a table of neighbours, are *listed*. The code treats them as a
grid of one column, which the user's Dataset and the file do without.

The names of variables, coordinates and attributes are file format, and must not change.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.installed import SOURCE
from ..._base.types import Array
from ..._engine.fitting.settings import DEFAULTS, Settings
from ..._engine.sites.flat_map import MapBox
from ..._engine.sites.lattice import Orientation
from ..input.coordinates import grid_mapping_of
from ..input.points.positions import Positions
from .metadata import lasting_attributes

FORMAT_VERSION = 4
# Options that change what a file means. Older versions have neither them nor their variables.
_OPTIONS_SINCE_2 = ("spacing", "ridge", "gaps", "refit")
_OPTIONS_SINCE_3 = ("max_components", "pooling")
# These stand for the input's own dimensions, which `variables_of` puts in their place.
ROW = "<row>"
COL = "<col>"
# One field's arrays, by the names of their variables.
Record = dict[str, Array]


class Variable(NamedTuple):
    """One variable of a record.

    Attributes
    ----------
    dims : tuple of str
        Its dimensions, without the leading `field` of a split result.
    dtype : str
        Its NumPy type.
    meaning : str
        Its `long_name`.
    in_data_units : bool
        Whether it has the units of the input.
    since : int
        The first version of the format that has it.
    optional : bool
        Whether a result that lacks it is still valid.
    needs : str or None
        An attribute or dimension of the frame, without which the variable is not stored.
    """

    dims: tuple[str, ...]
    dtype: str
    meaning: str
    in_data_units: bool = False
    since: int = 1
    optional: bool = False
    needs: str | None = None


_BY_COMPONENT = ("component",)
_BY_CANDIDATE = ("component", "candidate")
_BY_OFFSET = ("component", "row_offset", "col_offset", "coefficient")
VARIABLES = {
    "scores": Variable(("component", ROW, COL), "f8", "score field"),
    "loadings": Variable(
        _BY_OFFSET, "f8", "loading of the score at each offset", in_data_units=True
    ),
    "intercept": Variable(("component", "coefficient"), "f8", "intercept", in_data_units=True),
    "radius": Variable(_BY_COMPONENT, "i4", "chosen radius"),
    "mse": Variable(_BY_COMPONENT, "f8", "cumulative mean squared error"),
    "nmse": Variable(_BY_COMPONENT, "f8", "cumulative normalised mean squared error"),
    "nmse_l2": Variable(_BY_COMPONENT, "f8", "cumulative NMSE of the curves in L2"),
    "nmse_coefficient": Variable(
        _BY_COMPONENT, "f8", "cumulative NMSE of the coefficients, unweighted"
    ),
    "rmse": Variable(
        _BY_COMPONENT,
        "f8",
        "root mean squared error of the valid samples",
        in_data_units=True,
        optional=True,
    ),
    "overall_mse": Variable(
        _BY_COMPONENT, "f8", "cumulative mean squared error of all fields", needs="shared"
    ),
    "overall_nmse": Variable(_BY_COMPONENT, "f8", "cumulative NMSE of all fields", needs="shared"),
    "field_mean": Variable(
        ("coefficient",),
        "f8",
        "mean of the sites",
        in_data_units=True,
        optional=True,
        needs="shared",
    ),
    "n_samples": Variable((), "i8", "valid samples", optional=True, needs="shared"),
    "n_iter": Variable(_BY_COMPONENT, "i4", "score updates"),
    "converged": Variable(_BY_COMPONENT, "?", "whether the stopping rule was met"),
    "amplification": Variable(
        _BY_COMPONENT, "f8", "magnification of an error in the scores", since=2
    ),
    "spacing": Variable(("grid_axis",), "i4", "cells between the window's sites", since=2),
    "window_step": Variable((), "f8", "distance between the window's places", needs="points"),
    "pooling_box": Variable(("box_term",), "f8", "rectangle of the blocks", needs="box_term"),
    "pooling": Variable(("grid_axis",), "i4", "cells in a block", needs="pooled"),
    "detail_loadings": Variable(
        ("component", "coefficient"),
        "f8",
        "loading of the detail",
        in_data_units=True,
        needs="pooled",
    ),
    "gains": Variable(("count",), "f8", "logarithm of the fall in the error", needs="count"),
    "site_mse": Variable((ROW, COL), "f8", "mean squared error of each site"),
    "site_mse_l2": Variable((ROW, COL), "f8", "mean squared error of each curve", optional=True),
    "site_weight": Variable(
        (ROW, COL), "f8", "weight of each site in the projection", optional=True, needs="projected"
    ),
    "column_weight": Variable(("coefficient",), "f8", "factor on each column in the loss"),
    "n_sparse_sites": Variable((), "i8", "sites masked for too few valid samples"),
    "basis_functions": Variable(("coefficient", "curve_point"), "f8", "basis at the samples"),
    "basis_offset": Variable(
        ("curve_point",), "f8", "curve removed before projection", in_data_units=True
    ),
    "criterion": Variable(_BY_CANDIDATE, "f8", "criterion of each candidate radius"),
    "candidate_mse": Variable(_BY_CANDIDATE, "f8", "mean squared error"),
    "candidate_n_iter": Variable(_BY_CANDIDATE, "i4", "score updates"),
    "candidate_converged": Variable(_BY_CANDIDATE, "?", "whether the stopping rule was met"),
    "candidate_solver": Variable(_BY_CANDIDATE, "U16", "solver"),
    "candidate_route": Variable(_BY_CANDIDATE, "U80", "methods that solved the updates"),
    "candidate_residual": Variable(
        _BY_CANDIDATE, "f8", "worst relative residual of a score update"
    ),
    "candidate_cg_steps": Variable(_BY_CANDIDATE, "i8", "conjugate-gradient steps"),
    "candidate_factorisations": Variable(_BY_CANDIDATE, "i8", "factorisations"),
    "candidate_factor_entries": Variable(_BY_CANDIDATE, "i8", "entries of the factor"),
    "candidate_history": Variable(
        (*_BY_CANDIDATE, "iteration"), "f8", "mean squared error by update"
    ),
}
# The coordinates that all fields share, other than labels, and a dimension that each must have.
SHARED_COORDINATES = {
    "row_rank": ROW,
    "col_rank": None,  # listed sites have no columns
    "neighbours": "slot",
    "weights": ROW,
    "gram": "other_coefficient",
    "mean_curve": "mean_term",
    "mean_position": "mean_term",
    "sample_coordinate": "sample",
    "sample_field": "sample",
    "sample_position": "sample",
    "sample_source": "sample",
    "sample_middle": "sample",
}
# The format's own names. An input coordinate with one of them is stored under another.
RESERVED = {
    *VARIABLES, *SHARED_COORDINATES, *_BY_OFFSET, *_BY_CANDIDATE, "iteration", "field", "sample",
    "curve_point", "other_coefficient", "mean_term", "grid_axis", "field_index", "slot", "count",
    "box_term",
}  # fmt: skip


# What a frame says


def is_listed(frame: xr.Dataset) -> bool:
    """Return whether the sites are points or have a table of neighbours, and so form no grid."""
    return "slot" in frame.dims or "points" in frame.attrs


def grid_dims_of(frame: xr.Dataset) -> tuple[str, str]:
    """Return the input's names for the rows and the columns."""
    return frame.attrs["row_dim"], frame.attrs["col_dim"]


def leading_dims(frame: xr.Dataset) -> tuple[str, ...]:
    """Return the dimensions that come before a record's own: `field`, if the result is split."""
    return ("field",) if "field" in frame.dims else ()


def orientation_of(frame: xr.Dataset) -> Orientation:
    """Return the reordering that leads from the stored grid to the ascending one."""
    return Orientation(frame["row_rank"].values, frame["col_rank"].values).inverse


def position_names(frame: xr.Dataset) -> list[str]:
    """Return the names of the two coordinates that place points, or none for other sites.

    The attribute has a blank between them, and may have more within them.
    """
    words = str(frame.attrs.get("points", "")).split(" ")
    pairs = [[" ".join(words[:n]), " ".join(words[n:])] for n in range(1, len(words))]
    present = [pair for pair in pairs if set(pair) <= set(frame.variables)]
    return (present or pairs or [[]])[0]


def positions_in(result: xr.Dataset) -> Positions | None:
    """Return the coordinates that place the sites, or None if the sites are not points."""
    if "points" not in result.attrs:
        return None
    x_name, y_name = position_names(result)
    x = xr.DataArray(result.variables[x_name], name=x_name)
    y = xr.DataArray(result.variables[y_name], name=y_name)
    return Positions(x, y, spherical=bool(result.attrs["spherical"]))


def params_of(result: xr.Dataset) -> dict[str, Any]:
    """Return the estimator's arguments. Those that are absent have their defaults."""
    params = json.loads(result.attrs["settings"])
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in params.items()
    }


def _is_stored(name: str, variable: Variable, frame: xr.Dataset) -> bool:
    """Return whether the records that go with this frame have the variable."""
    if "curve_point" in variable.dims and "curve_point" not in frame.dims:
        return False
    if name == "site_mse_l2" and ("gram" not in frame.coords or frame.attrs["orthonormalize"]):
        return False  # `site_mse` is then already the error of the curves
    if variable.needs and variable.needs not in frame.attrs and variable.needs not in frame.dims:
        return False
    return bool(variable.since <= frame.attrs["format_version"])


def variables_of(frame: xr.Dataset) -> dict[str, Variable]:
    """Return the variables of one record, with the frame's names for their dimensions."""
    row_dim, col_dim = grid_dims_of(frame)
    new_names = {ROW: row_dim, COL: col_dim}
    absent = set()
    if "slot" in frame.dims:  # a table's slots take the place of both offsets
        new_names["row_offset"] = "slot"
        absent.add("col_offset")
    if is_listed(frame) and col_dim not in frame.dims:
        absent.add(COL)

    variables = {}
    for name, variable in VARIABLES.items():
        if _is_stored(name, variable, frame):
            dims = tuple(new_names.get(dim, dim) for dim in variable.dims if dim not in absent)
            variables[name] = variable._replace(dims=dims)
    return variables


# Attributes


def file_attributes(title: str) -> dict[str, str]:
    """Return the global attributes that CF asks for. `source` marks a file as this package's."""
    return {
        "Conventions": "CF-1.9",
        "title": title,
        "source": SOURCE,
        "history": f"made by {SOURCE}",
    }


def mesh_attributes(frame: xr.Dataset) -> dict[str, str]:
    """Return the UGRID attributes that tie a variable on the sites to the mesh, if there is one."""
    if "sites_mesh" not in frame.attrs:
        return {}
    return {"mesh": frame.attrs["sites_mesh"], "location": frame.attrs["sites_location"]}


def attributes_of(variable: Variable, frame: xr.Dataset) -> dict[str, str]:
    """Return a variable's long name and units, and, if it is a map, its projection and mesh."""
    attributes = {"long_name": variable.meaning}
    if variable.in_data_units and "variable_units" in frame.attrs:
        attributes["units"] = frame.attrs["variable_units"]
    if frame.attrs["row_dim"] in variable.dims:
        grid_mapping = grid_mapping_of(frame.coords)
        if grid_mapping:
            attributes["grid_mapping"] = grid_mapping
        attributes |= mesh_attributes(frame)
    return attributes


def coordinates_attribute(frame: xr.Dataset, dims: tuple[str, ...]) -> dict[str, str]:
    """Return the CF attribute `coordinates` for a variable with these dimensions, if it needs one.

    The attribute names what places the variable's sites: the 2-D coordinates of a curvilinear
    grid, or the positions of points.
    """
    point_coordinates = position_names(frame)
    names = []
    for name, coordinate in frame.coords.items():
        if name in ("weights", "gram"):  # 2-D, but no positions
            continue
        places_sites = coordinate.ndim == 2 or name in point_coordinates
        can_be_listed = " " not in str(name)
        if places_sites and can_be_listed and set(coordinate.dims) <= set(dims):
            names.append(str(name))
    return {"coordinates": " ".join(names)} if names else {}


# Making a frame, and a result of it


def _oldest_version(settings: Settings, mode: str | None, listed: bool) -> int:
    """Return the oldest version that can hold the fit, so that older releases read all they can."""
    if (
        listed
        or settings.counted
        or settings.pooling != (1, 1)
        or settings.given["max_components"] != DEFAULTS["max_components"]
    ):
        return 3
    if mode or settings.spacing != (1, 1) or settings.ridge or settings.gaps or settings.refit:
        return 2
    return 1


def _options_newer_than(version: int) -> tuple[str, ...]:
    options: tuple[str, ...] = ()
    if version < 2:
        options += _OPTIONS_SINCE_2
    if version < 3:
        options += _OPTIONS_SINCE_3
    return options


def new_frame(
    grid_dims: tuple[str, str],
    orientation: Orientation,
    settings: Settings,
    n_components: int,
    m: int,
    n_updates: int,
    mode: str | None = None,
    listed: bool = False,
    mean_beside_basis: bool = False,
) -> xr.Dataset:
    """Return a frame with the coordinates and attributes that every result has.

    It has room for `n_components` components of `m` coefficients, and for histories of
    `n_updates` updates. `orientation` leads from the stored grid to the ascending one. `mode` is
    "shared", "transformed" or "projected" if a field was not fitted by itself. `mean_beside_basis`
    says that there is a basis, and a mean for each site that is not held in it.
    """
    clashes = RESERVED & set(grid_dims)
    if clashes:
        raise InputError(f"the result uses the name {clashes.pop()!r}; rename that dimension")
    has_box = listed and settings.pooling != (1, 1)
    version = 4 if mean_beside_basis or has_box else _oldest_version(settings, mode, listed=listed)
    row_dim, col_dim = grid_dims
    ranks = orientation.inverse
    largest_radius = settings.radii[-1]
    offsets = np.arange(-largest_radius, largest_radius + 1)

    coords: dict[str, Any] = {
        "component": ("component", np.arange(1, n_components + 1), {"long_name": "component"}),
        "row_offset": ("row_offset", offsets, {"long_name": "row of the window"}),
        "col_offset": ("col_offset", offsets, {"long_name": "column of the window"}),
        "coefficient": ("coefficient", np.arange(m), {"long_name": "coefficient of a curve"}),
        "candidate": ("candidate", list(settings.radii), {"long_name": "candidate radius"}),
        "iteration": ("iteration", np.arange(n_updates + 1), {"long_name": "score update"}),
        "row_rank": (row_dim, ranks.rows, {"long_name": "row of the fitted grid"}),
        "col_rank": (col_dim, ranks.cols, {"long_name": "column of the fitted grid"}),
    }
    if settings.counted:  # the last count that may be chosen is judged against one more
        coords["count"] = ("count", np.arange(1, settings.counted + 2), {"long_name": "components"})
    if has_box:
        coords["box_term"] = ("box_term", np.arange(len(MapBox._fields)), {"long_name": "term"})
    if version > 1:
        coords["grid_axis"] = ("grid_axis", np.arange(2), {"long_name": "rows, then columns"})

    attrs = {
        "format_version": version,
        **file_attributes("Spatial functional generalized dynamic principal components"),
        "row_dim": row_dim,
        "col_dim": col_dim,
        "n_rows": len(ranks.rows),
        "n_cols": len(ranks.cols),
        "basis": "none",
        "n_basis": m,
        "criterion": settings.criterion,
        "settings": settings.as_json(_options_newer_than(version)),
    }
    if mode:
        attrs[mode] = 1
    if settings.pooling != (1, 1):
        attrs["pooled"] = 1
    return xr.Dataset(coords=coords, attrs=attrs)


def with_table(frame: xr.Dataset, table: Array) -> xr.Dataset:
    """Add a (sites, slots) table of neighbours, whose slots replace the window's offsets."""
    frame = frame.drop_vars(["row_offset", "col_offset"]).assign_attrs(n_slots=table.shape[1])
    return frame.assign_coords(
        slot=("slot", np.arange(table.shape[1]), {"long_name": "place in the window"}),
        neighbours=((frame.attrs["row_dim"], "slot"), table, {"long_name": "site at each place"}),
    )


def with_input_coordinates(
    frame: xr.Dataset, coordinates: Mapping[Any, xr.DataArray]
) -> xr.Dataset:
    """Add the input's own coordinates, less their storage details and links to dropped bounds."""
    variables = {}
    for name, coordinate in coordinates.items():
        variable = coordinate.variable.to_base_variable().copy(deep=False)
        variable.attrs = lasting_attributes(variable.attrs)
        variable.encoding = {}
        stored_name = f"input_{name}" if name in RESERVED else name
        variables[stored_name] = variable
    return with_blank_names_listed(frame.assign_coords(variables))


def with_blank_names_listed(frame: xr.Dataset) -> xr.Dataset:
    """List in an attribute the coordinates whose names hold a blank, since CF cannot list them."""
    names = [str(name) for name in frame.coords if " " in str(name) and name not in frame.dims]
    return frame.assign_attrs(other_coordinates=json.dumps(names)) if names else frame


def coordinates_with_blanks(dataset: xr.Dataset) -> set[str]:
    """Return the coordinates that a file of ours may give back as plain variables."""
    return {*json.loads(dataset.attrs.get("other_coordinates", "[]")), *position_names(dataset)}


def has_dummy_column(result: xr.Dataset) -> bool:
    """Return whether the sites are listed, and have the one column that the code gives them."""
    return is_listed(result) and result.attrs["col_dim"] in result.dims


def outward(result: xr.Dataset) -> xr.Dataset:
    """Drop the one column that listed sites form. The user never gave it, and a file lacks it."""
    return result.squeeze(result.attrs["col_dim"]) if has_dummy_column(result) else result


def assemble(frame: xr.Dataset, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Join a frame and its arrays into the Dataset that the user gets.

    If the frame has fields, so have the arrays, along a first axis.
    """
    leading = leading_dims(frame)
    variables = {
        name: (leading + variable.dims, arrays[name], attributes_of(variable, frame))
        for name, variable in variables_of(frame).items()
        if name in arrays or not variable.optional
    }
    return outward(frame.assign(variables))
