"""New columns, corrected values and new subjects."""

import os

import numpy as np
import polars as pl
import pytest

from multiwave import Conflict, InvalidInput, ReadOptions, Study
from tests.design.amendments.test_spec import STRATEGIES, census, weights
from tests.design.sampling.test_waves import replay
from tests.design.studies import PEOPLE, PHASE_ONE, answers, marked, new_study, numbers, review, spec

EARLY, LATE = PEOPLE[:1000], PEOPLE[1000:].select(PHASE_ONE)


@pytest.mark.parametrize("strategy", ["if-gr", "if-gr-learned", "srs", "case-control", "proportional"])
def test_new_subjects_are_left_out_until_the_next_wave_has_caught_them_up(strategy):
    study = review(new_study(truth=EARLY, strategy=strategy, budget=400, waves=4), 1)
    before, listed, fit = weights(study), study.pending, study.estimate()
    assert study.add_subjects(LATE).subjects == 1500
    assert (weights(study), study.pending) == (before, listed)
    assert numbers(study.estimate()) == pytest.approx(numbers(fit))
    assert (study.estimate().subjects, study.estimate().left_out, study.estimate("naive").subjects) == (
        1000,
        500,
        1500,
    )
    assert " more of their charts: 500." in " ".join(study.estimate().warnings)
    study.record(marked(listed[:3], "unobtainable"))
    assert set(study.pending) <= set(EARLY["id"])
    review(study, 1)
    assert len(set(study.pending) & set(LATE["id"])) > 70
    study.record(answers(study, study.pending[:50]))
    assert study.estimate().left_out == 500
    fit = review(study).estimate()
    assert (fit.subjects, fit.left_out, study.estimate(through_wave=2).subjects) == (1500, 0, 1000)
    assert sum(w for s, w in weights(study).items() if s >= "S01000") == pytest.approx(500, rel=0.2)
    assert replay(study) == []


@STRATEGIES
def test_a_census_after_every_kind_of_change_is_the_fit_on_the_final_table(strategy):
    people = PEOPLE[:450]
    study = review(new_study(truth=people[:300].with_columns(age=0.5 * pl.col("age")), strategy=strategy), 1)
    study.add_columns(people[:300].select("id", "age", weight="dose"), "the ages were halved")
    study.add_subjects(people[300:].select(*PHASE_ONE, weight="dose"))
    study.amend({"model": {"formula": "y ~ x + scale(age) + weight"}, "budget": 450}, "r")
    truth = people.with_columns(weight="dose")
    assert numbers(review(study).estimate()) == pytest.approx(
        census("y ~ x + scale(age) + weight", people=truth)
    )


def test_batches_between_the_same_two_waves_are_one_and_a_spent_budget_is_said():
    study = review(new_study(truth=EARLY))
    strata = len(study.strata)
    for start in range(0, 9, 3):
        receipt = study.add_subjects(LATE[start : start + 3])
    assert [(s.name, s.size) for s in study.strata[strata:]] == [("batch 2", 9)]
    assert (
        "They need at least 2 charts, and the budget has 0 left: raise it by 2 or more." in receipt.warnings
    )
    assert "the budget must be raised by at least 1: 9" in " ".join(study.estimate().warnings)
    study.change(budget=302)
    assert set(study.pending) < set(LATE["id"]) and review(study).estimate().subjects == 1009


@STRATEGIES
def test_corrected_proxies_move_no_weight_and_are_used(strategy):
    study = review(new_study(strategy=strategy), 2)
    before, fit = weights(study), study.estimate()["x"]
    with pytest.raises(
        Conflict, match=r"Corrected 1\d\d of the values of x_ehr. To go ahead, give a `reason`"
    ):
        study.add_columns(PEOPLE.select("id", x_ehr="x"))
    study.add_columns(PEOPLE.select("id", x_ehr="x"), "a better algorithm")
    assert weights(study) == before
    assert study.estimate()["x"].se_phase2 < fit.se_phase2 / 2
    assert not any("by chance" in warning for warning in study.estimate().warnings)
    assert study.add_columns(PEOPLE.select("id", x_ehr="x")).number is None
    assert replay(review(study)) == []


