"""Know the files that we made, by their marks. Nothing else is ever replaced."""

import gzip
import os
import re
from pathlib import Path

import xarray as xr

from .._input.formats import format_of
from .._input.opening import open_groups
from .._runtime.netcdf_lock import opening_lock
from .._runtime.version import MARK
from .schema import VARIABLES

# Release ce2bc58 left its pictures unmarked, but drew them at the unusual 110 dots to the inch.
_RELEASED_PICTURE = re.compile(rb"\x89PNG.*Matplotlib.*pHYs\0\0\x10\xeb", re.DOTALL)
_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zarray", ".zmetadata", ".DS_Store"}
_CHUNK = re.compile(r"c|[\d.]+")
_PICTURE_ENDS = 1 << 14


def _strays_in_store(store: Path, arrays: set[str]) -> list[str]:
    strays = []
    for folder, folders, files in os.walk(store):
        at_top = folder == str(store)
        for name in {*folders, *files} - _METADATA:
            if not (name in arrays if at_top else _CHUNK.fullmatch(name)):
                strays.append(str(Path(folder, name).relative_to(store)))
                folders[:] = [entry for entry in folders if entry != name]
    return strays


def _additions(dataset: xr.Dataset) -> list[str] | None:
    """The variables that someone has added, or None if the Dataset is not ours at all."""
    attrs, names = dataset.attrs, list(map(str, dataset.data_vars))
    if "sfpca_bandwidth" in attrs:  # a comparison
        return [name for name in names if name not in (*VARIABLES, "filter_radius", "fields_won")]
    if not str(attrs.get("source")).startswith(MARK):
        return None
    if "format_version" in attrs:
        return [name for name in names if name not in (*VARIABLES, "field_index")]
    return names[1:]  # a reconstruction has one variable


def foreign_data(path: Path) -> str | None:
    """Why an existing netCDF file or Zarr store is not ours to replace."""
    try:
        if format_of(path) not in ("netcdf4", "zarr"):
            return "sfgdpc did not make it"
        with opening_lock:
            groups = open_groups(path)
            for dataset in groups.values():
                dataset.close()
    except ValueError:
        return "it holds no Zarr store" if path.is_dir() else "it is damaged, or not ours"
    if (added := _additions(groups["/"])) is None:
        return "sfgdpc did not make it"
    added += [name for name in groups if name != "/"]
    if path.is_dir():
        added += _strays_in_store(path, set(map(str, groups["/"].variables)))
    return f"it holds {min(added)}, which sfgdpc did not put there" if added else None


def foreign_picture(path: Path) -> str | None:
    """The same for a picture, whose metadata stands near one of its ends."""
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    ends = content[:_PICTURE_ENDS] + content[-_PICTURE_ENDS:]
    ours = MARK.encode() in ends or _RELEASED_PICTURE.match(content[:256])
    return None if ours else "sfgdpc did not draw it"
