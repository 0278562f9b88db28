"""When a reference level loses its last subject, the next takes its place, and the others keep estimates."""

import polars as pl
import pytest

from multiwave import Study, design
from tests.design.cohort.census import TRUTH, census, same
from tests.design.studies import review, spec

SLIPPED = TRUTH.with_columns(TRUTH["site"].scatter(0, "aest"))
FIRST = TRUTH["id"][0]


@pytest.mark.parametrize("targets", [None, ["site"], ["site[east]"], ["x", "site[east]"]])
def test_after_an_erasure(targets):
    study = census("y ~ x * site", truth=SLIPPED, targets=targets)
    study.erase(FIRST)
    assert study.estimate().references["site"] == "east"
    assert same(study.estimate(), census("y ~ x * site", truth=TRUTH[1:]).estimate())


def test_after_a_correction():
    study = census("y ~ x + site", truth=SLIPPED)
    study.add_columns(TRUTH["id", "site"][:1], "A slip")
    assert same(study.estimate(), census("y ~ x + site").estimate())


def test_in_a_subset_where_the_blanks_were_filled_with_it():
    truth = TRUTH.with_columns(site=pl.when(pl.col("age") < 1).then("site"))
    subset = 'is.na(site) | site != "east"'
    fit = census("y ~ x + site", truth=truth, subset=subset, missing="indicator").estimate()
    rest = truth.filter(pl.col("site").ne_missing("east"))
    assert same(fit, census("y ~ x + site", truth=rest, missing="indicator").estimate())


def test_strata_that_were_scored_with_the_level_stay_and_draws_replay():
    study = review(Study(spec("y ~ x + site + age", budget=200, waves=2), SLIPPED), 1, SLIPPED)
    before = {stratum.name for stratum in study.strata}
    assert any("naive risk" in name for name in before)
    study.erase(FIRST)
    review(study, truth=SLIPPED)
    assert {stratum.name for stratum in study.strata} == before
    assert design.replay(study._ledger, study._cohort) == []
    assert None not in [row.estimate for row in study.estimate().coefficients]


def test_a_validated_reference_that_no_review_finds_is_named_as_the_cause():
    truth = TRUTH.with_columns(grade=pl.when(pl.col("age") > 0).then(pl.lit("high")).otherwise(pl.lit("mid")))
    graded = [{"name": "grade", "levels": ["low", "mid", "high"]}]
    study = Study(spec("y ~ grade", budget=100, waves=1) | {"validated": graded}, truth.drop("grade"))
    fit = review(study, truth=truth).estimate()
    assert fit["grade[high]"].estimate is None
    assert sum("no review has 'grade' at its reference level, 'low'" in text for text in fit.warnings) == 2
