"""A blank counts only where an expression needs it, by R's rules."""

import polars as pl
import pytest

from multiwave import MultiwaveError, Study
from tests.design.cohort.census import SIZE, TRUTH, census, same
from tests.design.studies import new_study, spec

smoker, packs, bmi, ward, age = map(pl.col, ("smoker", "packs", "bmi", "ward", "age"))

#: Polars has three-valued logic of its own.
EXPRESSIONS = {
    "I(smoker == 0 | packs < 20)": (smoker == 0) | (packs < 20),
    "I(smoker == 1 & packs > 20)": (smoker == 1) & (packs > 20),
    "I(!(bmi > 27 | age > 0))": ~((bmi > 27) | (age > 0)),
    'I(ward %in% "icu")': ward.eq_missing("icu"),
    'I(ward %in% c("icu", NA))': ward.ne_missing("medical"),
    "is.na(bmi)": bmi.is_null(),
    "ifelse(smoker == 1, packs, 0)": packs.fill_null(0),
    "ifelse(bmi > 27, packs, age)": pl.when(bmi > 27).then(packs).when(bmi <= 27).then(age),
    "ifelse(age > 1, NA, age)": pl.when(age <= 1).then(age),
    "pmax(packs, bmi, na.rm = TRUE)": pl.max_horizontal(packs, bmi),
    "min(packs, bmi, na.rm = T)": pl.min_horizontal(packs, bmi),
    "pmax(packs, bmi)": pl.when(packs.is_not_null() & bmi.is_not_null()).then(pl.max_horizontal(packs, bmi)),
    "I(log(smoker) < -1)": smoker == 0,
}


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_a_term_is_missing_only_where_its_result_is(text):
    worked_out = TRUTH.with_columns(term=EXPRESSIONS[text].cast(pl.Float64))
    fit = census(f"y ~ x + {text}", missing="exclude").estimate()
    assert fit.subjects == worked_out["term"].count()
    assert same(fit, census("y ~ x + term", truth=worked_out.drop_nulls("term")).estimate())
    if worked_out["term"].has_nulls():
        with pytest.raises(MultiwaveError, match='set "missing" to') as refusal:
            census(f"y ~ x + {text}")
        assert worked_out["term"][refusal.value.faults[0].row - 1] is None
    else:
        assert same(census(f"y ~ x + {text}").estimate(), fit)


@pytest.mark.parametrize("text", [text for text in EXPRESSIONS if text.startswith(("I(", "is.na"))])
def test_a_subset_has_those_of_whom_it_is_true(text):
    inside = TRUTH.filter(EXPRESSIONS[text])
    fit = census("y ~ x", subset=text).estimate()
    assert fit.subjects == len(inside) and same(fit, census("y ~ x", truth=inside).estimate())
    assert same(census("y ~ x + age").analyse("y ~ x", subset=text), fit)


def test_days_to_death_may_be_blank_for_the_living():
    study = census(
        "Surv(ifelse(y == 1, to_death, last_seen), y) ~ x + strata(smoker == 0 | packs > 20)", "cox"
    )
    plain = TRUTH.with_columns(days=pl.coalesce("to_death", "last_seen"), group=(smoker == 0) | (packs > 20))
    assert same(study.estimate(), census("Surv(days, y) ~ x + strata(group)", "cox", truth=plain).estimate())
    assert study.warnings == []


def test_an_indicator_marks_only_the_blanks_that_are_needed():
    truth = TRUTH.with_columns(packs=pl.when(age < 0.8).then(packs))
    fit = census("y ~ x + ifelse(smoker == 1, packs, 0)", truth=truth, missing="indicator").estimate()
    plain = truth.with_columns(
        dose=pl.when(smoker=1).then(packs.fill_null(packs.median())).otherwise(0),
        unknown=(smoker == 1) & packs.is_null(),
    )
    assert fit.coefficients[-1].term == "packs[missing]"
    assert same(fit, census("y ~ x + dose + unknown", truth=plain).estimate())


def test_a_risk_that_would_need_a_blank_is_not_made_up():
    study = census("y ~ x + smoker + ifelse(smoker == 1, packs, 0)")
    assert all(mean.estimate for mean in study.marginal("x").means)
    with pytest.raises(MultiwaveError, match="cannot be calculated with 'smoker' at 1"):
        study.marginal("smoker")


def test_a_blank_that_only_a_review_makes_needed_stops_the_estimate_or_excludes_its_subject():
    formula = "Surv(ifelse(y == 1, to_death, last_seen), y) ~ age"
    truth = TRUTH.with_columns(to_death=pl.when(y_ehr=1).then("time"))
    study = census(formula, "cox", ["y"], truth)
    assert "validate 'to_death' too" in study.warnings[0]
    with pytest.raises(MultiwaveError, match="cannot be calculated without 'to_death', which is missing"):
        study.estimate()
    known = truth.filter((pl.col("y") == 0) | (pl.col("y_ehr") == 1)).with_columns(y_ehr="y")
    fit = census(formula, "cox", ["y"], truth, missing="exclude").estimate()
    assert fit.in_subset == pytest.approx(len(known))
    assert same(fit, census(formula, "cox", ["y"], known).estimate())


def test_a_computed_variable_does_without_an_answer_that_it_does_not_need():
    frail = {"name": "frail", "type": "binary", "not_documented": True}
    either = {"name": "either", "type": "binary", "not_documented": True, "computed": "x == 1 | frail == 1"}
    study = Study(spec("y ~ either", validated=["x", frail, either], budget=80, waves=1), TRUTH)
    rows = TRUTH.filter(pl.col("id").is_in(study.pending)).select("id", "x")
    study.record(rows.with_columns(frail=pl.when(pl.int_range(80) % 2 == 0).then(0)))
    assert study.estimate().not_documented == (rows["x"][1::2] == 0).sum()


def test_a_column_may_still_be_called_na():
    truth = TRUTH.with_columns(NA=140 + 4 * age)
    fit = census("y ~ x + ifelse(NA > 145, 145, NA)", truth=truth).estimate()
    assert same(fit, census("y ~ x + pmin(NA, 145)", truth=truth).estimate())


def test_the_figures_of_a_subset_stay_those_of_the_whole_table():
    study = census("y ~ x", subset="age > median(age)")
    assert study.analyse("y ~ x + smoker").subjects == study.estimate().subjects == SIZE // 2
    for subject in TRUTH.sort("age")["id"][:3]:
        study.erase(subject)
    assert study.estimate().subjects == SIZE // 2


def test_a_value_outside_every_interval_of_cut_is_missing_as_in_r():
    terms = "y ~ x + cut(age, c(-1, 0, 1))"
    inside = TRUTH.filter(pl.col("age").is_between(-1, 1, closed="right"))
    assert same(census(terms, missing="exclude").estimate(), census(terms, truth=inside).estimate())


def test_a_row_that_only_says_unknown_is_told_that_it_is_still_to_review():
    study = new_study()
    first, second = study.pending[:2]
    receipt = study.record([{"id": first, "x": "yes"}, {"id": second, "x": "unknown"}])
    assert receipt.accepted == 1 and "still to review: 2." in receipt.warnings[0]
