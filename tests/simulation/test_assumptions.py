"""The invented truth has the errors that were typed, and values that the study could use."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from multiwave import InvalidInput, Study, simulate, simulation
from multiwave.simulation.stage import set_stage
from tests.design.studies import PEOPLE, PHASE_ONE, review, spec

COHORT = PEOPLE.select(PHASE_ONE)
TYPED = {"sensitivity": 0.6, "specificity": 0.92}
SHORT = {"strategies": ["if-gr"], "baseline": False}


def accuracy(formula="y ~ y_ehr", validated=("y",), subset=None, **changes):
    model = {"family": "accuracy", "formula": formula, "subset": subset}
    return spec(validated=validated, **changes) | {"model": model}


def invented(study, errors, cohort=COHORT, runs=10):
    """The cohort once for each run, with what its reviewers would find."""
    request, frames = simulation.Simulation(spec=study, errors=errors), []
    for stage in (set_stage(request, cohort, run) for run in range(runs)):
        population = stage.cohort.population
        reviews = stage.reviews(population.ids_at(np.arange(population.size)))
        found = pl.DataFrame([{"id": subject, **review.values} for subject, review in reviews.items()])
        frames.append(cohort.drop(found.columns[1:], strict=False).join(found, "id"))
    return pl.concat(frames)


def sensitivity_and_specificity(people, case, flag):
    case, flag = people.select(case=case, flag=flag).drop_nulls().to_numpy().T
    return {"sensitivity": flag[case].mean(), "specificity": 1 - flag[~case].mean()}


Y, FLAG, CUT = pl.col("y") == 1, pl.col("y_ehr") == 1, pl.col("nlp") > 0.6
BOTH = {"name": "also", "family": "logistic", "formula": "y ~ age"}
FLAGS = {
    "the proxy": (accuracy(), Y, FLAG),
    "subgroups": (accuracy("y ~ y_ehr + site"), Y, FLAG),
    "a cut, with no proxy": (accuracy("y ~ (nlp > 0.6)", [{"name": "y"}], predictors=["nlp"]), Y, CUT),
    "a cut, beside a proxy": (accuracy("y ~ (nlp > 0.6)"), Y, CUT),
    "the case is a zero": (accuracy("(y == 0) ~ (nlp > 0.6)"), ~Y, CUT),
    "a subset, beside a wider model": (
        accuracy(subset="age > 0.5", models=[BOTH]),
        pl.when(pl.col("age") > 0.5).then(Y),
        FLAG,
    ),
    "a regression with a telling predictor": (
        spec(predictors=["nlp"]),
        pl.col("x") == 1,
        pl.col("x_ehr") == 1,
    ),
}


@pytest.mark.parametrize(("study", "case", "flag"), FLAGS.values(), ids=FLAGS)
def test_the_truth_has_the_typed_sensitivity_and_specificity(study, case, flag):
    people = invented(study, {study["validated"][0]["name"]: TYPED})
    found = sensitivity_and_specificity(people, case, flag)
    assert found["sensitivity"] == pytest.approx(0.6, abs=0.02)
    assert found["specificity"] == pytest.approx(0.92, abs=0.012)


def test_an_accuracy_study_has_the_se_of_one_served_on_a_cohort_with_those_errors():
    rng = np.random.default_rng(0)
    flags = np.where(PEOPLE["y"], rng.random(PEOPLE.height) < 0.6, rng.random(PEOPLE.height) > 0.92)
    people = PEOPLE.with_columns(y_ehr=flags * 1)
    cohort = people.select("id", "y_ehr")
    served = [review(Study(accuracy(seed=seed), cohort), truth=people).estimate() for seed in range(10)]
    request = SHORT | {"spec": accuracy(), "errors": {"y": TYPED}, "runs": 10}
    row = simulate(request, cohort, workers=1).row(term="sensitivity")
    assert row.whole_cohort.value == pytest.approx(0.6, abs=0.02)
    assert row.se.value == pytest.approx(np.mean([fit["sensitivity"].se for fit in served]), rel=0.1)


def test_a_study_of_the_flagged_alone_takes_the_share_of_flags_that_are_wrong():
    people = invented(accuracy(subset="y_ehr == 1", targets=["ppv"]), {"y": {"rate": 0.6}})
    assert people["y"].mean() == pytest.approx(0.4, abs=0.025)


def test_gaps_in_a_proxy_count_as_neither_right_nor_wrong():
    gaps = pl.int_range(pl.len()) % 3 == 0
    cohort = COHORT.with_columns(pl.when(~gaps).then(name) for name in ("x_ehr", "dose_ehr"))
    errors = {"x": TYPED, "dose": {"sd": 0.3, "rate": 0.1}}
    people = invented(spec("y ~ x + dose", validated=list(errors)), errors, cohort)
    found = sensitivity_and_specificity(people, pl.col("x") == 1, pl.col("x_ehr") == 1)
    assert found == pytest.approx(TYPED, abs=0.02)
    lacking, recorded = people.filter(pl.col("x_ehr").is_null()), people.drop_nulls("x_ehr")
    assert lacking["x"].mean() == pytest.approx(recorded["x"].mean(), abs=0.03)
    assert lacking["dose"].std() == pytest.approx(recorded["dose"].std(), rel=0.1)


MEASURED = {
    "a count": ("visits ~ age", "poisson", {"name": "visits"}, 1.2, lambda v: (v >= 0) & (v % 1 == 0)),
    "a logarithm": ("y ~ log(dose)", "logistic", {"name": "dose"}, 0.8, lambda v: v > 0),
    "a time": ("Surv(time, y) ~ age", "cox", {"name": "time"}, 25, lambda v: v >= 0),
    "bounds": ("y ~ age", "logistic", {"name": "age", "min": -3.5, "max": 3.5}, 1.5, lambda v: abs(v) <= 3.5),
}


@pytest.mark.parametrize(("formula", "family", "given", "sd", "is_usable"), MEASURED.values(), ids=MEASURED)
def test_usable_values_have_the_typed_rate_and_size_of_errors(formula, family, given, sd, is_usable):
    name = given["name"]
    cohort = COHORT.with_columns(record=PEOPLE[f"{name}_ehr" if f"{name}_ehr" in PEOPLE else name])
    study = spec(formula, family, [given | {"proxy": "record"}])
    truth, record = invented(study, {name: {"sd": sd, "rate": 0.3}}, cohort)[name, "record"].to_numpy().T
    assert is_usable(truth).all()
    assert (truth != record).mean() == pytest.approx(0.3, rel=0.06)
    assert np.mean((truth - record)[truth != record] ** 2) ** 0.5 == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize("validated", [["end"], ["start"], ["start", "end"]], ids=str)
def test_invented_dates_are_whole_days_in_order_and_no_run_fails(validated):
    start = pl.Series([date(2020, 1, 1) + timedelta(i % 700) for i in range(COHORT.height)])
    end = pl.lit(start) + pl.duration(days=(pl.col("time_ehr") * 5).cast(int))
    dates = {"start": start, "end": end}
    cohort = COHORT.with_columns(**{f"{n}_ehr" if n in validated else n: d for n, d in dates.items()})
    study = spec("Surv(end - start, y) ~ age", "cox", validated)
    errors = {name: {"sd": 30, "rate": 0.3} for name in validated}
    people = invented(study, errors, cohort, 3).with_columns(pl.col(validated).str.to_date("%Y-%m-%d"))
    assert (people["end"] >= people["start"]).all()
    request = SHORT | {"spec": study, "errors": errors, "runs": 3}
    assert simulate(request, cohort, workers=1).rows[0].failed == 0


DOUBLED = spec("y ~ twice", validated=["dose", {"name": "twice", "proxy": "nlp", "computed": "2 * dose"}])


def test_a_computed_variable_follows_the_errors_of_its_inputs():
    people = invented(DOUBLED, {"dose": {"sd": 0.3, "rate": 0.5}}, runs=1)
    assert (people["dose"] != people["dose_ehr"]).mean() == pytest.approx(0.5, abs=0.05)
    assert people["twice"].to_numpy() == pytest.approx(2 * people["dose"].to_numpy())


DOSE, COUNT = spec("y ~ dose", validated=["dose"]), [{"name": "n", "proxy": "visits", "type": "count"}]
REFUSED = [
    (
        accuracy(),
        {"errors": {"y": {"sensitivity": 0.9, "specificity": 0.6}}},
        "cannot both hold.*40% and rarer than 90%",
    ),
    (accuracy(), {"errors": {"y": {"sensitivity": 0.2, "specificity": 0.99}}}, "cannot both hold"),
    (accuracy(subset="y_ehr == 1"), {"errors": {"y": TYPED}}, "give the rate of errors among them"),
    (accuracy(), {"estimators": ["naive"]}, "no naive estimate"),
    (spec(), {"errors": {"x": TYPED | {"rate": 0.1}}}, "for 'x', give sensitivity"),
    (spec(), {"errors": {"x": {"rate": 0.1, "sd": 1}}}, "for 'x', give sensitivity"),
    (DOSE, {"errors": {"dose": TYPED | {"sd": 0.1}}}, "give the sd of the errors in 'dose'"),
    (spec(), {"errors": {"x": TYPED}, "truth": {"x": "x"}}, "not both"),
    (spec(), {"truth": {"x": "xx"}}, "no such column"),
    (spec("y ~ n", validated=COUNT), {"errors": {"n": {"sd": 0.5, "rate": 0.1}}}, "out by 1 or more"),
    (DOUBLED, {"errors": {"dose": {"sd": 0.1}, "twice": {"sd": 0.1}}}, "'twice' is computed from 'dose'"),
    (spec("y ~ log(dose)", validated=["dose"]), {"truth": {"dose": "age"}}, r"row \d+.*cannot be calculated"),
    (spec("y ~ log(1 + x - x_ehr)"), {"errors": {"x": TYPED}}, "values that the model cannot use"),
    (spec("y ~ x + age"), {"truth": {"x": "y"}}, "'x' has no estimate even with the whole cohort"),
    (spec(budget=40), {"waves": [50], "strategies": ["if-gr-learned"]}, "cannot fill 50 waves"),
]


@pytest.mark.parametrize(("study", "asked", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_what_cannot_be_honoured_is_refused_by_name(study, asked, cause):
    with pytest.raises(InvalidInput, match=cause):
        simulation.prepare({"spec": study, **asked}, PEOPLE)


def test_a_study_of_the_flagged_alone_is_simulated_for_its_ppv():
    model = {"family": "accuracy", "formula": "case ~ flag"}
    spec = {"model": model, "validated": [{"name": "case", "proxy": "flag"}], "budget": 60, "waves": 2}
    cohort = pl.DataFrame({"id": range(300), "flag": 1})
    found = simulate({"spec": spec, "errors": {"case": {"rate": 0.2}}, "runs": 3}, cohort, workers=1)
    assert {(row.term, row.failed) for row in found.rows} == {("ppv", 0)}
