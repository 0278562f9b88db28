"""Each figure says whom it describes, none is given that the study cannot know, and none is given twice."""

import html
import json
import re

import numpy as np
import polars as pl
import pytest

from multiwave import Study
from multiwave.stats.proportions import count_interval
from tests.design.studies import PEOPLE, PHASE_ONE, answers, marked, new_study, review, spec
from tests.report.test_files import rows

FEW = PEOPLE.head(500)
ABSTAINS = FEW.with_columns(x_ehr=pl.when(pl.col("nlp") < 1.1).then("x_ehr"))
BLANK = ABSTAINS["x_ehr"].null_count()


def text(study, part=None):
    page = re.sub(r"<style>.*</style>|<[^>]*>", " ", study.report("html", part).decode(), flags=re.DOTALL)
    return " ".join(html.unescape(page).split())


def census(people, *arguments, **changes):
    changes = {"budget": len(people), "waves": 1} | changes
    return review(new_study(*arguments, truth=people, **changes), truth=people)


def absent(figures):
    return {
        getattr(row, "term", None) or row.name for row in figures if row.estimate is None and row.unavailable
    }


def test_a_proxy_with_no_verdict_for_some_has_both_sensitivities_and_says_whose_each_is():
    study = census(ABSTAINS)
    (found,), cases = study.agreement().variables, ABSTAINS.filter(x=1)["x_ehr"]
    assert found.measures[1].estimate == pytest.approx(cases.mean())
    assert found.among_all[0].estimate == pytest.approx(cases.fill_null(0).mean())
    assert (found.whom.subjects, found.whom.no_value) == (500, BLANK)
    assert f"leaves out the {BLANK} subjects" in study.agreement().warnings[0]
    for part in ("agreement", "agreement-1"):
        assert f"the {500 - BLANK} subjects who have a value on record" in text(study, part)
        assert f"{BLANK} subjects ({BLANK / 500:.1%}) with no value" in text(study, part)
        assert f"among all true cases {cases.fill_null(0).mean():.1%}" in text(study, part)


def test_a_flag_with_no_verdict_for_some_says_that_its_accuracy_leaves_them_out():
    study = census(ABSTAINS, "x ~ x_ehr", "accuracy", missing="exclude", budget=200)
    assert (study.estimate().whom.excluded, study.estimate().whom.must_have) == (BLANK, ["x_ehr"])
    assert f"leave out the {BLANK} subjects" in study.estimate().warnings[0]
    assert f"({BLANK / 500:.1%} of the cohort) with no value of x_ehr" in text(study, "coefficients")


def test_subsets_late_subjects_and_charts_with_no_answer_are_named_under_each_table_and_figure():
    dose = {"name": "dose", "proxy": "dose_ehr", "subset": "age > 0"}
    x = {"name": "x", "proxy": "x_ehr", "not_documented": True}
    study = new_study(validated=[x, dose], truth=FEW, budget=150, waves=1)
    younger = FEW.filter(pl.col("age") <= 0, pl.col("id").is_in(study.pending))["id"].to_list()
    study.record(marked(younger[:3], "ineligible") + [{"id": s, "x": "not documented"} for s in younger[3:7]])
    study.record(
        answers(study, study.pending, FEW.with_columns(dose=pl.when(pl.col("age") > 0).then("dose")))
    )
    study.add_subjects(PEOPLE[500:600].select(PHASE_ONE), "A later extract")
    for part in ("characteristics", "proxy-by-truth-1", "agreement", "agreement-1", "coefficients"):
        for words in ("100 subjects who joined late", "ineligible, as in 3 reviews", "for 4 charts in which"):
            assert words in text(study, part), part
    older, late = (len(people.filter(pl.col("age") > 0)) for people in (FEW, PEOPLE[500:600]))
    for part in ("agreement", "agreement-2", "bland-altman-1"):
        assert f"the {older} subjects with age > 0" in text(study, part)
        assert f"{late} subjects who joined late" in text(study, part)


@pytest.mark.parametrize("strategy", ["if-gr", "if-gr-learned"])
@pytest.mark.parametrize(("flag", "known", "other"), [(1, "ppv", "npv"), (0, "npv", "ppv")])
def test_where_everyone_or_nobody_is_flagged_there_is_one_predictive_value(flag, known, other, strategy):
    people = PEOPLE.filter(x_ehr=flag).head(400)
    study = census(people, "x ~ x_ehr", "accuracy", strategy=strategy, budget=200, waves=2)
    fit, lost = study.estimate(), {"sensitivity", "specificity", other}
    assert absent(fit.coefficients) == absent(study.agreement().variables[0].measures) == lost
    assert fit[known].ci_low < (people["x"] == flag).mean() < fit[known].ci_high
    assert fit.targets == [known] == [saving.term for saving in study.error_patterns().savings]
    (warning,) = fit.warnings
    assert f"{'every' if flag else 'no'} subject is flagged" in warning
    assert not re.search(r"(Sensitivity|Specificity)\W+(SE )?\d", text(study))


