"""Webhook deliveries, verified by the specification's own library."""

from datetime import datetime

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.servers import ServerProcess, eventually, live_server, ok, refused
from tests.support.studies import RemoteStudy, answers, cohort_csv


def subscribe(study, receiver, **fields):
    return Webhook(ok(study.post("/webhooks", {"url": receiver.url, **fields}), 201)["secret"])


def settled(study):
    def log():
        rows = ok(study.get("/deliveries"))
        return all(row["status"] != "pending" for row in rows) and rows[::-1]

    return eventually(log)


def test_each_event_is_sent_once_by_two_servers_signed_and_without_patient_data(
    api, receiver, database_url, settings
):
    study = RemoteStudy.create(api)
    verifier = subscribe(study, receiver)
    with live_server(database_url, **settings):
        ok(study.put("/cohort", content=cohort_csv()))
        study.finish()
        log = settled(study)
    expected = [(kind, wave) for wave in (1, 2, 3) for kind in ("wave.drawn", "wave.complete")]
    assert [(r["payload"]["type"], r["payload"]["data"]["wave"]) for r in log] == [
        *expected,
        ("study.complete", 3),
    ]
    sent = {r.headers["webhook-id"]: verifier.verify(r.body, r.headers) for r in receiver.requests}
    assert (sent, len(receiver.requests)) == ({row["id"]: row["payload"] for row in log}, 7)
    assert log[0]["payload"]["data"] == {"study_id": study.id, "wave": 1, "charts": 40}
    assert not any(b"MRN" in request.body for request in receiver.requests)
    with pytest.raises(WebhookVerificationError):
        verifier.verify(receiver.requests[0].body + b" ", receiver.requests[0].headers)
    assert "whsec_" not in study.get("/webhooks").text + study.get("/audit").text
    ok(api.delete(study.path, params={"confirm": study.id}), 204)


def test_a_delivery_survives_a_killed_server(tmp_path, receiver, settings):
    url, receiver.usual = f"sqlite:///{tmp_path / 'db'}", (503, "")
    settings = {key: value for key, value in settings.items() if key != "secret_key"}
    with ServerProcess(url, tmp_path / "log", **settings, outbound_timeout_seconds=0.5) as process:
        with process.client() as api:
            study = RemoteStudy.create(api)
            verifier = subscribe(study, receiver)
            ok(study.put("/cohort", content=cohort_csv()))
        eventually(lambda: receiver.requests)
    receiver.usual = (200, "")
    with live_server(url, **settings) as server:
        (delivery,) = settled(study.through(server.client()))
    (request,) = receiver.accepted
    assert verifier.verify(request.body, request.headers)["type"] == "wave.drawn"
    assert {each.headers["webhook-id"] for each in receiver.requests} == {delivery["id"]}


@pytest.mark.sqlite_only
def test_a_change_that_is_rolled_back_announces_nothing(server, study, receiver):
    subscribe(study, receiver)
    server.service.listeners.append(lambda *_: 1 / 0)
    refused(study.post("/records", answers(study.listed())), 500)
    assert (ok(study.get("/deliveries")), ok(study.get())["reviewed"]) == ([], 0)


@pytest.mark.sqlite_only
@pytest.mark.settings(retry_seconds=0.00001, poll_seconds=0.01)
def test_retries_end_a_410_stops_them_and_a_person_can_send_again(study, receiver):
    subscribe(study, receiver, events=["wave.complete"])
    receiver.usual = (500, "")
    study.review()
    (failed,) = settled(study)
    assert (failed["status"], [a["status"] for a in failed["attempts"]]) == ("failed", [500] * 11)
    receiver.usual = (410, "")
    study.review()
    assert len(settled(study)[1]["attempts"]) == 1
    study.review()
    (webhook,) = ok(study.get("/webhooks"))
    assert (webhook["active"], len(settled(study))) == (False, 2)
    receiver.usual = (200, "")
    ok(study.post(f"/deliveries/{failed['id']}/retry"))
    assert settled(study)[0]["status"] == "delivered"
    ok(study.api.delete(f"{study.path}/webhooks/{webhook['id']}"), 204)
    refused(study.post(f"/deliveries/{failed['id']}/retry"), 404)


@pytest.mark.sqlite_only
def test_retry_after_is_heeded(study, receiver):
    subscribe(study, receiver, events=["wave.complete"])
    receiver.usual = (429, "", {"Retry-After": 7200})
    study.review()
    eventually(lambda: ok(study.get("/deliveries"))[0]["attempts"])
    (delivery,) = ok(study.get("/deliveries"))
    due, tried = map(datetime.fromisoformat, (delivery["next_attempt_at"], delivery["attempts"][0]["at"]))
    assert 7200 <= (due - tried).total_seconds() < 7300
