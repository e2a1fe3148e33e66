"""Sort a grid's sites into classes whose windows are alike, and find each class's slots.

Two passes of `label_segments` label the distinct square windows of a grid: the first its horizontal
segments, and the second the vertical segments of those labels. `renumber` turns the labels of the
kept sites into classes, and `slot_steps` applies the boundary rule to one site of each.
"""

import numpy as np

from .compilation import Array, kernel

# What a padded grid of site numbers holds where there is no site.
MASKED = -1
OUTSIDE = -2

# The boundary rules, as docs/method.md defines them under "Edges".
COMPACT = 0
CLAMP = 1
SELF = 2

# A segment's hash: the offset makes every value positive, the large odd multiplier carries it to
# the high bits, and the shift folds those back into the low ones, which choose the bucket.
_HASH_OFFSET = 1 - OUTSIDE
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D
_HASH_SHIFT = 29


@kernel
def label_segments(values: Array, width: int) -> Array:
    """Number the distinct horizontal segments of `width` values in a grid of integers.

    The result is transposed: its entry (col, row) labels ``values[row, col : col + width]``.
    """
    n_rows, stride = values.shape
    n_cols = stride - width + 1
    flat = values.ravel()
    # A hash table with linear probing, at most half full. A bucket holds 0 if it is free, and
    # otherwise 1 + the position where its segment first stood.
    capacity = 2
    while capacity < 2 * n_rows * n_cols:
        capacity *= 2
    first_seen = np.zeros(capacity, np.int64)
    labels = np.empty((n_cols, n_rows), np.int32)
    count = 0
    for row in range(n_rows):
        for col in range(n_cols):
            here = row * stride + col
            digest = 0
            for step in range(width):
                digest = (digest + flat[here + step] + _HASH_OFFSET) * _HASH_MULTIPLIER
                digest ^= digest >> _HASH_SHIFT
            bucket = digest & (capacity - 1)
            while first_seen[bucket]:
                there = first_seen[bucket] - 1
                same = True
                for step in range(width):
                    same &= flat[here + step] == flat[there + step]
                if same:
                    labels[col, row] = labels[there % stride, there // stride]
                    break
                bucket = (bucket + 1) & (capacity - 1)
            else:  # a free bucket, so the segment has not been seen
                first_seen[bucket] = here + 1
                labels[col, row] = count
                count += 1
    return labels


@kernel
def renumber(labels: Array, n_labels: int) -> tuple[Array, Array]:
    """Return the labels renumbered from 0 as they first appear, and the place where each does."""
    numbers = np.zeros(n_labels, np.int32)  # 1 + a label's class, or 0 until it appears
    classes = np.empty(len(labels), np.int32)
    examples = np.empty(min(n_labels, len(labels)), np.int64)
    count = 0
    for place in range(len(labels)):
        if numbers[labels[place]] == 0:
            examples[count] = place
            count += 1
            numbers[labels[place]] = count
        classes[place] = numbers[labels[place]] - 1
    return classes, examples[:count]


@kernel
def slot_steps(index: Array, stride: int, positions: Array, radius: int, boundary: int) -> Array:
    """Return the (row, column) step from each given position to the site in each of its slots.

    `index` is the padded grid of site numbers, flat, with rows `stride` long. The result is
    (positions, q, 2). Slot 0 is the centre, and the others follow row by row. A slot that the
    `boundary` rule gives no neighbour keeps the step (0, 0), and so holds the site itself.
    """
    steps = np.zeros((len(positions), (2 * radius + 1) ** 2, 2), np.int16)
    for site in range(len(positions)):
        here = positions[site]
        slot = 1
        for row_offset in range(-radius, radius + 1):
            for col_offset in range(-radius, radius + 1):
                if row_offset == 0 and col_offset == 0:
                    continue
                down = row_offset
                across = col_offset
                if boundary == CLAMP:
                    while index[here + down * stride] == OUTSIDE:
                        down += 1 if down < 0 else -1
                    while index[here + across] == OUTSIDE:
                        across += 1 if across < 0 else -1
                present = index[here + down * stride + across] >= 0
                if present:
                    steps[site, slot, 0] = down
                    steps[site, slot, 1] = across
                if present or boundary != COMPACT:
                    slot += 1
    return steps
