"""Check the place that a file is to be written to, and put the file there safely.

An `Output` is resolved once, lies apart from every input, and holds nothing of the user's: an
existing file is replaced only if this package wrote all of it. The first half of this module
tells whose a file is, and the second is `Output` itself.
"""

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
from ..input.geotiff import opened_geotiff
from ..input.netcdf_lock import opening_lock
from ..input.opening import open_groups
from ..input.points.mesh import mesh_variables
from .schema import VARIABLES, coordinates_with_blanks

# Besides its arrays' folders, a Zarr store holds only metadata, and chunks that have such names.
_STORE_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zarray", ".zmetadata", ".DS_Store"}
_CHUNK_NAME = re.compile(r"c|[\d.]+")

# A GeoTIFF of ours says in this tag how many bands we wrote.
BAND_COUNT_TAG = "SFGDPC_BANDS"
# The variable of a filled file that flags the filled values.
FILLED_FLAG = "was_filled"

# A picture's metadata stands within this many bytes of one of its ends.
_PICTURE_END_BYTES = 1 << 14
_GZIP_SIGNATURE = b"\x1f\x8b"
# Release ce2bc58 left its pictures unmarked, but drew them at the unusual 110 dots to the inch.
# A PNG says so in its header, as 4331 (0x10eb) dots to the metre.
_RELEASED_PICTURE = re.compile(rb"\x89PNG.*Matplotlib.*pHYs\0\0\x10\xeb", re.DOTALL)
_PNG_HEADER_BYTES = 256


def _strays_in_store(store: Path, arrays: set[str]) -> list[str]:
    """Return the files and folders in a Zarr store that are no part of the named arrays."""
    strays = []
    for folder, subfolders, files in os.walk(store):
        at_top = folder == str(store)
        for name in {*subfolders, *files} - _STORE_METADATA:
            belongs = name in arrays if at_top else _CHUNK_NAME.fullmatch(name)
            if belongs:
                continue
            strays.append(str(Path(folder, name).relative_to(store)))
            if name in subfolders:
                subfolders.remove(name)  # so that the walk does not enter it
    return strays


def _added_variables(dataset: xr.Dataset) -> list[str] | None:
    """Return the variables that someone has added, or None if the Dataset is not ours at all.

    This package writes comparisons, results, validations, modes, reconstructions and filled data.
    """
    attrs = dataset.attrs
    is_marked = str(attrs.get("source")).startswith(MARK)
    of_sites = mesh_variables(dataset) if "sites_mesh" in attrs else set()
    if is_marked:
        of_sites |= coordinates_with_blanks(dataset)
    names = [str(name) for name in dataset.data_vars if name not in of_sites]
    is_comparison = "sfpca_bandwidth" in attrs or (is_marked and "fields_won" in names)
    if is_comparison:
        expected = {*VARIABLES, "filter_radius", "fields_won"}
    elif not is_marked:
        return None
    elif "format_version" in attrs:
        expected = {*VARIABLES, "field_index"}
    elif "verdict" in attrs:
        expected = {"nmse", "eof_nmse", "no_map_nmse", "equivalent_eofs"}
    elif "mode" in dataset.dims:
        expected = {"patterns", "series", "shares", "mean"}
    else:
        expected = {
            *names[:1],
            FILLED_FLAG,
        }  # a reconstruction has one variable, as filled data has
    return [name for name in names if name not in expected]


def foreign_data(path: Path) -> str | None:
    """Return why an existing netCDF file or Zarr store is not ours to replace; None if it is."""
    try:
        if format_of(path) not in ("netcdf4", "zarr"):
            return "sfgdpc did not make it"
        with opening_lock:
            groups = open_groups(path)
            for dataset in groups.values():
                dataset.close()
    except ValueError:
        return "it holds no Zarr store" if path.is_dir() else "it is damaged, or not ours"
    root = groups["/"]
    added = _added_variables(root)
    if added is None:
        return "sfgdpc did not make it"
    added += [name for name in groups if name != "/"]
    if path.is_dir():
        added += _strays_in_store(path, arrays={str(name) for name in root.variables})
    return f"it holds {min(added)}, which sfgdpc did not put there" if added else None


def foreign_geotiff(path: Path) -> str | None:
    """Return why an existing GeoTIFF is not ours to replace; None if it is."""
    try:
        if format_of(path) != "geotiff":
            return "sfgdpc did not make it"
        with opened_geotiff(str(path)) as file:
            if file.tags().get(BAND_COUNT_TAG) != str(file.count):
                return "sfgdpc did not make it"
            # GDAL would take old statistics or overviews beside the file for those of the new one.
            added = [Path(name).name for name in file.files[1:]]
            if file.overviews(1):
                added.append("overviews")
    except ValueError:
        return "it is damaged, or not ours"
    return f"it has {added[0]}, which sfgdpc did not put there" if added else None


def _picture_ends(path: Path) -> tuple[bytes, bytes]:
    """Return the first and the last bytes of a picture. They overlap if it is short.

    A gzipped picture, such as SVGZ, has to be decompressed whole to reach its end.
    """
    with path.open("rb") as file:
        head = file.read(_PICTURE_END_BYTES)
        if head.startswith(_GZIP_SIGNATURE):
            content = gzip.decompress(head + file.read())
            return content[:_PICTURE_END_BYTES], content[-_PICTURE_END_BYTES:]
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _PICTURE_END_BYTES))
        return head, file.read()


def foreign_picture(path: Path) -> str | None:
    """Return why an existing picture is not ours to replace; None if it is."""
    head, tail = _picture_ends(path)
    if MARK.encode() in head + tail or _RELEASED_PICTURE.match(head[:_PNG_HEADER_BYTES]):
        return None
    return "sfgdpc did not draw it"


