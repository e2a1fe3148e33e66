"""A sample of subgrids, on which an accelerated fit does most of its updates."""

from itertools import count

import numpy as np

from ..._base.types import Array
from ..model.blocks import Block, Blocks
from ..sites.subgrids import Label, Subgrid, Subgrids

_FEWEST_SUBGRIDS, _FEWEST_SITES = 4, 10_000
# A larger share of the sites would save too little.
_LARGEST_SHARE = 1 / 3
_GOLDEN = (5**0.5 - 1) / 2


def _sizes(block: Block) -> dict[Label, int]:
    return {subgrid.label: subgrid.lattice.n_sites for subgrid in block.subgrids.members}


def sampled_subgrids(blocks: Blocks) -> dict[Label, int]:
    """The sizes of some subgrids spread evenly over all, or of none if there are too few."""
    sizes = {label: size for part in blocks.collect(_sizes) for label, size in part.items()}
    labels, chosen, n_sites = sorted(sizes), set[Label](), 0
    for draw in count():
        label = labels[int((0.5 + draw * _GOLDEN) % 1 * len(labels))]
        n_sites += 0 if label in chosen else sizes[label]
        chosen.add(label)
        if n_sites > _LARGEST_SHARE * blocks.n_sites:
            break
        if len(chosen) >= _FEWEST_SUBGRIDS and n_sites >= _FEWEST_SITES:
            return {label: sizes[label] for label in chosen}
    return {}


def _extract(block: Block, labels: frozenset[Label]) -> list[tuple[Subgrid, Array]]:
    members = block.subgrids.with_rows()
    return [
        (subgrid, block.data[rows].copy()) for subgrid, rows in members if subgrid.label in labels
    ]


def _assemble(parts: list[list[tuple[Subgrid, Array]]]) -> Block:
    found = {subgrid.label: (subgrid, data) for part in parts for subgrid, data in part}
    subgrids = Subgrids([found[label][0] for label in sorted(found)])
    return Block(
        subgrids, np.concatenate([found[subgrid.label][1] for subgrid in subgrids.members])
    )


def sample_of(blocks: Blocks, sizes: dict[Label, int]) -> Blocks:
    """Those subgrids of the working matrix as it now stands, in one block."""
    return blocks.merge(_assemble, blocks.map(_extract, frozenset(sizes)), sum(sizes.values()))
