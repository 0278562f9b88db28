"""Each proxy set against the reviews: a cross-table for levels, and Bland and Altman's limits for numbers.

The reviews and weights are those of `agreement`, so a table gives back its sensitivity and PPV.
"""

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.analysis.agreement import by_variable
from multiwave.design.analysis.checks import not_documented, sample_warnings
from multiwave.design.analysis.intervals import Z95
from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Described, Whom
from multiwave.design.reviews.sample import Sample
from multiwave.design.reviews.scope import whom
from multiwave.stats.arrays import Floats

#: No group is of fewer reviews than this, so that none shows a subject's values.
LEAST_IN_GROUP = 10
_MOST_GROUPS = 8


class CrossTable(BaseModel):
    """Rows are the levels on record, and columns those on review."""

    name: str
    levels: list[str]
    charts: list[list[int]] = Field(description="A row past the levels is of records that have no value.")
    weighted: list[list[float]] = Field(description="The eligible subjects whom those charts stand for.")
    whom: Described = None


class Differences(BaseModel):
    """Record minus review in some charts, weighted by the design."""

    reviews: int
    average: float = Field(description="The mean of the two values.")
    mean: float
    low: float = Field(description="The limits of agreement are 1.96 SDs either side of `mean`.")
    high: float


class BlandAltman(BaseModel):
    """Of a measurement, or in days of a date."""

    name: str
    date: bool
    overall: Differences
    groups: list[Differences] = Field(
        description="By the mean of the two values, in equal numbers of charts."
    )
    whom: Described = None


class ProxyByTruth(BaseModel):
    """For each validated variable that has a proxy and enough reviews."""

    tables: list[CrossTable]
    measurements: list[BlandAltman]
    warnings: list[str]


def proxy_by_truth(ledger: Ledger, cohort: Cohort) -> ProxyByTruth:
    found = ProxyByTruth(tables=[], measurements=[], warnings=[])
    for variable, sample in by_variable(ledger, cohort):
        if variable.proxy is None or not sample.eligible.any() or not sample.is_random:
            continue
        described = whom(sample, not_documented(ledger, sample), variable)
        if variable.labels:
            found.tables.append(_cross_table(variable, described, *_pairs(variable, sample)))
        elif len((points := _points(variable, sample))[0]) >= LEAST_IN_GROUP:
            groups = np.array_split(points, min(points.shape[1] // LEAST_IN_GROUP, _MOST_GROUPS), axis=1)
            found.measurements.append(
                BlandAltman(
                    name=variable.name,
                    date=variable.date,
                    overall=_differences(*points),
                    groups=[_differences(*group) for group in groups],
                    whom=described,
                )
            )
        found.warnings = list(dict.fromkeys(found.warnings + sample_warnings(ledger, sample)))
    return found


def bland_altman_points(ledger: Ledger, cohort: Cohort) -> dict[str, list[list[float]]]:
    """By measurement, each review's average and its difference. These are subjects' own values."""
    return {
        variable.name: _points(variable, sample)[:2].tolist()
        for variable, sample in by_variable(ledger, cohort)
        if variable.proxy and not variable.labels
    }


def _pairs(variable: Variable, sample: Sample) -> tuple[Floats, Floats, Floats]:
    """The record, the truth and the weight of each eligible review."""
    record = sample.cohort.columns[variable.proxy or ""][sample.rows[sample.eligible]]
    return record, sample.truth[variable.name], sample.weights[sample.eligible]


def _cross_table(
    variable: Variable, described: Whom, record: Floats, truth: Floats, weights: Floats
) -> CrossTable:
    gaps, numbers = np.isnan(record), np.array(variable.numbers)[:, None]
    rows, columns = np.vstack([record == numbers, *[gaps] * bool(gaps.any())]), (truth == numbers).T * 1
    return CrossTable(
        name=variable.name,
        levels=variable.labels or [],
        charts=(rows @ columns).tolist(),
        weighted=((rows * weights) @ columns).tolist(),
        whom=described.model_copy(update={"no_value": 0}),  # They have a row of their own.
    )


def _points(variable: Variable, sample: Sample) -> Floats:
    """Averages, differences and weights (3 by reviews), in the order of the averages."""
    record, truth, weights = _pairs(variable, sample)
    points = np.array([(record + truth) / 2, record - truth, weights])[:, ~np.isnan(record)]
    return points[:, np.argsort(points[0], kind="stable")]


def _differences(average: Floats, difference: Floats, weights: Floats) -> Differences:
    mean = np.average(difference, weights=weights)
    margin = Z95 * np.sqrt(np.average((difference - mean) ** 2, weights=weights))
    centre = np.average(average, weights=weights)
    return Differences(reviews=len(weights), average=centre, mean=mean, low=mean - margin, high=mean + margin)
