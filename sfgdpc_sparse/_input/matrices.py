"""Read a small matrix: a Gram matrix, or a grid of weights."""

import codecs
from pathlib import Path

import numpy as np

from .._conventions.types import Array
from .opening import is_npy


def _parse_table(raw: bytes) -> Array:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = [
        line.strip(" \t,;") for line in raw.decode("utf-16" if wide else "utf-8-sig").splitlines()
    ]
    # Only "# " starts a comment: a spreadsheet's #N/A must not drop its row unseen.
    lines = [line for line in lines if line and not line.startswith("# ")]
    if not lines:
        raise ValueError("it is empty")
    delimiter = next((mark for mark in ";\t," if mark in lines[0]), None)
    return np.loadtxt(lines, delimiter=delimiter, quotechar='"', comments=None, ndmin=2)


def read_matrix(path: str) -> Array:
    """A .npy array, or a table of numbers between spaces, tabs, commas or semicolons."""
    try:
        if is_npy(path):
            return np.load(path, allow_pickle=False)
        return _parse_table(Path(path).read_bytes())
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is neither a .npy array nor a table of numbers: {error}"
        ) from error
