"""Words and labels that speak against the event are warned of with every result, until `levels` settle it."""

import io

import pandas as pd
import polars as pl
import pytest

from multiwave import Study
from tests.design.cohort.census import TRUTH, census, same
from tests.design.studies import spec

YES_NO = {"value_labels": {"1": "Yes", "2": "No"}}


def worded(no, yes, name="y"):
    return TRUTH.with_columns(pl.col(name, f"{name}_ehr").replace_strict({0: no, 1: yes}))


def doubted(result):
    return [text for text in result.warnings if "`levels`" in text]


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        ("Living", "Dead"),
        ("Normal", "Abnormal"),
        ("Control", "Case"),
        ("Survivor", "Non-survivor"),
        ("Uninfected", "Infected"),
        ("Relapse-free", "Relapse"),
        ("Not detected", "Detected"),
        ("Went home", "Transferred"),
    ],
)
def test_a_wrong_event_is_doubted_until_it_is_settled(no, yes):
    study = census("Surv(time, y) ~ x", "cox", truth=worded(no, yes))
    for result in (
        study,
        study.estimate(),
        study.survival([10]),
        study.analyse("factor(y) ~ x", family="logistic"),
    ):
        assert [f"The event is {no!r}, against {yes!r}" in text for text in doubted(result)] == [True]
    study.amend({"levels": {"y": [no, yes]}}, reason="The event")
    assert doubted(study.estimate()) == []
    assert same(study.estimate(), census("Surv(time, y) ~ x", "cox").estimate())


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        ("Alive", "Dead"),
        ("Benign", "Malignant"),
        ("Absent", "Present"),
        ("negative", "positive"),
        ("No", "Yes"),
        (1, 2),
    ],
)
def test_a_right_event_is_not_doubted(no, yes):
    study = census("y ~ x", truth=worded(no, yes))
    assert study.warnings == study.estimate().warnings == []


@pytest.mark.parametrize(
    ("formula", "family", "changes", "name"),
    [
        ("y ~ x", "logistic", {"labels": {"y": YES_NO}}, "y"),
        ("y ~ x", "logistic", {"validated": ["x", {"name": "y", "proxy": "y_ehr"} | YES_NO]}, "y"),
        ("y ~ x", "logistic", {"validated": ["x", "y"], "labels": {"y_ehr": YES_NO}}, "y"),
        ("y ~ x", "logistic", {"validated": [{"name": "x", "proxy": "x_ehr"} | YES_NO]}, "x"),
        ("x ~ y", "accuracy", {"labels": {"y": YES_NO}}, "y"),
    ],
)
def test_labels_of_the_spec_count(formula, family, changes, name):
    (text,) = doubted(census(formula, family, truth=worded(2, 1, name), **changes).estimate())
    assert "'2', which is labelled 'No'" in text and repr(name) in text


@pytest.mark.parametrize(
    ("labels", "count"), [({1: "Deceased", 2: "Living"}, 1), ({1: "Living", 2: "Deceased"}, 0)]
)
def test_labels_of_a_file_count(labels, count):
    pytest.importorskip("pyreadstat")
    frame = pd.DataFrame(worded(1, 2)["id", "y", "x_ehr"].to_dict(as_series=False))
    frame.to_stata(file := io.BytesIO(), write_index=False, value_labels={"y": labels})
    assert len(doubted(Study(spec("y ~ x", budget=50, waves=1), file.getvalue()).estimate("naive"))) == count


def test_a_column_of_censoring_is_doubted_as_an_event():
    truth = TRUTH.with_columns(censored=1 - pl.col("y"))
    assert len(doubted(census("Surv(time, censored) ~ x", "cox", truth=truth).estimate())) == 1
    assert doubted(census("Surv(time, censored == 0) ~ x", "cox", truth=truth).estimate()) == []
