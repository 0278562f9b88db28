"""Results that rest on too little say so, and reported variances stay on the scale of real errors."""

import numpy as np
import polars as pl
import pytest

from multiwave import Study
from multiwave.stats.proportions import Count, share_interval
from multiwave.stats.raking import rake
from tests.design.studies import PEOPLE, new_study, review

SIZE = 4000


def played(formula, family, proxies, columns, subjects=None, **more):
    truth = pl.DataFrame({"id": [f"P{i}" for i in range(len(next(iter(columns.values()))))], **columns})
    validated = [{"name": name, "proxy": proxy} for name, proxy in proxies.items()]
    spec = {"model": {"family": family, "formula": formula}, "validated": validated, "budget": 400, "seed": 1}
    study = Study(spec | more | {"auto_advance": subjects is None}, truth.drop(*proxies))
    if subjects is not None:
        study.register(truth["id"].gather(subjects).to_list())
    return review(study, 1 if subjects is not None else 4, truth)


def test_the_unflagged_may_hide_cases_that_their_reviews_did_not_meet():
    flag, index = np.arange(10_000) < 300, np.arange(10_000)
    case = np.where(flag, index % 3 > 0, index >= 9_900)
    columns = {"flag": flag * 1, "case": case * 1, "z": index % 2}
    study = played(
        "case ~ z", "logistic", {"case": "flag"}, columns, [*range(100), *range(300, 400)], strata=["flag"]
    )
    sensitivity = study.agreement().variables[0].measures[1]
    assert (sensitivity.estimate, sensitivity.ci_high) == (1, 1)
    assert 0.3 < sensitivity.ci_low < 0.4  # 3.6% of the 9,600 is 350 missed cases, beside 200 found.


def test_a_share_of_exact_counts_is_exact():
    assert share_interval(Count(30, 30, 30), Count(10, 10, 10)) == pytest.approx((0.75, 0.75))
    assert share_interval(Count(30, 30, 30), Count(10, 5, 20)) == pytest.approx((0.6, 30 / 35))


def test_an_imagined_error_in_a_time_is_on_the_scale_of_true_times():
    rng = np.random.default_rng(1)
    x, age = rng.binomial(1, 0.4, SIZE), rng.normal(size=SIZE)
    time = rng.exponential(5, SIZE) * np.exp(-0.7 * x - age)
    event = time < 40
    columns = {
        "x": x,
        "age": age,
        "time": time.clip(0, 40),
        "event": event * 1,
        "noted": event ^ (rng.random(SIZE) < 0.1),
    }
    columns["seen"] = np.where(rng.random(SIZE) < 0.7, rng.uniform(1, 300, SIZE), columns["time"])
    study = played("Surv(time, event) ~ x + age", "cox", {"time": "seen", "event": "noted"}, columns)
    assert study.estimate()["x"].se < 1.15 * study.estimate(variance="plain")["x"].se


def test_an_imagined_error_has_the_sd_that_the_covariates_leave():
    rng = np.random.default_rng(1)
    group = rng.integers(0, 48, SIZE)
    dose = rng.normal(0, 5, 48)[group] + rng.normal(0, 0.5, SIZE)
    columns = {
        "g": group,
        "dose": dose,
        "noted": dose + rng.normal(0, 0.2, SIZE),
        "y": dose + rng.normal(size=SIZE),
    }
    study = played("y ~ dose + factor(g)", "linear", {"dose": "noted"}, columns)
    # What is left is the held-out residuals of an imputation model with 50 columns.
    assert study.estimate()["dose"].se < 1.5 * study.estimate(variance="plain")["dose"].se


@pytest.mark.parametrize("odd", [16, 400])
@pytest.mark.parametrize("seed", range(3))
def test_records_of_a_kind_that_no_review_has_shown_do_not_bend_the_weights(odd, seed):
    rng = np.random.default_rng(seed)
    bmi = rng.normal(27, 4, SIZE).round(1)
    columns = {
        "bmi": bmi,
        "noted": np.where(np.arange(SIZE) < SIZE - odd, bmi, 30 * bmi),
        "y": bmi / 10 + rng.normal(size=SIZE),
    }
    study = played("y ~ bmi", "linear", {"bmi": "noted"}, columns, list(range(300)), strata=[])
    fit = study.estimate()
    assert abs(fit["bmi"].estimate - 0.1) < 3 * fit["bmi"].se < 0.06
    assert fit.effective_sample_size > 250
    assert "'noted' lie far beyond" in fit.warnings[0] and "very few errors" in fit.warnings[1]
    assert any("collapsed the weights" in text or "No weights meet" in text for text in fit.warnings)


