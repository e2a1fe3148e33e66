"""A mesh's topology, in the one form in which it is kept: that of the UGRID 1.0 conventions.

In UGRID, a mesh has *nodes*, and *faces* (cells) and *edges* that are made of them. Data lies at
one of these three *locations*. A *topology* is a variable without data whose attributes name the
mesh's other variables by their *role*, such as `node_coordinates` or `face_node_connectivity`.

The fit itself needs only the sites' positions. The mesh gives the cells' areas, and is kept in the
result for plots and for other tools. `sources.py` finds meshes in files.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from ...._base.exceptions import InputError
from ...._base.types import Array
from ...._engine.sites.points import Points, in_space
from .conventions import CORNER_NAMES
from .positions import Positions, from_space, positions_along, with_units_of

# The name of the coordinate that holds each site's index in its mesh. Its encoding holds the mesh.
MESH_INDEX = "sfgdpc mesh index"
# In a result, this variable numbers the nodes as the cells' corners do, so that it can be sorted.
NODE_NUMBERS = "sites_mesh_node"
LOCATIONS = ("node", "face", "edge")
# This fills the row of a face that has fewer corners than others.
NO_CORNER = -1
_DROPPED_NODE = -2
_ROLE_ENDINGS = ("_coordinates", "_connectivity")


def topologies(dataset: xr.Dataset) -> list[str]:
    """Return the names of the dataset's UGRID topologies."""
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.attrs.get("cf_role") == "mesh_topology"
    ]


def mesh_variables(dataset: xr.Dataset) -> set[str]:
    """Return the names of all variables that describe a mesh, and so are no data."""
    names = {
        name for name in CORNER_NAMES & set(dataset.variables) if dataset[name].dtype.kind in "iu"
    }
    for topology in topologies(dataset):
        names |= {topology, NODE_NUMBERS}
        for of_role in _variables_by_role(dataset, topology).values():
            names.update(of_role)
    return names


def _variables_by_role(dataset: xr.Dataset, topology: str) -> dict[str, list[str]]:
    """Return the names that a topology lists for each role, if the dataset has those variables."""
    # xarray may have moved a role from the attributes to the encoding.
    stated = {**dataset[topology].encoding, **dataset[topology].attrs}
    by_role = {
        key: str(text).split() for key, text in stated.items() if key.endswith(_ROLE_ENDINGS)
    }
    return {role: names for role, names in by_role.items() if set(names) <= set(dataset.variables)}


def unpacked(variable: xr.DataArray) -> xr.DataArray:
    """Read a stored variable, with its scale applied, NaN for its fills, and no coordinates."""
    alone = xr.Dataset({"stored": variable.variable.to_base_variable()})
    decoded = xr.decode_cf(alone, decode_times=False, decode_coords=False)["stored"]
    return decoded.rename(variable.name).compute().drop_encoding()


def _as_indices(table: xr.DataArray) -> xr.Variable:
    """Return a table of connectivity as int32, with `NO_CORNER` as its fill value."""
    values = np.nan_to_num(table.values, nan=NO_CORNER).clip(NO_CORNER, 2**31 - 1).astype(np.int32)
    attrs = dict(table.attrs)
    if (values < 0).any():
        attrs["_FillValue"] = np.int32(NO_CORNER)
    return xr.Variable(table.dims, values, attrs)


