"""Find the sites that a file declares, with their positions, identifiers and mesh.

A *source* is a Dataset that describes sites: a variable's own file, or the user's `grid`. It may do
so by a UGRID topology, by the names of a model in `conventions.py`, or by CF coordinates and their
bounds. `SiteSource` reads all of these into one form, `DeclaredSites`.
"""

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ...._base.exceptions import InputError
from ..coordinates import projection_of
from ..times import bounds_name
from .conventions import MODELS, Model
from .matching import SiteList, identifiers_along, is_identifier
from .mesh import LOCATIONS, NO_CORNER, Mesh, centres, topologies, unpacked
from .positions import Positions, from_space, is_position, positions_along, with_units_of

# The coordinates of a network of channels count along its branches, and are no map's.
_ALONG_A_BRANCH = re.compile("branch|offset|chainage", re.IGNORECASE)
# Points lie on a sphere if their radii differ by less than this share of their extent. That leaves
# room for the Earth's flattening, which is 0.3%.
_SPHERE_TOLERANCE = 0.01


@dataclass(frozen=True)
class DeclaredSites:
    """The sites that a source declares along one of its dimensions, all in memory.

    Attributes
    ----------
    positions
        Where they are: in degrees, or in a plane's own units.
    identifiers
        The variables that label them.
    mesh
        Their mesh, if they have one.
    are_centres
        Whether the source gave no positions, so that they stand at the means of their corners.
    projection
        The variable that holds the coordinate system, by its name; empty if there is none.
    """

    positions: Positions
    identifiers: list[xr.DataArray]
    mesh: Mesh | None
    are_centres: bool
    projection: dict[str, xr.Variable]

    @property
    def site_list(self) -> SiteList:
        return SiteList(self.positions.x.size, self.identifiers, self.positions)


