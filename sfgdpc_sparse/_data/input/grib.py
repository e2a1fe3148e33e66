"""The messages of GRIB files, through cfgrib and ecCodes: what each is, and its values.

One variable from the messages of any number of GRIB files, which count as one collection.
"""

import logging
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.installed import import_extra
from ..._base.types import Array
from .map_stack import map_stack, tabled
from .matching import grid_orders
from .request import Account, ReadOptions, listed

# Keys that may tell two messages for one place apart, the likelier first.
CHOOSING_KEYS = (
    "startStep", "dataType", "dataTime", "dataDate", "expver", "centre", "topLevel", "bottomLevel",
    "percentileValue", "derivedForecast", "generatingProcessIdentifier", "edition",
    "md5GridSection",
)  # fmt: skip
_UNNAMED = (
    "discipline",
    "parameterCategory",
    "parameterNumber",
    "table2Version",
    "indicatorOfParameter",
)
SPECTRAL_KEYS = ("directionNumber", "frequencyNumber")
_lock = threading.Lock()


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Yields cfgrib. ecCodes keeps state between calls, so one thread has it at a time."""
    cfgrib = import_extra("cfgrib", "grib", f"{path} is GRIB, and reading it")
    log = logging.getLogger("cfgrib")
    level = log.level
    try:
        with _lock:
            log.setLevel(logging.CRITICAL)
            yield cfgrib
    except Exception as error:  # ecCodes' errors share no other base class
        raise InputError(
            f"{path} is a truncated or damaged GRIB file ({error}); cdo or grib_ls may say more"
        ) from error
    finally:
        log.setLevel(level)


@dataclass(frozen=True)
class Message:
    """`quantity` is the kind of level, the kind of step, and the name. `place` has the rest that
    it is known by, except for the period of accumulation, which stands among the `keys`."""

    path: Path
    offset: Any
    quantity: tuple[str, str, str]
    place: dict[str, Any]
    start: np.datetime64
    valid: np.datetime64
    keys: dict[str, str]


def _date(message: Any, prefix: str) -> np.datetime64:
    day, clock = f"{message[prefix + 'Date']:08}", f"{message[prefix + 'Time']:04}"
    return np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}T{clock[:2]}:{clock[2:]}", "us")


def _name(message: Any) -> str:
    """As cfgrib names it; but parameters that ecCodes does not know are kept apart."""
    for key in ("cfVarName", "shortName"):
        if (name := message.get(key)) not in (None, "unknown", "undef", "~"):
            return name
    return "_".join(
        ["unknown", *(str(number) for key in _UNNAMED if (number := message.get(key)) is not None)]
    )


def _period(message: Any) -> str:
    from cfgrib.cfmessage import GRIB_STEP_UNITS_TO_SECONDS as SECONDS

    steps, unit = message["endStep:int"] - message["startStep:int"], message["stepUnits:int"]
    seconds = SECONDS[unit] if unit < len(SECONDS) else None
    return (
        f"{steps}{message['stepUnits:str']}" if seconds is None else f"{steps * seconds / 3600:g}h"
    )


def _described(path: Path, offset: Any, message: Any, keys: Sequence[str]) -> Message:
    kind = str(message.get("typeOfLevel"))
    place = {"number": message.get("number", 0), kind: message.get("level:float", 0.0)}
    place |= {key: number for key in SPECTRAL_KEYS if (number := message.get(key)) is not None}
    known = {key: str(message.get(key)) for key in (*CHOOSING_KEYS, *keys)}
    quantity = kind, str(message.get("stepType")), _name(message)
    dates = _date(message, "data"), _date(message, "validity")
    return Message(path, offset, quantity, place, *dates, known | {"period": _period(message)})


def messages_in(path: Path, keys: Sequence[str] = ()) -> list[Message]:
    """With the values of any further `keys`, as text."""
    with _reading(path) as cfgrib, path.open("rb") as file:
        found, end = [], 0

        def require_nothing_skipped(until: int | None) -> None:
            """ecCodes passes over a message whose first bytes are damaged."""
            file.seek(end)
            between = file.read(None if until is None else max(0, until - end))
            if between.rstrip(b"\0\r\n\3").endswith(b"7777") or (
                until is None and between.strip(b"\0") in (b"G", b"GR", b"GRI")
            ):
                raise EOFError(f"the message at byte {end} is unreadable")

        for offset, message in cfgrib.FileStream(str(path), errors="raise").items():
            if not isinstance(offset, tuple):  # or it is a further field of the last message
                require_nothing_skipped(offset)
                file.seek(offset)
                head = file.read(16)
                end = offset + (
                    int.from_bytes(head[8:]) if head[7] == 2 else message["totalLength"]
                )
            found.append(_described(path, offset, message, keys))
        require_nothing_skipped(None)
    return found


def template_of(one: Message) -> xr.DataArray:
    """cfgrib's coordinates and attributes for this message alone."""
    with _reading(one.path) as cfgrib:
        message = cfgrib.FileStream(str(one.path), errors="raise")[one.offset]
        with warnings.catch_warnings(action="ignore"):
            options: Any = {"time_dims": ("valid_time",), "errors": "raise", "cache": False}
            (data,) = xr.open_dataset([message], engine="cfgrib", **options).data_vars.values()  # type: ignore[arg-type]
        by_columns = message.get("jPointsAreConsecutive")
        if "longitude" in data.dims:  # cfgrib's are sorted, whichever way the values run
            row = slice(None, None, data.shape[0]) if by_columns else slice(data.shape[1])
            return data.assign_coords(
                longitude=data["longitude"].variable.copy(
                    data=np.atleast_1d(message["longitudes"])[row]
                )
            )
    if by_columns and data.ndim == 2:
        raise InputError(
            f"{one.path} stores a projected grid column by column, which cfgrib misplaces"
        )
    return data


