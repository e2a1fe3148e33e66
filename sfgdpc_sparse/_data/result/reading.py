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
from .checking import require_complete, require_whole_axes
from .picking import in_label_order, normalise_result
from .schema import FORMAT_VERSION

ResultLike = xr.Dataset | PathLike


@contextmanager
def open_result(result: ResultLike) -> Iterator[xr.Dataset]:
    """Yield a Dataset, or the file at a path, as a checked and normalised result.

    A path is opened lazily. No other thread may open a file until this one is closed.
    """
    if isinstance(result, xr.Dataset):
        yield _checked(result, "the Dataset")
        return
    with opening_lock, open_dataset(input_file(result)) as dataset:
        yield _checked(dataset, str(result))


def _checked(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Return the Dataset normalised, or raise if it is no whole result. Errors call it `name`."""
    _require_known_format(dataset, name)
    require_complete(dataset, name)
    dataset = in_label_order(dataset)
    require_whole_axes(dataset, name)
    return normalise_result(dataset)


def _require_known_format(dataset: xr.Dataset, name: str) -> None:
    version = dataset.attrs.get("format_version")
    # The version comes first, since a newer format may have other attributes.
    if isinstance(version, Integral):
        require_known_version(name, int(version), FORMAT_VERSION)
    has_settings = {"row_dim", "col_dim", "settings"} <= set(dataset.attrs)
    if not isinstance(version, Integral) or not has_settings:
        raise InputError(f"{name} is not an sfgdpc result: it lacks format_version or its settings")


def as_index(text: str, length: int) -> int | None:
    """Return the index that `text` spells, or None if it spells none that `length` allows.

    A negative number counts from the end.
    """
    if text.removeprefix("-").isdigit() and -length <= int(text) < length:
        return int(text) % length
    return None


def field_index(result: xr.Dataset, field: Any) -> int:
    """Return the place along the `field` dimension of the field that the user asked for.

    `field` is tried as a label, then as a date, and then as a place. It may be None if there is
    only one field.
    """
    if "field" not in result.dims:
        if field not in (None, 0, "0"):
            raise InputError(f"field {field!r} was asked for, but the result was not split")
        return 0
    text = str(field)
    labels = [str(label) for label in result["field"].values]
    if text in labels:
        return labels.index(text)
    looks_like_date = "-" in text[1:]  # a leading minus is a sign
    if result["field"].dtype.kind == "M" and looks_like_date:
        with suppress(ValueError):
            return list(result["field"].values).index(np.datetime64(text))
    place = as_index(text, len(labels))
    if place is not None:
        return place
    if field is None and len(labels) == 1:
        return 0
    asked = "choose one with field=" if field is None else f"none is {field!r}"
    raise InputError(f"the result holds {len(labels)} fields, {labels[0]} to {labels[-1]}; {asked}")
