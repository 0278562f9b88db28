"""A later extract that is unlike the first is doubted by its column, until that is settled."""

import numpy as np
import polars as pl
import pytest
from polars import col

from multiwave import Study
from tests.support.later_extracts import (
    HONEST,
    SLIPS,
    SPEC,
    column_of,
    doubts,
    patients,
    reviewed,
    running_study,
    with_slip,
)

RNG = np.random.default_rng(0)
FIRST, SECOND = patients(RNG, 900), patients(RNG, 300, "N")
BOTH = pl.concat([FIRST, SECOND])


def reading(*names, **changes):
    """A study that reads these columns besides the model's."""
    return running_study(FIRST, predictors=[name for name in names if name in SPEC["predictors"]], **changes)


def named(warnings):
    return [text.split("'")[1] for text in doubts(warnings)]


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named_by_its_column_in_new_subjects_and_in_corrected_values(slip):
    study, name = reading(column_of(slip)), column_of(slip)
    assert named(study.add_subjects(with_slip(SECOND, slip), dry_run=True).warnings) == [name]
    for subjects in (FIRST, FIRST[:300]):
        sent = with_slip(subjects, slip).select("id", name)
        assert named(study.add_columns(sent, blanks="missing", dry_run=True).warnings) == [name]


@pytest.mark.parametrize(
    ("slip", "size", "share"),
    [
        ("pounds", 300, 0.3),
        ("pounds", 8, 1),
        ("age in days", 300, 0.03),
        ("age in days", 1, 1),
        ("longer words", 300, 0.02),
        ("longer words", 1, 1),
        ("two-digit years", 300, 0.02),
        ("all blank", 6, 1),
    ],
)
def test_a_slip_in_part_of_a_batch_or_in_a_small_one_is_named(slip, size, share):
    receipt = reading(column_of(slip)).add_subjects(with_slip(SECOND[:size], slip, share))
    assert named(receipt.warnings) == [column_of(slip)]


def test_the_warning_says_how_the_values_differ():
    receipt = reading("weight").add_subjects(with_slip(with_slip(SECOND, "pounds"), "longer words"))
    words, unit = doubts(receipt.warnings)
    assert "'female' for 'F', 'male' for 'M'" in words
    assert "typically 2.2 times the stored ones" in unit


def test_an_honest_batch_of_sicker_patients_raises_nothing():
    study, rng = running_study(FIRST), np.random.default_rng(1)
    for size in (300, 10):
        for changes in HONEST.values():
            batch = patients(rng, size, "N", sicker=0.6).with_columns(changes)
            assert doubts(study.add_subjects(batch, dry_run=True).warnings) == []


def test_honest_corrections_raise_nothing():
    slipped = with_slip(with_slip(FIRST, "pounds", 0.02), "age in days", 0.01)
    study = running_study(slipped, predictors=["weight", "crp", "seen", "race"])
    files = {
        "slips put right": FIRST.select("id", "weight", "age"),
        "a few others": FIRST[50:53].select("id", weight=col("weight").reverse(), race=pl.lit("Other")),
        "gaps filled": FIRST.filter(col("crp").is_null()).select("id", crp=(col("score") + 1).exp()),
        "a birthday later": FIRST[50:].select("id", col("age") + 1, col("seen") + pl.duration(days=30)),
        "a list of errors": FIRST.filter(col("x") != col("x_ehr")).select("id", x_ehr="x"),
        "missed smokers": FIRST.filter(smoker=0)[:40].select("id", smoker=1),
        "longer follow-up": FIRST.filter(died=0).select("id", col("time") + 2),
    }
    assert {what: doubts(study.add_columns(f, dry_run=True).warnings) for what, f in files.items()} == {
        what: [] for what in files
    }


@pytest.mark.parametrize(
    "changes",
    [
        {"model": {"family": "logistic", "formula": "died ~ x", "subset": 'sex == "M"'}},
        {"model": {"family": "logistic", "formula": "died ~ x + sex"}, "auto_advance": True},
    ],
    ids=["left out by the subset", "with a wave open"],
)
def test_other_words_are_doubted_wherever_they_leave_their_subjects(changes):
    study = reading(**changes)
    study.add_subjects(with_slip(SECOND, "longer words"))
    assert named(study.estimate().warnings) == ["sex"]


def in_pounds(study):
    study.add_subjects(with_slip(SECOND, "pounds"), "A second hospital")
    return study


def test_the_doubt_stays_with_every_result_until_the_batch_is_corrected():
    study = reviewed(in_pounds(reading("weight")), BOTH)
    study.add_columns(FIRST.select("id", weight=col("weight") + (col("id") == "P3")), "One weight")
    study.add_columns(SECOND[:30].select("id", "weight"), "A few in kilograms")
    results = study.estimate(), study.survival([1]), study.agreement(), study.forecast()
    assert [named(result.warnings) for result in results] == [["weight"]] * 4
    assert doubts(study.add_columns(SECOND.select("id", "weight"), "In kilograms").warnings) == []
    assert doubts(study.estimate().warnings) == []


