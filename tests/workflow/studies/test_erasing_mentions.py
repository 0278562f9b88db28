"""An erasure is all or nothing, takes the ID out of what people wrote, and harms nothing else."""

import polars as pl
import pytest

from multiwave import Conflict
from multiwave.store import erasures
from multiwave.workflow.core.access import OPERATOR
from multiwave.workflow.upkeep import erasure
from multiwave.workflow.upkeep.verification import verify
from tests.support.servers import live_server, ok
from tests.support.studies import SPEC, RemoteStudy, answers, cohort

NUMBERED = cohort().with_columns(mrn=pl.int_range(1, 601).cast(pl.String))
NOTE = "Type 2 diabetes, like the twin of 2"


def test_the_id_goes_from_everything_written_however_it_is_spelt(make):
    study = make(SPEC, cohort())
    other, gone = study.pending[:2]
    study.record(answers([other]))
    study.record([{"mrn": other, "review_status": "ineligible"}], f"Mixed up with {gone.lower()}")
    note = study.add_note(other, f"See scan_{gone.lower()}.pdf", flag=True)
    study.answer_flag(note.number, f"Not {gone[:3]}-{gone[3:]}--checked")
    study.save_draft(study.pending[-1], {"review_note": f"like {gone}"})
    asked = {"name": "smoker", "proxy": "coded", "help": f"As in {gone}."}
    study.amend({"name": f"After {gone}", "validated": [asked]}, f"The chart of {gone} was unclear")
    for name in (f"Without {gone}", f"Without {gone.lower()}"):
        study.save_analysis(name, "sick ~ smoker")

    assert study.erase(gone, f"A letter from {gone}").doubtful == []
    assert [(n.text, n.answer) for n in study.notes()] == [("See scan_(erased).pdf", "Not (erased)--checked")]
    assert study.amendments[0].reason == "The chart of (erased) was unclear"
    assert [saved.name for saved in study.saved_analyses()] == ["Without (erased)", "Without (erased)*"]
    everything = f"{study.spec} {study.amendments} {study.charts(all=True)} {study.report().decode()}"
    assert gone[3:] not in everything and "like (erased)" in everything


def test_doubtful_mentions_stay_until_they_are_chosen(make):
    study = make(SPEC, NUMBERED)
    study.add_note(next(s for s in study.pending if s != "2"), NOTE)
    study.amend({"waves": 2}, "Protocol version 2")
    with pytest.raises(Conflict, match="has not been erased"):
        study.erase_mentions("2")

    doubtful = study.erase("2").doubtful
    assert sorted(m.before for m in doubtful) == ["Protocol version ", "Type ", NOTE[:-1]]
    assert (study.notes()[0].text, study.amendments[0].reason) == (NOTE, "Protocol version 2")
    assert study.amendments[0].changes == ["Changed the waves from 3 to 2."]

    twin = next(m.key for m in doubtful if m.before == NOTE[:-1])
    with pytest.raises(Conflict, match="list the mentions again"):
        study.erase_mentions("2", [twin, "another"])
    assert study.notes()[0].text == NOTE
    assert len(study.erase_mentions("2", [twin]).doubtful) == 2
    assert study.notes()[0].text == "Type 2 diabetes, like the twin of (erased)"


def test_a_viewer_cannot_tell_who_was_erased_and_a_chosen_reason_goes_from_the_log(shared_server, client):
    study = client.create(SPEC, NUMBERED)
    remote = RemoteStudy(shared_server.client(), study.id)
    viewer = remote.through(shared_server.user("vera", remote.path, "viewer"))
    study.amend({"waves": 2}, "Protocol version 2")
    study.add_columns([{"mrn": "7", "age": 18}, {"mrn": "8", "age": 18}], "Swapped with 2")
    before = ok(viewer.get("/amendments"))
    swapped = next(m for m in study.erase("2", "2 wrote to us").doubtful if "Swapped" in m.before)
    assert ok(viewer.get("/amendments")) == before
    assert viewer.post("/erasures/mentions", {"subject_id": "2"}).status_code == 403

    assert swapped.places == ["the reason for amendment 2", "the audit log"]
    study.erase_mentions("2", [swapped.key])
    reasons = [entry["reason"] for entry in ok(remote.get("/audit")) if entry["reason"]]
    assert reasons == ["Protocol version 2", "Swapped with (erased)", "(erased) wrote to us"]
    assert verify(shared_server.service, OPERATOR, study_id=study.id).problems == []


def test_an_erasure_that_fails_at_its_end_leaves_the_chart_as_it_was(study, monkeypatch):
    listed, actions = study.listed(), set(study.actions())
    monkeypatch.setattr(erasures, "forget_copies", lambda *_: 1 / 0)
    assert study.post("/erasures", {"subject_id": listed[0]}).status_code == 500
    assert (study.listed(), ok(study.get("/records")), ok(study.get())["subjects"]) == (listed, [], 600)
    assert set(study.actions()) - actions <= {"audit.read", "records.read"}


def test_an_erasure_overtaken_by_another_servers_amendment_is_done_afresh(
    server, database_url, study, monkeypatch
):
    subject, without = study.listed()[0], erasure._without
    with live_server(database_url) as other:

        def overtaken(*arguments):
            monkeypatch.undo()
            rest = without(*arguments)
            ages = [{"mrn": "MRN0000599", "age": 18}]
            ok(study.through(other.client()).post("/cohort/columns?reason=A slip", ages))
            return rest

        monkeypatch.setattr(erasure, "_without", overtaken)
        assert ok(study.post("/erasures", {"subject_id": subject}))["subjects"] == 599
    assert subject not in study.listed() and len(study.listed()) == 40
    assert [amendment["reason"] for amendment in ok(study.get("/amendments"))] == ["A slip"]
    assert study.actions().count("subject.erase") == 1
    assert verify(server.service, OPERATOR).problems == []
