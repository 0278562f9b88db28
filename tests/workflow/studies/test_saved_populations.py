"""A saved analysis keeps its own subjects, whatever becomes of the study's models."""

import json

import polars as pl
import pytest
import statsmodels.api as sm

from multiwave import Study
from multiwave.store import tables
from tests.support.studies import SPEC, answers, everyone

PEOPLE = (
    everyone().head(300).with_columns(bmi=pl.when(pl.int_range(300) % 10 > 0).then(20 + pl.col("age") % 13))
)
OF_ALL = {"name": "all", "family": "linear", "formula": "age ~ smoker"}
OLDER = pl.col("age") > 55


def census(make, **changes):
    """With every chart reviewed, an estimate is the plain fit to its subjects."""
    study = make(SPEC | {"budget": 40, "waves": 1} | changes, PEOPLE.drop("smoker"))
    study.change(budget=sum(stratum.size for stratum in study.strata))
    while study.next_wave():
        study.record(answers(study.pending))
    return study


def assert_is_of(fit, people):
    plain = sm.Logit(people["sick"].to_numpy(), sm.add_constant(people["smoker"].to_numpy())).fit(disp=0)
    assert (fit.subjects + fit.left_out, fit["smoker"].estimate) == (
        people.height,
        pytest.approx(plain.params[1]),
    )


def test_it_does_not_take_on_a_subset_that_the_main_model_gains(make):
    study = census(make, models=[OF_ALL])
    warnings = study.save_analysis("Crude", "sick ~ smoker").estimate.warnings
    study.amend({"model": {"subset": "age > 55"}}, "Version 2")
    (saved,) = study.saved_analyses()
    assert_is_of(saved.estimate, PEOPLE)
    assert saved.estimate.warnings == warnings


@pytest.mark.parametrize(
    ("spec", "own", "changes", "meant"),
    [
        ({"model": SPEC["model"] | {"subset": "age > 55"}}, None, {"model": {"subset": None}}, OLDER),
        (
            {"model": SPEC["model"] | {"subset": "age > 55"}},
            'site == "north"',
            {"model": {"subset": None}},
            OLDER & (pl.col("site") == "north"),
        ),
        (
            {"model": {"family": "logistic", "formula": "sick ~ smoker + bmi"}, "missing": "exclude"},
            None,
            {"missing": "indicator"},
            pl.col("bmi").is_not_null(),
        ),
    ],
    ids=["an inherited subset", "its own subset within the study's", "subjects excluded for a gap"],
)
def test_it_does_not_take_on_subjects_who_join_as_the_study_widens(spec, own, changes, meant):
    study = census(Study, **spec)
    study.save_analysis("Crude", "sick ~ smoker", subset=own)
    study.amend(changes | {"budget": 300}, "Version 2")
    while study.next_wave():
        study.record(answers(study.pending))
    assert study.estimate().subjects == 300
    assert_is_of(study.saved_analyses()[0].estimate, PEOPLE.filter(meant))


def test_it_keeps_the_rule_for_gaps_that_it_took_from_the_spec():
    study = census(Study, missing="exclude")
    before = study.save_analysis("Adjusted", "sick ~ smoker + bmi").estimate
    study.amend({"missing": "indicator"}, "Version 2")
    assert study.saved_analyses()[0].estimate == before and before.subjects == 270


def test_it_says_so_when_the_study_no_longer_has_all_its_subjects(make):
    study = census(make)
    study.save_analysis("Crude", "sick ~ smoker")
    study.save_analysis("Oldest", "sick ~ smoker", subset="age > 60")
    study.save_analysis("Young", "sick ~ smoker", subset="age < 50")
    study.amend({"model": {"subset": "age > 55"}}, "Version 2")
    crude, oldest, young = study.saved_analyses()
    assert f"only {PEOPLE.filter(OLDER).height} of the 300 subjects" in crude.estimate.warnings[0]
    assert "was saved" not in " ".join(oldest.estimate.warnings)
    assert young.estimate is None and "nobody is in the subset" in young.unavailable


def test_one_stored_without_what_it_inherited_gets_that_from_the_audit_log(shared_server, client):
    study = census(client.create, models=[OF_ALL])
    study.save_analysis("Before", "sick ~ smoker")
    study.amend({"model": {"subset": "age > 55"}}, "Version 2")
    study.save_analysis("After", "sick ~ smoker")
    with shared_server.service.database.write() as connection:
        stored = json.loads(connection.execute(tables.studies.select().filter_by(id=study.id)).one().analyses)
        released = [{k: v for k, v in saved.items() if k != "inherited"} for saved in stored]
        released.append(released[0] | {"name": "Not in the log"})
        row = tables.studies.update().filter_by(id=study.id)
        connection.execute(row.values(analyses=json.dumps(released), revision="earlier"))
    before, after, unknown = (saved.estimate for saved in study.saved_analyses())
    assert_is_of(before, PEOPLE)
    assert_is_of(after, PEOPLE.filter(OLDER))
    assert "cannot be told" in unknown.warnings[0]
