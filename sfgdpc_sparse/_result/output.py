"""A place to write: resolved once, apart from every input, and holding nothing of the user's."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from .._runtime import atomic
from .._runtime.exclusive import exclusively
from .._runtime.extras import import_extra
from .._runtime.paths import PathLike, absolute, overlap
from .ownership import foreign_data, foreign_picture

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
                raise ValueError(f"the output {output} would overwrite the input {source}")
        if format == "zarr":
            import_extra("zarr", "zarr", "writing Zarr")
        elif format == "netcdf" and (suffix := named.suffix.lower()) in _OTHER_FORMATS:
            raise ValueError(
                f"cannot write {output}: this output is not written as {suffix}. "
                f"Name it {Path(output.name).with_suffix('.nc')}"
            )
        output._require_ours()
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
