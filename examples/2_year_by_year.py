"""
The paper's application
=======================

The paper treats each year of sea temperatures as a *field*: a grid of curves, smoothed with a
Fourier basis, less each site's mean year. It then compares three methods on every year. Here we do
the same for the equatorial Indian Ocean in OSTIA, from the UK Met Office.
"""

import iris_sample_data
import xarray as xr

from sfgdpc_sparse import decompose, plot, studies, transform

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
whole_years = sst.sel(time=slice("2007", "2009"))
options = {
    "region": (-5, 5, 50, 95),
    "split": "year",
    "basis": "fourier",
    "n_basis": 7,
    "anomalies": True,
    "max_radius": 2,
}

# %%
# The table gives the share of each year's variance that one component leaves, in the sample. FPCA
# is ordinary principal components, and SFPCA is a spatial method that works from the spectrum.

comparison = studies.compare(whole_years, **options)
print(comparison.nmse.squeeze("component").to_pandas().round(3))

# %%
# Here are three sites in 2008, with small, middling and large errors. The mean year has been added
# back, so the curves are in kelvin.

years = decompose(whole_years, **options)
figure = plot.curves(years, whole_years, field=2008)

# %%
# With ``shared=True`` all years get the same loadings. Their modes then have the same series, so
# that their patterns can be compared. The loadings can also be applied to a new year. The result is
# the root mean squared error in kelvin.

model = decompose(sst.sel(time=slice("2007", "2008")), shared=True, **options)
applied = transform(model, sst.sel(time="2009"))
print(f"2009, with the loadings of 2007 and 2008: {applied.rmse.item():.2f} K")
