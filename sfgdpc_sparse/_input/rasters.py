"""GeoTIFF through rioxarray, and GRIB through cfgrib."""

import logging
import re
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from .._runtime.extras import import_extra

_DATES = (
    (
        r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:T|[_-](?=\d{6}\b)|)(\d\d)(\d\d)(?:\d\d)?(?!\d)",
        "%Y%m%d%H%M",
    ),
    (r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)", "%Y%m%d"),
    (r"(?<!\d)((?:19|20)\d\d)(\d{3})(?!\d)", "%Y%j"),
    (r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)(?!\d)", "%Y%m"),
    (r"(?<!\d)((?:19|20)\d\d)(?!\d)", "%Y"),
)


def date_in(text: str) -> np.datetime64 | None:
    """The first date in a name, such as 2018-08-29, 20180829 or A2018241 (the day of the year)."""
    found = []
    for precision, (pattern, layout) in enumerate(_DATES):
        for match in re.finditer(pattern, text):
            digits = "".join(match.groups())
            try:
                date = datetime.strptime(digits, layout)
            except ValueError:
                continue
            if date.strftime(layout) == digits:
                found.append((precision > 2, match.start(), precision, date))
    return np.datetime64(min(found)[-1], "ns") if found else None


def open_geotiff(path: Path) -> xr.Dataset:
    """Bands become times if their descriptions are dates, and a lone band if the file's name is."""
    rioxarray = import_extra("rioxarray", "geotiff", f"{path} is a GeoTIFF, and reading it")
    try:
        with warnings.catch_warnings(action="ignore"):
            data = rioxarray.open_rasterio(path, mask_and_scale=True, cache=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is a truncated or damaged GeoTIFF ({error}); gdalinfo may say more"
        ) from error
    names = data.attrs.get("long_name", ())
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    dates = [date_in(name) for name in names]
    data.attrs = {k: v for k, v in data.attrs.items() if not str(k).startswith("STATISTICS_")}
    if len(names) > 1 or any(dates):
        del data.attrs["long_name"]
    if data.sizes["band"] == 1:
        data, date = data.isel(band=0, drop=True), date_in(path.stem) or next(iter(dates), None)
        data = data if date is None else data.assign_coords(time=date)
    elif None not in dates and len(set(dates)) == data.sizes["band"]:
        data = data.assign_coords(band=np.array(dates)).rename(band="time")
    _name_axes(data)
    return data.to_dataset(name="band_data")


def _name_axes(data: xr.DataArray) -> None:
    if not data.rio.crs or not {"x", "y"} <= set(data.indexes):
        return
    if data.rio.crs.is_geographic:
        data["y"].attrs.update(standard_name="latitude", units="degrees_north", axis="Y")
        data["x"].attrs.update(standard_name="longitude", units="degrees_east", axis="X")
        return
    units = (
        "m"
        if data.rio.crs.linear_units_factor[1] == 1
        else f"{data.rio.crs.linear_units_factor[1]} m"
    )
    for dim in "xy":
        data[dim].attrs.update(
            standard_name=f"projection_{dim}_coordinate", units=units, axis=dim.upper()
        )


def open_grib(path: Path) -> list[xr.Dataset]:
    """One Dataset for each set of messages that share their levels and times."""
    cfgrib = import_extra("cfgrib", "grib", f"{path} is GRIB, and reading it")
    log = logging.getLogger("cfgrib")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            # No index file is left beside the input, and no damaged message is skipped.
            options = {"indexpath": "", "errors": "raise"}
            try:
                return [xr.open_dataset(path, engine="cfgrib", cache=False, **options)]  # type: ignore[arg-type]
            except cfgrib.DatasetBuildError:
                return cfgrib.open_datasets(str(path), backend_kwargs=options, cache=False)
    except Exception as error:  # ecCodes' errors share no other base class
        raise ValueError(
            f"{path} is a truncated or damaged GRIB file ({error}); cdo or grib_ls may say more"
        ) from error
    finally:
        log.setLevel(level)
