"""Array types, and sums by group and by block."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]
Rows = Ints | slice

#: Subjects handled at a time, so that a block's temporaries stay in the processor's cache.
BLOCK = 8192


def blocks(size: int, block: int = BLOCK) -> Iterator[slice]:
    for start in range(0, size, block):
        yield slice(start, min(start + block, size))


def group_sums(values: Floats, groups: Ints, count: int) -> Floats:
    """For each row of `values`, its sum within each of `count` groups."""
    return np.array([np.bincount(groups, row, count) for row in values], dtype=float).reshape(-1, count)


def group_means(values: Floats, groups: Ints, count: int) -> Floats:
    """As `group_sums`, averaged. An empty group has mean zero."""
    return group_sums(values, groups, count) / np.maximum(np.bincount(groups, minlength=count), 1)


def group_squares(values: Floats, groups: Ints, count: int) -> Floats:
    """Sums of squares about each group's mean: (n - 1) times its sample variance."""
    return group_sums((values - group_means(values, groups, count)[:, groups]) ** 2, groups, count)
