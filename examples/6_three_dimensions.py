"""
A grid in three dimensions
==========================

A table of neighbours takes the method to any set of sites. Here they fill a box, and each is
rebuilt from itself and the six sites that touch it. The data is simulated: one latent field drives
every site's curve through those seven.
"""

import numpy as np
from matplotlib import pyplot
from scipy import ndimage

from sfgdpc_sparse import SFGDPC

shape = (12, 24, 24)
places = np.indices(shape).reshape(3, -1).T
steps = np.vstack([np.zeros(3, int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])

# %%
# Row i of the table starts with i. At a wall, a site stands in for its missing neighbour.

table = np.column_stack(
    [np.ravel_multi_index((places + step).T, shape, mode="clip") for step in steps]
)

rng = np.random.default_rng(0)
latent = ndimage.gaussian_filter(rng.normal(size=shape), 0.7).ravel()
X = latent[table] @ rng.normal(size=(len(steps), 20))
X += 0.1 * X.std() * rng.normal(size=X.shape)

# %%
# A table of one column has no neighbours, so it gives EOFs.

model = SFGDPC().fit(X, sites=table)
eofs = SFGDPC(n_components=7).fit(X, sites=table[:, :1])
print("One component leaves", model.nmse_.round(3), "of the variance")
print("One to seven EOFs leave", eofs.nmse_.round(3))

# %%
# The scores have no sign or size of their own, so each map is scaled to match the latent field.

maps = {"latent field": latent, "SFGDPC": model.scores_[0], "first EOF": eofs.scores_[0]}
figure, panels = pyplot.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
for axes, (title, values) in zip(panels, maps.items(), strict=True):
    match = np.corrcoef(values, latent)[0, 1]
    layer = (np.sign(match) * values / values.std()).reshape(shape)[6]
    axes.imshow(layer, cmap="RdBu_r", vmin=-3, vmax=3, origin="lower")
    axes.set(title=f"{title} (r = {abs(match):.2f})", xlabel="x", ylabel="y")
title = figure.suptitle("The middle layer")
