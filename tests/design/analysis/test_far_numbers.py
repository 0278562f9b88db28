"""A model of large uncentred numbers, or of tiny ones, gives what it would if they were centred."""

from functools import cache
from math import comb

import numpy as np
import polars as pl
import pytest

from multiwave import Study, design
from tests.design.studies import PEOPLE, PHASE_ONE, numbers, review, run_export, spec

RESPONSES = {"linear": "nlp", "logistic": "y", "poisson": "visits", "cox": "Surv(time_ehr, y)"}
CUBIC = "x + t + I(t^2) + I(t^3)"
#: The right of a formula, and the centre and unit in which t is written.
MODELS = {
    "a year and its square": ("x + t + I(t^2)", 2017, 1),
    "a cubic in a year": (CUBIC, 2017, 1),
    "an interaction with epoch seconds": ("x * t", 1.7e6, 1e3),
    "two million and a bit": ("x + t", 2e6, 1),
    "a cubic in tiny units": (CUBIC, 0, 1e-6),
}
#: From -2 to 3, and higher for those with the outcome.
T = np.minimum(np.random.default_rng(4).integers(-2, 4, len(PEOPLE)) + PEOPLE["y"].to_numpy(), 3) * 1.0


@cache
def played(family, right, centre=0, unit=1):
    """Its draws need no model, so they are the same for any centre."""
    plan = spec(f"{RESPONSES[family]} ~ {right}", family, strata=["y", "x_ehr"], strategy="balanced", waves=1)
    return review(Study(plan, PEOPLE.select(PHASE_ONE).with_columns(t=(T + centre) * unit)))


def to_raw(terms, centre, unit):
    """The matrix that takes the coefficients of powers of t to those of powers of (t + centre) unit."""
    powers = {"t": 1, "I(t^2)": 2, "I(t^3)": 3, "x:t": 1}
    matrix = np.zeros((len(terms), len(terms)))
    for i, raw in enumerate(terms):
        for j, centred in enumerate(terms):
            low, high = powers.get(raw, 0), powers.get(centred, 0)
            if raw.startswith("x") == centred.startswith("x") and low <= high:
                matrix[i, j] = comb(high, low) * (-centre) ** (high - low) / unit**low
    return matrix


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("model", MODELS)
def test_every_estimator_gives_the_centred_fit_turned_back(family, model):
    right, centre, unit = MODELS[model]
    for estimator in ("naive", "ipw", "raking"):
        near, far = (
            s.estimate(estimator, "plug-in", "plain")
            for s in (played(family, right), played(family, *MODELS[model]))
        )
        matrix = to_raw([row.term for row in near.coefficients], centre, unit)
        se = np.sqrt(np.diag(matrix @ np.array(near.covariance) @ matrix.T))
        # A cube of years keeps only six digits of its curvature.
        assert numbers(far) / se == pytest.approx(matrix @ numbers(near) / se, abs=1e-4)
        assert numbers(far, "se") == pytest.approx(se, rel=1e-4)
        assert far.warnings == near.warnings


def test_a_census_gives_the_least_squares_fit_of_a_year_and_its_square():
    table = PEOPLE.select(PHASE_ONE).with_columns(year=T + 2017).head(300)
    study = review(Study(spec("nlp ~ x + year + I(year^2)", "linear", waves=1), table))
    columns = np.column_stack([np.ones(300), PEOPLE["x"][:300], T[:300], T[:300] ** 2])
    a, x, b, c = np.linalg.lstsq(columns, table["nlp"])[0]
    assert numbers(study.estimate()) == pytest.approx(
        [a - 2017 * b + 2017**2 * c, x, b - 4034 * c, c], rel=1e-7
    )


@pytest.mark.parametrize("family", RESPONSES)
def test_contrasts_and_their_joint_test_keep_their_digits(family):
    near, far = played(family, CUBIC), played(family, CUBIC, 2017, 1)
    slope = far.contrasts(f"t + {2 * 2017} * I(t^2) + {3 * 2017**2} * I(t^3)").contrasts[0]
    # The default rests on penalised fits, which differ a little with the centre.
    wanted = near.estimate()["t"]
    assert (slope.estimate, slope.se) == pytest.approx((wanted.estimate, wanted.se), abs=0.02 * wanted.se)
    terms = ["t", "I(t^2)", "I(t^3)", "t + I(t^2)"]
    for study in (far, played(family, CUBIC, 0, 1e-6)):
        joint = study.contrasts(*terms).joint
        assert (joint.df, joint.statistic) == (
            3,
            pytest.approx(near.contrasts(*terms).joint.statistic, rel=0.03),
        )


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("model", ["a cubic in a year", "an interaction with epoch seconds"])
def test_statsmodels_confirms_the_fit(family, model):
    study = played(family, *MODELS[model])
    assert None not in numbers(study.estimate())
    assert design.refit(study._ledger, study._cohort) == []


