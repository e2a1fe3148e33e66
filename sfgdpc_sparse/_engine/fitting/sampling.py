"""A sample of subgrids, on which an accelerated fit does most of its updates.

All subgrids share the loadings, so a few of them already determine those well. `sampled_subgrids`
chooses them once, and `sample_of` copies them out of the working matrix for each component.
"""

from itertools import count

import numpy as np

from ..._base.types import Array
from ..model.blocks import Block, Blocks
from ..sites.subgrids import Label, Subgrid, Subgrids

# A sample has at least so many subgrids and sites.
_FEWEST_SUBGRIDS = 4
_FEWEST_SITES = 10_000
# A larger share of the sites would save too little.
_LARGEST_SHARE = 1 / 3
# Modulo 1, the multiples of the golden ratio are evenly spread, however many are taken.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _sizes(block: Block) -> dict[Label, int]:
    return {subgrid.label: subgrid.lattice.n_sites for subgrid in block.subgrids.members}


def sampled_subgrids(blocks: Blocks) -> dict[Label, int]:
    """Choose subgrids that are spread evenly over all, and return the number of sites of each.

    The result is empty if a sample that is large enough would be too large a share of the field.
    """
    sizes: dict[Label, int] = {}
    for block_sizes in blocks.collect(_sizes):
        sizes.update(block_sizes)
    labels = sorted(sizes)
    chosen: dict[Label, int] = {}
    n_sites = 0
    for draw in count():
        position = (0.5 + draw * _GOLDEN_RATIO) % 1
        label = labels[int(position * len(labels))]
        if label not in chosen:
            chosen[label] = sizes[label]
            n_sites += sizes[label]
        if n_sites > _LARGEST_SHARE * blocks.n_sites:
            break
        if len(chosen) >= _FEWEST_SUBGRIDS and n_sites >= _FEWEST_SITES:
            return chosen
    return {}


def _extract(block: Block, labels: frozenset[Label]) -> list[tuple[Subgrid, Array]]:
    """Return the block's subgrids that have one of the `labels`, each with a copy of its data."""
    return [
        (subgrid, block.data[rows].copy())
        for subgrid, rows in block.subgrids.with_rows()
        if subgrid.label in labels
    ]


def _assemble(by_block: list[list[tuple[Subgrid, Array]]]) -> Block:
    """Join what `_extract` gave into one block, whose order does not depend on the old blocks."""
    members = {}
    data = {}
    for extracted in by_block:
        for subgrid, rows in extracted:
            members[subgrid.label] = subgrid
            data[subgrid.label] = rows
    subgrids = Subgrids([members[label] for label in sorted(members)])
    return Block(subgrids, np.concatenate([data[subgrid.label] for subgrid in subgrids.members]))


def sample_of(blocks: Blocks, sizes: dict[Label, int]) -> Blocks:
    """Copy the subgrids that `sampled_subgrids` chose out of the working matrix, into one block."""
    pieces = blocks.map(_extract, frozenset(sizes))
    return blocks.merge(_assemble, pieces, sum(sizes.values()))
