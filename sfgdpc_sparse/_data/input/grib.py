"""Read one variable from any number of GRIB files, through cfgrib and ecCodes.

A GRIB file is a series of *messages*, each a single map with keys that say what it is. The messages
of all files count as one collection. `open_gribs` lists them, chooses those of one variable, and
lays them out in a lazy array. A message's *place* in that array is its member, time and level.

The module has four parts:

1. Reading messages: what each is, its grid, and its values. Only this part calls cfgrib.
2. Choosing messages, by ``--where``, ``--var`` and ``--isel``.
3. Giving each message a place, and dealing with two that claim the same one.
4. Building the array.
"""

import logging
import math
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.installed import import_extra
from ..._base.types import Array
from .file_matching import grid_orders
from .map_stack import NO_MAP, map_stack, tabulate_maps
from .request import Account, ReadOptions, abridged_list

# Under this key, the array's encoding names the dimensions to which --isel has been applied.
PICKED_KEY = "picked"

# Keys that may tell two messages for one place apart, the likelier first.
_CHOOSING_KEYS = (
    "startStep", "dataType", "dataTime", "dataDate", "expver", "centre", "topLevel", "bottomLevel",
    "percentileValue", "derivedForecast", "generatingProcessIdentifier", "edition",
    "md5GridSection",
)  # fmt: skip
# Keys that number a parameter: three in GRIB 2, and two in GRIB 1.
_PARAMETER_KEYS = (
    "discipline",
    "parameterCategory",
    "parameterNumber",
    "table2Version",
    "indicatorOfParameter",
)
# The further dimensions of a wave spectrum.
_SPECTRAL_KEYS = ("directionNumber", "frequencyNumber")
# An error suggests at most so many ways to choose between messages, besides --duplicates.
_MOST_CHOICES = 3

_eccodes_lock = threading.Lock()


def open_gribs(paths: Sequence[Path], request: ReadOptions, account: Account) -> xr.DataArray:
    """Return the requested variable as one lazy array.

    Its dimensions are those of member, time and level that have several entries, and then the
    grid's. ``--isel`` has been applied to the dimensions that ``encoding[PICKED_KEY]`` names.
    """
    conditions = [_parse_condition(text) for text in request.where]
    extra_keys = [condition.key for condition in conditions]
    messages = [message for path in paths for message in _messages_in(path, extra_keys)]
    for condition in conditions:
        n_before = len(messages)
        messages = _apply_condition(messages, condition)
        account.left_out.append(
            f"{n_before - len(messages)} message(s), by --where {condition.text}"
        )
    messages = _of_one_quantity(messages, request, account)
    messages = _apply_isel(messages, request, account)
    time_axes = _choose_time_axes(messages, request)
    messages = _one_for_each_place(messages, time_axes, request, account)
    messages.sort(key=lambda message: message.valid)
    _report_periods(messages, account)
    return _as_array(messages, time_axes)


# 1. Reading messages.


class _Quantity(NamedTuple):
    """What a message measures, such as ("surface", "accum", "tp"). Each is one variable."""

    level_kind: str
    step_kind: str
    name: str


@dataclass(frozen=True)
class _Message:
    """All that is known of a message without reading its values.

    Attributes
    ----------
    path : Path
        Its file.
    offset : int or tuple
        Its key in cfgrib's stream of that file: its first byte, paired with a count for any
        further map that is packed into the same message.
    quantity : _Quantity
        What it measures.
    member : int
        Its number in an ensemble, or 0.
    levels : dict
        Its level, under the name of that kind of level, and its place in a spectrum if it has one.
    start, valid : datetime64
        When its forecast starts, and the time that it is valid for.
    keys : dict of str
        Some of its ecCodes keys as text, and its "period" of accumulation.
    """

    path: Path
    offset: Any
    quantity: _Quantity
    member: int
    levels: dict[str, Any]
    start: np.datetime64
    valid: np.datetime64
    keys: dict[str, str]

    @property
    def period(self) -> str:
        return self.keys["period"]

    @property
    def grid_hash(self) -> str:
        return self.keys["md5GridSection"]


