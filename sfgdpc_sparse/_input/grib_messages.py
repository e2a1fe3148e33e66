"""The messages of GRIB files, through cfgrib and ecCodes: what each is, and its values."""

import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._runtime.installed import import_extra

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
        raise ValueError(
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
        raise ValueError(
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
