"""Contrasts, marginal risks and survival."""

import numpy as np
import pytest

from multiwave import design
from multiwave.errors import InvalidInput
from tests.design.analysis.grouped import GROUPED, census, finished, in_r, started
from tests.design.studies import marked, review, run_export

RISK = "y ~ x * age + site", "logistic"
LATE = "Surv(entry, time, y) ~ x + age + strata(site)", "cox", ["x", "y"]
LATE_IN_TIME = *LATE[:2], ["x", "y", "time"]
TIMES, PROFILES = (
    [10, 25.5, 40],
    [{"x": 1, "age": 0.5, "site": "north"}, {"x": "no", "age": -1, "site": "east"}],
)
FIT = f"fit <- svyglm({RISK[0]}, everyone, family = quasibinomial, control = exact);"
RISKS = (
    f"risks <- function(w) {{ f <- glm({RISK[0]}, quasibinomial, cbind(d, w), w, control = exact);"
    "m <- sapply(0:1, function(a) weighted.mean(predict(f, transform(d, x = a), type = 'response'), w));"
    "c(m, diff(m), diff(log(m))) };"
)
CURVES = (
    "at <- data.frame(x = 1:0, age = c(0.5, -1), site = c('north', 'east'));"
    f"curves <- function(w) summary(survfit(coxph({LATE[0]}, cbind(d, w), w, model = TRUE, robust = FALSE,"
    "eps = 1e-11), at), times = c(10, 25.5, 40));"
)


def jackknife(function):
    """Estimates, then their SEs between the 12 wards, from R's derivative in each ward's weight."""
    return (
        f"f <- function(k, h) {function}(1 + h * (d$ward == k));"
        "c(f(0, 0), sqrt(rowSums(sapply(0:11, function(k) (f(k, 1e-3) - f(k, -1e-3)) / 2e-3)^2)))"
    )


@pytest.fixture(scope="module")
def theirs(rscript, tmp_path_factory):
    programs = {
        "contrast": FIT + "both(svycontrast(fit, c(x = 1, `x:age` = 2)))",
        "joint": FIT + "regTermTest(fit, ~site, df = Inf)$chisq",
        "marginal": RISKS + jackknife("risks"),
        "profiles": CURVES + jackknife("(function(w) curves(w)$surv)"),
        "kaplan-meier": "s <- summary(survfit(Surv(entry, time, y) ~ x, d, id = id, robust = TRUE),"
        "times = c(10, 25.5, 40)); c(s$surv, s$std.err)",
    }
    return in_r(rscript, tmp_path_factory.mktemp("r"), programs)


@pytest.fixture(scope="module")
def risk():
    return finished(*RISK)


@pytest.fixture(scope="module")
def late():
    return finished(*LATE_IN_TIME)


def points(found, field):
    return [getattr(point, field) for curve in found.curves for point in curve.points]


def test_contrasts_and_joint_tests_in_a_census_are_rs(theirs):
    study = census(*RISK)
    (found,), joint = study.contrasts("x + 2 * x:age").contrasts, study.contrasts("site").joint
    assert found.estimate == pytest.approx(theirs["contrast"][0], abs=1e-6)
    assert found.se == pytest.approx(theirs["contrast"][1], rel=1e-3)
    assert (joint.df, joint.statistic) == (2, pytest.approx(theirs["joint"][0], rel=1e-3))


def test_marginal_risks_in_a_census_are_rs(theirs):
    found = census(f"{RISK[0]} + cluster(ward)", "logistic").marginal("x")
    rows, (estimates, ses) = (
        [*found.means, *found.differences, *found.ratios],
        np.split(theirs["marginal"], 2),
    )
    assert [row.estimate for row in rows] == pytest.approx([*estimates[:3], np.exp(estimates[3])], abs=1e-6)
    assert [row.se for row in rows] == pytest.approx(ses * (12 / 11) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "more", "asked"),
    [("kaplan-meier", "", {"by": "x"}), ("profiles", " + cluster(ward)", {"profiles": PROFILES})],
)
def test_survival_in_a_census_is_rs(theirs, name, more, asked):
    found, (estimates, ses) = (
        census(LATE[0] + more, *LATE_IN_TIME[1:]).survival(TIMES, **asked),
        np.split(theirs[name], 2),
    )
    assert points(found, "survival") == pytest.approx(estimates, abs=1e-6)
    assert points(found, "se") == pytest.approx(ses, rel=1e-3)


