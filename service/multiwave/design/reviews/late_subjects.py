"""How many reviews a batch of subjects that joined late must have, before results can rest on it.

Let the batch be a share f of the cohort, and have m reviews where the earlier subjects had n. Counting it
multiplies a phase-2 variance by about (1 - f)^2 + f^2 n / m. The bounds on that are our own.
"""

import numpy as np

from multiwave.stats.arrays import Ints

#: A batch has caught up once it no more than doubles the variance.
_INFLATION = 2
#: With this many reviews it is counted all the same, since they then give an honest, if wide, interval.
_ENOUGH = 30


def charts_to_catch_up(joined_after: Ints, sizes: Ints, strata: Ints, waves: Ints) -> dict[int, int]:
    """By the wave after which a batch joined, the reviews that it still lacks, if any.

    `joined_after` and `sizes` are by stratum. `strata` and `waves` are those of the reviews.
    """
    return _lacking(joined_after, sizes, strata, waves, sizes.sum())


def charts_to_admit(joined_after: Ints, sizes: Ints, strata: Ints, waves: Ints) -> dict[int, int]:
    """The same for the fewer reviews without which results leave it out."""
    return _lacking(joined_after, sizes, strata, waves, _ENOUGH)


def _lacking(joined_after: Ints, sizes: Ints, strata: Ints, waves: Ints, most: int) -> dict[int, int]:
    lacking = {}
    for batch in np.unique(joined_after[(joined_after > 0) & (sizes > 0)]).tolist():
        size = sizes[joined_after == batch].sum()
        share = size / sizes[joined_after <= batch].sum()
        wanted = min(round(share**2 * (waves <= batch).sum() / (_INFLATION - (1 - share) ** 2)), size, most)
        if (short := int(wanted - (joined_after[strata] == batch).sum())) > 0:
            lacking[batch] = short
    return lacking
