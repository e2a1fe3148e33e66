"""The result's variables, as docs/file-format.md describes them.

A result is a *frame*, the Dataset of coordinates and attributes that all fields share, and one
*record* of arrays for each field.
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
from ..._engine.sites.lattice import Orientation
from ..input.coordinates import grid_mapping_of
from ..input.positions import Positions
from .metadata import lasting_attributes

FORMAT_VERSION = 3
# Options that change what a file means. Version 1 has neither them nor their variables.
_OPTIONS_OF_2 = ("spacing", "ridge", "gaps", "refit")
_OPTIONS_OF_3 = ("max_components", "pooling")
ROW, COL = "<row>", "<col>"
Record = dict[str, Array]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    meaning: str
    in_data_units: bool = False
    since: int = 1
    optional: bool = False
    needs: str | None = None  # an attribute or coordinate of the frame


_EACH, _TRIED = ("component",), ("component", "candidate")
_WINDOW = ("component", "row_offset", "col_offset", "coefficient")
VARIABLES = {
    "scores": Variable(("component", ROW, COL), "f8", "score field"),
    "loadings": Variable(_WINDOW, "f8", "loading of the score at each offset", True),
    "intercept": Variable(("component", "coefficient"), "f8", "intercept", True),
    "radius": Variable(_EACH, "i4", "chosen radius"),
    "mse": Variable(_EACH, "f8", "cumulative mean squared error"),
    "nmse": Variable(_EACH, "f8", "cumulative normalised mean squared error"),
    "nmse_l2": Variable(_EACH, "f8", "cumulative NMSE of the curves in L2"),
    "nmse_coefficient": Variable(_EACH, "f8", "cumulative NMSE of the coefficients, unweighted"),
    "rmse": Variable(
        _EACH, "f8", "root mean squared error of the valid samples", True, optional=True
    ),
    "overall_mse": Variable(
        _EACH, "f8", "cumulative mean squared error of all fields", needs="shared"
    ),
    "overall_nmse": Variable(_EACH, "f8", "cumulative NMSE of all fields", needs="shared"),
    "field_mean": Variable(
        ("coefficient",), "f8", "mean of the sites", True, optional=True, needs="shared"
    ),
    "n_samples": Variable((), "i8", "valid samples", optional=True, needs="shared"),
    "n_iter": Variable(_EACH, "i4", "score updates"),
    "converged": Variable(_EACH, "?", "whether the stopping rule was met"),
    "amplification": Variable(_EACH, "f8", "magnification of an error in the scores", since=2),
    "spacing": Variable(("grid_axis",), "i4", "cells between the window's sites", since=2),
    "window_step": Variable((), "f8", "distance between the window's places", needs="points"),
    "pooling": Variable(("grid_axis",), "i4", "cells in a block", needs="pooled"),
    "detail_loadings": Variable(
        ("component", "coefficient"), "f8", "loading of the detail", True, needs="pooled"
    ),
    "gains": Variable(("count",), "f8", "logarithm of the fall in the error", needs="count"),
    "site_mse": Variable((ROW, COL), "f8", "mean squared error of each site"),
    "site_mse_l2": Variable((ROW, COL), "f8", "mean squared error of each curve", optional=True),
    "column_weight": Variable(("coefficient",), "f8", "factor on each column in the loss"),
    "n_sparse_sites": Variable((), "i8", "sites masked for too few valid samples"),
    "basis_functions": Variable(("coefficient", "curve_point"), "f8", "basis at the samples"),
    "basis_offset": Variable(("curve_point",), "f8", "curve removed before projection", True),
    "criterion": Variable(_TRIED, "f8", "criterion of each candidate radius"),
    "candidate_mse": Variable(_TRIED, "f8", "mean squared error"),
    "candidate_n_iter": Variable(_TRIED, "i4", "score updates"),
    "candidate_converged": Variable(_TRIED, "?", "whether the stopping rule was met"),
    "candidate_solver": Variable(_TRIED, "U16", "solver"),
    "candidate_route": Variable(_TRIED, "U80", "methods that solved the updates"),
    "candidate_residual": Variable(_TRIED, "f8", "worst relative residual of a score update"),
    "candidate_cg_steps": Variable(_TRIED, "i8", "conjugate-gradient steps"),
    "candidate_factorisations": Variable(_TRIED, "i8", "factorisations"),
    "candidate_factor_entries": Variable(_TRIED, "i8", "entries of the factor"),
    "candidate_history": Variable((*_TRIED, "iteration"), "f8", "mean squared error by update"),
}
RESERVED = {
    *VARIABLES, *_WINDOW, *_TRIED, "iteration", "field", "row_rank", "col_rank", "curve_point",
    "sample", "sample_coordinate", "sample_field", "sample_position", "gram", "other_coefficient",
    "mean_curve", "mean_position", "mean_term", "weights", "grid_axis", "field_index",
    "neighbours", "slot", "sample_source", "sample_middle", "count",
}  # fmt: skip


def variables_of(frame: xr.Dataset) -> dict[str, Variable]:
    """The variables of one record, with the frame's names for the grid."""
    names = {ROW: frame.attrs["row_dim"], COL: frame.attrs["col_dim"]}
    if "slot" in frame.dims:
        names |= {"row_offset": "slot", "col_offset": None}
    if is_listed(frame) and names[COL] not in frame.dims:
        names[COL] = None
    return {
        name: variable._replace(
            dims=tuple(filter(None, (names.get(dim, dim) for dim in variable.dims)))
        )
        for name, variable in VARIABLES.items()
        if ("curve_point" in frame.dims or "curve_point" not in variable.dims)
        and (
            name != "site_mse_l2" or ("gram" in frame.coords and not frame.attrs["orthonormalize"])
        )
        and (not variable.needs or variable.needs in frame.attrs or variable.needs in frame.dims)
        and variable.since <= frame.attrs["format_version"]
    }


