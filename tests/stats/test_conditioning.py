"""Which terms have an estimate does not depend on where their columns are measured from."""

import numpy as np
import pytest

from multiwave.design.cohort.model import Data
from multiwave.stats.conditioning import Basis
from multiwave.stats.cox import FollowUp, RiskSets, merge_near_ties

FAMILIES = ["linear", "logistic", "poisson", "cox"]


def model_data(family, columns, y=None, seed=0):
    """An intercept, unless it is a Cox model, and then these columns."""
    rng, size = np.random.default_rng(seed), len(columns[0])
    y = rng.binomial(1, 0.4, size) * 1.0 if y is None else y
    if family == "cox":
        return Data(family, np.array(columns), y, FollowUp(rng.exponential(size=size)), None, None)
    return Data(family, np.array([np.ones(size), *columns]), y, None, None, None)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_term_that_another_repeats_from_a_far_centre_has_no_estimate(family, rng):
    x, level = rng.normal(size=(2, 400))
    fit = model_data(family, [x, level, level + 1e6]).fit()
    assert fit.aliased[-3:].tolist() == [False, False, True]
    assert fit.exists[-3:].tolist() == [True, False, False]
    assert fit.beta[-3] == pytest.approx(model_data(family, [x, level]).fit().beta[-2], rel=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_length_of_stay_is_collinear_with_its_ends_in_epoch_seconds(family, rng):
    x, start, stay = rng.normal(size=400), 1.7e9 + rng.uniform(0, 3e7, 400), rng.exponential(600, 400)
    fit = model_data(family, [x, start, start + stay, stay]).fit()
    assert fit.exists[-4:].tolist() == [True, False, False, False]


@pytest.mark.parametrize("size", [30, 200_000])
@pytest.mark.parametrize(("years", "collinear"), [(3, True), (4, False)])
def test_a_cube_is_collinear_only_if_there_are_too_few_years_for_it(size, years, collinear):
    year = 2017.0 + np.arange(size) % years
    assert Basis.of(year ** np.arange(4)[:, None]).collinear.tolist() == [False, False, False, collinear]


@pytest.mark.parametrize("family", ["logistic", "poisson", "cox"])
@pytest.mark.parametrize("centre", [0, 60, 2017, 1e6])
@pytest.mark.parametrize("eventless", [0, 1], ids=["reference", "other level"])
def test_no_slope_is_estimated_within_a_level_that_has_no_event(family, centre, eventless, rng):
    x, age, level = rng.normal(size=600), rng.normal(size=600), rng.integers(0, 2, 600) * 1.0
    y = rng.binomial(1, 0.4, 600) * (level != eventless) * 1.0
    data = model_data(family, [x, age + centre, level, level * (age + centre)], y)
    fit = data.fit()
    assert fit.exists[-4:].tolist() == [True, bool(eventless), False, False]
    # What is left is the fit to the other level alone.
    rest = level != eventless
    follow_up = data.follow_up and FollowUp(data.follow_up.exit[rest])
    columns = np.array([*data.x[:-4], x, age])[:, rest]
    assert fit.beta[-4] == pytest.approx(Data(family, columns, y[rest], follow_up, None, None).fit().beta[-2])


@pytest.mark.parametrize("centre", [0, 2017, 1e6])
def test_a_threshold_that_separates_spares_the_terms_that_its_own_subjects_settle(centre, rng):
    x, year = rng.normal(size=600), rng.integers(-2, 3, 600) * 1.0
    y = np.where(year == 0, rng.binomial(1, 0.5, 600), year > 0) * 1.0
    fit = model_data("logistic", [x, year + centre], y).fit()
    assert fit.exists[1:].tolist() == [True, False]
    assert fit.beta[1] == pytest.approx(model_data("logistic", [x[year == 0]], y[year == 0]).fit().beta[1])


@pytest.mark.parametrize("centre", [200, 1e6])
def test_a_slope_in_each_cox_stratum_does_not_depend_on_the_centre(centre, rng):
    day, site = rng.normal(size=400), rng.integers(0, 2, 400) * 1.0
    follow_up = FollowUp(rng.exponential(np.exp(-0.5 * day * site)), None, site)
    near, far = (
        Data("cox", np.array([day + c, (day + c) * site]), np.ones(400), follow_up, None, None)
        for c in (0, centre)
    )
    fit = far.fit()
    assert fit.beta == pytest.approx(near.fit().beta)
    assert far.scores(fit.beta) == pytest.approx(near.scores(fit.beta), abs=1e-7)


def test_times_in_a_tiny_unit_are_not_all_tied():
    times = np.arange(1, 500) * 1e-8
    assert np.array_equal(merge_near_ties(times, 1.5e-8), times)


def test_a_cox_fit_whose_risks_are_too_far_apart_to_add_up_has_no_estimate(rng):
    entry, length = rng.uniform(0, 10, 300), rng.uniform(1, 1000, 300)
    follow_up = FollowUp(entry + length, entry)
    assert RiskSets(length[None], follow_up, np.ones(300), None, None).fit().diverged.all()
    noisy = length + rng.normal(0, 100, 300)
    assert not RiskSets(noisy[None], follow_up, np.ones(300), None, None).fit().diverged.any()
