"""Intervals for counts and proportions in a cohort, from a weighted sample of it."""

import math
from typing import NamedTuple

from multiwave.stats.arrays import Flags, Floats


class Count(NamedTuple):
    """An estimated count, with its 95% limits."""

    estimate: float
    low: float
    high: float
    #: The least and the most that it could possibly be.
    floor: float = -math.inf
    ceiling: float = math.inf


def count_interval(hits: Flags, weights: Floats, total: float, variance: float) -> Count:
    """How many of `total` subjects are hits, at 95%. `variance` is that of the estimated count.

    Only the unreviewed are in doubt. Their share gets Clopper and Pearson's interval at an effective size,
    as in Korn and Graubard (1998). A sample that has met no hit where the weights are large looks more
    precise than it is, so that size is never more than the weights alone allow.
    """
    from statsmodels.stats.proportion import proportion_confint

    # Where samples are combined, a weight may be below 1. Such a review stands for nobody else.
    seen, unseen, others = int(hits.sum()), max(total - len(hits), 0), (weights - 1).clip(0)
    if others.sum() < 1e-9:
        return Count(seen + unseen / 2, seen, seen + unseen)
    share, size = others @ hits / others.sum(), others.sum() ** 2 / (weights @ others)
    if variance > 0 and 0 < share < 1:
        size = min(size, share * (1 - share) * others.sum() ** 2 / variance)
    low, high = proportion_confint(min(share, 1) * size, size, method="beta")
    # A count is whole, which matters when only a few are unreviewed.
    fewest, most = math.floor(unseen * low), min(math.ceil(unseen * high), unseen)
    return Count(seen + unseen * share, seen + fewest, seen + most, seen, seen + unseen)


def share_interval(part: Count, rest: Count) -> tuple[float, float]:
    """Limits of part / (part + rest), from those of two independent counts (Donner and Zou, 2012)."""

    def lowest(above: Count, below: Count) -> float:
        """The least share of `above`: where above - ratio * below has a lower limit of zero."""
        # A count may well be right at the end of its range, so such a limit is taken whole.
        top = above.low if above.low <= above.floor else above.estimate
        bottom = below.high if below.high >= below.ceiling else below.estimate
        constant, square = above.low * (2 * top - above.low), below.high * (2 * bottom - below.high)
        product = top * bottom
        root = product + math.sqrt(max(product**2 - constant * square, 0))
        return constant / (constant + root) if constant > 0 else 0.0

    return lowest(part, rest), 1 - lowest(rest, part)


def share_limit(share: float, variance: float, total: float, squares: float, weight: float) -> float:
    """The lower 95% limit of a weighted share of `total` subjects, whose weights' squares sum to `squares`.

    As Clopper and Pearson's limit does, it supposes one more miss than was seen, here of this `weight`. Then
    it takes the beta distribution of the same mean and variance. With equal weights the two all but agree.
    """
    from scipy.special import betaincinv

    lower = share * total / (total + weight)
    if lower <= 0:
        return 0.0
    spread = (variance * total**2 + (lower * weight) ** 2 + squares * (share - lower) ** 2) / (
        total + weight
    ) ** 2
    size = lower * (1 - lower) / spread
    return float(betaincinv(lower * size, (1 - lower) * size, 0.025))
