"""Risks and curves give what can be estimated, with the help of the records, and nothing else."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

from multiwave import Study
from tests.design.studies import answers, as_pandas, review, spec


def cohort(size=500, seed=0):
    rng = np.random.default_rng(seed)
    x, age, stage = rng.integers(0, 2, size), rng.integers(45, 86, size), rng.integers(1, 5, size)
    site = np.append(["tiny"] * 6, rng.choice(["east", "north", "west"], size - 6))
    death, end = rng.exponential(30 / np.exp(0.5 * x + 0.2 * stage)), rng.uniform(2, 12, size)
    died = (death < end) & (site != "tiny")
    columns = {"x": x, "age": age, "stage": stage, "site": site, "died": died * 1}
    columns |= {"years": np.minimum(death, end), "x_ehr": x ^ (rng.random(size) < 0.1), "died_ehr": died * 1}
    return pl.DataFrame({"id": map(str, range(size))} | columns)


PEOPLE = cohort()


def census(formula, family, subset=None, people=PEOPLE, **changes):
    settings = spec(formula, family, budget=2, waves=1, strata=[], auto_advance=False, **changes)
    study = Study(settings | {"model": settings["model"] | {"subset": subset}}, people.drop("x"))
    study.change(budget=study.strata[0].size)
    return review(study, truth=people)


def kaplan_meier(people, time, start=-1):
    years, died = people["years"].to_numpy(), people["died"].to_numpy()
    return 1 - np.prod(
        [1 - 1 / (years >= t).sum() for t in years[(died == 1) & (years <= time) & (years > start)]]
    )


def risks(found):
    return [point.risk for curve in found.curves for point in curve.points]


def plain_risks(people, formula, name, values):
    frame = as_pandas(people)
    fit = smf.logit(formula, frame).fit(disp=0)
    return np.array([fit.predict(frame.assign(**{name: value})).mean() for value in values])


def test_a_level_that_a_subset_leaves_out_has_no_risk_and_is_not_the_reference():
    found = census("died ~ x + site", "logistic", 'site %in% c("north", "west")').marginal("site")
    kept = PEOPLE.filter(pl.col("site").is_in(["north", "west"]))
    north, west = plain_risks(kept, "died ~ x + site", "site", ["north", "west"])
    means = {row.term: row.estimate for row in found.means}
    assert means == pytest.approx({"north": north, "east": None, "tiny": None, "west": west})
    assert [row.estimate for row in found.differences] == pytest.approx([None, None, west - north])
    assert "For site = east there is no figure, as no review is like that." in found.warnings


def test_a_value_in_an_interval_that_nobody_has_gets_no_risk_and_no_curve():
    right = "x + cut(age, c(0, 40, 60, 100))"
    means = census(f"died ~ {right}", "logistic").marginal("age", [50, 70, 30]).means
    assert [row.estimate is None for row in means] == [False, False, True]
    profiles = [{"x": 1, "age": age} for age in (50, 30)]
    found = census(f"Surv(years, died) ~ {right}", "cox").survival([5], profiles=profiles)
    assert [risk is None for risk in risks(found)] == [False, True]


@pytest.mark.parametrize("reference", ["east", "tiny"])
def test_a_site_with_no_event_has_no_risk_and_blocks_no_other(reference):
    levels = {"site": list(dict.fromkeys([reference, "east", "north", "tiny", "west"]))}
    study, rest = (
        census("died ~ x + site", "logistic", levels=levels),
        PEOPLE.filter(pl.col("site") != "tiny"),
    )
    found = study.marginal("x")
    wanted = plain_risks(rest, "died ~ x + site", "x", [0, 1]) * len(rest) / len(PEOPLE)
    assert [row.estimate for row in found.means] == pytest.approx(wanted, abs=1e-6)
    assert 0.02 < found.differences[0].se < 0.06
    assert [row.term for row in study.marginal("site").means if row.estimate is None] == ["tiny"]


def test_a_site_with_no_event_has_no_cox_curve_and_blocks_no_other():
    profiles = [{"x": 1, "site": site} for site in ("north", "tiny")]
    found = census("Surv(years, died) ~ x + site", "cox").survival([5], profiles=profiles)
    without = census("Surv(years, died) ~ x + site", "cox", 'site != "tiny"').survival(
        [5], profiles=profiles[:1]
    )
    assert risks(found) == pytest.approx([*risks(without), None], abs=1e-6)
    assert found.curves[0].points[0].se == pytest.approx(without.curves[0].points[0].se, rel=1e-4)


def test_a_risk_that_rests_on_collinear_terms_has_no_figure_and_the_others_do():
    study = census(
        "died ~ x + age + months", "logistic", people=PEOPLE.with_columns(months=12 * pl.col("age"))
    )
    assert [row.estimate for row in study.marginal("age", [50, 60]).means] == [None, None]
    wanted = plain_risks(PEOPLE, "died ~ x + age", "x", [0, 1])
    assert [row.estimate for row in study.marginal("x").means] == pytest.approx(wanted)


def test_a_profile_outside_the_data_is_warned_of():
    study = census("Surv(years, died) ~ x + age", "cox")
    assert study.survival([5], profiles=[{"x": 1, "age": 60}]).warnings == []
    assert study.survival([5], profiles=[{"x": 1, "age": 6}]).warnings == [
        "No review has age as far out as 6, so that rests on the formula alone."
    ]


@pytest.mark.parametrize(
    ("by", "groups"),
    [
        ("stage", [pl.col("stage") == stage for stage in (1, 2, 3, 4)]),
        ("stage > 2", [pl.col("stage") <= 2, pl.col("stage") > 2]),
        (
            "x == 1 & stage > 1",
            [(pl.col("x") == 0) | (pl.col("stage") == 1), pl.col("x") * pl.col("stage") > 1],
        ),
    ],
)
@pytest.mark.parametrize("terms", ["x + stage", "age"])
def test_curves_are_drawn_by_a_few_numbers_or_a_condition_in_the_model_or_not(by, groups, terms):
    found = census(f"Surv(years, died) ~ {terms}", "cox").survival([5], by=by)
    assert risks(found) == pytest.approx([kaplan_meier(PEOPLE.filter(group), 5) for group in groups])


@pytest.mark.parametrize("terms", ["x + stage", "x"])
def test_subjects_with_a_gap_are_in_no_curve(terms):
    people = PEOPLE.with_columns(stage=pl.when(pl.col("age") < 80).then("stage"))
    study = census(f"Surv(years, died) ~ {terms}", "cox", people=people, missing="indicator")
    old = PEOPLE["age"] >= 80
    wanted = [kaplan_meier(people.filter(group), 5) for group in (~old, old)]
    assert risks(study.survival([5], by="is.na(stage)")) == pytest.approx(wanted)
    found = study.survival([5], by="stage")
    assert risks(found) == pytest.approx([kaplan_meier(people.filter(stage=s), 5) for s in (1, 2, 3, 4)])
    assert f"Subjects in no curve, for want of 'stage': {people['stage'].null_count()}." in found.warnings


@pytest.mark.parametrize("strategy", ["if-gr", "if-gr-learned"])
@pytest.mark.parametrize("asked", [{}, {"by": "x"}, {"profiles": [{"x": 1}]}], ids=["all", "by", "profile"])
def test_flawless_records_give_the_cohorts_own_curve_at_any_time(strategy, asked):
    people, times = cohort(3000).with_columns(x_ehr="x", years_ehr="years"), [0.1, 0.5, 1, 3, 8]
    settings = spec("Surv(years, died) ~ x", "cox", ["x", "died", "years"], budget=150, strategy=strategy)
    found = review(Study(settings, people.drop("x", "died", "years")), truth=people).survival(times, **asked)
    wanted = census("Surv(years, died) ~ x", "cox", people=people).survival(times, **asked)
    assert risks(found) == pytest.approx(risks(wanted), abs=1e-8)
    for ours, theirs in zip(found.curves[0].points, wanted.curves[0].points, strict=True):
        assert (ours.se**2 - ours.se_phase2**2) ** 0.5 == pytest.approx(theirs.se, rel=1e-3)


def test_a_corrected_curve_rises_and_does_not_depend_on_the_other_times_asked():
    people = cohort(3000)
    people = people.with_columns(
        died_ehr=people["died"].to_numpy() ^ (np.random.default_rng(1).random(3000) < 0.1)
    )
    study = Study(spec("Surv(years, died) ~ x", "cox", ["died"], budget=150), people.drop("died"))
    times = np.linspace(0.1, 10, 40).tolist()
    found = risks(review(study, truth=people).survival(times))
    assert found == sorted(found) and found[0] >= 0
    assert risks(study.survival(times[7:8])) == pytest.approx(found[7:8])


@pytest.mark.parametrize(
    ("event", "is_warned"), [('status == "relapse"', True), ('status != "alive"', False)]
)
def test_an_event_that_has_rivals_in_its_column_is_warned_of(event, is_warned):
    status = np.where(PEOPLE["died"], np.where(PEOPLE["age"] > 70, "death", "relapse"), "alive")
    found = census(f"Surv(years, {event}) ~ x", "cox", people=PEOPLE.with_columns(status=status)).survival(
        [5]
    )
    assert ["'alive' and 'death' of 'status'" in text for text in found.warnings] == [True] * is_warned


def entering_late():
    rng = np.random.default_rng(2)
    people = cohort(1500).with_columns(entry=40 + 35 * rng.beta(4, 2, 1500))
    people = people.with_columns(years=pl.col("entry") + pl.col("years"))
    study = Study(spec("Surv(entry, years, died) ~ x", "cox", waves=1), people.drop("x"))
    study.record(answers(study, study.pending, people))
    return study, people


def test_few_at_risk_at_the_earliest_ages_are_warned_of():
    (warning,) = entering_late()[0].survival([70]).warnings
    assert "under 10 records are at risk" in warning and "`start`" in warning


def test_a_later_start_counts_the_risk_of_those_who_reach_it():
    study, people = entering_late()
    entry, exit, died = (people[name].to_numpy() for name in ("entry", "years", "died"))
    deaths = exit[(died == 1) & (exit > 60) & (exit <= 70)]
    wanted = 1 - np.prod([1 - 1 / ((entry < t) & (exit >= t)).sum() for t in deaths])
    found = study.survival([70], start=60)
    assert (risks(found), found.warnings) == (pytest.approx([wanted]), [])


def test_a_profile_has_a_risk_although_its_stratum_is_also_a_term():
    profile = [{"x": 1, "age": 60, "site": "west"}]
    found, wanted = (
        census(f"Surv(years, died) ~ x + {terms} + strata(site)", "cox", 'site != "tiny"').survival(
            [5], profiles=profile
        )
        for terms in ("site * age", "age + site:age")
    )
    assert None not in risks(found) and risks(found) == pytest.approx(risks(wanted))


def test_risks_and_curves_have_the_warnings_of_the_coefficients():
    people = cohort(3000).with_columns(x_ehr="x")
    for formula, family in (("died ~ x", "logistic"), ("Surv(years, died) ~ x", "cox")):
        study = review(Study(spec(formula, family, budget=150), people.drop("x")), truth=people)
        (warning,) = study.estimate().warnings
        assert warning in (study.survival([5]) if family == "cox" else study.marginal("x")).warnings


def test_marginal_risks_exist_beside_centred_terms_that_repeat_each_other():
    found, wanted = (
        census(f"died ~ x + {terms}", "logistic").marginal("x").means
        for terms in ("poly(age, 2) + scale(age)", "poly(age, 2)")
    )
    assert [row.estimate for row in found] == pytest.approx([row.estimate for row in wanted])


def test_curves_by_an_outside_column_keep_the_models_subjects():
    study = census("Surv(years, died) ~ x + ifelse(age > median(age), age, NA)", "cox", missing="exclude")
    older = PEOPLE.filter(pl.col("age") > pl.col("age").median())
    wanted = [kaplan_meier(older.filter(stage=stage), 5) for stage in (1, 2, 3, 4)]
    assert risks(study.survival([5], by="stage")) == pytest.approx(wanted)


def test_a_profile_has_its_risk_if_a_measurement_with_no_proxy_is_far_from_zero():
    def risk(centre):
        people = cohort(1500).with_columns(pressure=pl.col("age") + centre)
        settings = spec("Surv(years, died) ~ pressure", "cox", strategy="srs", waves=1)
        settings["validated"] = [{"name": "pressure", "type": "continuous"}]
        study = review(Study(settings, people.drop("pressure")), truth=people)
        return study.survival([5], profiles=[{"pressure": 60 + centre}]).curves[0].points[0]

    near = risk(0)
    assert all(risk(centre).risk == pytest.approx(near.risk, abs=near.se) for centre in (100, 2000, 20_000))
