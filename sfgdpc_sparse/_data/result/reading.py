"""Open a result, check it, and find one of its fields."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ..._base.checks import require_known_version
from ..._base.exceptions import InputError
from ..._base.paths import PathLike, input_file
from ..input.netcdf_lock import opening_lock
from ..input.opening import open_dataset
from .picking import normalise_result
from .schema import FORMAT_VERSION, variables_of

ResultLike = xr.Dataset | PathLike


@contextmanager
def open_result(result: ResultLike) -> Iterator[xr.Dataset]:
    """A path is opened lazily. No other thread may open a file until this one is closed."""
    if isinstance(result, xr.Dataset):
        yield _checked(result, "the Dataset")
        return
    with opening_lock, open_dataset(input_file(result)) as dataset:
        yield _checked(dataset, str(result))


def _checked(dataset: xr.Dataset, name: str) -> xr.Dataset:
    version = dataset.attrs.get("format_version")
    if isinstance(version, Integral):
        require_known_version(name, int(version), FORMAT_VERSION)
    if not isinstance(version, Integral) or not {"row_dim", "col_dim", "settings"} <= set(
        dataset.attrs
    ):
        raise InputError(f"{name} is not an sfgdpc result: it lacks format_version or its settings")
    needed = [name for name, variable in variables_of(dataset).items() if not variable.optional]
    if missing := {*needed, "row_rank", "col_rank"} - set(dataset.variables):
        raise InputError(f"{name} is not a whole result: it lacks {', '.join(sorted(missing))}")
    for ranks, size in (("row_rank", "n_rows"), ("col_rank", "n_cols")):
        places = np.sort(dataset[ranks].values, axis=None)
        if not np.array_equal(places, np.arange(dataset.attrs.get(size, places.size))):
            raise InputError(
                f"{name} is not a whole result: part of its grid was cut, and a site needs its "
                "neighbours. Cut what is made from it instead"
            )
    return normalise_result(dataset)


def field_index(result: xr.Dataset, field: Any) -> int:
    """The place of the field with that label; a whole number that is no label is a place."""
    if "field" not in result.dims:
        if field not in (None, 0, "0"):
            raise InputError(f"field {field!r} was asked for, but the result was not split")
        return 0
    labels = [str(label) for label in result["field"].values]
    if str(field) in labels:
        return labels.index(str(field))
    if result["field"].dtype.kind == "M" and "-" in str(field)[1:]:
        with suppress(ValueError):
            return list(result["field"].values).index(np.datetime64(str(field)))
    if str(field).removeprefix("-").isdigit() and -len(labels) <= int(field) < len(labels):
        return int(field) % len(labels)
    if field is None and len(labels) == 1:
        return 0
    asked = "choose one with field=" if field is None else f"none is {field!r}"
    raise InputError(f"the result holds {len(labels)} fields, {labels[0]} to {labels[-1]}; {asked}")
