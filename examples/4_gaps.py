"""
Gaps
====

Cloud and ice leave curves partly missing. Here we hide a third of the equatorial Pacific's sea
temperatures (OSTIA, UK Met Office) in patches, fit what is left, and check the fit against what we
hid.
"""

import iris_sample_data
import numpy as np
import xarray as xr
from matplotlib import pyplot
from scipy import ndimage

from sfgdpc_sparse import decompose, reconstruct

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
sst = sst.sel(longitude=slice(160, 265))
relief = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=sst.shape), (1, 3, 3))
hidden = relief > np.quantile(relief, 2 / 3)
cloudy = sst.where(~hidden)

# %%
# Without a basis, gaps are refused unless you say what to do. ``gaps="mask"`` leaves out every site
# that has one. ``gaps="predict"`` fills each from what the field's other curves do.

result = decompose(cloudy, gaps="predict", preset="pooled", radius=1, n_components=3)
fitted = reconstruct(result)
lines = cloudy.interpolate_na("time")
for name, filled in {"the fit": fitted, "straight lines in time": lines}.items():
    error = (filled - sst).where(hidden & lines.notnull())
    print(f"error of {name} on the hidden values: {np.sqrt((error**2).mean()):.2f} K")

# %%
# One site shows why: the other sites saw the peaks and troughs that it missed.

site = {"latitude": 9, "longitude": 90}
figure, axes = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
axes.plot(sst.time, cloudy[site], "o", color="black", label="seen")
axes.plot(sst.time, sst.where(hidden)[site], "o", color="black", fillstyle="none", label="hidden")
axes.plot(sst.time, fitted[site], label="fitted")
axes.set_ylabel("sea surface temperature (K)")
legend = figure.legend(loc="outside upper center", ncols=3)