@pytest.mark.parametrize("slip", ["pounds", "longer words", "flipped", "zero for missing", "day and month"])
@pytest.mark.parametrize("how", ["before wave 1", "subjects", "some values", "every value"])
def test_sending_the_right_values_settles_it(how, slip):
    name = column_of(slip)
    study = Study(SPEC | {"predictors": ["weight", "seen"]}, FIRST.drop("x"))
    subjects = {"some values": FIRST[:300], "every value": FIRST}.get(how, SECOND)
    if how != "before wave 1":
        reviewed(study, FIRST)
    if subjects is SECOND:
        study.add_subjects(with_slip(subjects, slip))
    else:
        study.add_columns(with_slip(subjects, slip).select("id", name), "Run again")
    assert named(reviewed(study, BOTH).estimate("ipw").warnings) == [name]
    study.add_columns(subjects.select("id", name), "Put right")
    assert doubts(study.estimate("ipw").warnings) == []


def test_listing_a_code_for_missing_settles_it():
    study = reading("weight")
    study.add_subjects(with_slip(SECOND, "zero for missing"))
    study.amend({"missing_codes": {"weight": [0]}}, "The second hospital's code")
    assert doubts(reviewed(study, BOTH).estimate().warnings) == []


def test_values_that_are_right_are_confirmed_by_that_column_alone_for_everyone_and_a_new_reason():
    study, table = (
        reviewed(in_pounds(reading("weight")), BOTH),
        pl.concat([FIRST, with_slip(SECOND, "pounds")]),
    )
    column, before = table.select("id", "weight"), study.estimate()
    assert "give a `reason`" in study.add_columns(column).warnings[0]
    assert "give a `reason`" in study.add_columns(column, "A second hospital").warnings[0]
    assert study.add_columns(column[1:], "Checked").number is None
    assert study.add_columns(table.select("id", "weight", "age"), "Checked").number is None
    assert study.add_columns(column, "Checked", dry_run=True).changes == [
        "Confirmed the values of weight as right."
    ]
    assert study.estimate() == before
    study.add_columns(column, "It is a bariatric unit")
    assert study.estimate() == before.model_copy(update={"warnings": before.warnings[1:]})
    assert named(before.warnings[:1]) == ["weight"]
    third = with_slip(patients(np.random.default_rng(3), 100, "T"), "age in days")
    assert named(study.add_subjects(third).warnings) == ["age"]


def test_a_batch_is_judged_from_the_study_s_state_when_no_amendment_recorded_a_doubt():
    study = reviewed(in_pounds(reading()), BOTH)
    study.erase("P1")
    assert (study.amendments[0].cautions, doubts(study.estimate().warnings)) == ({}, [])
    assert named(study.analyse("died ~ x + weight", "logistic").warnings) == ["weight"]
    assert named(study.amend({"predictors": ["weight"]}, "It hints at the truth").warnings) == ["weight"]
    assert named(study.estimate().warnings) == ["weight"]


def test_a_new_proxy_that_is_turned_round_is_named():
    study = reading()
    study.add_columns(FIRST.select("id", flag=(col("x") == 0) ^ (col("age") % 10 == 0)))
    assert named(study.amend({"validated": [{"name": "x", "proxy": "flag"}]}, "r").warnings) == ["flag"]


def test_subjects_that_a_wider_subset_brings_in_are_no_batch():
    study = reading(model=SPEC["model"] | {"subset": "age < 50"}, budget=120)
    assert doubts(study.amend({"model": {"subset": None}}, "All ages").warnings) == []
    assert doubts(reviewed(study, FIRST).estimate().warnings) == []


def test_a_new_proxy_is_compared_with_the_one_it_replaces_and_with_the_reviews():
    noisy = (col("weight") + 4 * col("score")).round(1)
    table = FIRST.select(
        "id", "died", "weight", kg=noisy, lb=noisy * 2.2046, better=col("weight") + col("score")
    )
    spec = {"model": {"family": "logistic", "formula": "died ~ weight"}, "budget": 200, "waves": 1, "seed": 1}

    def replaced(old, new):
        study = Study(spec | {"validated": [{"name": "weight", "proxy": old}]}, table.drop("weight"))
        study.record(table.filter(col("id").is_in(study.pending)).select("id", "weight"))
        study.amend({"validated": [{"name": "weight", "proxy": new}]}, "Another source")
        return named(study.agreement().warnings)

    assert (replaced("kg", "lb"), replaced("lb", "kg"), replaced("kg", "better")) == (["lb"], [], [])
