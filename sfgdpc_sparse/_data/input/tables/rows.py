"""The form in which a table is passed around, and how a message names one of its rows.

A table is a DataFrame whose index has two levels: where each row came from, such as a file's name,
and its number there, as the user would count it. Cells from a file are text.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...._base.types import Array

# What people write in a cell that has no value, in lower case.
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "-", "--",
            "–", "—", ".", "?", "missing"}  # fmt: skip


def numbered(table: pd.DataFrame, source: str, numbers: Any) -> pd.DataFrame:
    """Return the table with the index that says where its rows came from."""
    index = pd.MultiIndex.from_product([[source], numbers])
    return table.set_axis(index)


def row_name(column: pd.Series | pd.DataFrame, place: int) -> str:
    """Return the words for the row at that place, such as "row 12 of rain.csv"."""
    source, number = column.index[place]
    return f"row {number} of {source}"


def distinct_texts(column: pd.Series, *, keep_words: bool = False) -> tuple[Array, pd.Series]:
    """Return each cell's number among the column's distinct cells, and those as trimmed text.

    A cell without a value becomes "". So does a word such as "NA", unless `keep_words`, since it
    may be a name. Work on the distinct cells is quick, since most repeat.
    """
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts = ["" if pd.isna(cell) else str(cell).strip() for cell in np.asarray(distinct, object)]
    if not keep_words:
        texts = ["" if text.lower() in _MISSING else text for text in texts]
    return codes, pd.Series(texts, dtype=object)


def cell_name(column: pd.Series, codes: Array, flags: Any) -> str:
    """Return the words for the first cell whose distinct text is flagged, with its row."""
    place = int(np.asarray(flags)[codes].argmax())
    return f"{column.name} is {str(column.iloc[place]).strip()!r} in {row_name(column, place)}"
