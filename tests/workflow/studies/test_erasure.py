"""Erasing one subject on request."""

import io
import subprocess

import polars as pl
import pytest
from sqlalchemy import select

from multiwave import Client, NotFound, Study
from multiwave.intake import write_csv
from multiwave.store import tables
from multiwave.workflow.core.access import OPERATOR
from multiwave.workflow.upkeep.verification import verify
from tests.design.conftest import rscript  # noqa: F401
from tests.design.studies import numbers
from tests.support.servers import ADMIN_TOKEN, refused
from tests.support.studies import SPEC, answers, cohort

#: Its strata rest on a score, whose gaps are filled from the cohort.
AUTO = SPEC | {
    "model": {"family": "logistic", "formula": "sick ~ smoker + age + site"},
    "strata": "auto",
    "missing": "indicator",
    "show_columns": ["site"],
}
PEOPLE = cohort().with_columns(
    age=pl.when(pl.int_range(600) % 9 > 0).then(pl.col("age") + pl.int_range(600) / 700)
)


def stored_text(server):
    """Everything in the database, with the cohort unpacked."""
    with server.service.database.read() as connection:
        rows = [row for table in tables.metadata.sorted_tables for row in connection.execute(select(table))]
        chunks = connection.scalars(select(tables.cohort_chunks.c.data)).all()
    return str(rows) + str([pl.read_parquet(io.BytesIO(chunk)).to_series().to_list() for chunk in chunks])


def weights(study):
    return dict(study.export().table.drop_nulls("design_weight")["mrn", "design_weight"].rows())


def play(study):
    """Erases a subject of every kind along the way, and gives their IDs."""
    corrected, lost, reviewed, waiting, *_ = study.pending
    study.record([*answers([corrected, reviewed]), {"mrn": lost, "review_status": "unobtainable"}])
    study.record([{"mrn": corrected, "review_status": "ineligible"}], f"{corrected} moved, says {reviewed}.")
    gone = [waiting, lost, corrected]
    for subject in gone:
        study.erase(subject, f"a letter from {subject}")
    assert len(study.pending) == 38
    while study.next_wave():
        study.record(answers(study.pending))
    study.lock()
    before, published = weights(study), study.estimate().coefficients
    for subject in (reviewed, next(s for s in PEOPLE["mrn"] if s not in {*before, *gone})):
        study.erase(subject)
        gone.append(subject)
    assert weights(study) == {subject: weight for subject, weight in before.items() if subject != reviewed}
    assert study.estimate().coefficients == published
    with pytest.raises(NotFound):
        study.erase(reviewed)
    return gone


def test_an_erased_subject_leaves_no_trace_and_moves_nobody_elses_weight(server):
    with Client(server.url, ADMIN_TOKEN) as client:
        study, in_memory = client.create(AUTO, PEOPLE), Study(AUTO, PEOPLE)
        gone = play(study)
        assert play(in_memory) == gone
        published, fit = study.estimate(), study.analyse(AUTO["model"]["formula"])
        assert (published.subjects, published.reviewed) == (597, 119)
        assert "since the study was locked: 2" in " ".join(published.warnings)
        assert numbers(fit) == pytest.approx(numbers(in_memory.analyse(AUTO["model"]["formula"])))
        assert (fit.subjects, fit.reviewed, study.status()["reviewed"]) == (595, 118, 120)
        assert "erased on request, and so left out: 5" in " ".join(fit.warnings)
        report = server.client().get(f"/v1/studies/{study.id}/report").text
    assert "5 erased on request" in report and "The data of 5 subjects were erased" in report
    everything = stored_text(server)
    assert "MRN0000599" in everything and [subject for subject in gone if subject in everything] == []
    assert verify(server.service, OPERATOR).problems == []


def test_only_a_statistician_erases_and_it_launders_no_tampering(server, study):
    subject = study.listed()[0]
    study.post("/records", json=answers(study.listed()[:2]))
    nurse = server.user("nurse", study.path, "coordinator")
    refused(nurse.post(f"{study.path}/erasures", json={"subject_id": subject}), 403)
    with server.service.database.write() as connection:
        connection.execute(tables.reviews.update().values(recorded_by="someone else"))
    receipt = study.post("/erasures", json={"subject_id": subject}).json()
    assert receipt == {"erased": 1, "subjects": 599, "doubtful": []}
    assert "before a subject was erased" in " ".join(verify(server.service, OPERATOR).problems)


def test_r_still_reproduces_the_estimate(rscript, tmp_path):  # noqa: F811
    study = Study(AUTO, PEOPLE)
    while study.next_wave():
        study.record(answers(study.pending))
        study.erase(study.waves[0].subject_ids[0])
    export, fit = study.export(), study.estimate(variance="plain")
    (tmp_path / "analysis.csv").write_bytes(write_csv(export.table))
    (tmp_path / "analysis.R").write_text(export.script)
    theirs = pl.read_csv(subprocess.check_output([rscript, tmp_path / "analysis.R"]))
    assert numbers(fit) == pytest.approx(theirs["estimate"].to_list(), rel=1e-6)
    assert numbers(fit, "se") == pytest.approx(theirs["se"].to_list(), rel=0.02)