@pytest.mark.parametrize(
    ("family", "right"), [("logistic", CUBIC), ("cox", CUBIC), ("linear", "x + t + I(t - 2000) + age")]
)
def test_the_r_script_reproduces_the_estimate(rscript, tmp_path, family, right):
    study = played(family, right, 2017, 1)
    fit, theirs = study.estimate(variance="plain"), run_export(rscript, tmp_path, study.export())
    for field, tolerance in (("estimate", 1e-4), ("se", 5e-3)):
        ours = np.array(numbers(fit, field), dtype=float)
        assert theirs[field].to_numpy() == pytest.approx(ours, rel=tolerance, nan_ok=True)


@pytest.mark.parametrize("strategy", ["if-gr", "if-gr-learned"])
@pytest.mark.parametrize(
    "moved", [["dose", "dose_ehr"], ["nlp"], ["age"]], ids=["proxy", "predictor", "outcome"]
)
def test_the_design_and_the_imputation_lose_nothing_to_a_far_centre(strategy, moved):
    def fit(centre):
        truth = PEOPLE.with_columns(pl.col(moved) + centre)
        plan = spec("age ~ x + dose", "linear", ("dose", "x"), predictors=["nlp"], strategy=strategy, waves=2)
        return review(Study(plan, truth.select(PHASE_ONE)), truth=truth).estimate()

    near, far = fit(0), fit(1e6)
    for term in ("x", "dose"):
        # A few charts differ, as the draws rest on rounded scores.
        assert far[term].se_phase2 < 1.1 * near[term].se_phase2
        assert far[term].estimate == pytest.approx(near[term].estimate, abs=0.3 * near[term].se)


def test_marginal_risks_keep_their_ses_beside_a_cubic_in_a_year():
    near, far = (played("logistic", CUBIC, centre, 1).marginal("x").means[0] for centre in (0, 2017))
    assert (far.estimate, far.se) == pytest.approx((near.estimate, near.se), abs=0.2 * near.se)


def test_cox_strata_may_each_have_a_slope_in_the_year():
    right, profile = "x + t + t:site + strata(site)", {"x": 1, "site": PEOPLE["site"][0]}
    near, far = (played("cox", right, centre, 1) for centre in (0, 2017))
    assert numbers(far.estimate(), "se") == pytest.approx(numbers(near.estimate(), "se"), rel=0.05)
    ours, wanted = (
        study.survival([1], profiles=[profile | {"t": t}]).curves[0].points[0]
        for study, t in ((far, 2017), (near, 0))
    )
    assert (ours.risk, ours.se) == pytest.approx((wanted.risk, wanted.se), abs=0.2 * wanted.se)


def test_a_constant_term_takes_no_estimate_from_a_year_and_its_square():
    fit, wanted = (
        played("logistic", f"x + {terms} + t + I(t^2)", 2017, 1) for terms in ("I(age > -99)", "x")
    )
    assert fit.estimate("ipw")["I(t^2)"].estimate == pytest.approx(wanted.estimate("ipw")["I(t^2)"].estimate)


@pytest.mark.parametrize(("centre", "is_told"), [(2017, True), (0, False)])
def test_a_study_that_an_earlier_release_fitted_so_says_that_it_is_corrected(centre, is_told):
    study = played("logistic", "x + t + I(t^2)", centre, 1)
    stored = study._ledger.codebook.model_copy(update={"edition": 2})
    fit = design.estimate(study._ledger, design.reopen(study.spec, study._frame, stored, {}))
    assert numbers(fit) == numbers(study.estimate())
    assert any("lost digits" in text for text in fit.warnings) == is_told


@pytest.mark.parametrize("right", ["x + t", "x + t + I(t^2)"])
def test_the_r_script_reproduces_a_profiles_curve(rscript, tmp_path, right):
    study = played("cox", right, 2017, 1)
    found = study.survival([1], profiles=[{"x": 1, "t": 2018}])
    theirs = run_export(rscript, tmp_path, study.export(of=found))
    assert theirs["estimate"][-1] == pytest.approx(found.curves[0].points[0].survival, rel=1e-4)