@contextmanager
def _using_cfgrib(path: Path) -> Iterator[Any]:
    """Yield cfgrib with its log silenced, and turn any error into one that names the file.

    ecCodes keeps state between calls, so one thread has it at a time.
    """
    cfgrib = import_extra("cfgrib", "grib", f"{path} is GRIB, and reading it")
    log = logging.getLogger("cfgrib")
    level = log.level
    try:
        with _eccodes_lock:
            log.setLevel(logging.CRITICAL)
            yield cfgrib
    except Exception as error:  # ecCodes' errors share no other base class
        raise InputError(
            f"{path} is a truncated or damaged GRIB file ({error}); cdo or grib_ls may say more"
        ) from error
    finally:
        log.setLevel(level)


def _messages_in(path: Path, extra_keys: Sequence[str]) -> list[_Message]:
    """Describe every message of a file, with the values of the `extra_keys`. Raise on damage."""
    messages = []
    end = 0  # of the last message
    with _using_cfgrib(path) as cfgrib, path.open("rb") as file:
        for offset, raw in cfgrib.FileStream(str(path), errors="raise").items():
            if not isinstance(offset, tuple):  # or it is a further map of the last message
                _require_no_message(file, end, offset)
                end = offset + _length_of(raw, file, offset)
            messages.append(_describe(raw, path, offset, extra_keys))
        _require_no_message(file, end, None)
    return messages


def _length_of(raw: Any, file: BinaryIO, offset: int) -> int:
    """Return a message's length in bytes, with all the maps that GRIB 2 may pack into it."""
    file.seek(offset)
    indicator = file.read(16)  # the first section, which in GRIB 2 ends with the length
    edition = indicator[7]
    return int.from_bytes(indicator[8:]) if edition == 2 else raw["totalLength"]


def _require_no_message(file: BinaryIO, start: int, stop: int | None) -> None:
    """Raise if bytes that ecCodes passed over hold the remains of a message.

    It silently skips one whose first bytes are damaged, or cut off within the word GRIB. A `stop`
    of None is the end of the file.
    """
    file.seek(start)
    skipped = file.read(-1 if stop is None else max(0, stop - start))
    # A message ends with 7777, after which a bulletin has some control characters.
    ends_as_message = skipped.rstrip(b"\0\r\n\3").endswith(b"7777")
    cut_off = stop is None and skipped.strip(b"\0") in (b"G", b"GR", b"GRI")
    if ends_as_message or cut_off:
        raise EOFError(f"the message at byte {start} is unreadable")


def _describe(raw: Any, path: Path, offset: Any, extra_keys: Sequence[str]) -> _Message:
    """Return our record of one of cfgrib's `raw` messages."""
    level_kind = str(raw.get("typeOfLevel"))
    levels = {level_kind: raw.get("level:float", 0.0)} | _present_keys(raw, _SPECTRAL_KEYS)
    keys = {key: str(raw.get(key)) for key in (*_CHOOSING_KEYS, *extra_keys)}
    return _Message(
        path=path,
        offset=offset,
        quantity=_Quantity(level_kind, str(raw.get("stepType")), _variable_name(raw)),
        member=raw.get("number", 0),
        levels=levels,
        start=_date(raw["dataDate"], raw["dataTime"]),
        valid=_date(raw["validityDate"], raw["validityTime"]),
        keys=keys | {"period": _period(raw)},
    )


def _present_keys(raw: Any, keys: Sequence[str]) -> dict[str, Any]:
    """Return the values of those of the keys that a message has."""
    values = {key: raw.get(key) for key in keys}
    return {key: value for key, value in values.items() if value is not None}


def _date(yyyymmdd: int, hhmm: int) -> np.datetime64:
    day = f"{yyyymmdd:08}"
    clock = f"{hhmm:04}"
    return np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}T{clock[:2]}:{clock[2:]}", "us")


