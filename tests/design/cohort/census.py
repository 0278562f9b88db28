"""A small cohort with blanks, and studies of it in which every chart is reviewed."""

import numpy as np
import polars as pl
import pytest

from multiwave import Study
from tests.design.studies import answers, numbers, people, spec

SIZE = 240
_rng = np.random.default_rng(2)
TRUTH = people(SIZE).with_columns(
    smoker=_rng.binomial(1, 0.5, SIZE),
    packs=_rng.integers(1, 40, SIZE),
    bmi=pl.Series(_rng.normal(27, 4, SIZE).round(1)).scatter(range(0, SIZE, 6), None),
    ward=pl.Series(_rng.choice(["icu", "medical"], SIZE)).scatter(range(0, SIZE, 5), None),
)
TRUTH = TRUTH.with_columns(
    packs=pl.when(smoker=1).then("packs"), to_death=pl.when(y=1).then("time"), last_seen=pl.col("time") + 3
)


def census(formula, family="logistic", validated=("x",), truth=TRUTH, subset=None, **more):
    given = spec(formula, family, validated, waves=1, strata=[], **more)
    given["model"]["subset"] = subset
    size = Study(given | {"budget": 2}, truth).strata[0].size
    study = Study(given | {"budget": size}, truth)
    study.record(answers(study, study.pending, truth))
    return study


def same(one, other):
    return numbers(one) == pytest.approx(numbers(other), rel=1e-6)
