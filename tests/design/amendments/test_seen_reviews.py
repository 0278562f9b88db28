"""A column that was trained on the reviewed charts, or copied from them."""

import numpy as np
import pytest

from multiwave.stats.balance import balance_test
from tests.design.amendments.test_spec import STRATEGIES, weights
from tests.design.studies import PEOPLE, answers, marked, new_study, review
from tests.support.retraining import ROLES, play


def doubted(warnings):
    return [text.split("'")[1] for text in warnings if "seems to have been trained" in text]


@STRATEGIES
@pytest.mark.parametrize("arrival", ["after", "overwriting", "half-way", "registered"])
def test_a_proxy_that_repeats_the_reviews_is_named_with_the_result(arrival, strategy):
    played = play("nearest neighbour", "exposure", arrival, strategy, 1)
    assert doubted(played.study.estimate().warnings) == [played.column]
    assert doubted(played.study.marginal("truth").warnings) == [played.column]


@pytest.mark.parametrize("role", ROLES)
def test_later_reviews_show_a_leak_that_is_not_perfect_whatever_the_column_is_for(role):
    played = play("deep tree", role, "half-way", "if-gr", 1)
    assert doubted(played.study.estimate().warnings) == ["new"]


@STRATEGIES
@pytest.mark.parametrize("arrival", ["after", "overwriting", "half-way", "registered"])
def test_an_honest_new_proxy_raises_nothing(arrival, strategy):
    played = play("much better", "exposure", arrival, strategy, 1)
    fit = played.study.estimate()
    assert [text for text in played.said + fit.warnings if repr(played.column) in text] == []
    assert abs(fit["truth"].estimate - played.true) < 2 * fit["truth"].se


@pytest.mark.parametrize(("maker", "role"), [("perfect", "exposure"), ("nearest neighbour", "flag")])
def test_a_column_that_matches_every_review_is_said_once_if_nothing_else_shows(maker, role):
    played = play(maker, role, "after", "if-gr", 1)
    (said,) = (text for text in played.said if "'new'" in text)
    assert "matches every review" in said
    assert "Results assume that new was made without the reviews." in played.study.amendments[-1].changes
    assert doubted(played.study.estimate().warnings) == []


def test_the_doubt_ends_with_the_column_s_use_or_when_it_is_confirmed_on_the_same_reviews():
    study = play("nearest neighbour", "exposure", "half-way", "if-gr", 1).study
    study.add_columns(study._frame.select("id", "new"), "It was trained at another hospital")
    assert doubted(study.estimate().warnings) == []
    study.change(budget=610)
    study.record([{"id": subject, "truth": 0} for subject in study.next_wave().subject_ids])
    assert doubted(study.estimate().warnings) == ["new"]
    assert study.amend({"validated": [{"name": "truth", "proxy": "old"}]}, "Back").warnings == []
    assert doubted(study.estimate().warnings) == []


def test_reviews_that_are_copied_in_again_for_everyone_settle_nothing():
    study, table = review(new_study(), 1), PEOPLE.select("id", "x_ehr")
    for reason in ("After wave 1", "After wave 2"):
        table = table.update(answers(study, list(weights(study))).rename({"x": "x_ehr"}), on="id")
        study.add_columns(table, reason)
        assert "x_ehr" in study.amendments[-1].cautions
        assert doubted(review(study, 1).estimate().warnings) == ["x_ehr"]


@STRATEGIES
def test_charts_that_could_not_be_had_are_not_taken_for_a_leak(strategy):
    study, east = new_study(strategy=strategy, predictors=["site"]), set(PEOPLE.filter(site="east")["id"])
    while study.next_wave():
        lost = [subject for subject in study.pending if subject in east]
        study.record(marked(lost, "unobtainable") if lost else answers(study, study.pending))
    study.add_columns(PEOPLE.select("id", other="age"))
    assert doubted(study.estimate().warnings) == []


def test_the_test_of_balance_keeps_its_level_with_unequal_probabilities():
    rng, strata = np.random.default_rng(0), np.arange(2000) % 4
    values = np.array([rng.normal(size=2000) + strata, rng.random(2000) < 0.02])
    probabilities = 0.02 * (1 + strata) * (1 + (values[0] > 2))
    draws = (rng.random((600, 2000)) < probabilities) * 1.0
    p_values = np.array([balance_test(values, drawn, probabilities, strata)[1] for drawn in draws])
    assert 0.01 < np.mean(p_values < 0.05) < 0.065
    assert balance_test(values + 0.6 * draws[0], draws[0], probabilities, strata)[1] < 1e-6
