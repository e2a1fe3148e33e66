"""What each model calls the variables of its sites, where CF and UGRID attributes do not say.

Each model is one row of `MODELS`. To read another, add its row here, to the table in
docs/points.md, and to the test of that table.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Model:
    """The conventions of one model.

    Attributes
    ----------
    name
        The model's name, for messages.
    on_globe, in_plane
        The names of the longitude and latitude, or of x and y, for each kind of site.
    radians
        Whether its angles are in radians when they state no units.
    corners
        The variable that lists the nodes of each face, counted from 1.
    n_corners
        The variable that counts each face's corners, if what follows the last is not blank.
    identifiers
        The variables that name its sites.
    site_dims
        The dimensions of its sites, by which a file without positions is known to be its own.
    fill_value
        What it writes where there is no value, without declaring it.
    wet_levels
        The variables that count the levels above the sea floor, below which it may write zeros.
    start_dates
        The beginning of the name of the text that dates its means.
    calendar
        The global attribute that names the calendar of dates that are text.
    """

    name: str
    on_globe: dict[str, tuple[str, str]] = field(default_factory=dict)
    in_plane: dict[str, tuple[str, str]] = field(default_factory=dict)
    radians: bool = False
    corners: str | None = None
    n_corners: str | None = None
    identifiers: tuple[str, ...] = ()
    site_dims: tuple[str, ...] = ()
    fill_value: float | None = None
    wet_levels: tuple[str, ...] = ()
    start_dates: str | None = None
    calendar: str | None = None


MODELS = (
    Model(
        "MPAS",
        on_globe={
            "node": ("lonVertex", "latVertex"),
            "face": ("lonCell", "latCell"),
            "edge": ("lonEdge", "latEdge"),
        },
        in_plane={
            "node": ("xVertex", "yVertex"),
            "face": ("xCell", "yCell"),
            "edge": ("xEdge", "yEdge"),
        },
        radians=True,
        corners="verticesOnCell",
        n_corners="nEdgesOnCell",
        identifiers=("indexToCellID", "indexToVertexID", "indexToEdgeID"),
        site_dims=("nCells", "nVertices", "nEdges"),
        fill_value=-1e34,
        wet_levels=("maxLevelCell",),
        start_dates="xtime_start",
        calendar="config_calendar_type",
    ),
    Model(
        "ICON",
        on_globe={"node": ("vlon", "vlat"), "face": ("clon", "clat"), "edge": ("elon", "elat")},
        radians=True,
        corners="vertex_of_cell",
    ),
    Model(
        "FESOM",
        on_globe={"node": ("lon", "lat")},
        corners="elements",
        site_dims=("nod2", "elem"),
        wet_levels=("nlevels_nod2D", "nlevels"),
    ),
    Model(
        "FVCOM",
        on_globe={"node": ("lon", "lat"), "face": ("lonc", "latc")},
        in_plane={"node": ("x", "y"), "face": ("xc", "yc")},
        corners="nv",
    ),
    Model("ADCIRC", in_plane={"node": ("x", "y")}, corners="element"),
    Model(
        "Delft3D FM",
        in_plane={
            "station": ("station_x_coordinate", "station_y_coordinate"),
            "face": ("FlowElem_xcc", "FlowElem_ycc"),
        },
        identifiers=("station_id", "station_name"),
    ),
    Model("WAVEWATCH III", on_globe={"node": ("longitude", "latitude")}, corners="tri"),
)

# For each name of a position, in lower case: its axis, and whether it is an angle.
POSITION_NAMES = {
    name.lower(): (axis, is_angle)
    for model in MODELS
    for is_angle, pairs in ((True, model.on_globe), (False, model.in_plane))
    for pair in pairs.values()
    for axis, name in zip("XY", pair, strict=True)
}
RADIAN_NAMES = {
    name.lower()
    for model in MODELS
    if model.radians
    for pair in model.on_globe.values()
    for name in pair
}
CORNER_NAMES = {model.corners for model in MODELS if model.corners}
IDENTIFIER_NAMES = {name.lower() for model in MODELS for name in model.identifiers}
START_DATE_PREFIXES = tuple(model.start_dates for model in MODELS if model.start_dates)


def stated_calendar(attrs: Mapping[Any, Any]) -> str | None:
    """Return CF's name for the calendar in a model's global attributes, if they state one."""
    for model in MODELS:
        if model.calendar in attrs:
            return str(attrs[model.calendar]).strip().removeprefix("gregorian_")
    return None


def undeclared_fills(dims: Iterable[Hashable]) -> list[float]:
    """Return the fill values that a variable with these dimensions may hold without saying so."""
    present = set(dims)
    return [
        model.fill_value
        for model in MODELS
        if model.fill_value is not None and present & set(model.site_dims)
    ]