Format = Literal["netcdf", "zarr", "geotiff", "picture"]
_GEOTIFF_SUFFIXES = (".tif", ".tiff", ".geotiff", ".gtiff")
# A netCDF file may have any suffix, or none, but for these, which promise another format.
_OTHER_FORMATS = {
    *_GEOTIFF_SUFFIXES, ".cog", ".img", ".vrt", ".asc", ".jp2", ".grib",
    ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".npy", ".npz", ".csv", ".tsv", ".txt", ".json",
    ".xls", ".xlsx", ".mat", ".rds", ".rdata", ".rda", ".parquet", ".pkl", ".pickle", ".shp",
    ".gpkg", ".geojson", ".hdf", ".hdf4", ".zip", ".gz", ".bz2", ".xz", ".tar", ".png", ".jpg",
    ".jpeg", ".gif", ".pdf", ".svg", ".html", ".zarr",
}  # fmt: skip


@dataclass(frozen=True)
class Output:
    """A place to write that has been checked. Make one with `at`, `for_result` or `for_maps`.

    Attributes
    ----------
    name : str
        The name as the user spelled it, for messages.
    named : Path
        That name, made absolute.
    path : Path
        Where any link there leads. This is what gets replaced.
    format : {"netcdf", "zarr", "geotiff", "picture"}
        What is to be written. A Zarr store is a folder, and the others are files.
    """

    name: str
    named: Path
    path: Path
    format: Format

    def __str__(self) -> str:
        return self.name

    @property
    def as_netcdf(self) -> Path:
        """The name to suggest if the format will not do."""
        return Path(self.name).with_suffix(".nc")

    @classmethod
    def at(cls, name: PathLike, format: Format, inputs: Iterable[Path] = ()) -> Self:
        """Return the output of that name, or raise at once what would fail after a long job."""
        named = absolute(name)
        path = Path(os.path.realpath(named))
        output = cls(name=os.fspath(name), named=named, path=path, format=format)
        output._require_writable()
        output._require_apart_from(inputs)
        output._require_format()
        output._require_ours()
        atomic.require_unlocked(output.path, output.name)
        atomic.require_room(output.path)
        return output

    @classmethod
    def for_result(cls, name: PathLike, inputs: Iterable[Path] = ()) -> Self:
        """Return the output for a result: Zarr if the name ends in .zarr, and else netCDF."""
        suffix = Path(name).suffix.lower()
        if suffix in _GEOTIFF_SUFFIXES:
            raise InputError(
                f"cannot write {name}: a GeoTIFF cannot hold a model. Name it "
                f"{Path(name).with_suffix('.nc')}; from that, sfgdpc modes and sfgdpc reconstruct "
                "write GeoTIFF"
            )
        return cls.at(name, "zarr" if suffix == ".zarr" else "netcdf", inputs)

    @classmethod
    def for_maps(cls, name: PathLike, inputs: Iterable[Path] = ()) -> Self:
        """Return the output for maps: GeoTIFF if the name ends in .tif, and else netCDF."""
        is_geotiff = Path(name).suffix.lower() in _GEOTIFF_SUFFIXES
        return cls.at(name, "geotiff" if is_geotiff else "netcdf", inputs)

    def _require_writable(self) -> None:
        """Raise unless the folder exists, and whatever has the name can be replaced."""
        path = self.path
        if not path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {self}: the folder {path.parent} does not exist")
        if not path.exists():
            return
        if self.format == "zarr":
            if not path.is_dir():
                raise OSError(f"cannot write {self}: it is not a folder")
        elif path.is_dir():
            raise OSError(f"cannot write {self}: it is a folder")
        elif not path.is_file():
            raise OSError(f"cannot write {self}: it is not a plain file")
        if not os.access(path, os.W_OK):
            raise PermissionError(f"cannot write {self}: it is read-only")

    def _require_apart_from(self, inputs: Iterable[Path]) -> None:
        for source in inputs:
            if overlap(self.path, source):
                raise InputError(f"the output {self} would overwrite the input {source}")

    def _require_format(self) -> None:
        """Raise if the format's library is missing, or the suffix promises another format."""
        suffix = self.named.suffix.lower()
        if self.format == "zarr":
            import_extra("zarr", "zarr", "writing Zarr")
        elif self.format == "geotiff":
            import_extra("rioxarray", "geotiff", "writing GeoTIFF")
        elif self.format == "netcdf" and suffix in _OTHER_FORMATS:
            raise InputError(
                f"cannot write {self}: this output is not written as {suffix}. "
                f"Name it {self.as_netcdf}"
            )

    def _has_content(self) -> bool:
        if self.path.is_dir():
            return any(self.path.iterdir())
        return self.path.exists() and self.path.stat().st_size > 0

    def _require_ours(self) -> None:
        """Raise if the place holds anything that this package did not write."""
        if not self._has_content():
            return
        checks = {"picture": foreign_picture, "geotiff": foreign_geotiff}
        reason = checks.get(self.format, foreign_data)(self.path)
        if reason:
            raise FileExistsError(
                f"cannot replace {self}: {reason}. Remove it, or choose another name"
            )

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep other runs away from the output during the block.

        If the block succeeds, any drafts that killed runs left behind are removed.
        """
        with exclusively(self.path, self.name):
            yield
            atomic.remove_drafts(self.path)

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """Yield a path to write to, which takes the output's place if the block succeeds."""
        replacing = atomic.replacing_folder if self.format == "zarr" else atomic.replacing
        with replacing(self.path) as draft:
            yield draft
            self._require_ours()  # a long job leaves the user time to put something there
