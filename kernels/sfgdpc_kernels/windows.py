"""Find the sites whose surroundings are alike, and the slot table that they share."""

import numpy as np

from .compilation import Array, kernel

# What a padded grid of site numbers holds where there is no site.
MASKED, OUTSIDE = -1, -2
COMPACT, CLAMP, SELF = 0, 1, 2


@kernel
def label_segments(values: Array, width: int) -> Array:
    """Number the distinct horizontal segments of `width` values. The result is transposed."""
    n_rows, stride = values.shape
    n_cols = stride - width + 1
    flat = values.ravel()
    capacity = 2
    while capacity < 2 * n_rows * n_cols:
        capacity *= 2
    first_seen = np.zeros(capacity, np.int64)  # hash table of 1 + a segment's first position
    labels = np.empty((n_cols, n_rows), np.int32)
    count = 0
    for row in range(n_rows):
        for col in range(n_cols):
            here = row * stride + col
            digest = 0
            for step in range(width):
                digest = (digest + flat[here + step] + 3) * 0x2545F4914F6CDD1D
                digest ^= digest >> 29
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
            else:
                first_seen[bucket] = here + 1
                labels[col, row] = count
                count += 1
    return labels


@kernel
def renumber(labels: Array, n_labels: int) -> tuple[Array, Array]:
    """Number the labels in use from 0, and give the first place where each stands."""
    numbers = np.zeros(n_labels, np.int32)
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
    """The (row, column) step from each given position to the site in each of its slots."""
    steps = np.zeros((len(positions), (2 * radius + 1) ** 2, 2), np.int16)
    for site in range(len(positions)):
        here = positions[site]
        slot = 1
        for row_offset in range(-radius, radius + 1):
            for col_offset in range(-radius, radius + 1):
                if row_offset == 0 and col_offset == 0:
                    continue
                down, across = row_offset, col_offset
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
