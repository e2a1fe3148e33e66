"""A mesh's topology, in the one form in which it is kept: that of UGRID 1.0."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.sites.points import Points, in_space
from .positions import Positions, as_coordinates, positions_along

# A DataArray has no room for a mesh but its `encoding`.
MESH_KEY = "sfgdpc_mesh"
LOCATIONS = ("node", "face", "edge")


def topologies(dataset: xr.Dataset) -> list[str]:
    return [
        str(n)
        for n, one in dataset.variables.items()
        if one.attrs.get("cf_role") == "mesh_topology"
    ]


def _references(dataset: xr.Dataset, name: str) -> dict[str, list[str]]:
    """The variables that a topology names, by their role. xarray may have moved one of these."""
    given = {**dataset[name].encoding, **dataset[name].attrs}
    named = {
        key: str(text).split()
        for key, text in given.items()
        if key.endswith(("_coordinates", "_connectivity"))
    }
    return {key: names for key, names in named.items() if set(names) <= set(dataset.variables)}


def mesh_variables(dataset: xr.Dataset) -> set[str]:
    named = (names for name in topologies(dataset) for names in _references(dataset, name).values())
    return set(topologies(dataset)).union(*named)


def unpacked(variable: xr.DataArray) -> xr.DataArray:
    alone = xr.Dataset({"own": variable.variable.to_base_variable()})
    return (
        xr.decode_cf(alone, decode_times=False, decode_coords=False)["own"]
        .rename(variable.name)
        .compute()
        .drop_encoding()
    )


def _as_indices(variable: xr.DataArray) -> xr.Variable:
    values = np.nan_to_num(variable.values, nan=-1).clip(-1, 2**31 - 1).astype(np.int32)
    return xr.Variable(
        variable.dims,
        values,
        variable.attrs | ({"_FillValue": np.int32(-1)} if (values < 0).any() else {}),
    )


def centres(nodes: Points, corners: Array) -> Points:
    mean = (in_space(nodes)[corners] * (corners >= 0)[..., None]).sum(axis=1).T / (
        corners >= 0
    ).sum(axis=1)
    if not nodes.spherical:
        return Points(*mean)
    east, north = np.arctan2(mean[1], mean[0]), np.arctan2(mean[2], np.hypot(*mean[:2]))
    return Points(np.rad2deg(east), np.rad2deg(north), True)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The topology `name` with all that it refers to. The sites are at its `location`."""

    dataset: xr.Dataset
    name: str
    location: str

    @classmethod
    def read(cls, source: xr.Dataset, name: str, location: str) -> Self:
        references, variables = _references(source, name), {}
        if "node_coordinates" not in references:
            raise InputError(f"the mesh {name} lacks the variables of its node_coordinates")
        for role, names in references.items():
            for one in (unpacked(source[key]) for key in names):
                variables[one.name] = _as_indices(one) if role.endswith("ivity") else one.variable
        kept = {
            key: v
            for key, v in source[name].attrs.items()
            if not key.endswith(("_coordinates", "_connectivity"))
        }
        attrs = kept | {role: " ".join(names) for role, names in references.items()}
        return cls(xr.Dataset({name: ((), np.int32(0), attrs), **variables}), name, location)

    @classmethod
    def of_cells(cls, nodes: Points, corners: Array, location: str, dim: str) -> Self:
        """The sites lie along `dim`."""
        dims = {kind: dim if kind == location else f"mesh_{kind}" for kind in LOCATIONS}
        names = (
            ("mesh_node_lon", "mesh_node_lat")
            if nodes.spherical
            else ("mesh_node_x", "mesh_node_y")
        )
        role = "face_node_connectivity"
        faces = xr.DataArray(corners, dims=(dims["face"], "mesh_corner"))
        faces.attrs = {
            "cf_role": role,
            "long_name": "corners of each cell",
            "start_index": np.int32(0),
        }
        attrs = {
            "cf_role": "mesh_topology",
            "long_name": "topology of the mesh",
            "topology_dimension": np.int32(2),
        }
        attrs |= {
            "node_coordinates": " ".join(names),
            role: "mesh_face_nodes",
            "face_dimension": dims["face"],
        }
        variables = {"mesh": ((), np.int32(0), attrs), "mesh_face_nodes": _as_indices(faces)}
        return cls(
            xr.Dataset(variables | as_coordinates(nodes, dims["node"], names)), "mesh", location
        )

    def _named(self, role: str) -> list[xr.DataArray]:
        return [self.dataset[name] for name in self.dataset[self.name].attrs.get(role, "").split()]

    def dim_of(self, location: str) -> str | None:
        named = self._named(f"{location}_coordinates") or self._named(
            f"{location}_node_connectivity"
        )
        stated = self.dataset[self.name].attrs.get(f"{location}_dimension")
        return None if not named else stated if stated in named[0].dims else str(named[0].dims[0])

    def along(self, dim: str) -> "Mesh":
        """With that name for the sites' dimension."""
        old, dataset = self.dim_of(self.location), self.dataset
        dataset = dataset if old == dim else dataset.rename_dims({old: dim})
        topology = dataset[self.name].assign_attrs({f"{self.location}_dimension": dim})
        return Mesh(dataset.assign({self.name: topology}), self.name, self.location)

    def positions(self, location: str) -> Positions | None:
        """UGRID lists x before y, where their names and attributes do not tell."""
        if len(named := self._named(f"{location}_coordinates")) < 2:
            return None
        return positions_along(named, str(named[0].dims[0])) or Positions(named[0], named[1], False)

    @property
    def nodes(self) -> Points:
        found: Any = self.positions("node")
        return found.points()

    def corners(self, location: str = "face") -> Array | None:
        """The nodes of each face or edge, counted from 0, and then −1."""
        if not (named := self._named(f"{location}_node_connectivity")):
            return None
        corners = named[0].transpose(self.dim_of(location), ...).values - int(
            named[0].attrs.get("start_index", 0)
        )
        if corners.max() >= (count := self.dataset.sizes[self.dim_of("node")]):
            raise InputError(
                f"{named[0].name} names node {corners.max()} of {count}; check its start_index"
            )
        return corners.clip(-1)

    def part(self, sites: Array) -> "Mesh | None":
        """The cells of those sites alone, if they have any."""
        if (corners := self.corners()) is None or self.location == "edge":
            return None
        nodes, used = self.nodes, sites
        if self.location == "face":
            used = np.unique((corners := corners[sites])[corners >= 0])
        numbers = np.append(np.full(len(nodes), -2), -1)
        numbers[used] = np.arange(len(used))
        corners = numbers[corners][(numbers[corners] != -2).all(axis=1)]
        nodes = Points(nodes.x[used], nodes.y[used], nodes.spherical)
        return (
            Mesh.of_cells(nodes, corners, self.location, str(self.dim_of(self.location)))
            if len(corners)
            else None
        )

    def areas(self) -> Array | None:
        """Of each face; a node has an equal share of each face around it."""
        if (corners := self.corners()) is None or self.location == "edge":
            return None
        space = in_space(nodes := self.nodes)
        space = space if nodes.spherical else np.pad(space, ((0, 0), (0, 1)))
        spokes = space[np.where(corners < 0, corners[:, :1], corners)] - space[corners[:, :1]]
        areas = np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1) / 2
        if self.location == "face":
            return areas
        counts = (corners >= 0).sum(axis=1)
        return np.bincount(corners[corners >= 0], np.repeat(areas / counts, counts), len(nodes))