def _variable_name(raw: Any) -> str:
    """Return cfgrib's name. Parameters that ecCodes does not know are kept apart by number."""
    for key in ("cfVarName", "shortName"):
        name = raw.get(key)
        if name not in (None, "unknown", "undef", "~"):
            return name
    numbers = _present_keys(raw, _PARAMETER_KEYS).values()
    return "unknown" + "".join(f"_{number}" for number in numbers)


def _period(raw: Any) -> str:
    """Return the period of accumulation in hours, as "6h", or in its unit if that has no length."""
    from cfgrib.cfmessage import GRIB_STEP_UNITS_TO_SECONDS as UNIT_SECONDS

    n_units = raw["endStep:int"] - raw["startStep:int"]
    unit = raw["stepUnits:int"]
    seconds = UNIT_SECONDS[unit] if unit < len(UNIT_SECONDS) else None
    if seconds is None:
        return f"{n_units}{raw['stepUnits:str']}"
    return f"{n_units * seconds / 3600:g}h"


def _template_of(message: _Message) -> xr.DataArray:
    """Return cfgrib's array for this message alone, for its coordinates and attributes."""
    with _using_cfgrib(message.path) as cfgrib:
        raw = cfgrib.FileStream(str(message.path), errors="raise")[message.offset]
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.open_dataset(
                [raw],  # type: ignore[arg-type]
                engine="cfgrib",
                time_dims=("valid_time",),
                errors="raise",
                cache=False,
            )
            (data,) = dataset.data_vars.values()
        by_columns = raw.get("jPointsAreConsecutive")
        if "longitude" in data.dims:
            # cfgrib sorts the longitudes whichever way the values run, so take the message's own.
            first_row = slice(None, None, data.shape[0]) if by_columns else slice(data.shape[1])
            longitudes = np.atleast_1d(raw["longitudes"])[first_row]
            return data.assign_coords(longitude=data["longitude"].variable.copy(data=longitudes))
    if by_columns and data.ndim == 2:
        raise InputError(
            f"{message.path} stores a projected grid column by column, which cfgrib misplaces"
        )
    return data


def _descends(template: xr.DataArray, dim: str) -> bool:
    """Return whether cfgrib lists a dimension from its highest value down, as it does pressure."""
    return dim in template.coords and template[dim].attrs.get("stored_direction") == "decreasing"


def _kinds_in_group(path: Path, number: int, name: str) -> list[str] | None:
    """Return a variable's kinds of level and step in one of the groups that cfgrib makes of a file.

    Earlier releases named a variable by its group's number, as in 0/t. Return None if that group
    has no such variable.
    """
    with _using_cfgrib(path) as cfgrib, warnings.catch_warnings(action="ignore"):
        groups = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": ""})
    if number >= len(groups) or name not in groups[number]:
        return None
    attrs = groups[number][name].attrs
    return [attrs["GRIB_typeOfLevel"], attrs["GRIB_stepType"]]


@dataclass(frozen=True, eq=False)
class _GribMaps:
    """The messages of one file that are on one grid. It is a `MapSource`, keyed by their offsets.

    Attributes
    ----------
    path : Path
        The file.
    shape : tuple of int
        The shape of a map.
    orders : dict of int to ndarray
        For each axis that runs otherwise than the array's, where the array's indices stand in it.
    """

    path: Path
    shape: tuple[int, ...]
    orders: dict[int, Array]

    def read(self, keys: list[Any], window: tuple[slice, ...]) -> Array:
        """Return the `window` of the messages at these offsets, with NaN for what is missing."""
        boxes = []
        with _using_cfgrib(self.path) as cfgrib:
            stream = cfgrib.FileStream(str(self.path), errors="raise")
            for offset in keys:
                raw = stream[offset]
                by_columns = bool(raw.get("jPointsAreConsecutive"))  # which cfgrib ignores
                shape = self.shape[::-1] if by_columns else self.shape
                values = np.reshape(cfgrib.dataset.get_values_in_order(raw, shape), shape)
                values = np.array(values.T if by_columns else values, np.float32)
                values[values == cfgrib.messages.MISSING_VAUE_INDICATOR] = np.nan
                for axis, order in self.orders.items():
                    values = values.take(order, axis)
                boxes.append(values[window].copy())  # a view would keep the whole map alive
        return np.array(boxes)