class SiteSource:
    """A Dataset that may describe sites. Errors call it `name`.

    It is `in_order_of_data` if it was made for the data as that now stands. What it has read is
    kept, since one grid serves many files.
    """

    def __init__(self, dataset: xr.Dataset, name: str, *, in_order_of_data: bool = False) -> None:
        self.dataset = dataset
        self.name = name
        self.in_order_of_data = in_order_of_data
        self._known: dict[tuple[object, ...], DeclaredSites] = {}

    @cached_property
    def meshes(self) -> list[Mesh]:
        """Each mesh, once for every location at which it could hold data."""
        return list(_ugrid_meshes(self.dataset)) or list(_native_meshes(self.dataset))

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension that holds sites."""
        dataset = self.dataset
        variables = [dataset[name] for name, v in dataset.variables.items() if v.ndim == 1]
        dims = [str(d) for d in dataset.dims if positions_along(variables, str(d), dataset.coords)]
        dims += [mesh.site_dim for mesh in self.meshes]
        return {dim: dataset.sizes[dim] for dim in dims}

    def sites_along(
        self, dim: str, mesh_name: str | None, listed: Collection[str] = ()
    ) -> DeclaredSites:
        """Return the sites along one of the dimensions in `sizes`.

        `mesh_name` and `listed` are the mesh and the coordinates that the data's attributes name.
        """
        key = (dim, mesh_name, *listed)
        if key not in self._known:
            self._known[key] = self._read(dim, self._mesh_along(dim, mesh_name), listed)
        return self._known[key]

    def _mesh_along(self, dim: str, mesh_name: str | None) -> Mesh | None:
        """Return the mesh whose sites lie along `dim`. Of several, the data must name one."""
        meshes = [mesh for mesh in self.meshes if mesh.site_dim == dim]
        meshes = [mesh for mesh in meshes if mesh.name == mesh_name] or meshes
        if len(meshes) > 1:
            names = " and ".join(mesh.name for mesh in meshes)
            raise InputError(
                f"{self.name} has the meshes {names} along {dim}. "
                "Name the variable's own in its attribute 'mesh'"
            )
        return meshes[0] if meshes else None

    def _read(self, dim: str, mesh: Mesh | None, listed: Collection[str]) -> DeclaredSites:
        dataset = self.dataset
        if mesh is None:
            stated = _positions_in(dataset, dim, listed) or _positions_in(
                dataset, dim, dataset.coords
            )
            assert stated is not None
            mesh = _mesh_from_bounds(dataset, stated)
        else:
            stated = mesh.positions(mesh.location) or _positions_in(dataset, dim, listed=())

        if stated is not None:
            positions = with_units_of(
                Positions.of_points(stated.points(), dim, stated.names), stated
            )
        else:
            assert mesh is not None
            positions = _centres_of(mesh)
        labels = [dataset[name] for name, v in dataset.variables.items() if v.dims == (dim,)]
        identifiers = identifiers_along(map(unpacked, filter(is_identifier, labels)), dim)
        projection = _projection_in(dataset, positions, mesh)
        return DeclaredSites(positions, identifiers, mesh, stated is None, projection)


# Positions


def _positions_in(dataset: xr.Dataset, dim: str, listed: Collection[object]) -> Positions | None:
    """Read the positions along `dim`, as `positions_along` chooses them."""
    along = [dataset[name] for name, v in dataset.variables.items() if v.dims == (dim,)]
    candidates = [unpacked(v) for v in along if v.name in listed or is_position(v)]
    positions = positions_along(candidates, dim, listed)
    return None if positions is None else _as_angles_if_on_sphere(positions, dataset)


def _as_angles_if_on_sphere(positions: Positions, dataset: xr.Dataset) -> Positions:
    """Return x and y as longitude and latitude, if with a z beside them they lie on a sphere."""
    # The names of x and y differ in one letter, as "xVertex" and "yVertex" do. So does that of z.
    x_name, y_name = positions.names
    before = os.path.commonprefix([x_name, y_name])  # noqa: RUF071  (they are no paths)
    after = x_name[len(before) + 1 :]
    z_name = f"{before}{'Z' if x_name[len(before) :].startswith('X') else 'z'}{after}"
    has_z = z_name in dataset.variables and dataset[z_name].dims == positions.x.dims
    if positions.spherical or not has_z:
        return positions
    space = np.array([positions.x, positions.y, unpacked(dataset[z_name])], float)
    extent = np.linalg.norm(np.ptp(space, axis=1))
    radii = np.linalg.norm(space, axis=0)
    # Far from the origin, a long strip of a map also has nearly one radius, but hardly any z.
    is_sphere = np.ptp(radii) < _SPHERE_TOLERANCE * extent and (
        np.abs(space[2]).max() > _SPHERE_TOLERANCE * radii.max()
    )
    if not is_sphere:
        return positions
    names = [f"{before}{angle}{after}" for angle in ("lon", "lat")]
    return Positions.of_points(from_space(*space), positions.dim, names)


def _centres_of(mesh: Mesh) -> Positions:
    """Return the means of the corners of a mesh's faces or edges."""
    nodes = mesh.node_positions
    points = centres(nodes.points(), np.asarray(mesh.corners(mesh.location)))
    axes = ("lon", "lat") if points.spherical else ("x", "y")
    names = [f"{mesh.name}_{mesh.location}_{axis}" for axis in axes]
    return with_units_of(Positions.of_points(points, mesh.site_dim, names), nodes)


def _projection_in(
    dataset: xr.Dataset, positions: Positions, mesh: Mesh | None
) -> dict[str, xr.Variable]:
    """Return the coordinate system that the positions or their mesh name, or else the only one."""
    scalars = [str(name) for name, variable in dataset.variables.items() if variable.ndim == 0]
    systems = [name for name in scalars if projection_of({name: dataset[name]})]
    users = [*positions.names, *([] if mesh is None else mesh.dataset.variables)]
    named = {
        (dataset[user].encoding | dataset[user].attrs).get("grid_mapping")
        for user in users
        if user in dataset.variables
    }
    systems = [name for name in systems if name in named] or systems
    return {systems[0]: dataset.variables[systems[0]].compute()} if len(systems) == 1 else {}


# Meshes


