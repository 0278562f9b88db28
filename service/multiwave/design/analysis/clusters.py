"""Subjects who are grouped in sites: the variance between the sites, and the allowance for having few."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import CLUSTER
from multiwave.design.imputation.naive_fit import naive_fit
from multiwave.design.reviews.sample import Sample
from multiwave.stats.arrays import Floats, Ints, Rows, blocks, group_sums
from multiwave.stats.variance import cross_products, without_negative_part

#: With fewer degrees of freedom than this, even a t interval is in doubt.
_FEW = 4


class Allowance(NamedTuple):
    """An interval is a t interval with `df` degrees of freedom, on the SE times `stretch`."""

    df: float = np.inf
    stretch: float = 1.0


def cluster_count(cohort: Cohort) -> int | None:
    if CLUSTER not in cohort.values:
        return None
    return cohort.kept("clusters", lambda: int(np.count_nonzero(np.bincount(_of(cohort, slice(None))))))


def _of(cohort: Cohort, rows: Rows) -> Ints:
    return cohort.values[CLUSTER][rows].astype(np.intp)


def _by_cluster(cohort: Cohort, values: Floats, rows: Rows) -> Floats:
    return group_sums(values, _of(cohort, rows), int(cohort.values[CLUSTER].max()) + 1)


def _r_factor(cohort: Cohort) -> float:
    """G / (G - 1), which R's svyglm has and its coxph has not."""
    count = cluster_count(cohort) or 0
    return count / (count - 1) if count > 1 and cohort.model.family != "cox" else 1.0


def census_covariance(cohort: Cohort, influence: Floats, rows: Rows) -> Floats:
    """The sandwich, from everyone's influence."""
    totals = _by_cluster(cohort, influence, rows) if CLUSTER in cohort.values else influence
    return _r_factor(cohort) * (totals @ totals.T)


def census_variances(cohort: Cohort, influence_at: Callable[[slice], Floats]) -> Floats:
    """Its diagonal, for more quantities than there is memory to hold everyone's influence on."""
    parts = blocks(cohort.size)
    if CLUSTER not in cohort.values:
        return reduce(np.add, ((influence_at(rows) ** 2).sum(axis=1) for rows in parts))
    totals = reduce(np.add, (_by_cluster(cohort, influence_at(rows), rows) for rows in parts))
    return _r_factor(cohort) * (totals**2).sum(axis=1)


def between_clusters(sample: Sample, weighted: Floats, predicted: Floats | float) -> Floats:
    """The sandwich that reviewing everyone would give.

    A cluster's total of influence is what phase 1 `predicted`, plus its reviews' `weighted` residuals. The
    squares of those totals also hold the noise of sampling the charts, which is taken out.
    """
    cohort, groups = sample.cohort, sample.groups
    totals = predicted + _by_cluster(cohort, weighted, sample.rows)
    terms = weighted * np.sqrt(sample.variance_factors()) / sample.weights
    _, first, cells = np.unique(
        _of(cohort, sample.rows) * (groups.max() + 1) + groups, return_index=True, return_inverse=True
    )
    counts = np.bincount(groups)[groups[first]]
    noise = terms @ terms.T - cross_products(group_sums(terms, cells, len(first)), (counts > 1) / counts)
    squares = totals @ totals.T
    return _r_factor(cohort) * without_negative_part(squares - noise, squares.diagonal())


def allowances(cohort: Cohort, gradients: Floats, averages: bool = False) -> list[Allowance]:
    """For quantities with these gradients in the coefficients, which may be `averages` over subjects too.

    Each cluster has a share of what is known of a quantity. With equal shares, df is G - 1.
    """
    if CLUSTER not in cohort.values:
        return [Allowance()] * len(gradients)
    naive = naive_fit(cohort)
    rows, weights = naive.cells.working
    known = (naive.fit.directions(gradients) @ naive.data.information_roots(naive.fit.beta)) ** 2
    sizes = np.ones(known.shape[1]) if weights is None else weights
    shares = _by_cluster(cohort, np.vstack([known, sizes]), rows)
    squares = ((shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)) ** 2).sum(axis=1)
    squares = np.clip(np.maximum(squares[:-1], squares[-1] * averages), 1 / (cluster_count(cohort) or 2), 0.5)
    return [Allowance(1 / s - 1, ((1 - s) * _r_factor(cohort)) ** -0.5) for s in squares.tolist()]


def few_clusters(named: dict[str, Allowance]) -> Iterator[str]:
    if few := [name for name, allowance in named.items() if allowance.df < _FEW]:
        more = f" and {len(few) - 5} more" * (len(few) > 5)
        yield (
            f"Fewer than {_FEW + 1} clusters hold nearly all that is known of {', '.join(few[:5])}{more}, "
            "which is too few for an interval to be trusted."
        )