# 2. Choosing messages.


class _Condition(NamedTuple):
    """One ``--where``: `key` must be one of the `values` or, if `negated`, none of them.

    `text` is as the user wrote it.
    """

    text: str
    key: str
    values: list[str]
    negated: bool

    def holds_for(self, message: _Message) -> bool:
        matches = message.keys[self.key] in self.values
        return not matches if self.negated else matches


def _parse_condition(text: str) -> _Condition:
    match = re.fullmatch(r"([\w.]+)(!?=)(.+)", text)
    if not match:
        raise InputError(f"--where {text}: expected KEY=VALUE or KEY!=VALUE, with / between values")
    key, operator, values = match.groups()
    return _Condition(text, key, values.split("/"), negated=operator == "!=")


def _apply_condition(messages: list[_Message], condition: _Condition) -> list[_Message]:
    """Return the messages that meet a condition. Raise if none does."""
    kept = [message for message in messages if condition.holds_for(message)]
    if not kept:
        known = sorted({message.keys[condition.key] for message in messages})
        raise InputError(
            f"--where {condition.text} leaves no message; {condition.key} is {abridged_list(known)}"
        )
    return kept


def _of_one_quantity(
    messages: list[_Message], request: ReadOptions, account: Account
) -> list[_Message]:
    """Return the messages of the variable that is named, or of the only one that can be fitted."""
    groups: dict[_Quantity, list[_Message]] = {}
    for message in messages:
        groups.setdefault(message.quantity, []).append(message)
    quantities = sorted(groups)
    labels = {quantity: _label(quantity, quantities) for quantity in quantities}
    if request.variable is None:
        # A lone map, such as a land mask, holds no curves.
        with_curves = [quantity for quantity in quantities if len(groups[quantity]) > 1]
        candidates = with_curves or quantities
    else:
        candidates = _quantities_named(request.variable, quantities, messages[0].path)
    if not candidates:
        raise InputError(
            f"the GRIB messages have no variable {request.variable!r}; "
            f"they have {', '.join(labels.values())}"
        )
    if len(candidates) > 1:
        choices = ", ".join(labels[quantity] for quantity in candidates)
        raise InputError(
            f"the GRIB messages hold several variables that could be fitted: {choices}. "
            f"Choose one with {request.option}"
        )
    chosen = candidates[0]
    others = [labels[quantity] for quantity in quantities if quantity != chosen]
    if others:
        n_others = len(messages) - len(groups[chosen])
        account.left_out.append(
            f"{n_others} message(s) of other variables: {abridged_list(others)}"
        )
    return groups[chosen]


def _label(quantity: _Quantity, quantities: list[_Quantity]) -> str:
    """Return a quantity's name, after whichever kinds tell it from others of that name."""
    namesakes = [other for other in quantities if other.name == quantity.name]
    words = []
    if any(other.level_kind != quantity.level_kind for other in namesakes):
        words.append(quantity.level_kind)
    if any(other.step_kind != quantity.step_kind for other in namesakes):
        words.append(quantity.step_kind)
    words.append(quantity.name)
    return "/".join(words)


