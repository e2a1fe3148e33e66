"""
A first fit
===========

Describe 54 months of sea surface temperature in the equatorial Pacific by one map. The data is
OSTIA, from the UK Met Office.
"""

import iris_sample_data
import xarray as xr

from sfgdpc_sparse import decompose, plot

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
pacific = (-5, 5, 140, -80)  # south, north, west, east

# %%
# Each site has one curve of 54 values, from which we take its own mean. The fit tries windows of
# radius 0, 1 and 2, and keeps the best. NMSE is the share of the variance between sites that is
# left unexplained. A radius of 0 is ordinary principal components (EOFs).

result = decompose(sst, region=pacific, anomalies=True, preset="pooled", max_radius=2)
eofs = decompose(sst, region=pacific, anomalies=True, radius=0)
print(f"radius {result.radius.item()}: NMSE {result.nmse.item():.3f}")
print(f"one EOF: NMSE {eofs.nmse.item():.3f}")

# %%
# Read the fit by its modes, which are the EOFs of the curves that it rebuilds. Below them are the
# error at each site, one typical curve, the choice of radius and the convergence.

figure = plot.summary(result, observed=sst)

# %%
# To judge a fit, look at what it rebuilds. This is the La Niña of January 2008.

figure = plot.maps(result, sst, time="2008-01")