def _ugrid_meshes(dataset: xr.Dataset) -> Iterator[Mesh]:
    """Yield each UGRID mesh that lies on a map, once for every location that it has."""
    for name in topologies(dataset):
        try:
            mesh = Mesh.read(dataset, name, "node")
        except InputError:  # its variables were left in another file
            continue
        for location in LOCATIONS:
            mesh = mesh.with_positions(location, _map_positions(mesh, location, dataset))
        if mesh.dim_of("node") is None:
            continue
        for location in LOCATIONS:
            if mesh.dim_of(location):
                yield replace(mesh, location=location)


def _map_positions(mesh: Mesh, location: str, dataset: xr.Dataset) -> Positions | None:
    """Return the positions of a mesh's nodes, faces or edges on a map, if the dataset has them.

    They are those that the topology lists, unless those are blank or count along branches.
    """
    listed = mesh.positions(location)
    if listed is None:
        return None
    if listed.are_blank or any(_ALONG_A_BRANCH.search(name) for name in listed.names):
        others = _positions_in(dataset.drop_vars(listed.names), listed.dim, listed=())
        return None if others is None or others.are_blank else others
    return _as_angles_if_on_sphere(listed, dataset)


def _native_meshes(dataset: xr.Dataset) -> Iterator[Mesh]:
    """Yield a mesh in a model's own format, once for data on faces and once for data on nodes."""
    for model in MODELS:
        if model.corners not in dataset.variables or dataset[model.corners].ndim != 2:
            continue
        nodes = _native_positions(dataset, model, "node")
        if nodes is None:
            continue
        table = unpacked(dataset[model.corners])
        faces = _native_positions(dataset, model, "face")
        longer_dim = str(max(table.dims, key=table.sizes.__getitem__))
        face_dim = longer_dim if faces is None else faces.dim
        corners = np.nan_to_num(table.transpose(face_dim, ...).values).astype(int) - 1
        if model.n_corners in dataset.variables:
            n_corners = dataset[model.n_corners].values
            corners[np.arange(corners.shape[1]) >= n_corners[:, None]] = NO_CORNER
        if corners.max() >= nodes.x.size:  # the nodes were cut, and the faces were not
            continue
        for location, dim, stated in (("face", face_dim, faces), ("node", nodes.dim, nodes)):
            yield Mesh.of_cells(nodes, corners, location, dim).with_positions(location, stated)
        return


def _native_positions(dataset: xr.Dataset, model: Model, location: str) -> Positions | None:
    """Return the positions of the nodes or the faces under a model's names, unless blank."""
    names = [*model.on_globe.get(location, ()), *model.in_plane.get(location, ())]
    present = [name for name in names if name in dataset.variables and dataset[name].ndim == 1]
    if not present:
        return None
    positions = _positions_in(dataset, str(dataset[present[0]].dims[0]), listed=present)
    return None if positions is None or positions.are_blank else positions


def _mesh_from_bounds(dataset: xr.Dataset, positions: Positions) -> Mesh | None:
    """Return the mesh that the CF bounds of these positions outline, if they do.

    CF gives each cell its own corners, in the units of its centre. Equal corners become one node.
    """
    x, y, spherical = positions
    names = [bounds_name(dataset[name]) for name in positions.names if name in dataset.variables]
    has_bounds = [name in dataset.variables and dataset[name].ndim == 2 for name in names]
    if has_bounds != [True, True]:
        return None
    x_bounds, y_bounds = (
        unpacked(dataset[name]).transpose(positions.dim, ...).values for name in names
    )
    if x_bounds.shape[1] < 3:
        return None
    vertices = x_bounds + 1j * y_bounds  # so that `np.unique` compares x and y at once
    known = np.isfinite(vertices)
    distinct, node_numbers = np.unique(vertices[known], return_inverse=True)
    corners = np.full(vertices.shape, NO_CORNER)
    corners[known] = node_numbers
    nodes = Positions(
        xr.DataArray(distinct.real, name=x.name, attrs=x.attrs),
        xr.DataArray(distinct.imag, name=y.name, attrs=y.attrs),
        spherical,
    )
    return Mesh.of_cells(nodes, corners, "face", positions.dim)