def released_group(path: Path, number: int, name: str) -> list[str]:
    """Earlier releases numbered the groups that cfgrib makes of a file, as in 0/t."""
    with _reading(path) as cfgrib, warnings.catch_warnings(action="ignore"):
        groups = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": ""})
    found = [group[name].attrs for group in groups[number : number + 1] if name in group]
    return [attrs[f"GRIB_{key}"] for attrs in found for key in ("typeOfLevel", "stepType")] or [
        str(number)
    ]


@dataclass(frozen=True, eq=False)
class GribMaps:
    """Messages of one file and one grid. `orders` turn that grid's axes to the common one's."""

    path: Path
    shape: tuple[int, ...]
    orders: dict[int, Array]

    def read(self, keys: list[Any], window: tuple[slice, ...]) -> Array:
        pages = []
        with _reading(self.path) as cfgrib:
            stream = cfgrib.FileStream(str(self.path), errors="raise")
            for message in map(stream.__getitem__, keys):
                turned = bool(message.get("jPointsAreConsecutive"))  # which cfgrib ignores
                shape = self.shape[::-1] if turned else self.shape
                page = np.reshape(cfgrib.dataset.get_values_in_order(message, shape), shape)
                page = np.array(page.T if turned else page, np.float32)
                page[page == cfgrib.messages.MISSING_VAUE_INDICATOR] = np.nan
                for axis, order in self.orders.items():
                    page = page.take(order, axis)
                pages.append(page[window].copy())
        return np.array(pages)


_Column = Callable[[Message], Any]
_BY_VALID_TIME: dict[str, _Column] = {"time": lambda message: message.valid}
_BY_START_AND_STEP: dict[str, _Column] = {
    "time": lambda message: message.start,
    "step": lambda message: message.valid - message.start,
}
_MOST_CHOICES = 3


def _condition(text: str) -> tuple[str, bool, list[str]]:
    if not (match := re.fullmatch(r"([\w.]+)(!?)=(.+)", text)):
        raise InputError(f"--where {text}: expected KEY=VALUE or KEY!=VALUE, with / between values")
    return match[1], not match[2], match[3].split("/")


