"""An amendment's reply says which models it leaves with no estimate, and when late subjects will count."""

import re

import polars as pl
import pytest

from multiwave import Study
from tests.design.amendments.test_spec import STRATEGIES
from tests.design.studies import PEOPLE, PHASE_ONE, new_study, review, spec

VALIDATED = [{"name": name, "proxy": f"{name}_ehr"} for name in ("x", "dose")]
LACKING = [*VALIDATED, {"name": "z", "type": "binary"}]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": {"formula": "y ~ x + log(dose)"}}, "The model has no estimate after.*for subject"),
        ({"validated": LACKING, "model": {"formula": "y ~ x + z"}}, "The model has no.*no review has 'z'"),
        ({"model": {"subset": "dose > 500"}}, "The model has no.*no review so far is in the subset"),
        ({"model": {"subset": "unread == 1"}}, "The model has no.*no eligible chart"),
        (
            {"model": {"formula": "y ~ x + unread"}, "targets": ["unread"]},
            "The model has no estimate of unread",
        ),
        (
            {"validated": LACKING, "models": [{"name": "other", "family": "logistic", "formula": "z ~ x"}]},
            "The model 'other' has no.*no review has 'z'",
        ),
    ],
)
def test_an_amendment_that_leaves_a_model_with_no_estimate_says_so_first_in_its_dry_run(changes, cause):
    study = new_study(validated=VALIDATED, waves=1)
    unread, slip = ~pl.col("id").is_in(study.pending), pl.col("id") == study.pending[0]
    study.add_columns(
        PEOPLE.select(
            "id", unread=unread * 1, dose_ehr=pl.col("dose_ehr") + 500 * (pl.col("id") == "S00000")
        ),
        "r",
    )
    review(study, truth=PEOPLE.with_columns(dose=pl.when(slip).then(0).otherwise("dose")))
    assert not any("no estimate" in w for w in study.amend({"predictors": ["nlp"]}, "r").warnings)
    for dry_run in (True, False):
        said = [w for w in study.amend(changes, "r", dry_run=dry_run).warnings if w.startswith("The model")]
        assert len(said) == 1 and re.match(cause, said[0])


def test_a_study_with_no_review_has_no_estimate_to_lose():
    assert new_study().amend({"model": {"formula": "y ~ x + site"}}, "r").warnings == []


@STRATEGIES
def test_late_subjects_count_once_the_budget_is_raised_by_what_it_is_said_to_lack(strategy):
    plan = spec(strategy=strategy, budget=304, waves=1, auto_advance=False)
    study = Study(plan, PEOPLE[:1000].select(PHASE_ONE))
    study.draw(300)
    said = review(study, 1).add_subjects(PEOPLE[1000:].select(PHASE_ONE)).warnings
    # The batch is a third of the cohort, and 300 / 9 / (2 - 4 / 9) is 21.
    assert "They need at least 21 charts, and the budget has 4 left: raise it by 17 or more." in said
    assert (
        "21 more of their charts, for which the budget must be raised by at least 17: 500."
        in study.estimate().warnings[0]
    )
    fit = review(study).estimate()
    assert fit.left_out == 500
    assert "17 more of their charts, for which the budget must be raised by at least 17" in fit.warnings[0]
    study.change(budget=321)
    assert "budget" not in study.estimate().warnings[0]
    assert review(study).estimate().left_out == 0
    assert "budget" not in study.estimate(through_wave=1).warnings[0]