def centres(nodes: Points, corners: Array) -> Points:
    """Return the mean of each row's corners. On the globe, it is taken in space."""
    present = corners >= 0
    sums = (in_space(nodes)[corners] * present[..., None]).sum(axis=1)
    means = sums.T / present.sum(axis=1)  # (axes, cells)
    if not nodes.spherical:
        x, y = means
        return Points(x, y)
    return from_space(*means)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A UGRID mesh, and the part of it at which the data lies.

    Attributes
    ----------
    dataset
        The topology and all the variables that it names, in memory.
    name
        The name of the topology in `dataset`.
    location
        Where the sites are: "node", "face" or "edge".
    """

    dataset: xr.Dataset
    name: str
    location: str

    @classmethod
    def read(cls, source: xr.Dataset, name: str, location: str) -> Self:
        """Read the topology `name`, less any roles whose variables the source lacks."""
        by_role = _variables_by_role(source, name)
        if "node_coordinates" not in by_role:
            raise InputError(f"the mesh {name} lacks the variables of its node_coordinates")
        stated = source[name].attrs
        attrs = {key: value for key, value in stated.items() if not key.endswith(_ROLE_ENDINGS)}
        variables = {}
        for role, names in by_role.items():
            attrs[role] = " ".join(names)
            for key in names:
                array = unpacked(source[key])
                is_table = role.endswith("_connectivity")
                variables[key] = _as_indices(array) if is_table else array.variable
        topology = xr.Variable((), np.int32(0), attrs)
        return cls(xr.Dataset({name: topology, **variables}), name, location)

    @classmethod
    def of_cells(cls, nodes: Positions, corners: Array, location: str, dim: str) -> Self:
        """Build a mesh whose sites lie along `dim`, from its nodes and its faces' `corners`.

        `corners` is as the method of that name returns it.
        """
        node_dim = dim if location == "node" else "mesh_node"
        face_dim = dim if location == "face" else "mesh_face"
        if nodes.spherical:
            node_names = ("mesh_node_lon", "mesh_node_lat")
        else:
            node_names = ("mesh_node_x", "mesh_node_y")
        topology_attrs = {
            "cf_role": "mesh_topology",
            "long_name": "topology of the mesh",
            "topology_dimension": np.int32(2),
            "node_coordinates": " ".join(node_names),
            "face_node_connectivity": "mesh_face_nodes",
            "face_dimension": face_dim,
        }
        face_attrs = {
            "cf_role": "face_node_connectivity",
            "long_name": "corners of each cell",
            "start_index": np.int32(0),
        }
        faces = xr.DataArray(corners, dims=(face_dim, "mesh_corner"), attrs=face_attrs)
        x, y, _ = with_units_of(Positions.of_points(nodes.points(), node_dim, node_names), nodes)
        variables = {
            "mesh": xr.Variable((), np.int32(0), topology_attrs),
            "mesh_face_nodes": _as_indices(faces),
            x.name: x.variable,
            y.name: y.variable,
        }
        return cls(xr.Dataset(variables), "mesh", location)

    def _with_role(self, role: str) -> list[xr.DataArray]:
        """Return the variables that have this role, which may be none."""
        names = self.dataset[self.name].attrs.get(role, "").split()
        return [self.dataset[name] for name in names]

    def dim_of(self, location: str) -> str | None:
        """Return the dimension that counts the nodes, faces or edges; None if the mesh has none."""
        variables = self._with_role(f"{location}_coordinates")
        if not variables:
            variables = self._with_role(f"{location}_node_connectivity")
        if not variables:
            return None
        dims = variables[0].dims
        stated = self.dataset[self.name].attrs.get(f"{location}_dimension")
        return stated if stated in dims else str(dims[0])

    @property
    def site_dim(self) -> str:
        """The dimension that counts the sites."""
        return str(self.dim_of(self.location))

    def _with_topology(self, dataset: xr.Dataset, changes: dict[str, str | None]) -> "Mesh":
        """Return the mesh in `dataset`, with attributes of its topology changed, or dropped."""
        attrs = dataset[self.name].attrs | changes
        attrs = {key: value for key, value in attrs.items() if value is not None}
        topology = xr.Variable((), np.int32(0), attrs)
        return Mesh(dataset.assign({self.name: topology}), self.name, self.location)

    def with_site_dim(self, dim: str) -> "Mesh":
        """Return the mesh with the dimension of its sites renamed to `dim`."""
        current = self.site_dim
        dataset = self.dataset if current == dim else self.dataset.rename_dims({current: dim})
        return self._with_topology(dataset, {f"{self.location}_dimension": dim})

    def with_positions(self, location: str, positions: Positions | None) -> "Mesh":
        """Return the mesh with other coordinates for its nodes, faces or edges, or with none."""
        role = f"{location}_coordinates"
        current = [variable.name for variable in self._with_role(role)]
        if positions is not None and set(positions.names) <= set(current):
            return self
        dataset = self.dataset.drop_vars(current)
        if positions is None:
            return self._with_topology(dataset, {role: None})
        dataset = dataset.assign({c.name: c.variable for c in (positions.x, positions.y)})
        return self._with_topology(dataset, {role: " ".join(positions.names)})

    def renamed(self, names: dict[str, str]) -> "Mesh":
        """Return the mesh with new names for some of the variables that its topology lists."""
        roles: dict[str, str | None] = {
            role: " ".join(names.get(name, name) for name in listed)
            for role, listed in _variables_by_role(self.dataset, self.name).items()
        }
        return self._with_topology(self.dataset.rename_vars(names), roles)

    def node_numbers(self) -> xr.Variable:
        """Return the variable `NODE_NUMBERS`."""
        dim = str(self.dim_of("node"))
        numbers = np.arange(self.dataset.sizes[dim], dtype=np.int32)
        return xr.Variable(dim, numbers, {"long_name": "number of the node"})

    def in_present_order(self, numbers: Array) -> "Mesh | None":
        """Return the mesh with its corners renumbered, for nodes that had these `numbers`.

        Return None if some nodes are gone.
        """
        if np.array_equal(numbers, np.arange(len(numbers))):
            return self
        if not np.array_equal(np.sort(numbers), np.arange(len(numbers))):
            return None
        present = np.argsort(numbers)
        tables = {}
        for table in (
            *self._with_role("face_node_connectivity"),
            *self._with_role("edge_node_connectivity"),
        ):
            start_index = int(table.attrs.get("start_index", 0))
            corners = table.values - start_index
            renumbered = present[corners.clip(0, len(present) - 1)] + start_index
            values = np.where(corners < 0, table.values, renumbered).astype(np.int32)
            tables[table.name] = table.variable.copy(data=values)
        return Mesh(self.dataset.assign(tables), self.name, self.location)

    def positions(self, location: str) -> Positions | None:
        """Return the coordinates of the nodes, faces or edges, if the mesh states them."""
        coords = self._with_role(f"{location}_coordinates")
        if len(coords) < 2:
            return None
        recognised = positions_along(coords, str(coords[0].dims[0]), [c.name for c in coords])
        # Where their names and attributes do not tell, UGRID lists x before y.
        return recognised or Positions(coords[0], coords[1], spherical=False)

    @property
    def node_positions(self) -> Positions:
        positions = self.positions("node")
        assert positions is not None  # every mesh has these
        return positions

    @property
    def nodes(self) -> Points:
        return self.node_positions.points()

    def corners(self, location: str = "face") -> Array | None:
        """Return the nodes of each face or edge, or None if the mesh does not list them.

        Each has a row, with the nodes counted from 0, and `NO_CORNER` after the last.
        """
        tables = self._with_role(f"{location}_node_connectivity")
        if not tables:
            return None
        table = tables[0]
        start_index = int(table.attrs.get("start_index", 0))
        corners = table.transpose(self.dim_of(location), ...).values - start_index
        n_nodes = self.dataset.sizes[self.dim_of("node")]
        if corners.max() >= n_nodes:
            raise InputError(
                f"{table.name} names node {corners.max()} of {n_nodes}; check its start_index"
            )
        return corners.clip(min=NO_CORNER)

    def select(self, sites: Array) -> "Mesh | None":
        """Return the mesh of the sites with these indices alone, or None if it has no face.

        For sites at nodes, a face stays if all its corners do. Sites at edges keep no mesh.
        """
        corners = self.corners()
        if corners is None or self.location == "edge":
            return None
        x, y, spherical = self.node_positions
        if self.location == "face":
            corners = corners[sites]
            kept_nodes = np.unique(corners[corners >= 0])
        else:
            kept_nodes = sites
        # The entry at the end is the one that NO_CORNER, as an index, picks.
        renumbered = np.append(np.full(x.size, _DROPPED_NODE), NO_CORNER)
        renumbered[kept_nodes] = np.arange(len(kept_nodes))
        corners = renumbered[corners]
        corners = corners[(corners != _DROPPED_NODE).all(axis=1)]
        nodes = Positions(x[kept_nodes], y[kept_nodes], spherical)
        if not len(corners):
            return None
        return Mesh.of_cells(nodes, corners, self.location, self.site_dim)

    def areas(self) -> Array | None:
        """Return the area for which each site stands; None without faces, or for sites at edges.

        A face is cut into a fan of flat triangles at its first corner. With the spokes sᵢ from
        there to the other corners, its area is ‖Σ sᵢ × sᵢ₊₁‖ / 2. A node has an equal share of
        each face around it.
        """
        corners = self.corners()
        if corners is None or self.location == "edge":
            return None
        nodes = self.nodes
        space = in_space(nodes)
        if not nodes.spherical:
            space = np.pad(space, ((0, 0), (0, 1)))  # the cross product needs a third axis
        present = corners >= 0
        first = corners[:, :1]
        spokes = space[np.where(present, corners, first)] - space[first]  # 0 for a missing corner
        areas = np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1) / 2
        if self.location == "face":
            return areas
        n_corners = present.sum(axis=1)
        shares = np.repeat(areas / n_corners, n_corners)
        return np.bincount(corners[present], weights=shares, minlength=len(nodes))


def mesh_index(mesh: Mesh, indices: Array) -> xr.Variable:
    """Return the coordinate `MESH_INDEX`, for the sites of a mesh that have these indices."""
    return xr.Variable(mesh.site_dim, indices, encoding={"mesh": mesh})


def mesh_of(data: xr.DataArray) -> Mesh | None:
    """Return the mesh of just the data's sites, in their present order, if they have one."""
    if MESH_INDEX not in data.coords:
        return None
    index = data.coords[MESH_INDEX].variable
    mesh = index.encoding["mesh"]
    if not np.array_equal(index.values, np.arange(mesh.dataset.sizes[mesh.site_dim])):
        mesh = mesh.select(index.values)
    if mesh is None:
        return None
    # A grid file may call its nodes what the data calls its faces' centres.
    clashes = [
        str(name)
        for name, variable in mesh.dataset.variables.items()
        if name in data.coords and data[name].dims != variable.dims
    ]
    return mesh.renamed({name: f"{mesh.name}_{name}" for name in clashes})