def mesh_attributes(frame: xr.Dataset) -> dict[str, str]:
    """UGRID's, for a variable on the sites."""
    return {
        name: frame.attrs[f"sites_{name}"]
        for name in ("mesh", "location")
        if "sites_mesh" in frame.attrs
    }


def attributes_of(variable: Variable, frame: xr.Dataset) -> dict[str, str]:
    attributes = {"long_name": variable.meaning}
    if variable.in_data_units and "variable_units" in frame.attrs:
        attributes["units"] = frame.attrs["variable_units"]
    if frame.attrs["row_dim"] in variable.dims and (mapping := grid_mapping_of(frame.coords)):
        attributes["grid_mapping"] = mapping
    if frame.attrs["row_dim"] in variable.dims:
        attributes |= mesh_attributes(frame)
    return attributes


def planes_of(frame: xr.Dataset, dims: tuple[str, ...]) -> dict[str, str]:
    """The attribute that tells CF readers of the positions of a variable's sites."""
    planes = [
        str(name)
        for name, coord in frame.coords.items()
        if (coord.ndim == 2 or name in frame.attrs.get("points", "").split())
        and name not in ("weights", "gram")
        and set(coord.dims) <= set(dims)
    ]
    return {"coordinates": " ".join(planes)} if planes else {}


def _version_for(settings: Settings) -> int:
    """The oldest that can hold the fit, so that older releases read whatever they can."""
    if (
        settings.counted
        or settings.pooling != (1, 1)
        or settings.given["max_components"] != DEFAULTS["max_components"]
    ):
        return 3
    return (
        1
        if settings.spacing == (1, 1) and not (settings.ridge or settings.gaps or settings.refit)
        else 2
    )


def params_of(result: xr.Dataset) -> dict[str, Any]:
    """The estimator's arguments. Those that are absent have their defaults."""
    params = json.loads(result.attrs["settings"])
    return {name: tuple(v) if isinstance(v, list) else v for name, v in params.items()}


def file_attributes(title: str) -> dict[str, str]:
    return {
        "Conventions": "CF-1.9",
        "title": title,
        "source": SOURCE,
        "history": f"made by {SOURCE}",
    }


