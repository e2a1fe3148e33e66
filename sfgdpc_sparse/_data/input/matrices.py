"""Read a small matrix: a Gram matrix, or a grid of weights."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from ..._base.exceptions import InputError
from ..._base.types import Array
from .formats import format_of

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
# A row that begins so holds a missing value, and must not be dropped as a title.
_MISSING = re.compile(r"#|(na|n/a|null|none)\b|$", re.IGNORECASE)


def _text(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    # Only a title can hold other characters than ASCII, so its code page does not matter.
    return raw.decode("utf-8-sig", errors="replace").replace("\N{MINUS SIGN}", "-")


def _delimiter(lines: list[str]) -> str | None:
    """None for spaces. With decimal commas, the cells are parted by something else."""
    last = re.sub(r'"[^"]*"', "0", lines[-1])
    if found := next((mark for mark in ";\t|" if mark in last), None):
        return found
    spaced = re.search(r"\d\s+[-+]?\d", last) or "," not in last
    return None if spaced else ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_title(cells: list[str], width: int) -> bool:
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if numbers[0] or _MISSING.match(cells[0]):
        return False
    return not any(numbers) or len(cells) != width


def _parse_table(raw: bytes) -> Array:
    lines, delimiter = _text(raw).splitlines(), None
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)):
        lines, delimiter = lines[1:], declared[1]
    lines = [line.rstrip(" \t,;").lstrip(" ") for line in lines]
    # Only "# " starts a comment: a spreadsheet's #N/A must not drop its row unseen.
    lines = [line for line in lines if line and not line.startswith("# ")]
    if not lines:
        raise InputError("it is empty")
    delimiter = delimiter or _delimiter(lines)
    rows = [_cells(line, delimiter) for line in lines]
    while len(rows) > 1 and _is_title(rows[0], len(rows[-1])):
        rows.pop(0)
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {number} has {len(row)} values, and the first has {len(rows[0])}"
            )
        if wrong := [cell for cell in row if not _NUMBER.fullmatch(cell)]:
            raise InputError(f"row {number} holds {wrong[0]!r}, which is not a number")
    if all(any(mark in cell for row in rows for cell in row) for mark in ".,"):
        raise InputError("it has both points and commas in its numbers; drop the thousands' marks")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])


def read_matrix(path: Path) -> Array:
    """A .npy array, or a table of numbers between spaces, tabs, commas or semicolons."""
    try:
        if format_of(path) == "npy":
            return np.load(path, allow_pickle=False)
        return _parse_table(path.read_bytes())
    except (ValueError, EOFError, csv.Error) as error:
        raise InputError(
            f"{path} is neither a .npy array nor a table of numbers: {error}"
        ) from error