def _quantities_named(label: str, quantities: list[_Quantity], path: Path) -> list[_Quantity]:
    """Return the quantities that a label such as t, tropopause/t or 0/t can stand for.

    "unknown" stands for every parameter that ecCodes does not know, and an empty name for any.
    """
    *kinds, name = label.strip("/").split("/")
    if len(kinds) == 1 and kinds[0].isdigit():
        kinds_in_group = _kinds_in_group(path, int(kinds[0]), name)
        if kinds_in_group is None:
            return []
        kinds = kinds_in_group

    def has_name(quantity: _Quantity) -> bool:
        if name == "unknown":
            return quantity.name.partition("_")[0] == name
        return name in (quantity.name, "")

    return [
        quantity for quantity in quantities if has_name(quantity) and set(kinds) <= set(quantity)
    ]


def _apply_isel(messages: list[_Message], request: ReadOptions, account: Account) -> list[_Message]:
    """Return the messages at the indices that ``--isel`` gives for member, time, step and level.

    "time" counts the forecasts' starts or, if there is only one, the valid times. Picking messages,
    and not a slice of their table, leaves no holes where that table has some.
    """
    columns = _columns(messages, _BY_START_AND_STEP)
    if len(set(columns["time"])) == 1:
        columns["time"] = [message.valid for message in messages]
    kept = np.ones(len(messages), bool)
    for dim in request.isel:
        if dim not in columns:
            continue
        labels = sorted(set(columns[dim]), reverse=_descends(_template_of(messages[0]), dim))
        label = labels[request.index_along(dim, len(labels))]
        kept &= np.array(columns[dim]) == label
        shown = label.item() if isinstance(label, np.generic) else label
        account.left_out.append(
            f"the other {len(labels) - 1} of {dim}, by --isel, which keeps {shown}"
        )
    if not kept.any():
        raise InputError("no GRIB message has all that --isel picks")
    return [message for message, keep in zip(messages, kept, strict=True) if keep]


# 3. Giving each message a place.

# The array's dimensions of time, each with the function that gives a message's label along it.
_TimeAxes = dict[str, Callable[[_Message], Any]]
_BY_START_AND_STEP: _TimeAxes = {
    "time": lambda message: message.start,
    "step": lambda message: message.valid - message.start,
}


def _choose_time_axes(messages: list[_Message], request: ReadOptions) -> _TimeAxes:
    """Return one axis of valid times, unless the request treats starts and steps apart.

    That one axis is called "time", or whatever else the request calls it.
    """
    n_starts = len({message.start for message in messages})
    n_steps = len({message.valid - message.start for message in messages})
    wanted_apart = request.split in ("time", "step") or request.curve_dim == "step"
    if wanted_apart and n_starts > 1 and n_steps > 1:
        return _BY_START_AND_STEP
    if "step" in (request.split, request.curve_dim):
        dim = "step"
    elif request.curve_dim == "valid_time":
        dim = "valid_time"
    else:
        dim = "time"
    return {dim: lambda message: message.valid}


def _columns(messages: list[_Message], time_axes: _TimeAxes) -> dict[str, list[Any]]:
    """Return every message's label along each dimension: member, times and level, as in cfgrib."""
    columns: dict[str, list[Any]] = {"number": [message.member for message in messages]}
    for dim, label_of in time_axes.items():
        columns[dim] = [label_of(message) for message in messages]
    for dim in messages[0].levels:
        columns[dim] = [message.levels.get(dim, 0) for message in messages]
    return columns


def _group_by_place(messages: list[_Message], time_axes: _TimeAxes) -> list[list[_Message]]:
    """Return a list of messages for each place that has any."""
    columns = _columns(messages, time_axes).values()
    groups: dict[tuple[Any, ...], list[_Message]] = {}
    for index, message in enumerate(messages):
        place = tuple(column[index] for column in columns)
        groups.setdefault(place, []).append(message)
    return list(groups.values())


