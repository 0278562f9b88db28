"""What may be locked, and what a lock keeps still."""

import json
from itertools import product

import pytest

from multiwave import Conflict, Study
from multiwave.store import tables
from multiwave.workflow.core.advancing import restate_amended
from tests.support.studies import SPEC, cohort, everyone, review_all

SMALL = SPEC | {"budget": 80, "waves": 2}
DOSE = {"name": "dose", "type": "continuous"}
WITH_DOSE = {"validated": [*SPEC["validated"], DOSE]}


def rewrite(server, study, **values):
    """Store a study's row as an earlier release would have."""
    with server.service.database.write() as connection:
        connection.execute(
            tables.studies.update().filter_by(id=study.id).values(revision="earlier", **values)
        )


def statuses(study):
    """Whether the report calls it complete and, on a server, the study's own status and the list's."""
    if isinstance(study, Study):
        return {"complete" if "The review is complete" in study.report().decode() else "unfinished"}
    listed = next(row["status"] for row in study.studies() if row["id"] == study.id)
    return {listed, study.status()["status"]}


def test_a_study_with_charts_to_complete_or_no_estimate_is_not_complete_and_is_not_locked(make):
    study = make(SMALL, cohort())
    review_all(study)
    study.amend(WITH_DOSE, "One more question")
    assert statuses(study) in ({"unfinished"}, {"to-complete"}) and study.next_wave() is None
    with pytest.raises(Conflict, match="80 of the reviewed charts lack 'dose'"):
        study.lock()

    first, *rest = study.to_complete
    study.record([{"mrn": first, "dose": 0}, *({"mrn": s, "dose": 1 + int(s[3:]) % 7} for s in rest)])
    study.amend({"model": {"formula": "sick ~ smoker + log(dose)"}}, "On the log scale")
    assert statuses(study) in ({"unfinished"}, {"no-estimate"}) and study.next_wave() is None
    with pytest.raises(Conflict, match=f"has no estimate: for subject '{first}'.*`force`"):
        study.lock()

    study.record([{"mrn": first, "dose": 2}], "A slip")
    assert statuses(study) == {"complete"}
    study.lock()
    study.lock()
    assert study.amend({"budget": 80}).number is None


def test_force_locks_a_study_as_it_is(make):
    study = make(SMALL | {"auto_advance": False}, cohort())
    with pytest.raises(Conflict, match="has no estimate"):
        study.lock()
    study.lock(force=True)
    with pytest.raises(Conflict, match="locked"):
        study.draw()


def test_a_further_model_whose_targets_have_no_estimate_holds_up_the_lock():
    separated = {"name": "copy", "family": "logistic", "formula": "twin ~ smoker"}
    people = cohort().with_columns(twin=everyone()["smoker"])
    study = Study(SMALL | {"models": [separated]}, people)
    review_all(study)
    with pytest.raises(Conflict, match="no target of the model 'copy'"):
        study.lock()


def test_a_study_that_an_earlier_release_called_complete_is_restated(shared_server, client):
    study = client.create(SMALL, cohort())
    review_all(study)
    study.amend(WITH_DOSE, "One more question")
    rewrite(shared_server, study, status="complete")
    restate_amended(shared_server.service)
    assert statuses(study) == {"to-complete"}


def test_after_an_erasure_no_estimate_moves_and_what_is_worked_out_afresh_says_so(make):
    study = make(SMALL, cohort())
    review_all(study)
    fits = list(product(["raking", "ipw", "naive"], ["default", "plug-in"], ["default", "plain"], [None, 2]))
    fits += [("raking", "default", "default", 1), ("naive", "plug-in", "plain", 1)]
    before = [study.estimate(*fit) for fit in fits]
    study.lock()
    study.erase(study.waves[0].subject_ids[0])
    for fit, then in zip(fits, before, strict=True):
        now = study.estimate(*fit, "main")
        assert "which include them" in now.warnings.pop()
        assert now == then
    afresh = [
        study.estimate("ipw", through_wave=1),
        study.marginal("smoker"),
        study.analyse("sick ~ smoker"),
        study.forecast(10),
        study.reliability(),
    ]
    study.save_analysis("Later", "sick ~ smoker")
    for result in (*afresh, study.saved_analyses()[0].estimate):
        assert "locked: 1. This was not stored then" in result.warnings[-1]
    assert "since the study was locked" in study.export().script.splitlines()[0]
    assert "not stored" not in " ".join(study.contrasts("smoker").warnings)


def test_a_figure_stored_by_a_release_that_had_it_wrong_stays_and_says_so(shared_server, client):
    study = client.create(SMALL, cohort())
    review_all(study)
    study.lock()
    right = study.estimate()["smoker"].estimate
    with shared_server.service.database.read() as connection:
        results = json.loads(connection.execute(tables.studies.select().filter_by(id=study.id)).one().results)
    results["about"] = json.dumps({"version": "0.2.0", "erased": 0})
    key = "raking default default main"
    results[key] = results[key].replace(repr(right), "0.25")
    rewrite(shared_server, study, results=json.dumps(results))
    assert study.estimate()["smoker"].estimate == 0.25
    assert f"For smoker, this release gives {right:.4g}" in study.estimate().warnings[0]
    assert "this release gives" not in " ".join(study.estimate("ipw").warnings)
