"""Errors that go opposite ways in two groups do not cancel."""

import numpy as np
import polars as pl
import pytest

from benchmarks.error_patterns import flag, grade, measurement, study_of
from tests.design.studies import PEOPLE, new_study, review


def by_ward(make):
    """In a census, whose rates are the cohort's own."""
    study = study_of(make, 1, subjects=1000, budget=1000, waves=1)
    found = study.error_patterns().patterns
    assert [pattern.predictor for pattern in found if pattern.matters] == ["ward"]
    return study, found[0]


def rates(groups):
    return [group.estimate for group in groups]


def test_missed_cases_at_one_ward_and_false_flags_at_the_other_are_both_shown():
    study, pattern = by_ward(flag([0.3, 0], [0, 0.2]))
    assert rates(pattern.groups) == pytest.approx([0.12, 0.12], abs=0.03)
    shown = {(way.recorded, way.found): rates(way.groups) for way in pattern.directions}
    assert shown["0", "1"] == [pytest.approx(0.12 / 0.72, abs=0.04), 0]
    assert shown["1", "0"] == [0, pytest.approx(0.12 / 0.52, abs=0.04)]
    assert b"0 on record, 1 on review" in study.report("svg", "errors-1")


def test_grades_that_are_confused_in_opposite_ways_are_found():
    _, pattern = by_ward(grade([1, 2]))
    assert [sorted(rates(way.groups)) for way in pattern.directions] == [
        [0, pytest.approx(0.2, abs=0.08)]
    ] * 2


@pytest.mark.parametrize(("share", "ways"), [(1, {"mean_error"}), (0.25, {"too_high", "too_low"})])
def test_a_measurement_too_high_at_one_ward_and_too_low_at_the_other_is_found(share, ways):
    study, pattern = by_ward(measurement(share, [0.6, -0.6]))
    assert {way.way for way in pattern.directions} == ways
    if share == 1:
        assert rates(pattern.directions[0].groups) == pytest.approx([0.6, -0.6], abs=0.08)
    assert b"Errors in x by ward" in study.report("svg", "errors-1")


def test_a_predictor_of_the_truth_is_found_in_a_sample_though_its_two_directions_cancel():
    for seed in range(3):
        study = review(new_study("x ~ x_ehr", "accuracy", predictors=["nlp", "site"], seed=seed, waves=2))
        assert study.error_patterns().patterns[0].predictor == "nlp"
        assert study.error_patterns().patterns[0].p_value < 1e-4


def test_the_fifths_of_a_large_number_have_names_that_differ():
    people = PEOPLE.with_columns(nlp=20150000 + pl.Series(np.arange(len(PEOPLE))))
    study = review(new_study(truth=people, predictors=["nlp"], waves=1), truth=people)
    assert study.error_patterns().patterns[0].groups[1].group == "over 20150300, to 20150600"
