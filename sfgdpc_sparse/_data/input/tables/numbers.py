"""Read columns of numbers, with a point or a comma as their decimal mark.

The other mark may part the thousands, so "1,234" alone could be either of two numbers. It is read
as the other cells of its column show, or else as those of the table do. If no cell shows it, a
point is taken to be decimal, and a comma is refused.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ...._base.exceptions import InputError
from ...._base.types import Array
from .rows import cell_name, distinct_texts

_OTHER_MARK = {".": ",", ",": "."}
# A number, for each decimal mark.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[.,]?\d)(\d*|[1-9]\d?\d?(\{other}\d{{3}})+)(\{mark}\d*)?(e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in _OTHER_MARK.items()
}
# Blanks and apostrophes part thousands, and a spreadsheet marks text with an apostrophe or ="…".
_IGNORED = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))|^'|^=\"|\"$")
_HEMISPHERE = re.compile(r"([\d.,]+)\s*°?\s*([NESW]?)", re.IGNORECASE)
# A column with less than this share of numbers among its filled cells holds something else.
_LEAST_SHARE_OF_NUMBERS = 0.5


class _Cells:
    """The distinct cells of a column of text, and how each of them could be read."""

    def __init__(self, column: pd.Series, *, is_angle: bool) -> None:
        self.column = column
        self.codes, texts = distinct_texts(column)
        texts = texts.map(_signed_angle if is_angle else _without_decoration)
        self.texts = texts
        self.is_filled = (texts != "").to_numpy()
        # For each decimal mark, the cells that are numbers with it.
        self.fits = {
            mark: np.array([bool(pattern.fullmatch(text)) for text in texts], bool)
            for mark, pattern in _NUMBER.items()
        }
        if is_angle:  # it has no thousands
            for mark, other in _OTHER_MARK.items():
                self.fits[mark] &= ~self._holds(other)
        self.is_number = self.fits["."] | self.fits[","]

    @property
    def proven_marks(self) -> set[str]:
        """The decimal marks that some cell needs."""
        return {m for m, other in _OTHER_MARK.items() if (self.fits[m] & ~self.fits[other]).any()}

    def _holds(self, mark: str) -> Array:
        return np.array([mark in text for text in self.texts], bool)

    def _decimal_mark(self, marks_in_table: set[str]) -> str | None:
        """Return the column's decimal mark, or None if that is in doubt.

        If no cell of its own proves it, the mark that it holds must be the table's decimal mark.
        Were it the other, it could be the thousands', or the column could come from elsewhere.
        """
        marks = self.proven_marks
        if not marks:
            held = {mark for mark in _OTHER_MARK if self._holds(mark).any()}
            marks = held if held <= (marks_in_table or {"."}) else set()
        return marks.pop() if len(marks) == 1 else None

    def numbers(self, marks_in_table: set[str]) -> Array:
        """Return each row's number, or NaN. Raise if a cell is no number, or could be two."""
        wrong = self.is_filled & ~self.is_number
        if wrong.any():
            raise InputError(f"{cell_name(self.column, self.codes, wrong)}, which is not a number")
        in_doubt = self.fits["."] & self.fits[","] & (self._holds(".") | self._holds(","))
        mark = self._decimal_mark(marks_in_table)
        if mark is None and in_doubt.any():
            raise InputError(
                f"{cell_name(self.column, self.codes, in_doubt)}, which is ambiguous: its mark "
                "could be the decimal one or the thousands'. Save the numbers with decimal "
                "points, and without marks for thousands"
            )
        by_comma = self.fits[","] & (~self.fits["."] | (mark == ","))
        plain = [
            text.replace(".", "").replace(",", ".") if comma else text.replace(",", "")
            for text, comma in zip(self.texts, by_comma, strict=True)
        ]
        return np.array([float(text or "nan") for text in plain])[self.codes]


def _without_decoration(text: str) -> str:
    return _IGNORED.sub("", text)


def _signed_angle(text: str) -> str:
    """Rewrite an angle such as "12.5°W" as "-12.5"."""
    text = _without_decoration(text)
    match = _HEMISPHERE.fullmatch(text)
    if match is None:
        return text.removesuffix("°")
    return f"-{match[1]}" if match[2].upper() in ("S", "W") else match[1]


def _is_typed(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def holds_numbers(column: pd.Series) -> bool:
    """Return whether a column is mostly numbers. One mistyped cell does not make it text."""
    if _is_typed(column):
        return bool(column.notna().any())
    cells = _Cells(column, is_angle=False)
    n_filled = cells.is_filled[cells.codes].sum()
    return bool(cells.is_number[cells.codes].sum() > _LEAST_SHARE_OF_NUMBERS * n_filled)


def read_numbers(columns: Mapping[str, pd.Series], angles: Collection[str]) -> dict[str, Array]:
    """Return some columns of one table as floats. Those with the keys in `angles` are degrees."""
    texts = {
        key: _Cells(column, is_angle=key in angles)
        for key, column in columns.items()
        if not _is_typed(column)
    }
    marks = {mark for cells in texts.values() for mark in cells.proven_marks}
    return {
        key: texts[key].numbers(marks) if key in texts else column.to_numpy(float, na_value=np.nan)
        for key, column in columns.items()
    }
