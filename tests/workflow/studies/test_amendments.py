"""Amendments on a server: stored, audited, verified, and whole or not at all."""

import random
import threading
from contextlib import suppress

import httpx
import polars as pl
import pytest
from sqlalchemy import select

from multiwave import Client, Study, __version__
from multiwave.design.analysis import estimation, intervals, locked
from multiwave.store import amendments, tables
from multiwave.workflow.core.access import OPERATOR
from multiwave.workflow.upkeep.verification import verify
from tests.design.studies import numbers
from tests.service.test_schema import load_fixture, load_unmigrated
from tests.support.servers import ADMIN_TOKEN, SECRET_KEY, ServerProcess, live_server, ok, refused
from tests.support.studies import SPEC, RemoteStudy, answers, cohort, everyone
from tests.workflow.studies.test_erasure import stored_text

SMOKER = {"name": "smoker", "proxy": "coded", "not_documented": True}
PACKS = {"name": "packs", "type": "count", "subset": "age > 60"}
HEAVY = {"name": "heavy", "family": "poisson", "formula": "packs ~ age"}


def late(count=90):
    return cohort(900)[-count:]


def reviews(subjects, size):
    truth = dict(pl.concat([everyone(size), everyone(900)[-90:]])["mrn", "smoker"].rows())
    return [{"mrn": s, "smoker": truth[s], "packs": int(s[3:]) % 4} for s in subjects]


def amend_in_every_way(study, size):
    """Gives the ID of a subject that it erased."""
    study.record(reviews(study.pending[:5], size))
    listed = study.pending
    study.amend({"model": {"formula": "sick ~ smoker + age + site"}, "show_columns": ["age"]}, "protocol 2")
    study.add_columns(cohort(size).select("mrn", score=pl.col("coded") * 0.5 + pl.col("age") / 200))
    study.add_columns(everyone(size)[::7].select("mrn", coded="smoker"), "a better algorithm")
    study.add_subjects(late().with_columns(score=0.4), "another year")
    study.amend(
        {"validated": [SMOKER, PACKS], "models": [HEAVY], "predictors": ["score"]}, "a second question"
    )
    study.merge([stratum.name for stratum in study.strata[:2]])
    study.amend({"budget": 200, "waves": 4, "stop_at_width": 0.01}, f"more money, and {listed[0]} complained")
    assert study.pending == listed
    study.erase(listed[0])
    study.record(reviews(study.pending, size))
    study.change(strategy="if-gr-learned")
    while study.next_wave():
        study.record(reviews(study.pending, size))
    assert study.estimate(model="heavy").provisional
    study.record([{"mrn": row["mrn"], "packs": row["packs"]} for row in reviews(study.to_complete, size)])
    return listed[0]


def test_a_server_amends_as_a_study_in_memory_does_and_all_of_it_verifies(server):
    with Client(server.url, ADMIN_TOKEN) as client:
        remote, local = (
            client.create(SPEC | {"strata": "auto"}, cohort()),
            Study(SPEC | {"strata": "auto"}, cohort()),
        )
        erased = amend_in_every_way(remote, 600)
        amend_in_every_way(local, 600)
        assert [w.subject_ids for w in remote.waves] == [w.subject_ids for w in local.waves]
        assert [a.changes for a in remote.amendments] == [a.changes for a in local.amendments]
        server.service._cohorts.clear()
        for model in (None, "heavy"):
            assert numbers(remote.estimate(model=model)) == pytest.approx(
                numbers(local.estimate(model=model))
            )
    study = RemoteStudy(server.client(), remote.id)
    assert {"study.amend", "cohort.columns", "cohort.subjects", "strata.merge"} <= set(study.actions())
    report = study.get("/report").text
    for text in (
        "protocol 2",
        "Added 90 subjects",
        "Results: heavy",
        "Strata were merged 1 time",
        "amended 7 times",
    ):
        assert text in report
    assert "Corrections, each" not in report
    assert erased not in stored_text(server)
    found = verify(server.service, OPERATOR)
    assert (found.problems, found.refitted) == ([], 1)


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_studies_of_the_first_release_take_every_amendment_finish_and_verify(request, tmp_path, kind):
    url = str(tmp_path / "multiwave.db")
    stored = load_fixture("0001", url)
    if kind == "postgres":
        url = request.getfixturevalue("postgres").new_database(migrated=False)
        load_unmigrated(tmp_path / "multiwave.db", url)
    with live_server(url, secret_key=SECRET_KEY) as server, Client(server.url, ADMIN_TOKEN) as client:
        for study in map(client.study, stored["open_studies"]):
            amend_in_every_way(study, 300)
            study.lock()
            assert (study.status()["reviewed"], study.estimate().subjects) == (200, 389)
        assert verify(server.service, OPERATOR).problems == []


