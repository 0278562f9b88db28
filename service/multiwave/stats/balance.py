"""Whether a sample is as like the units it was drawn from as its inclusion probabilities imply."""

import numpy as np

from multiwave.stats.arrays import Floats, Ints, group_sums


def mid_ranks(values: Floats) -> Floats:
    """Each value's mid-rank, from -1/2 to 1/2. A gap has 0."""
    known = np.sort(values[~np.isnan(values)])
    below = (np.searchsorted(known, values) + np.searchsorted(known, values, side="right")) / 2
    return np.where(np.isnan(values), 0, below / max(len(known), 1) - 0.5)


def balance_test(values: Floats, drawn: Floats, probabilities: Floats, strata: Ints) -> tuple[Floats, float]:
    """The sample's excess in each of `values` (variables by units), and the p-value of them all.

    This is the score test of conditional logistic regression, with inclusion as the outcome. With e the
    values less their probability-weighted mean in the stratum, the excess is U = sum (drawn - p) e, and
    U' V^- U is chi-squared on the rank of V. V is sum p (1 - p) e e', or the empirical
    sum (drawn - p)^2 e e' if that gives the larger p-value: each is too small in one tail of a rare value.
    """
    from scipy.special import chdtrc  # Slow to import, and seldom needed.

    count = int(strata.max()) + 1
    expected = np.maximum(np.bincount(strata, probabilities, count), 1e-12)
    centred = values - (group_sums(values * probabilities, strata, count) / expected)[:, strata]
    excess, sizes = centred @ (drawn - probabilities), np.bincount(strata)[strata]
    p_values = []
    for variances in (probabilities * np.maximum(1 - probabilities, 0), (drawn - probabilities) ** 2):
        covariance = (centred * variances * sizes / np.maximum(sizes - 1, 1)) @ centred.T
        spreads, axes = np.linalg.eigh(covariance)
        kept = spreads > 1e-9 * max(spreads[-1], 1)
        statistic = ((excess @ axes[:, kept]) ** 2 / spreads[kept]).sum()
        p_values.append(float(chdtrc(kept.sum(), statistic)) if kept.any() else 1.0)
    return excess, max(p_values)
