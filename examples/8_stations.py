"""
Stations from a CSV file to their modes
=======================================

Station data usually comes as a long table, with a row for each station and date. Here the stations
are 300 imaginary buoys in the equatorial Pacific, which read the real sea temperature (OSTIA, UK
Met Office) each month. A tenth of their readings are lost.
"""

import io

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

from sfgdpc_sparse import decompose, fill, modes, plot

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
rng = np.random.default_rng(0)
names = {"station": [f"B{number:03}" for number in range(300)]}
buoys = sst.interp(
    longitude=xr.DataArray(rng.uniform(175, 265, 300), names),
    latitude=xr.DataArray(rng.uniform(-5, 4, 300), names),
)
rows = buoys.to_dataframe("sst (K)").reset_index().sample(frac=0.9, random_state=0)
csv = rows[["station", "longitude", "latitude", "time", "sst (K)"]].to_csv(
    index=False, float_format="%.3f"
)
print(*csv.splitlines()[:4], sep="\n")

# %%
# The columns are recognised by their names, and the rows may come in any order. `fill` turns the
# table into an array of stations and dates, and fills in the readings that are missing.

filled = fill(pd.read_csv(io.StringIO(csv)))
print(dict(filled.sizes))

# %%
# We take out each calendar month's mean, so that the modes are not just the seasons. In a shell,
# ``sfgdpc fit buoys.csv --gaps predict --anomalies`` and ``sfgdpc modes`` are the nearest steps.

anomalies = filled.groupby("time.month") - filled.groupby("time.month").mean()
result = decompose(anomalies.assign_attrs(units="K"), radius=1, ridge=1e-6)
print("shares of the variance between stations:", modes(result).shares.values[:3].round(2))

# %%
# What all stations do together is in no mode. The first sets the east against the west. The second
# is the cold tongue along the equator, which is strongest in the La Niñas of 2007 and 2010.

figure = plot.modes(result, n_modes=2)
