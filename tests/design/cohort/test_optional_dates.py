"""A validated date of death is blank for the living, and a reviewer's time keeps its own zone."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

from multiwave import InvalidInput, Study, simulate
from tests.design.studies import numbers

FOLLOW_UP = ["ifelse(died == 1, death, last) - dx", "pmin(death, last, na.rm = TRUE) - dx"]


def patients(size=400):
    """The records miss a fifth of the deaths."""
    rng = np.random.default_rng(1)
    x, dx = rng.integers(0, 2, size), np.datetime64("2015-01-01") + rng.integers(0, 900, size)
    lived, followed = np.ceil(rng.exponential(1500 / np.exp(0.6 * x))), rng.integers(300, 2000, size)
    died, days = (lived <= followed) * 1, np.minimum(lived, followed).astype(int)
    columns = {
        "id": map(str, range(size)),
        "x": x,
        "dx": dx,
        "last": dx + followed,
        "days": days,
        "died": died,
    }
    people = pl.DataFrame(columns | {"end": dx + days, "died_ehr": died * (rng.random(size) > 0.2)})
    return people.with_columns(
        death=pl.when(pl.col("died") == 1).then("end"), death_ehr=pl.when(pl.col("died_ehr") == 1).then("end")
    )


PEOPLE = patients()


def spec(time, budget=400, **death):
    validated = [{"name": "died", "proxy": "died_ehr"}, {"name": "death", "proxy": "death_ehr", **death}]
    model = {"family": "cox", "formula": f"Surv({time}, died) ~ x"}
    return {"model": model, "validated": validated, "budget": budget, "waves": 2, "strata": [], "seed": 1}


def played(settings, truth=PEOPLE):
    study = Study(settings, truth.drop("died", "death"))
    while wave := study.next_wave():
        asked = ["id", *(variable.name for variable in study.spec.validated)]
        receipt = study.record(truth.filter(pl.col("id").is_in(wave.subject_ids))[asked])
    return study, receipt


def in_days():
    settings = spec("days")
    return played(settings | {"validated": settings["validated"][:1]})[0]


@pytest.mark.parametrize("time", FOLLOW_UP)
@pytest.mark.parametrize("not_documented", [False, True])
def test_the_living_need_no_date_and_stay_in_the_model(time, not_documented):
    study, receipt = played(spec(time, not_documented=not_documented))
    fit = study.estimate()
    assert numbers(fit) == pytest.approx(numbers(in_days().estimate()))
    assert (fit.reviewed, fit.warnings, receipt.warnings, study.warnings) == (400, [], [], [])
    assert len(study.estimate("naive").warnings) == 1


@pytest.mark.parametrize("strategy", ["if-gr", "if-gr-learned"])
@pytest.mark.parametrize("time", FOLLOW_UP)
def test_a_sample_gives_every_result_and_survives_an_amendment(time, strategy):
    study = played(spec(time, 160) | {"strategy": strategy, "strata": "auto"})[0]
    study.amend({"predictors": ["x"]}, "Found later")
    assert study.to_complete == []
    fit, risk = study.estimate()["x"], study.survival([900]).curves[0].points[0]
    assert fit.estimate == pytest.approx(in_days().estimate()["x"].estimate, abs=3 * fit.se_phase2)
    assert risk.risk == pytest.approx(
        in_days().survival([900]).curves[0].points[0].risk, abs=3 * risk.se_phase2
    )
    assert b"not documented" not in study.report()


def test_a_death_needs_its_date():
    study = Study(spec(FOLLOW_UP[0]), PEOPLE.drop("died", "death"))
    with pytest.raises(InvalidInput, match="row 1, column 'death': the other answers need it"):
        study.record([{"id": study.pending[0], "died": 1, "death": None}])


def test_an_undocumented_date_is_made_up_for_by_the_other_deaths():
    truth = PEOPLE.with_columns(death=pl.when(pl.int_range(pl.len()) % 3 > 0).then("death"))
    study = played(spec(FOLLOW_UP[0], not_documented=True), truth)[0]
    weights = study.export().table.group_by("died").agg(pl.sum("design_weight")).drop_nulls().sort("died")
    assert weights["design_weight"].to_list() == pytest.approx(
        [400 - PEOPLE["died"].sum(), PEOPLE["died"].sum()]
    )


def test_deaths_that_review_finds_and_the_cohort_cannot_date_are_counted_in_a_warning():
    settings = spec("ifelse(died == 1, death_ehr, last) - dx") | {"missing": "exclude"}
    study = played(settings | {"validated": settings["validated"][:1]})[0]
    missed = (PEOPLE["died"] - PEOPLE["died_ehr"]).sum()
    assert any(f"a value that the cohort lacks: {missed}." in text for text in study.survival([900]).warnings)


def test_a_date_that_is_asked_only_of_the_dead_is_warned_of():
    settings = spec("death - dx", 100, subset="died_ehr == 1")
    settings["model"]["formula"] = "Surv(death - dx, died_ehr) ~ x"
    study = Study(settings | {"validated": settings["validated"][1:]}, PEOPLE.drop("death"))
    assert any("selects them by their outcome" in text for text in study.warnings)


def test_such_a_study_can_be_simulated():
    truth = {"died": "died", "death": "death"}
    found = simulate({"spec": spec(FOLLOW_UP[0], 160), "truth": truth, "runs": 2}, PEOPLE, workers=1)
    assert [(row.failed, row.whole_cohort.value) for row in found.rows[:1]] == [
        (0, pytest.approx(in_days().estimate()["x"].estimate))
    ]


@pytest.mark.parametrize("zones", [("America/New_York", "UTC"), ("UTC", "Asia/Tokyo")])
def test_a_reviewers_time_is_the_moment_that_it_states(zones):
    rng, start = np.random.default_rng(2), dt.datetime(2021, 3, 1, tzinfo=dt.UTC)
    hours = rng.integers(1, 900, 50)
    times = pl.DataFrame({"a": [start] * 50, "b": [start + dt.timedelta(hours=int(h)) for h in hours]})
    cohort, charts = (
        times.select(pl.all().dt.convert_time_zone(zone).dt.to_string("%+"), id=pl.int_range(50))
        for zone in zones
    )
    model = {"family": "linear", "formula": "I(b - a) ~ 1"}
    settings = {"model": model, "validated": [{"name": "b", "proxy": "b_ehr"}], "budget": 50, "waves": 1}
    study = Study(settings, cohort.rename({"b": "b_ehr"}))
    study.record(charts.drop("a"))
    assert numbers(study.estimate()) == pytest.approx([hours.mean() / 24])


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%m%d0930", "%Y%m%d093000"])
def test_dates_and_times_with_no_punctuation_are_dates(spelling):
    packed = PEOPLE.with_columns(pl.col("dx", "end").dt.to_string(spelling).cast(pl.Int64))
    settings = spec("end - dx")
    study = played(settings | {"validated": settings["validated"][:1]}, packed)[0]
    ours, wanted = (s.survival([900.5]).curves[0].points[0].risk for s in (study, in_days()))
    assert ours == pytest.approx(wanted)


def test_curves_on_the_calendar_take_dates():
    settings = spec("dx, end")
    study = played(settings | {"validated": settings["validated"][:1]})[0]
    with pytest.raises(InvalidInput, match="each time must be a date, from 2015-01-0"):
        study.survival([365])
    found = study.survival(["2018-01-01"], start="2016-01-01")
    assert found.times_are_dates and found.curves == study.survival([17532], start=16801).curves


def test_an_adjudicator_may_keep_a_review_with_no_date():
    study = Study(spec(FOLLOW_UP[0], 160) | {"double_review": 1}, PEOPLE.drop("died", "death"))
    subject = study.pending[0]
    study.record([{"id": subject, "died": 1, "death": "2020-01-01"}], reviewer="ana")
    study.record([{"id": subject, "died": 0, "death": None}], reviewer="ben")
    study.adjudicate(subject, "second", reason="Seen in clinic since")
    assert study.export().table.filter(id=subject)["died", "death"].row(0) == (0, None)
