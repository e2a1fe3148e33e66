"""Tell a file's format from its first bytes, and what to do about one that cannot be read."""

import codecs
from pathlib import Path

from ..._base.exceptions import InputError

# The bytes with which a file begins, and the format that they stand for.
_READABLE = {
    b"CDF\x01": "classic",
    b"CDF\x02": "classic",
    b"CDF\x05": "classic",
    b"\x89HDF": "netcdf4",
    b"\x93NUMPY": "npy",
    b"II*\0": "geotiff",
    b"MM\0*": "geotiff",
    b"II+\0": "geotiff",
    b"MM\0+": "geotiff",
    b"GRIB": "grib",
}
_IN_PYTHON = "and pass the array to SFGDPC.fit, or save it as .npy"
_MATLAB = b"MATLAB"
# The same for formats that cannot be read, with what to do about each.
_UNREADABLE = {
    _MATLAB: f"it is a MATLAB file. Convert it to netCDF, or read it with scipy.io {_IN_PYTHON}",
    b"\x0e\x03\x13\x01": "it is HDF4. Convert it to netCDF, with gdal_translate for example",
    b"\x1f\x8b": "it is compressed. Unpack it with gunzip; if it is R data, convert it to netCDF",
    b"BZh": "it is compressed. Unpack it with bunzip2",
    b"PK": "it is a zip archive (as .npz and .xlsx are). Unzip it, or convert it to netCDF",
    b"PAR1": "it is a Parquet table. Convert it to a grid with xarray, and call decompose",
    b"BUFR": "it is BUFR, which holds stations. Convert them to a grid in netCDF",
    b"\x89PNG": "it is a PNG picture. Convert the data behind it to GeoTIFF or netCDF",
    b"\xff\xd8\xff": "it is a JPEG picture. Convert the data behind it to GeoTIFF or netCDF",
    b"\0\0\0\x0cjP": "it is JPEG 2000. Convert it to GeoTIFF with gdal_translate",
}
# Enough for any signature, and for the heading of a WMO bulletin.
_START_BYTES = 1024


def format_of(path: Path) -> str | None:
    """Return "classic" (netCDF3), "netcdf4", "zarr", "npy", "geotiff" or "grib"; or else None.

    Raise if nothing is there, or a folder that is no Zarr store.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_dir():
        if not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, not a netCDF file or a Zarr store")
        return "zarr"
    start = _first_bytes(path)
    for signature, name in _READABLE.items():
        if start.startswith(signature):
            return name
    if b"\r\r\nGRIB" in start:  # a WMO bulletin, with a heading before the message
        return "grib"
    return None


def is_matlab(path: Path) -> bool:
    return _first_bytes(path).startswith(_MATLAB)


def why_unreadable(path: Path) -> str:
    """Return what a file of no readable format seems to be, with advice on converting it."""
    start = _first_bytes(path)
    if not start:
        return "it is empty"
    for signature, advice in _UNREADABLE.items():
        if start.startswith(signature):
            return advice
    if start.lstrip().lower().startswith((b"<!doctype", b"<html", b"version https://git-lfs")):
        return "it is a web page or a link, so its download failed. Fetch it again"
    # Text holds no zero bytes, unless it is UTF-16.
    if b"\0" not in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return (
            "it is text, such as a CSV table. Convert it to a grid in Python (with pandas' "
            "to_xarray, for example), and call decompose or save it as netCDF"
        )
    return "its format is unknown. Convert it to netCDF, or open it with xarray and call decompose"


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)