def _meeting(messages: list[Message], text: str) -> list[Message]:
    key, wanted, values = _condition(text)
    if found := [message for message in messages if (message.keys[key] in values) == wanted]:
        return found
    known = sorted({message.keys[key] for message in messages})
    raise InputError(f"--where {text} leaves no message; {key} is {listed(known)}")


def _label(quantity: tuple[str, ...], quantities: list[Any]) -> str:
    """Its name, after whatever tells it from others of that name."""
    namesakes = [identity for identity in quantities if identity[-1] == quantity[-1]]
    telling = [
        part
        for n, part in enumerate(quantity[:-1])
        if len({quantity[n] for quantity in namesakes}) > 1
    ]
    return "/".join([*telling, quantity[-1]])


def _of_one_quantity(
    messages: list[Message], request: ReadOptions, account: Account
) -> list[Message]:
    groups: dict[Any, list[Message]] = {}
    for message in messages:
        groups.setdefault(message.quantity, []).append(message)
    labels = {quantity: _label(quantity, list(groups)) for quantity in sorted(groups)}
    if request.variable is None:  # a lone map, such as a land mask, holds no curves
        candidates = [quantity for quantity in labels if len(groups[quantity]) > 1] or list(labels)
    else:
        *kinds, name = request.variable.strip("/").split("/")
        if len(kinds) == 1 and kinds[0].isdigit():
            kinds = released_group(messages[0].path, int(kinds[0]), name)
        named = [
            quantity
            for quantity in labels
            if name in (quantity[-1], quantity[-1].partition("_")[0] * (name == "unknown"))
        ]
        candidates = [quantity for quantity in named if set(kinds) <= set(quantity)]
    if not candidates:
        raise InputError(
            f"the GRIB messages have no variable {request.variable!r}; "
            f"they have {', '.join(labels.values())}"
        )
    if len(candidates) > 1:
        raise InputError(
            "the GRIB messages hold several variables that could be fitted: "
            f"{', '.join(map(labels.__getitem__, candidates))}. Choose one with {request.option}"
        )
    if others := [label for key, label in labels.items() if key != candidates[0]]:
        count = len(messages) - len(groups[candidates[0]])
        account.left_out.append(f"{count} message(s) of other variables: {listed(others)}")
    return groups[candidates[0]]


def _columns(messages: list[Message], times: dict[str, _Column]) -> dict[str, list[Any]]:
    """In cfgrib's order: the member, the times, and then the level."""
    member, *others = messages[0].place
    places = {key: [message.place.get(key, 0) for message in messages] for key in (member, *others)}
    return (
        {member: places[member]} | {n: list(map(of, messages)) for n, of in times.items()} | places
    )


def _descends(template: xr.DataArray, dim: str) -> bool:
    return dim in template.coords and template[dim].attrs.get("stored_direction") == "decreasing"


def _picked(messages: list[Message], request: ReadOptions, account: Account) -> list[Message]:
    """Picking messages, and not a slice of their table, leaves no holes where that has some."""
    columns = _columns(messages, _BY_START_AND_STEP)
    if len(set(columns["time"])) == 1:
        columns["time"] = [message.valid for message in messages]
    kept = np.ones(len(messages), bool)
    for dim in [dim for dim in request.isel if dim in columns]:
        values = sorted(set(columns[dim]), reverse=_descends(template_of(messages[0]), dim))
        value = values[request.index_along(dim, len(values))]
        kept &= np.array(columns[dim]) == value
        shown = value.item() if isinstance(value, np.generic) else value
        account.left_out.append(
            f"the other {len(values) - 1} of {dim}, by --isel, which keeps {shown}"
        )
    if not kept.any():
        raise InputError("no GRIB message has all that --isel picks")
    return [message for message, keep in zip(messages, kept, strict=True) if keep]


