"""A place to write: resolved once, apart from every input, and holding nothing of the user's."""

import gzip
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import xarray as xr

from ..._base import atomic
from ..._base.atomic import exclusively
from ..._base.exceptions import InputError
from ..._base.installed import MARK, import_extra
from ..._base.paths import PathLike, absolute, overlap
from ..input.formats import format_of
from ..input.mesh import mesh_variables
from ..input.netcdf_lock import opening_lock
from ..input.opening import open_groups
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
    attrs, of_mesh = dataset.attrs, mesh_variables(dataset) if "sites_mesh" in dataset.attrs else ()
    names = [str(name) for name in dataset.data_vars if name not in of_mesh]
    if "sfpca_bandwidth" in attrs or (
        "fields_won" in names and str(attrs.get("source")).startswith(MARK)
    ):  # a comparison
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


Format = Literal["netcdf", "zarr", "picture"]
# Any other name gets netCDF, as do those with no suffix at all.
_OTHER_FORMATS = {
    ".tif", ".tiff", ".geotiff", ".gtiff", ".cog", ".img", ".vrt", ".asc", ".jp2", ".grib",
    ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".npy", ".npz", ".csv", ".tsv", ".txt", ".json",
    ".xls", ".xlsx", ".mat", ".rds", ".rdata", ".rda", ".parquet", ".pkl", ".pickle", ".shp",
    ".gpkg", ".geojson", ".hdf", ".hdf4", ".zip", ".gz", ".bz2", ".xz", ".tar", ".png", ".jpg",
    ".jpeg", ".gif", ".pdf", ".svg", ".html", ".zarr",
}  # fmt: skip


@dataclass(frozen=True)
class Output:
    """`name` is as the user spelled it, `named` is that made absolute, and `path` is where any
    link there leads."""

    name: str
    named: Path
    path: Path
    format: Format

    def __str__(self) -> str:
        return self.name

    @classmethod
    def at(cls, name: PathLike, format: Format, inputs: Iterable[Path] = ()) -> Self:
        """Raises now whatever writing would raise after a long job."""
        named = absolute(name)
        output = cls(os.fspath(name), named, Path(os.path.realpath(named)), format)
        output._require_writable()
        for source in inputs:
            if overlap(output.path, source):
                raise InputError(f"the output {output} would overwrite the input {source}")
        if format == "zarr":
            import_extra("zarr", "zarr", "writing Zarr")
        elif format == "netcdf" and (suffix := named.suffix.lower()) in _OTHER_FORMATS:
            raise InputError(
                f"cannot write {output}: this output is not written as {suffix}. "
                f"Name it {Path(output.name).with_suffix('.nc')}"
            )
        output._require_ours()
        atomic.require_unlocked(output.path, output.name)
        atomic.require_room(output.path)
        return output

    @classmethod
    def for_result(cls, name: PathLike, inputs: Iterable[Path] = ()) -> Self:
        return cls.at(name, "zarr" if Path(name).suffix.lower() == ".zarr" else "netcdf", inputs)

    def _require_writable(self) -> None:
        path, folder = self.path, self.format == "zarr"
        if not path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {self}: the folder {path.parent} does not exist")
        if not path.exists():
            return
        if not (path.is_dir() if folder else path.is_file()):
            kind = "not a folder" if folder else "a folder" if path.is_dir() else "not a plain file"
            raise OSError(f"cannot write {self}: it is {kind}")
        if not os.access(path, os.W_OK):
            raise PermissionError(f"cannot write {self}: it is read-only")

    def _require_ours(self) -> None:
        path, foreign = self.path, foreign_picture if self.format == "picture" else foreign_data
        filled = any(path.iterdir()) if path.is_dir() else path.exists() and path.stat().st_size
        if filled and (why := foreign(path)):
            raise FileExistsError(
                f"cannot replace {self}: {why}. Remove it, or choose another name"
            )

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep other runs away for as long as this one works towards it."""
        with exclusively(self.path, self.name):
            yield
            atomic.remove_drafts(self.path)

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """What is written here takes the output's place, if the block succeeds."""
        replacing = atomic.replacing_folder if self.format == "zarr" else atomic.replacing
        with replacing(self.path) as draft:
            yield draft
            self._require_ours()  # a long job leaves the user time to put something there
