"""
Your own loop
=============

`~sfgdpc_sparse.ScoreSolver` gives you the two halves of an update, so that you can change the
method and keep the fast solver. Here we shrink the loadings of distant neighbours, which the
library has no option for. The data is 15 years of air temperature over North America, from the UK
Met Office's run of the A1B scenario.
"""

import iris_sample_data
import numpy as np
import xarray as xr
from matplotlib import pyplot

from sfgdpc_sparse import ScoreSolver

air = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc").air_temperature[:15]
X = (air - air.mean("time")).transpose("latitude", "longitude", "time").values.astype(float)
Z = X.reshape(-1, 15)  # a row for each site
solver = ScoreSolver(X.shape[:2], radius=2, boundary="clamp")

# %%
# The design matrix has a column for each site of the window, the centre first, and then one for the
# intercept. We penalise each loading by its squared distance from the centre.

distances = [a * a + b * b for a in range(-2, 3) for b in range(-2, 3) if a or b]
penalty = np.diag([0, *distances, 0])


def errors_by_update(strength):
    scores, errors = Z[:, 0], []
    for _ in range(60):
        F = solver.design_matrix((scores - scores.mean()) / scores.std())
        fit = np.linalg.solve(F.T @ F + strength * len(Z) * penalty, F.T @ Z)
        errors.append(np.square(Z - F @ fit).mean() / Z.var(axis=0).mean())
        scores = solver.solve(Z, loadings=fit[:-1], intercept=fit[-1])
    return errors


# %%
# A strength of 0 is the paper's update, for which ``solver.fit_loadings`` would do.

figure, axes = pyplot.subplots(figsize=(6, 4), layout="constrained")
for strength in (0, 1e-3, 1e-2):
    axes.plot(errors_by_update(strength), label=f"strength {strength}")
axes.set(xlabel="update", ylabel="share of the variance left", ylim=(0, None))
legend = axes.legend()
