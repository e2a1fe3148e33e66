"""
Cloudy images to a filled GeoTIFF
=================================

Satellite images come as a file for each date, with holes where the clouds were. Here we make such
files of the equatorial Pacific's sea temperatures (OSTIA, UK Met Office), fill them, and check the
result against what we hid. This needs the extra ``geotiff``.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import iris_sample_data
import numpy as np
import rioxarray
import xarray as xr
from matplotlib import pyplot
from scipy import ndimage

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
sst = sst.sel(longitude=slice(160, 265))[:24].sortby("latitude", ascending=False)
relief = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=sst.shape), (0, 3, 3))
cloudy = sst.where(relief < np.quantile(relief, 0.7))

temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)
for image in cloudy.drop_encoding().drop_attrs().assign_attrs(units="K").rio.write_crs(4326):
    image.rio.to_raster(folder / f"sst_{image.time.dt.strftime('%Y-%m-%d').item()}.tif")

# %%
# In a shell, this is ``sfgdpc fill sst_*.tif --out filled.tif``. The dates come from the files'
# names. The command measures its own error, on clear pixels that it hides.

command = [sys.executable, "-m", "sfgdpc_sparse", "fill", "sst_*.tif", "--out", "filled.tif"]
print(subprocess.check_output(command, cwd=folder, text=True))

# %%
# The output has a band for each date, named so. Here we know the truth, so we can check that error.

with rioxarray.open_rasterio(folder / "filled.tif") as file:
    filled = file.values
    print("the first bands:", file.attrs["long_name"][:3])
temporary.cleanup()
errors = (filled - sst).where(cloudy.isnull())
print(f"error under the clouds: {np.sqrt((errors**2).mean()):.2f} K")

month = 20  # December 2007, with La Niña's cold tongue
maps = {"as observed": cloudy, "filled": sst.copy(data=filled), "the truth": sst}
limits = {"vmin": sst[month].min(), "vmax": sst[month].max()}
figure, panels = pyplot.subplots(3, figsize=(9, 5), sharex=True, layout="constrained")
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    mesh = axes.pcolormesh(sst.longitude, sst.latitude, values[month], **limits)
    axes.set(title=title, ylabel="°N", facecolor="0.8")
panels[-1].set_xlabel("°E")
bar = figure.colorbar(mesh, ax=panels, label="sea surface temperature (K)")