def _one_for_each_place(
    messages: list[_Message], time_axes: _TimeAxes, request: ReadOptions, account: Account
) -> list[_Message]:
    """Keep one message for each place. Without ``--duplicates``, the others must be its copies."""
    if request.duplicates is None:
        _Clashes(time_axes).refuse_any(messages)
    kept = []
    for rivals in _group_by_place(messages, time_axes):
        # The sort is stable, so messages of one forecast stay in the order given.
        rivals.sort(key=lambda message: message.start)
        kept.append(rivals[-1] if request.duplicates == "last" else rivals[0])
    n_dropped = len(messages) - len(kept)
    if n_dropped and request.duplicates:
        account.left_out.append(
            f"{n_dropped} message(s) for a place that has another, by --duplicates"
        )
    elif n_dropped:
        note(f"{n_dropped} GRIB message(s) repeat others with the same values, and count once")
    return kept


class _Clashes:
    """Finds two messages for one place that differ, and the options that would choose between them.

    Copies, which have the same period and the same values, do not clash.
    """

    def __init__(self, time_axes: _TimeAxes) -> None:
        self._time_axes = time_axes
        self._shapes: dict[str, tuple[int, ...]] = {}  # by the hash of the grid

    def refuse_any(self, messages: list[_Message]) -> None:
        """Raise if two messages clash, and suggest options that have been tried and work."""
        pair = self._first_clash(messages)
        if pair is None:
            return
        first, second = pair
        if first.start != second.start:
            remedies = self._remedies_by_time(messages)
        else:
            remedies = self._remedies_by_key(messages, first, second)
        choices = list(islice(remedies, _MOST_CHOICES))
        choices.append("the latest forecast, and the last given (--duplicates last)")
        where = " and ".join(
            f"{message.path.name} (from {message.start.item()}, over {message.period})"
            for message in pair
        )
        raise InputError(
            f"two GRIB messages of {first.quantity.name} are for the same level, member and time, "
            f"{first.valid.item()}: in {where}. Choose {', or '.join(choices)}"
        )

    def _first_clash(self, messages: list[_Message]) -> tuple[_Message, _Message] | None:
        for first, *others in _group_by_place(messages, self._time_axes):
            for other in others:
                if not self._are_copies(first, other):
                    return first, other
        return None

    def _are_copies(self, first: _Message, second: _Message) -> bool:
        if first.period != second.period:
            return False
        return np.array_equal(self._values(first), self._values(second), equal_nan=True)

    def _values(self, message: _Message) -> Array:
        if message.grid_hash not in self._shapes:
            self._shapes[message.grid_hash] = _template_of(message).shape
        source = _GribMaps(message.path, self._shapes[message.grid_hash], orders={})
        return source.read([message.offset], window=(slice(None),))

    def _can_be_fitted(self, messages: list[_Message]) -> bool:
        """Return whether these messages make a curve: several places, and no clash."""
        n_places = len(_group_by_place(messages, self._time_axes))
        return n_places > 1 and self._first_clash(messages) is None

    def _remedies_by_time(self, messages: list[_Message]) -> Iterator[str]:
        """Yield the options that part forecasts whose valid times overlap."""
        columns = _columns(messages, _BY_START_AND_STEP)
        for dim, noun in (("step", "step"), ("time", "forecast")):
            label_of = _BY_START_AND_STEP[dim]
            least = min(columns[dim])
            if self._can_be_fitted([message for message in messages if label_of(message) == least]):
                yield f"one {noun} (--isel {dim}=0)"
        n_places = math.prod(len(set(column)) for column in columns.values())
        n_filled = len(_group_by_place(messages, _BY_START_AND_STEP))
        if len(messages) == n_places == n_filled:
            yield "each forecast as a field (--split time --curve-dim step)"

    def _remedies_by_key(
        self, messages: list[_Message], first: _Message, second: _Message
    ) -> Iterator[str]:
        """Yield the conditions that work, on keys in which two messages of one forecast differ."""
        for key in ("period", *_CHOOSING_KEYS):
            if first.keys[key] == second.keys[key]:
                continue
            for value in sorted([first.keys[key], second.keys[key]]):
                condition = _parse_condition(f"{key}={value}")
                if self._can_be_fitted(_apply_condition(messages, condition)):
                    yield f"by a key (--where {condition.text})"


