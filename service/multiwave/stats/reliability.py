"""Agreement between two raters, with 95% intervals."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from multiwave.stats.arrays import Floats

#: Half of chi-squared's 95% point: how far the log-likelihood falls at a limit.
_DROP = 1.920729410347062
#: Each limit of kappa supposes this much of a pair against it. Without, a rare level can cost 8% of coverage.
_CONTINUITY = 0.25


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


def kappa(first: Sequence[Hashable], second: Sequence[Hashable]) -> Interval | None:
    """Cohen's (p_o - p_e) / (1 - p_e), with its profile-likelihood interval. None if all is one answer.

    The limits are the least and greatest kappa of any table of probabilities p whose multinomial
    log-likelihood, sum n_ij log p_ij, is within 1.92 of its maximum. Cells that no pair fell in may have some
    probability, so a level that the raters never agreed on still allows a fair kappa.
    """
    levels = {level: i for i, level in enumerate(dict.fromkeys([*first, *second]))}
    if len(levels) < 2:
        return None
    if len(first) == 1:
        # One pair is too few for a likelihood ratio. With p_e of 0, kappa has the binomial limits of p_o.
        return Interval(0.0, 0.0, 0.975)
    table = np.zeros((len(levels), len(levels)))
    np.add.at(table, ([levels[a] for a in first], [levels[b] for b in second]), 1)
    estimate, shares = (
        _kappa_of(table / table.sum()),
        (table.sum(axis=0) + table.sum(axis=1)) / table.sum() / 2,
    )
    # A disagreement where chance would put it; an agreement on the rarer levels, where it tells the most.
    differing, agreeing = np.outer(shares, shares) - np.diag(shares**2), np.diag(1 / shares)
    low, high = (
        _kappa_limit(table + _CONTINUITY * against / against.sum(), sign)
        for against, sign in ((differing, -1), (agreeing, 1))
    )
    return Interval(estimate, min(low, estimate), min(max(high, estimate), 1.0))


def _kappa_of(p: Floats) -> float:
    by_chance = p.sum(axis=0) @ p.sum(axis=1)
    return float((p.trace() - by_chance) / (1 - by_chance))


def _kappa_limit(counts: Floats, sign: int) -> float:
    """The greatest of sign * kappa among the likely tables, which are a convex set, by Frank-Wolfe steps."""
    p = counts / counts.sum()
    for _ in range(200):
        now = _kappa_of(p)
        # The gradient of kappa, times 1 - p_e.
        slopes = np.eye(len(p)) - (1 - now) * np.add.outer(p.sum(axis=0), p.sum(axis=1))
        step = _likely_extreme(counts, sign * slopes) - p
        best = max((p + step / 2**k for k in range(8)), key=lambda table: sign * _kappa_of(table))
        if sign * (_kappa_of(best) - now) < 1e-7:
            break
        p = best
    return _kappa_of(p)


def _likely_extreme(counts: Floats, slopes: Floats) -> Floats:
    """The likely table with the greatest sum of slopes * p.

    By Lagrange's method p_ij is proportional to n_ij / (m - slope_ij), for some m above every slope. If m
    reaches the slope of an empty cell first, that cell takes the probability that is left.
    """
    from scipy.optimize import brentq

    seen, allowed = counts > 0, _DROP / counts.sum()
    shares, gaps = counts[seen] / counts.sum(), slopes.max() - slopes[seen]

    def excess_fall(log_m: float) -> float:
        distances = gaps + math.exp(log_m)
        return float(shares @ np.log(distances) + np.log(shares @ (1 / distances)) - allowed)

    distances = gaps + math.exp(-30 if excess_fall(-30) <= 0 else brentq(excess_fall, -30, 30))
    p = np.zeros_like(counts)
    p[seen] = shares / distances * np.exp(shares @ np.log(distances) - allowed)
    p.flat[slopes.argmax()] += 1 - p.sum()
    return p


def intraclass_correlation(pairs: Floats) -> Interval | None:
    """Shrout and Fleiss's ICC(1,1) of `pairs` (subjects by 2), as charts do not share their two raters.

    It is (F - 1) / (F + 1), with F the mean square between subjects over that within them, and its limits are
    the same function of F's. None if there is nothing to tell subjects apart.
    """
    from scipy.special import fdtri

    size = len(pairs)
    if size < 2 or np.ptp(pairs) == 0:
        return None
    means, differences = pairs.mean(axis=1), pairs[:, 0] - pairs[:, 1]
    between, within = 2 * means.var(ddof=1), np.mean(differences**2) / 2
    above, below = (size - 1) * _efficiency(means - means.mean()), size * _efficiency(differences)
    scales = (1.0, 1 / fdtri(above, below, 0.975), fdtri(below, above, 0.975))
    return Interval(*(float((between * s - within) / (between * s + within)) for s in scales))


def _efficiency(deviations: Floats) -> float:
    """The share of its usual degrees of freedom that their mean square has: 2 / (kurtosis - 1) (Box, 1953).

    That is 1 for normal data, and is kept at 1 unless the kurtosis is two SEs above their 3. A sample
    understates long tails, so its excess is taken half as large again. Where m of n are not 0, as when most
    readings are identical, the kurtosis is at least the 3 n / m that normal errors in those would give.
    """
    if not deviations.any():
        return 1.0
    size, squares = len(deviations), (deviations / np.abs(deviations).max()) ** 2
    observed, of_ties = size * (squares @ squares) / squares.sum() ** 2, 3 * size / np.count_nonzero(squares)
    if max(observed, of_ties) <= 3 + 2 * math.sqrt(24 / size):
        return 1.0
    return float(2 / (max(3 + 1.5 * (observed - 3), of_ties) - 1))