def new_frame(
    grid_dims: tuple[str, str],
    orientation: Orientation,
    settings: Settings,
    n_components: int,
    m: int,
    n_updates: int,
    mode: str | None = None,
    listed: bool = False,
) -> xr.Dataset:
    """`mode` is "shared" or "transformed", if a field's loadings are not its own fit."""
    version = 3 if listed else max(_version_for(settings), 2 if mode else 1)
    if clash := RESERVED & set(grid_dims):
        raise InputError(f"the result uses the name {clash.pop()!r}; rename that dimension")
    ranks, reach = orientation.inverse, settings.radii[-1]
    offsets = np.arange(-reach, reach + 1)
    coords: dict[str, Any] = {
        "component": ("component", np.arange(1, n_components + 1), {"long_name": "component"}),
        "row_offset": ("row_offset", offsets, {"long_name": "row of the window"}),
        "col_offset": ("col_offset", offsets, {"long_name": "column of the window"}),
        "coefficient": ("coefficient", np.arange(m), {"long_name": "coefficient of a curve"}),
        "candidate": ("candidate", list(settings.radii), {"long_name": "candidate radius"}),
        "iteration": ("iteration", np.arange(n_updates + 1), {"long_name": "score update"}),
        "row_rank": (grid_dims[0], ranks.rows, {"long_name": "row of the fitted grid"}),
        "col_rank": (grid_dims[1], ranks.cols, {"long_name": "column of the fitted grid"}),
    }
    if settings.counted:
        coords["count"] = "count", np.arange(1, settings.counted + 2), {"long_name": "components"}
    if version > 1:
        coords["grid_axis"] = "grid_axis", np.arange(2), {"long_name": "rows, then columns"}
    attrs = {
        "format_version": version,
        **file_attributes("Spatial functional generalized dynamic principal components"),
        "row_dim": grid_dims[0],
        "col_dim": grid_dims[1],
        "n_rows": len(ranks.rows),
        "n_cols": len(ranks.cols),
        "basis": "none",
        "criterion": settings.criterion,
        "settings": settings.as_json(_OPTIONS_OF_2 * (version < 2) + _OPTIONS_OF_3 * (version < 3)),
    }
    flags = filter(None, (mode, "pooled" * (settings.pooling != (1, 1))))
    return xr.Dataset(coords=coords, attrs=attrs | dict.fromkeys(flags, 1))


def with_table(frame: xr.Dataset, table: Array) -> xr.Dataset:
    """For sites in one column, whose window is given outright."""
    return frame.drop_vars(["row_offset", "col_offset"]).assign_coords(
        slot=("slot", np.arange(table.shape[1]), {"long_name": "place in the window"}),
        neighbours=((frame.row_dim, "slot"), table, {"long_name": "site at each place"}),
    )


def keep_coordinates(frame: xr.Dataset, coordinates: Mapping[Any, xr.DataArray]) -> xr.Dataset:
    """Add the input's own coordinates, less their storage details and links to dropped bounds."""
    kept = {}
    for name, coordinate in coordinates.items():
        variable = coordinate.variable.to_base_variable().copy(deep=False)
        variable.attrs = lasting_attributes(variable.attrs)
        variable.encoding = {}
        kept[f"input_{name}" if name in RESERVED else name] = variable
    return frame.assign_coords(kept)


def orientation_of(frame: xr.Dataset) -> Orientation:
    return Orientation(frame["row_rank"].values, frame["col_rank"].values).inverse


def assemble(frame: xr.Dataset, arrays: Mapping[str, Any]) -> xr.Dataset:
    """The result as a Dataset. If the frame has fields, so have the arrays, along a first axis."""
    leading = ("field",) if "field" in frame.dims else ()
    variables = {
        name: (leading + variable.dims, arrays[name], attributes_of(variable, frame))
        for name, variable in variables_of(frame).items()
        if name in arrays or not variable.optional
    }
    return outward(frame.assign(variables))


def outward(result: xr.Dataset) -> xr.Dataset:
    """Listed sites form one column, which the user never gave, and a file does without."""
    return (
        result.squeeze(result.col_dim)
        if is_listed(result) and result.col_dim in result.dims
        else result
    )


def is_listed(frame: xr.Dataset) -> bool:
    return "slot" in frame.dims or "points" in frame.attrs


def positions_in(result: xr.Dataset) -> Positions | None:
    if "points" not in result.attrs:
        return None
    x, y = (
        xr.DataArray(result.variables[name], name=name) for name in result.attrs["points"].split()
    )
    return Positions(x, y, bool(result.attrs["spherical"]))