def test_a_study_of_the_flagged_stops_on_the_width_of_its_ppv():
    people = PEOPLE.filter(x_ehr=1)
    assert len(census(people, "x ~ x_ehr", "accuracy", budget=300, waves=3, stop_at_width=0.3).waves) == 1


def test_a_subgroup_or_a_subset_of_the_flagged_has_no_sensitivity():
    people = FEW.with_columns(x_ehr=pl.when(pl.col("site") == "east").then(1).otherwise("x_ehr"))
    study = census(people, "x ~ x_ehr + site", "accuracy")
    assert absent(study.estimate().coefficients) == {
        f"{m}:site[east]" for m in ("sensitivity", "specificity", "npv")
    }
    assert study.estimate()["sensitivity"].estimate == pytest.approx(people.filter(x=1)["x_ehr"].mean())
    within = study.analyse("x ~ x_ehr", "accuracy", subset="x_ehr == 1")
    assert absent(within.coefficients) == {"sensitivity", "specificity", "npv"}


def test_reviews_of_the_flagged_alone_give_the_ppv_and_nothing_of_the_rest():
    study = new_study("x ~ x_ehr", "accuracy", strata=["x_ehr"], auto_advance=False)
    study.draw(counts={"x_ehr=1": 100})
    study.record(answers(study, study.pending))
    study.register(PEOPLE.filter(x_ehr=0)["id"][:2], random=False)
    study.record(answers(study, study.pending))
    lost = {"sensitivity", "specificity", "npv"}
    assert absent(study.estimate().coefficients) == lost | {"prevalence"}
    assert absent(study.agreement().variables[0].measures) == lost | {"agreement"}
    assert study.estimate()["ppv"].estimate == pytest.approx(PEOPLE.filter(x_ehr=1)["x"].mean(), abs=0.1)


@pytest.mark.parametrize(
    ("formula", "variable"),
    [("x ~ x_ehr", "x"), ("x ~ (x_ehr > 0.5)", "x"), ('(grade == "high") ~ (grade_ehr == "high")', "grade")],
)
def test_an_accuracy_study_prints_each_measure_once(formula, variable):
    study = review(new_study(formula, "accuracy", [variable], waves=1))
    tables = [part.name for part in study.report_parts() if "csv" in part.formats]
    labels = {(name, row[0]) for name in tables for row in rows(study, name) if any(row[1:])}
    for pattern in (r"Sensitivity(?!: (low|mid))", r"Positive predictive value|PPV(?!: (low|mid))"):
        assert {name for name, label in labels if re.match(pattern, label)} == {
            "coefficients",
            "standard-errors",
        }
    assert not re.search(r"Sensitivity(?!: (low|mid))", text(study, "agreement-1"))
    assert sum(m.name == "sensitivity" for m in study.agreement().variables[0].measures) in (1, 3)


def test_another_proxy_than_the_flag_keeps_its_measures_under_its_own_name():
    study = review(new_study("x ~ (nlp > 0.5)", "accuracy", waves=1))
    assert "Sensitivity, of x_ehr" in [row[0] for row in rows(study, "agreement")]


def test_results_that_were_stored_without_whom_they_describe_still_print():
    study = census(ABSTAINS, predictors=["nlp"], budget=200)
    study.lock()
    new = {"whom", "among_all", "unavailable", "positive", "directions"}
    for key, stored in study._ledger.results.items():
        older = json.loads(stored, object_hook=lambda fields: {k: fields[k] for k in fields.keys() - new})
        study._ledger.results[key] = json.dumps(older)
    assert "subjects who have a value on record" in text(study, "agreement")
    assert "The event: y is 1" in text(study)


def test_a_review_whose_weight_is_below_one_stands_for_nobody_else():
    hits = np.array([True, False, False])
    found = count_interval(hits, np.array([1e-9, 12, 12]), 25, 0)
    assert found == count_interval(hits, np.array([1, 12, 12]), 25, 0)
    assert found.low == 1 < found.high


def test_a_measurement_with_few_errors_has_intervals_that_cover_and_with_none_has_none():
    rng, covered = np.random.default_rng(0), []
    for seed in range(40):
        errors = (rng.random(len(PEOPLE)) < 0.05) * rng.exponential(1, len(PEOPLE))
        cohort = PEOPLE.select(PHASE_ONE).with_columns(dose_ehr=PEOPLE["dose"] + errors)
        study = Study(
            spec("y ~ dose", validated=["dose"], strategy="srs", budget=50, waves=1, seed=seed), cohort
        )
        mean, sd, equal = review(study).agreement().variables[0].measures
        if equal.estimate == 1:
            assert (mean.estimate, mean.ci_low, sd.ci_high) == (0, None, None)
        else:
            covered.append(
                [mean.ci_low <= errors.mean() <= mean.ci_high, sd.ci_low <= errors.std() <= sd.ci_high]
            )
    assert len(covered) < 40 and np.mean(covered, axis=0).min() > 0.85