def _by_place(messages: list[Message], times: dict[str, _Column]) -> list[list[Message]]:
    places: dict[Any, list[Message]] = {}
    for place, message in zip(
        zip(*_columns(messages, times).values(), strict=True), messages, strict=True
    ):
        places.setdefault(place, []).append(message)
    return list(places.values())


def _map_of(message: Message, shapes: dict[str, Any]) -> Any:
    if (grid := message.keys["md5GridSection"]) not in shapes:
        shapes[grid] = template_of(message).shape
    return GribMaps(message.path, shapes[grid], {}).read([message.offset], (slice(None),))


class _Clashes:
    """Finds places whose messages differ. Copies of one message, to its values, do not count."""

    def __init__(self, times: dict[str, _Column]) -> None:
        self._times, self._shapes = times, dict[str, Any]()

    def first_in(self, messages: list[Message]) -> tuple[Message, Message] | None:
        for first, *others in _by_place(messages, self._times):
            for other in others:
                maps = (_map_of(message, self._shapes) for message in (first, other))
                alike = first.keys["period"] == other.keys["period"]
                if not (alike and np.array_equal(*maps, equal_nan=True)):  # type: ignore[misc]
                    return first, other
        return None

    def ways_out(self, messages: list[Message], pair: tuple[Message, Message]) -> Iterator[str]:
        """Options that have been tried, and leave a curve with one message for each place."""

        def works(chosen: list[Message]) -> bool:
            return len(_by_place(chosen, self._times)) > 1 and self.first_in(chosen) is None

        columns = _columns(messages, _BY_START_AND_STEP)
        if pair[0].start != pair[1].start:
            for dim in ("step", "time"):
                first = min(columns[dim])
                if works(
                    [
                        message
                        for message, at in zip(messages, columns[dim], strict=True)
                        if at == first
                    ]
                ):
                    yield f"one {'step' if dim == 'step' else 'forecast'} (--isel {dim}=0)"
            if (
                len(messages)
                == np.prod([len(set(column)) for column in columns.values()])
                == len(_by_place(messages, _BY_START_AND_STEP))
            ):
                yield "each forecast as a field (--split time --curve-dim step)"
            return
        for key in ("period", *CHOOSING_KEYS):
            for value in (
                sorted({message.keys[key] for message in pair})
                if pair[0].keys[key] != pair[1].keys[key]
                else ()
            ):
                if works(_meeting(messages, f"{key}={value}")):
                    yield f"by a key (--where {key}={value})"


def _one_for_each_place(
    messages: list[Message], times: dict[str, _Column], request: ReadOptions, account: Account
) -> list[Message]:
    clashes = _Clashes(times)
    if request.duplicates is None and (pair := clashes.first_in(messages)):
        ways = [
            way
            for way, _ in zip(clashes.ways_out(messages, pair), range(_MOST_CHOICES), strict=False)
        ]
        where = " and ".join(
            f"{message.path.name} (from {message.start.item()}, over {message.keys['period']})"
            for message in pair
        )
        raise InputError(
            f"two GRIB messages of {pair[0].quantity[-1]} are for the same level, member and time, "
            f"{pair[0].valid.item()}: in {where}. Choose "
            + ", or ".join([*ways, "the latest forecast, and the last given (--duplicates last)"])
        )
    ordered = (
        sorted(rivals, key=lambda message: message.start) for rivals in _by_place(messages, times)
    )
    kept = [rivals[-1 if request.duplicates == "last" else 0] for rivals in ordered]
    if (count := len(messages) - len(kept)) and request.duplicates:
        account.left_out.append(f"{count} message(s) for a place that has another, by --duplicates")
    elif count:
        note(f"{count} GRIB message(s) repeat others with the same values, and count once")
    return kept


