"""The intervals of kappa and the intraclass correlation hold where levels are rare and readings identical."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import xlogy
from scipy.stats import chi2
from statsmodels.stats.inter_rater import cohens_kappa

from benchmarks.reliability import kappa_intervals, readings, summary
from multiwave.stats import reliability
from multiwave.stats.reliability import intraclass_correlation, kappa


def pairs_of(table):
    table = np.array(table)
    return [side.tolist() for side in np.divmod(np.repeat(np.arange(table.size), table.ravel()), len(table))]


def profile_limit(table, sign):
    """By a general optimiser, from several starts."""
    counts, rng = np.ravel(table), np.random.default_rng(0)
    floor = xlogy(counts, counts / counts.sum()).sum() - chi2.ppf(0.95, 1) / 2
    rules = [
        {"type": "eq", "fun": lambda p: p.sum() - 1},
        {"type": "ineq", "fun": lambda p: xlogy(counts, p).sum() - floor},
    ]

    def objective(p):
        return -sign * cohens_kappa(p.reshape(len(table), -1), return_results=False)

    starts = (rng.dirichlet(counts + 0.5) for _ in range(4))
    fits = [minimize(objective, p, bounds=[(1e-9, 1)] * len(p), constraints=rules) for p in starts]
    return -sign * min(fit.fun for fit in fits if fit.success)


@pytest.mark.parametrize(
    "table",
    [[[95, 2], [3, 0]], [[40, 6], [4, 30]], [[57, 0], [0, 3]], [[50, 2, 0], [3, 8, 1], [1, 0, 0]]],
    ids=["no shared yes", "common", "always agreed", "three levels"],
)
def test_kappas_limits_are_the_profile_likelihoods_and_a_little_more(table, monkeypatch):
    low, high = profile_limit(table, -1), profile_limit(table, 1)
    found = kappa(*pairs_of(table))
    assert low - 0.12 < found.low < low + 1e-3 and high - 1e-3 < found.high < high + 0.12
    monkeypatch.setattr(reliability, "_CONTINUITY", 0)
    assert kappa(*pairs_of(table))[1:] == pytest.approx((low, high), abs=0.003)


def test_kappas_interval_owes_nothing_to_the_order_of_the_pairs_or_the_raters():
    first, second = pairs_of([[50, 2, 0], [3, 8, 1], [1, 0, 0]])
    assert kappa(second[::-1], first[::-1]) == pytest.approx(kappa(first, second), abs=1e-3)


def test_kappas_interval_covers_with_rare_positives():
    covered, error, _ = summary(kappa_intervals(np.random.default_rng(0), 100, [0.97, 0.03], 0.4, 400), 0.4)
    assert covered > 0.95 - 2 * error


def test_the_correlations_interval_covers_when_most_readings_are_identical():
    rng, kind = np.random.default_rng(0), ("normal", "80% identical")
    found = [intraclass_correlation(readings(rng, 100, *kind)) for _ in range(400)]
    covered, error, width = summary(found, 1 / 1.1)
    assert covered > 0.95 - 2 * error and width < 0.3
