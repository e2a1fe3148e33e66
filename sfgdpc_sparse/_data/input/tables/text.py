"""Split a text file into its header and its rows of cells.

The encoding, the separator and the place of the header are all found from the text. Titles above
the header, empty rows and repeats of the header are dropped. No cell is interpreted here.
"""

import codecs
import csv
import io
import re
import statistics
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._base.exceptions import InputError
from .columns import count_known
from .rows import numbered, row_name

# In the order in which they are tried. Commas and blanks come last, since cells hold them too.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# The header is looked for among so many lines at the top.
_HEAD_LINES = 500
# The width of a row is judged from so many lines at the bottom.
_TAIL_LINES = 50
# A line with fewer cells than this is taken for a header only if all its names are known.
_FEWEST_COLUMNS = 3
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eET]*")
# Excel's way to state the separator is a first line such as sep=;
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?', re.IGNORECASE)


class _Header(NamedTuple):
    """The header's `line`, counted from 0, and its `names`; and the most cells seen in a row."""

    line: int
    names: list[str]
    separator: str
    width: int


def read_lines(path: Path) -> list[str]:
    """Return the lines of a file in UTF-8, in UTF-16, or else in Windows' western code page."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    # Files that were laid end to end have a byte-order mark at the start of each.
    text = text.replace("\N{BYTE ORDER MARK}", "").replace("\N{MINUS SIGN}", "-")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text.removesuffix("\x1a").split("\n")  # DOS ended a file with that character


def declared_separator(lines: list[str]) -> str | None:
    """Return the separator that the first line states, if it does."""
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0].strip(" "))
    return declared[1] if declared else None


def cells_of(line: str, separator: str) -> list[str]:
    """Return the trimmed cells of one line."""
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def read_table(path: Path, columns: Mapping[str, str]) -> pd.DataFrame:
    """Return a file's rows as text, in the form of `rows.py`.

    `columns` holds the names that the user gave, which help to tell the header from a title.
    """
    lines = read_lines(path)
    try:
        header = _find_header(lines, columns)
    except csv.Error:
        header = None
    if header is None:
        raise InputError(
            f"{path} is text, but no table of stations: no line names its columns, as "
            "'id,lon,lat,date,value' would"
        )
    body = ["" if line.startswith("# ") else line for line in lines[header.line + 1 :]]
    table = _split(body, header, path)
    table = numbered(table, path.name, header.line + 2 + np.arange(len(table)))
    table = table[~_rows_without_data(table, header.names)]
    if _has_row_names(table, len(header.names)):
        table = table.iloc[:, 1:]
    _refuse_cells_beyond(table, len(header.names))
    return table.iloc[:, : len(header.names)].set_axis(header.names, axis="columns")


def _filled_cells(line: str, separator: str) -> list[str]:
    """Return a line's cells, less the empty ones at its end."""
    cells = cells_of(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(lines: list[str], columns: Mapping[str, str]) -> _Header | None:
    """Return the header under the first separator that gives one, and gives the rows its width.

    A header holds no numbers. Of several such lines, it is the one with the most known names.
    """
    declared = declared_separator(lines)
    filled = (line for line in reversed(lines) if line.strip("".join(_SEPARATORS)))
    tail = list(islice(filled, _TAIL_LINES))
    for separator in [declared] if declared else _SEPARATORS:
        widths = [len(_filled_cells(line, separator)) for line in tail]
        if not widths or statistics.median(widths) < _FEWEST_COLUMNS - 1:
            continue
        head = [_filled_cells(line.removeprefix("#"), separator) for line in lines[:_HEAD_LINES]]
        scores = {
            number: (count_known(names, columns), len(names))
            for number, names in enumerate(head)
            if (sum(map(bool, names)) >= _FEWEST_COLUMNS or count_known(names, columns) > 1)
            and not any(map(_NUMBER_OR_DATE.fullmatch, names))
        }
        if not scores:
            continue
        best = max(scores, key=scores.__getitem__)  # of equals, the first
        n_known, n_names = scores[best]
        # Any title has blanks in it, and may have commas, so a header must also suit the rows.
        if n_known > 1 or n_names == statistics.mode(widths):
            width = max(len(cells_of(line, separator)) for line in [*lines[:_HEAD_LINES], *tail])
            return _Header(best, head[best], separator, width)
    return None


def _split(body: list[str], header: _Header, path: Path) -> pd.DataFrame:
    """Return a row of cells for each line, even an empty one, so that rows keep their numbers."""
    width = header.width + 1  # room to see a cell too many
    ruler = header.separator.join(["0"] * width)  # the first row sets the parser's width
    try:
        table = pd.read_csv(
            io.StringIO("\n".join([ruler, *body])),
            sep=r"\s+" if header.separator == " " else header.separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + header.line), str(error).strip())
        raise InputError(f"{path} cannot be split into cells: {cause}") from error
    return table.iloc[1:].fillna("")


def _rows_without_data(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """Flag the rows that are empty, or that repeat the header."""
    is_empty = np.ones(len(table), bool)
    is_header = np.ones(len(table), bool)
    for place, name in enumerate(names):
        cells = table[place].to_numpy()
        is_empty[is_empty] = [not cell.strip() for cell in cells[is_empty]]
        is_header[is_header] = [cell.strip() == name for cell in cells[is_header]]
    return pd.Series(is_empty | is_header, table.index)


def _has_row_names(table: pd.DataFrame, n_names: int) -> bool:
    """Return whether each row begins with a name of its own that has no header, as R writes."""
    return bool((table[n_names] != "").any() and len(table) > 1 and table[0].is_unique)


def _refuse_cells_beyond(table: pd.DataFrame, n_names: int) -> None:
    """Raise if a row has more cells than the header, as when a comma is also the decimal mark."""
    beyond = (table.iloc[:, n_names:] != "").any(axis="columns").to_numpy()
    if beyond.any():
        raise InputError(
            f"{row_name(table, int(beyond.argmax()))} has more cells than the header's {n_names}. "
            "If a cell holds the separator, such as a decimal comma, put it in quotes"
        )