def _times_for(messages: list[Message], request: ReadOptions) -> dict[str, _Column]:
    """One axis of valid times, unless the request treats the start and the step apart."""
    counts = [len(set(map(of, messages))) for of in _BY_START_AND_STEP.values()]
    if min(counts) > 1 and (request.split in _BY_START_AND_STEP or request.curve_dim == "step"):
        return _BY_START_AND_STEP
    name = request.curve_dim if request.curve_dim in ("step", "valid_time") else "time"
    return {"step" if request.split == "step" else name: _BY_VALID_TIME["time"]}


def _maps(messages: list[Message], template: xr.DataArray) -> list[tuple[Any, Any]]:
    grids, sources = dict[str, Any](), dict[Any, GribMaps]()
    grid = template.drop_vars([name for name, coord in template.coords.items() if not coord.ndim])
    for message in messages:
        if (mark := message.keys["md5GridSection"]) not in grids:
            theirs, names = template_of(message), (str(messages[0].path), str(message.path))
            try:
                if theirs.sizes != grid.sizes:
                    raise InputError(
                        f"{names[1]} and {names[0]} are on different grids: the size differs"
                    )
                orders = grid_orders(grid, theirs, None, names)
            except ValueError as error:
                marks = [one.keys["md5GridSection"] for one in messages]
                raise InputError(
                    f"{error}. Choose one (--where md5GridSection={max(marks, key=marks.count)})"
                ) from error
            grids[mark] = {grid.get_axis_num(dim): order for dim, order in orders.items()}
        sources.setdefault((message.path, mark), GribMaps(message.path, grid.shape, grids[mark]))
    return [
        (sources[message.path, message.keys["md5GridSection"]], message.offset)
        for message in messages
    ]


def _tell_periods(messages: list[Message], account: Account) -> None:
    periods = list(dict.fromkeys(message.keys["period"] for message in messages))
    kind = messages[0].quantity[1]
    if len(periods) > 1:
        note(
            f"the GRIB messages ({kind}) are over periods that differ, "
            f"and are fitted as they are: {listed(periods)}"
        )
    elif periods != ["0h"]:
        account.guesses.append(
            f"each GRIB message ({kind}) is over {periods[0]}, and is dated by its end"
        )


def open_gribs(paths: Sequence[Path], request: ReadOptions, account: Account) -> xr.DataArray:
    """Every dimension that `isel` picks from is left with one entry."""
    keys = [_condition(text)[0] for text in request.where]
    messages = [message for path in paths for message in messages_in(path, keys)]
    for text in request.where:
        count, messages = len(messages), _meeting(messages, text)
        account.left_out.append(f"{count - len(messages)} message(s), by --where {text}")
    messages = _picked(_of_one_quantity(messages, request, account), request, account)
    times = _times_for(messages, request)
    messages = sorted(
        _one_for_each_place(messages, times, request, account), key=lambda message: message.valid
    )
    _tell_periods(messages, account)
    template = template_of(messages[0])
    values, table = tabled(_columns(messages, times), len(messages))
    if holes := np.count_nonzero(table < 0):
        sizes = " x ".join(
            f"{dim} ({len(labels)})" for dim, labels in values.items() if len(labels) > 1
        )
        note(f"{holes} of the maps for {sizes} have no GRIB message, and are missing")
    coords = {name: coord.variable for name, coord in template.coords.items() if coord.ndim}
    for axis, (dim, labels) in enumerate(values.items()):
        if _descends(template, dim):
            labels, table = labels[::-1], np.flip(table, axis)
        if len(labels) > 1 or dim in (*times, *template.coords):
            attrs = template[dim].attrs if dim in template.coords else {"long_name": dim}
            coords[dim] = (
                xr.Variable(dim, labels, attrs)
                if len(labels) > 1
                else xr.Variable((), labels[0], attrs)
            )
    dims = [dim for dim, labels in values.items() if len(labels) > 1]
    stack = map_stack(_maps(messages, template), table.squeeze(), template.shape, np.float32)
    data = xr.DataArray(xr.Variable((*dims, *template.dims), stack, template.attrs), coords)
    data.encoding["picked"] = {*values, "step", "time"}
    return data.rename(messages[0].quantity[-1])