def test_the_exported_script_reproduces_marginal_risks(rscript, tmp_path):
    study = started(*RISK)
    study.record(marked(study.pending[:8], "ineligible"))
    found = review(study, truth=GROUPED).marginal("age", [-1, 0, 2])
    plain = design.marginal(study._ledger, study._cohort, found.question, "plain")
    theirs = run_export(rscript, tmp_path, study.export(of=found)).tail(3)
    assert theirs["estimate"].to_list() == pytest.approx([mean.estimate for mean in found.means], abs=1e-6)
    assert theirs["se"].to_list() == pytest.approx([mean.se for mean in plain.means], rel=0.01)


@pytest.mark.parametrize("asked", [{"by": "x"}, {"profiles": PROFILES}], ids=["Kaplan-Meier", "Cox"])
def test_the_exported_script_reproduces_survival(rscript, tmp_path, late, asked):
    found = late.survival(TIMES, **asked)
    theirs = run_export(rscript, tmp_path, late.export(of=found)).tail(6)
    assert theirs["estimate"].to_list() == pytest.approx(points(found, "survival"), abs=1e-6)


def test_a_risk_does_not_depend_on_what_else_is_asked(late):
    alone, among = late.survival([25], profiles=PROFILES[:1]), late.survival(profiles=PROFILES)
    (point,) = alone.curves[0].points
    assert point.model_dump() == pytest.approx(
        next(p for p in among.curves[0].points if p.time == 25).model_dump()
    )
    assert (np.diff([p.risk for p in among.curves[0].points if p.risk is not None]) >= 0).all()
    assert point.risk_low < point.risk < point.risk_high


def test_no_figure_is_given_past_the_follow_up_and_no_interval_before_an_event(late):
    found = late.survival([0.5, 20, 5000])
    early, _, beyond = found.curves[0].points
    assert (early.risk, early.risk_high, beyond.risk) == (0, None, None)
    assert "under 5 events by time 0.5" in " ".join(found.warnings)
    assert "no review is followed to time 5000" in found.warnings[-1]


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * site"])
def test_marginal_risks_of_a_saturated_model_raise_no_false_alarm(formula):
    assert finished(formula, "logistic").marginal("x").warnings == []


def test_a_contrast_of_one_term_is_that_term(risk):
    fit, found = risk.estimate(), risk.contrasts("x", "-x / 2", "site[north] = site[south]", "x == 1")
    x, half, sites, shifted = found.contrasts
    assert (x.estimate, x.ci_low, x.p_value) == pytest.approx(
        (fit["x"].estimate, fit["x"].ci_low, fit["x"].p_value)
    )
    assert (half.estimate, half.se, shifted.estimate) == pytest.approx(
        (-x.estimate / 2, x.se / 2, x.estimate - 1)
    )
    assert sites.p_value == pytest.approx(fit.to_statsmodels().t_test("site[north] = site[south]").pvalue)
    assert risk.contrasts("x", "2 * x").joint.p_value == pytest.approx(x.p_value)


def test_with_clusters_a_joint_test_of_one_term_is_its_t_test():
    study = finished("y ~ x + age + cluster(ward)", "logistic")
    assert study.contrasts("x").joint.p_value == pytest.approx(study.estimate()["x"].p_value)


@pytest.mark.parametrize(
    "text", ["x * age", "x / 0", "agee", "1 + 1", "x +", "exp(x)", "x - x", "`#0` + `#99`"]
)
def test_what_is_not_a_contrast_is_refused(risk, text):
    with pytest.raises(InvalidInput, match=r"is not a sum of the model's terms.*'site\[north\]'"):
        risk.contrasts(text)


def test_a_question_that_does_not_fit_the_model_names_the_cause(risk, late):
    for ask, message in [
        (lambda: risk.marginal("age"), "state the `values` of 'age'"),
        (lambda: risk.marginal("y"), "'y' is not one of the model's 'x', 'age', 'site'"),
        (lambda: risk.marginal("site", ["north", "west"]), "'west' is not one of the levels"),
        (lambda: risk.marginal("x", [1, "yes"]), "given twice"),
        (lambda: risk.marginal("age", [0, 1e9]), "too far out"),
        (lambda: risk.survival(), "needs a Cox model"),
        (lambda: late.marginal("x"), "ask for survival"),
        (lambda: late.survival(by="age"), "over 12 values"),
        (lambda: late.survival(profiles=[{"x": 1}]), "needs a value for 'age', 'site'"),
        (lambda: late.survival(profiles=[PROFILES[0] | {"age": "old"}]), "'old' is not a number"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            ask()
    assert "as far out as 9" in risk.marginal("age", [0, 9]).warnings[-1]
