"""
A mesh, and the number of components
====================================

Sites need not form a grid. Here they are the nodes of a triangular mesh around an island, finest at
its shore. The data is simulated: two latent fields drive every node's curve through its neighbours.
"""

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

from sfgdpc_sparse import Points, ScoreSolver, decompose, plot

count = 1500
distance, angle = 1 + 3 * np.linspace(0, 1, count) ** 0.8, 2.39996 * np.arange(count)
x, y = distance * np.cos(angle), distance * np.sin(angle)
faces = Delaunay(np.column_stack([x, y])).simplices
faces = faces[np.hypot(x[faces].mean(axis=1), y[faces].mean(axis=1)) > 1]

rng, windows = np.random.default_rng(0), ScoreSolver(Points(x, y), radius=1)
values = 0.2 * rng.normal(size=(count, 16))
for wave in (np.sin(2 * x + y), np.cos(3 * np.hypot(x, y))):
    latent = wave + 0.5 * rng.normal(size=count)
    values += windows.design_matrix(latent)[:, :-1] @ rng.normal(size=(9, 16))

# %%
# A model's own file describes its mesh. This one follows the UGRID conventions.

topology = {"cf_role": "mesh_topology", "topology_dimension": 2}
topology |= {"node_coordinates": "x y", "face_node_connectivity": "faces"}
mesh = xr.Dataset({"mesh": ((), 0, topology), "faces": (("face", "corner"), faces)})
mesh = mesh.assign_coords(x=("node", x), y=("node", y))

data = xr.DataArray(values, dims=("node", "time"))
result = decompose(
    data, grid=mesh, radius=1, n_components="auto", max_components=3, accelerate=True
)
print("NMSE after each component:", result.nmse.values.round(3))

# %%
# The gains drop most after the second component, so two are kept.

figure = plot.gains(result)

# %%
# The result has kept the mesh, and so its cells are drawn.

figure = plot.scores(result, component=1)
