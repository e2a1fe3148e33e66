"""Read a small matrix, such as a Gram matrix or a grid of weights, from a .npy or text file.

Text may be what a spreadsheet exports: with titles, quotes, decimal commas, or in UTF-16.
"""

import csv
import re
from pathlib import Path

import numpy as np

from ...._base.exceptions import InputError
from ...._base.types import Array
from ..formats import format_of
from .text import cells_of, declared_separator, read_lines

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
# A row that begins so holds a missing value, and must not be dropped as a title.
_MISSING = re.compile(r"#|(na|n/a|null|none)\b|$", re.IGNORECASE)


def read_matrix(path: Path) -> Array:
    """Return a .npy array, or a table of numbers between spaces, tabs, commas or semicolons."""
    try:
        if format_of(path) == "npy":
            return np.load(path, allow_pickle=False)
        return _as_numbers(_split_into_rows(read_lines(path)))
    except (ValueError, EOFError, csv.Error) as error:
        raise InputError(
            f"{path} is neither a .npy array nor a table of numbers: {error}"
        ) from error


def _split_into_rows(lines: list[str]) -> list[list[str]]:
    """Return the cells of each row, without blank lines, comments and the titles at the top."""
    declared = declared_separator(lines)
    if declared:
        lines = lines[1:]
    lines = [line.rstrip(" \t,;").lstrip(" ") for line in lines]
    # Only "# " starts a comment: a spreadsheet's #N/A must not drop its row unseen.
    lines = [line for line in lines if line and not line.startswith("# ")]
    if not lines:
        raise InputError("it is empty")
    delimiter = declared or _guess_delimiter(lines[-1])
    rows = [cells_of(line, delimiter) for line in lines]
    while len(rows) > 1 and _is_title(rows[0], width=len(rows[-1])):
        rows.pop(0)
    if delimiter == "," and not declared and _has_decimal_commas(rows):
        return [[",".join(row)] for row in rows]
    return rows


def _guess_delimiter(line: str) -> str:
    """Return what parts the cells of a line of numbers.

    Commas do only if nothing else does, since they may be decimal commas.
    """
    line = re.sub(r'"[^"]*"', "0", line)  # whatever stands in quotes is one cell
    for delimiter in ";\t|":
        if delimiter in line:
            return delimiter
    has_spaced_numbers = re.search(r"\d\s+[-+]?\d", line)
    return " " if has_spaced_numbers or "," not in line else ","


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    """Return whether rows that were split at commas are really one column of numbers.

    A second cell such as "05" shows that, and so does a row that has none.
    """
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?", ",".join(row)) for row in rows):
        return False
    return any(len(row) == 1 or re.match(r"0\d", row[1]) for row in rows)


def _is_title(cells: list[str], width: int) -> bool:
    """Return whether a row begins with a word, and has no number or not the table's width."""
    is_number = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if is_number[0] or _MISSING.match(cells[0]):
        return False
    return not any(is_number) or len(cells) != width


def _as_numbers(rows: list[list[str]]) -> Array:
    """Return the cells as a matrix. Raise unless they are a full rectangle of numbers."""
    width = len(rows[0])
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(f"row {number} has {len(row)} values, and the first has {width}")
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"row {number} holds {cell!r}, which is not a number")
    has_points = any("." in cell for row in rows for cell in row)
    has_commas = any("," in cell for row in rows for cell in row)
    if has_points and has_commas:
        raise InputError("it has both points and commas in its numbers; drop the thousands' marks")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