@pytest.mark.sqlite_only
def test_lists_follow_an_amendment_and_a_dry_run_stores_nothing(server, study):
    study.review(study.listed()[:20])
    change = {"validated": [SMOKER, PACKS], "show_columns": ["age"]}
    assert "give a `reason`" in refused(study.patch(**change), 422)
    trial = ok(study.api.patch(study.path, json=change, params={"dry_run": True}))
    assert trial["to_complete"] == trial["amendment"]["to_complete"] > 0
    assert (ok(study.get())["to_complete"], ok(study.get("/amendments"))) == (0, [])
    ok(study.api.patch(study.path, json=change, params={"reason": "more"}))
    nurse = study.through(server.user("nurse", study.path, "coordinator"))
    for row in ok(nurse.get("/waves/1/sample", format="json", pending=True)):
        assert row["packs"] == (None if row["age"] > 60 else "not asked")
    rows = ok(nurse.get("/to-complete", format="json"))
    assert len(rows) == trial["to_complete"] and {row["smoker"] for row in rows} == {"not asked"}
    assert ok(nurse.post("/records", nurse_filled := [row | {"packs": 2} for row in rows]))["corrected"] == 0
    assert ok(nurse.post("/records", nurse_filled))["unchanged"] == len(rows)
    assert (
        ok(nurse.post("/records", content=nurse.get("/waves/1/sample", format="xlsx").content))["accepted"]
        == 0
    )
    assert ok(study.get())["to_complete"] == 0
    refused(nurse.get("/amendments"), 403)
    refused(nurse.post("/cohort/subjects", late().to_dicts()), 403)


@pytest.mark.sqlite_only
@pytest.mark.parametrize(
    ("altered", "problem"),
    [
        ("reason", "amendments are not those in the audit log"),
        ("cohort", "cohort is not the one that was uploaded"),
        ("pins", "strata on record are not those"),
    ],
)
def test_verify_finds_an_altered_history(server, study, monkeypatch, altered, problem):
    with monkeypatch.context() as patch:
        if altered == "pins":
            store = estimation.Cohort.store
            patch.setattr(
                estimation.Cohort, "store", lambda self, labels, absent: store(self, labels[::-1], absent)
            )
        ok(study.post("/cohort/columns", [{"mrn": "MRN0000001", "age": 18}], params={"reason": "a slip"}))
    with server.service.database.write() as connection:
        if altered == "reason":
            body = connection.scalar(select(tables.amendments.c.body))
            connection.execute(tables.amendments.update().values(body=body.replace("a slip", "planned")))
        elif altered == "cohort":
            old = tables.cohort_chunks.c.digest == amendments.earlier(connection, study.id)[1].cohort.digest
            data = connection.scalar(select(tables.cohort_chunks.c.data).where(old).filter_by(position=1))
            connection.execute(
                tables.cohort_chunks.update().where(old).filter_by(position=2).values(data=data)
            )
    assert problem in " ".join(verify(server.service, OPERATOR).problems)


@pytest.mark.sqlite_only
def test_locked_results_outlive_a_change_of_the_estimator(server, study, monkeypatch):
    study.finish()
    before = ok(study.get("/estimate")), ok(study.get("/agreement"))
    ok(study.post("/lock"))
    monkeypatch.setattr(intervals, "Z95", 3.0)
    server.service._snapshots.clear()
    assert (ok(study.get("/estimate")), ok(study.get("/agreement"))) == before
    afresh = ok(study.post("/analyses", {"formula": before[0]["formula"]}))
    assert afresh["coefficients"][1]["ci_low"] < before[0]["coefficients"][1]["ci_low"] - 0.1
    monkeypatch.setattr(locked, "__version__", "99.0")
    server.service._snapshots.clear()
    assert f"stored by Multiwave {__version__}" in ok(study.get("/estimate"))["warnings"][-1]


def test_a_kill_during_amendments_leaves_the_old_study_or_the_new(database_url, tmp_path):
    rng, study_id, acknowledged = random.Random(2), None, 0
    for attempt in range(2):
        with ServerProcess(database_url, tmp_path / str(attempt)) as process, process.client() as api:
            study = RemoteStudy(api, study_id) if study_id else RemoteStudy.start(api)
            study_id, made = study.id, len(ok(study.get("/amendments")))
            assert made - acknowledged in (0, 1) and ok(study.get())["subjects"] == 600 + 2 * made
            timer = threading.Timer(rng.uniform(0.1, 0.4), process.kill)
            with suppress(httpx.TransportError):
                for acknowledged in range(made, 150):
                    ok(study.post("/cohort/subjects", late(300)[2 * acknowledged :][:2].to_dicts()))
                    if acknowledged == made:
                        timer.start()
            timer.join()
    with live_server(database_url) as server:
        study = RemoteStudy(server.client(), study_id)
        made = len(ok(study.get("/amendments")))
        assert made - acknowledged in (0, 1) and ok(study.get())["subjects"] == 600 + 2 * made
        assert verify(server.service, OPERATOR).problems == []


def test_a_failure_at_the_last_step_of_an_amendment_leaves_the_old_study(server, study, monkeypatch):
    before = stored_text(server)
    monkeypatch.setattr(amendments, "prune", lambda *_: 1 / 0)
    assert study.post("/cohort/subjects", late().to_dicts()).status_code == 500
    assert stored_text(server).count("MRN") == before.count("MRN") and ok(study.get())["subjects"] == 600
    assert study.post("/records", answers(study.listed())).json()["next_wave"]["number"] == 2