def test_a_total_at_the_edge_of_the_sample_is_not_raked_to():
    auxiliaries = np.array([np.ones(200), np.linspace(-1, 1, 200), np.cos(np.arange(200))])
    raked = rake(auxiliaries, np.array([2000, 1980, 0]), np.full(200, 10.0))
    assert (raked.used, raked.extreme) == ([0, 2], [1])
    assert raked.weights == pytest.approx(10, rel=0.05)


def test_weights_that_leave_few_reviews_counting_are_warned_of():
    truth = PEOPLE.with_columns(
        site=pl.when(pl.int_range(pl.len()) < 300).then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    study = new_study(truth=truth, strata=["site"], auto_advance=False)
    study.register(truth["id"][4:304].to_list())
    fit = review(study, 1, truth).estimate("ipw")
    assert fit.effective_sample_size == pytest.approx(1500**2 / (4 * 300**2 + 300**2 / 296))
    assert fit.warnings[0].startswith("The weights have collapsed")


@pytest.mark.parametrize(("slip", "side"), [(211.7, "higher"), (2.1, "lower")])
def test_a_slip_is_queried_from_the_columns_range(slip, side):
    rng = np.random.default_rng(2)
    bmi = rng.lognormal(3.3, 0.17, SIZE).round(1)
    noted = (bmi + rng.normal(size=SIZE)) * np.where(rng.random(SIZE) < 0.02, 10, 1)
    study = played(
        "y ~ bmi",
        "linear",
        {"bmi": "noted"},
        {"bmi": bmi, "noted": noted, "y": bmi / 10 + rng.normal(size=SIZE)},
    )
    assert study.estimate().warnings == []
    subject = study.waves[0].subject_ids[0]
    assert study.record([{"id": subject, "bmi": 44}], "far from its proxy, yet usual").warnings == []
    assert (
        f"bmi is {slip}, far {side} than is usual"
        in study.record([{"id": subject, "bmi": slip}], "a slip").warnings[0]
    )
    if side == "higher":
        assert study.estimate().warnings[0].startswith("One review decides the estimate of bmi")
        first, second, *_ = study.influential_reviews().reviews
        assert (first.subject_id, first.values, first.decisive, second.decisive) == (
            subject,
            {"bmi": slip},
            True,
            False,
        )


def test_without_a_proxy_the_other_reviews_give_the_range():
    study = review(new_study("y ~ dose", validated=[{"name": "dose"}]), 1)
    assert "far higher" in study.record([{"id": study.pending[0], "dose": 300}]).warnings[0]


def test_predictors_that_fit_only_their_own_reviews_earn_no_precision():
    rng = np.random.default_rng(3)
    noise = {f"code{j}": rng.binomial(1, 0.2, len(PEOPLE)) for j in range(60)}
    columns = PEOPLE["x", "y", "y_ehr"].to_dict() | noise
    plain, rich = (
        played(
            "y ~ x",
            "logistic",
            {"y": "y_ehr"},
            columns,
            strata=["y_ehr"],
            strategy="balanced",
            predictors=names,
        )
        for names in ([], list(noise))
    )
    # In the sample the noise looks as good as no predictor at all. Held out, it shows what it costs.
    assert rich.estimate(variance="plain")["x"].se_phase2 < plain.estimate(variance="plain")["x"].se_phase2
    assert rich.estimate()["x"].se_phase2 > 1.2 * plain.estimate()["x"].se_phase2


def test_a_count_that_may_be_at_the_end_of_its_range_widens_a_share_by_all_of_that():
    found, false_flags = Count(300, 290, 305), Count(22.4, 22, 27, floor=22)
    assert share_interval(found, false_flags)[1] == pytest.approx(305 / 327)
