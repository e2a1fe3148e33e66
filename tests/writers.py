"""Write `samples.climate` and its like as GRIB and GeoTIFF. North is at the top of each."""

import eccodes
import numpy as np
import pandas as pd
import rasterio

GRIB_GRID = {
    "Ni": 11,
    "Nj": 9,
    "latitudeOfFirstGridPointInDegrees": 36,
    "latitudeOfLastGridPointInDegrees": 20,
    "longitudeOfFirstGridPointInDegrees": 0,
    "longitudeOfLastGridPointInDegrees": 30,
    "iDirectionIncrementInDegrees": 3,
    "jDirectionIncrementInDegrees": 2,
    "bitsPerValue": 24,
    "bitmapPresent": 1,
}
DEGREES = rasterio.Affine(3, 0, -1.5, 0, -2, 37)
METRES = rasterio.Affine(30, 0, 600000, 0, -30, 5400000)


def grib(name, messages, edition=2):
    """Each message is a map, the start of its forecast, and its other keys."""
    with open(name, "wb") as file:
        for values, start, keys in messages:
            handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            start = pd.Timestamp(start)
            dated = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": int(f"{start:%H%M}")}
            for key, value in (GRIB_GRID | dated | keys).items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, np.nan_to_num(np.ravel(values), nan=9999))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)
    return name


def geotiff(name, bands, descriptions=None, crs="EPSG:4326", transform=DEGREES, **options):
    bands = np.asarray(bands)
    count, height, width = bands.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
        if descriptions is not None:
            file.descriptions = tuple(descriptions)
    return name