# 4. Building the array.


def _report_periods(messages: list[_Message], account: Account) -> None:
    """Say over which period the messages accumulate, and warn if the periods differ."""
    periods = list(dict.fromkeys(message.period for message in messages))
    kind = messages[0].quantity.step_kind
    if len(periods) > 1:
        note(
            f"the GRIB messages ({kind}) are over periods that differ, "
            f"and are fitted as they are: {abridged_list(periods)}"
        )
    elif periods != ["0h"]:
        account.guesses.append(
            f"each GRIB message ({kind}) is over {periods[0]}, and is dated by its end"
        )


def _as_array(messages: list[_Message], time_axes: _TimeAxes) -> xr.DataArray:
    """Return a lazy array of messages that each have a place of their own, on the first's grid."""
    template = _template_of(messages[0])
    labels_along, table = tabulate_maps(_columns(messages, time_axes), len(messages))
    sizes = {dim: len(labels) for dim, labels in labels_along.items() if len(labels) > 1}
    n_holes = np.count_nonzero(table == NO_MAP)
    if n_holes:
        extent = " x ".join(f"{dim} ({size})" for dim, size in sizes.items())
        note(f"{n_holes} of the maps for {extent} have no GRIB message, and are missing")

    coords = {name: coord.variable for name, coord in template.coords.items() if coord.ndim}
    for axis, (dim, labels) in enumerate(labels_along.items()):
        if _descends(template, dim):
            labels = labels[::-1]
            table = np.flip(table, axis)
        attrs = template[dim].attrs if dim in template.coords else {"long_name": dim}
        if dim in sizes:
            coords[dim] = xr.Variable(dim, labels, attrs)
        elif dim in time_axes or dim in template.coords:
            coords[dim] = xr.Variable((), labels[0], attrs)

    lazy = map_stack(_map_sources(messages, template), table.squeeze(), template.shape, np.float32)
    variable = xr.Variable((*sizes, *template.dims), lazy, template.attrs)
    data = xr.DataArray(variable, coords, name=messages[0].quantity.name)
    data.encoding[PICKED_KEY] = {*labels_along, "step", "time"}
    return data


def _map_sources(messages: list[_Message], template: xr.DataArray) -> list[tuple[Any, Any]]:
    """Return the source and the key of each message's map, turned to lie as the template does."""
    scalars = [name for name, coord in template.coords.items() if not coord.ndim]
    grid = template.drop_vars(scalars)
    orders_by_grid: dict[str, dict[int, Array]] = {}
    sources: dict[tuple[Path, str], _GribMaps] = {}
    maps = []
    for message in messages:
        grid_hash = message.grid_hash
        if grid_hash not in orders_by_grid:
            orders_by_grid[grid_hash] = _orders_on(grid, message, messages)
        if (message.path, grid_hash) not in sources:
            source = _GribMaps(message.path, grid.shape, orders_by_grid[grid_hash])
            sources[message.path, grid_hash] = source
        maps.append((sources[message.path, grid_hash], message.offset))
    return maps


def _orders_on(grid: xr.DataArray, message: _Message, messages: list[_Message]) -> dict[int, Array]:
    """Return the `_GribMaps.orders` that lay a message on `grid`, which is the first message's.

    Raise if it is on another grid, and suggest keeping the grid that most of the `messages` have.
    """
    template = _template_of(message)
    first_path = str(messages[0].path)
    path = str(message.path)
    try:
        if template.sizes != grid.sizes:
            raise InputError(f"{path} and {first_path} are on different grids: the size differs")
        orders = grid_orders(grid, template, None, (first_path, path))
    except ValueError as error:
        hashes = [other.grid_hash for other in messages]
        commonest = max(hashes, key=hashes.count)
        raise InputError(f"{error}. Choose one (--where md5GridSection={commonest})") from error
    return {grid.get_axis_num(dim): order for dim, order in orders.items()}