def test_corrections_that_follow_the_reviews_are_warned_of_until_they_are_undone():
    study = review(new_study())
    study.add_columns(answers(study, list(weights(study))).rename({"x": "x_ehr"}), "as the charts say")
    assert "came from the reviews, the results are biased" in " ".join(study.estimate().warnings)
    study.add_columns(PEOPLE.select("id", "x_ehr"), "as on record")
    assert "biased" not in " ".join(study.estimate().warnings)


HEADER = "id,age,site,x_ehr,y\n"


@pytest.mark.parametrize(
    ("verb", "text", "message"),
    [
        (
            "add_subjects",
            HEADER + "N1,1,north,0,1\nS00003,1,north,0,1",
            "row 3, column 'id'.*in the cohort already",
        ),
        ("add_subjects", HEADER + "N1,1,north,0,1\nN1,2,north,0,1", "row 3, column 'id': duplicate"),
        ("add_subjects", HEADER + "s00003,1,north,0,1", "row 2, column 'id'.*differs in letter case"),
        (
            "add_subjects",
            HEADER + "N1,1,north,0,1\nN2,old,north,0,1",
            "row 3, column 'age': 'old' is not a number",
        ),
        ("add_subjects", HEADER + "N1,1,north,2,1", "row 2, column 'x_ehr': '2' is not one of the levels"),
        (
            "add_subjects",
            HEADER + "N1,1,north,0,1\nN2,,north,0,1",
            "row 3, column 'age': the value is missing",
        ),
        ("add_subjects", "id,age,site,y\nN1,1,north,0", "column 'x_ehr': the file has no such column"),
        ("add_columns", "id,age\nS00001,1\nN1,2", "row 3, column 'id': subject 'N1' is not in the cohort"),
        ("add_columns", "id,y\nS00001,1\nS00002,maybe", "row 3, column 'y': 'maybe' is not one of"),
        ("add_columns", "id,age,y\nS00001,1,1\nS00002,,1", "row 3, column 'age': it is blank.*`blanks`"),
        ("add_columns", "id\nS00001", "no column besides the ID"),
    ],
)
def test_a_file_that_does_not_fit_has_its_rows_named_and_changes_nothing(verb, text, message):
    study = review(new_study("y ~ x + age + site"), 1)
    before = study.estimate(), study.strata
    with pytest.raises(InvalidInput, match=message):
        getattr(study, verb)(text.encode(), "why")
    assert (study.estimate(), study.strata, study.amendments) == (*before, [])


def test_an_extract_is_read_in_the_cohorts_own_terms():
    people = EARLY.with_columns(y=pl.col("y") == 1, ward=pl.Series(["007", "7A"] * 500))
    study = Study(spec("y ~ x + site + factor(ward) + age"), people.drop("x"))
    receipt = study.add_subjects(b"ID;Site;x_ehr;Y;ward;age\nN1;NORTH;yes;1;007;0,5\nN2;Abbey;no;0;007;1,5\n")
    assert "The column site gained the levels 'Abbey'." in receipt.changes
    columns = {c.name: c for c in receipt.columns_in_use}
    assert columns["site"].reference == "east" and len(columns["site"].levels) == 4
    assert [(level.level, level.count) for level in columns["ward"].levels] == [("007", 502), ("7A", 500)]
    assert columns["y"].levels[1].count == people["y"].sum() + 1
    study.amend({"predictors": ["nlp"]}, "r")
    assert study.estimate("naive").references["site"] == "east"


