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
    b"PK\x03": "it is a zip archive, as .npz and .xlsx are. Unzip or convert it, to CSV or netCDF",
    b"PAR1": "it is a Parquet table. Read it with pandas, and pass that to decompose",
    b"BUFR": "it is BUFR, which holds stations. Convert them to a CSV table, or to netCDF",
    b"\x89PNG": "it is a PNG picture. Convert the data behind it to GeoTIFF or netCDF",
    b"\xff\xd8\xff": "it is a JPEG picture. Convert the data behind it to GeoTIFF or netCDF",
    b"\0\0\0\x0cjP": "it is JPEG 2000. Convert it to GeoTIFF with gdal_translate",
}
# Enough for any signature, and for the heading of a WMO bulletin.
_START_BYTES = 1024


def format_of(path: Path) -> str | None:
    """Return "classic" (netCDF3), "netcdf4", "zarr", "npy", "geotiff", "grib", "text" or None.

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
    is_other = start.startswith(tuple(_UNREADABLE)) or _is_web_page(start)
    claims_netcdf = path.suffix.lower() in (".nc", ".nc4")
    return "text" if _is_text(start) and not is_other and not claims_netcdf else None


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
    if _is_web_page(start):
        return "it is a web page or a link, so its download failed. Fetch it again"
    if _is_text(start):
        return "it is text. If it is a table of stations, let its name end in .csv"
    return "its format is unknown. Convert it to netCDF, or open it with xarray and call decompose"


def _is_text(start: bytes) -> bool:
    """Return whether a file begins as text does: with no zero bytes, unless it is UTF-16."""
    is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return is_utf16 or (bool(start) and b"\0" not in start)


def _is_web_page(start: bytes) -> bool:
    return start.lstrip().lower().startswith((b"<!doctype", b"<html", b"version https://git-lfs"))


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)
