"""A sample of sheets, on which an accelerated fit does most of its updates."""

from itertools import count

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import Label, Sheet, Sheets
from .._model.blocks import Block, Blocks

_FEWEST_SHEETS, _FEWEST_SITES = 4, 10_000
# A larger share of the sites would save too little.
_LARGEST_SHARE = 1 / 3
_GOLDEN = (5**0.5 - 1) / 2


def _sizes(block: Block) -> dict[Label, int]:
    return {sheet.label: sheet.lattice.n_sites for sheet in block.sheets.members}


def sampled_sheets(blocks: Blocks) -> dict[Label, int]:
    """The sizes of some sheets spread evenly over all, or of none if there are too few."""
    sizes = {label: size for part in blocks.gather(_sizes) for label, size in part.items()}
    labels, chosen, n_sites = sorted(sizes), set[Label](), 0
    for draw in count():
        label = labels[int((0.5 + draw * _GOLDEN) % 1 * len(labels))]
        n_sites += 0 if label in chosen else sizes[label]
        chosen.add(label)
        if n_sites > _LARGEST_SHARE * blocks.n_sites:
            break
        if len(chosen) >= _FEWEST_SHEETS and n_sites >= _FEWEST_SITES:
            return {label: sizes[label] for label in chosen}
    return {}


def _extract(block: Block, labels: frozenset[Label]) -> list[tuple[Sheet, Array]]:
    members = block.sheets.with_rows()
    return [(sheet, block.data[rows].copy()) for sheet, rows in members if sheet.label in labels]


def _assemble(parts: list[list[tuple[Sheet, Array]]]) -> Block:
    found = {sheet.label: (sheet, data) for part in parts for sheet, data in part}
    sheets = Sheets([found[label][0] for label in sorted(found)])
    return Block(sheets, np.concatenate([found[sheet.label][1] for sheet in sheets.members]))


def sample_of(blocks: Blocks, sizes: dict[Label, int]) -> Blocks:
    """Those sheets of the working matrix as it now stands, in one block."""
    return blocks.merge(_assemble, blocks.keep(_extract, frozenset(sizes)), sum(sizes.values()))