def test_blanks_are_kept_or_made_missing_as_asked_and_other_units_are_doubted():
    study = new_study(predictors=["nlp"])
    rows = [{"id": "S00001", "nlp": None, "age": 1.5}]
    assert study.add_columns(rows, "r", blanks="keep").changes == ["Corrected 1 of the values of age."]
    assert study.add_columns(rows, "r", blanks="missing").columns_in_use[-1].missing == 1
    batch = LATE.with_columns(id="N" + pl.col("id"), age=60 + 12 * pl.col("age"))
    assert "Check that they are in the same unit" in study.add_subjects(batch, dry_run=True).warnings[0]


def test_a_short_file_is_read_in_the_light_of_what_is_stored(tmp_path):
    table = EARLY.select(
        *PHASE_ONE,
        cost=2000 + 100 * pl.col("visits"),
        zip=pl.when(x=1).then(pl.lit("02139")).otherwise(pl.lit("10001")),
    )
    study = Study(spec("y ~ x + age + cost", show_columns=["zip"]), table)

    def tried(text, **options):
        (tmp_path / "file.csv").write_text(text)
        return study.add_columns(tmp_path / "file.csv", "r", ReadOptions(**options), dry_run=True)

    with pytest.raises(InvalidInput, match=r"row 2, column 'cost'.* is not a number"):
        tried("id,cost\nS00001,yes")
    with pytest.raises(InvalidInput, match=r"row 2, column 'cost': 1\.950 .* may mark thousands"):
        tried("id;cost\nS00001;1.950")
    assert tried("id;cost\nS00001;1.950", decimal="comma").columns_in_use[2].low == 1950
    assert "usual range: 1 of 1" in tried("id;cost\nS00001;1.950", decimal="point").warnings[0]
    assert tried("id;age;y;zip\nS00001;1.950;yes;02140").warnings == []
    assert "lost leading zeros" in tried("id,zip\nS00001,2139").warnings[0]
    assert "only reviews give" in tried("id,x\nS00001,1").warnings[-1]


@pytest.mark.parametrize("seed", range(int(os.environ.get("HISTORIES", "12"))))
def test_any_history_of_changes_replays_and_weighs_the_whole_cohort(seed):
    rng, added = np.random.default_rng(seed), iter(range(1000, 1500, 100))
    strategy = ["if-gr", "if-gr-learned", "proportional"][seed % 3]
    study = new_study(
        truth=EARLY, strategy=strategy, strata=["auto", ["y", "x_ehr"]][seed % 2], budget=450, waves=5
    )
    further = {"name": "counts", "family": "poisson", "formula": "visits ~ x", "subset": "age < 0"}

    def correct():
        present = EARLY.filter(pl.col("id").is_in(study._frame["id"].implode()))
        study.add_columns(present.sample(100, seed=int(rng.integers(99))).select("id", x_ehr="x"), "r")

    changes = [
        correct,
        lambda: (
            (start := next(added, 0)) and study.add_subjects(PEOPLE[start : start + 100].select(PHASE_ONE))
        ),
        lambda: study.amend({"model": {"subset": rng.choice(["age < 1", "site != 'east'", "age < 9"])}}, "r"),
        lambda: study.amend({"models": [] if study.spec.models else [further]}, "r"),
        lambda: study.merge([s.name for s in study.strata[:2]]),
        lambda: study.split(max(study.strata, key=lambda s: s.size).name, "nlp", quantiles=[0.5]),
        lambda: study.record(marked(study.pending[:2], "unobtainable")),
        lambda: study.erase(study.pending[-1]),
        lambda: study.change(strategy="if-gr-learned"),
    ]
    for _ in range(4):
        for choice in rng.integers(len(changes), size=3):
            changes[choice]()
        review(study, 1)
    fit = review(study).estimate()
    assert replay(study) == []
    assert sum(weights(study).values()) == pytest.approx(fit.subjects, rel=0.2)
    assert abs(fit["x"].estimate - 0.8) < 4 * fit["x"].se
