"""Who may do what."""

import re
from datetime import timedelta

import pytest
from fastapi.routing import iter_route_contexts

from multiwave.api.routing import V1Route
from multiwave.store.tables import now, tokens
from tests.support.servers import ADMIN_TOKEN, ok, refused
from tests.support.studies import SPEC, RemoteStudy, cohort

S = "/v1/studies/{study_id}"
ROLES = ("statistician", "coordinator", "viewer", "supervisor")
REVIEWERS, SUPERVISORS = ("statistician", "supervisor", "coordinator"), ("statistician", "supervisor")
#: Who may use each route, stated apart from the code. A study's route that is not here is a statistician's.
WIDER = {
    ("GET", S): ROLES,
    ("GET", f"{S}/strata"): ROLES,
    ("GET", f"{S}/waves"): ROLES,
    ("GET", f"{S}/waves/next"): ROLES,
    ("GET", f"{S}/waves/{{number}}"): ROLES,
    ("GET", f"{S}/waves/{{number}}/sample"): REVIEWERS,
    ("GET", f"{S}/to-complete"): REVIEWERS,
    ("GET", f"{S}/records"): REVIEWERS,
    ("POST", f"{S}/records"): REVIEWERS,
    ("GET", f"{S}/fhir"): REVIEWERS,
    ("GET", f"{S}/redcap"): REVIEWERS,
    ("GET", f"{S}/redcap/dictionary"): REVIEWERS,
    ("GET", f"{S}/redcap/mapping"): REVIEWERS,
    ("POST", f"{S}/redcap/sync"): REVIEWERS,
    ("GET", f"{S}/form"): ROLES,
    **{("GET", f"{S}/{name}"): REVIEWERS for name in ("charts", "worksheet", "notes")},
    **{("POST", f"{S}/charts/{name}"): REVIEWERS for name in ("next", "skip", "reserve", "release", "draft")},
    ("POST", f"{S}/notes"): REVIEWERS,
    **{("GET", f"{S}/{name}"): SUPERVISORS for name in ("assignments", "disagreements")},
    **{("POST", f"{S}/{name}"): SUPERVISORS for name in ("assignments", "adjudications", "notes/answers")},
    **{("GET", f"{S}/{name}"): (*SUPERVISORS, "viewer") for name in ("pace", "reliability")},
    ("GET", f"{S}/members"): SUPERVISORS,
    ("PUT", f"{S}/members/{{name}}"): SUPERVISORS,
    ("DELETE", f"{S}/members/{{name}}"): SUPERVISORS,
    ("GET", f"{S}/report"): ("statistician", "viewer"),
    **{
        ("GET", f"{S}/{name}"): ("statistician", "viewer")
        for name in ("report/parts", "characteristics", "proxy-by-truth", "saved-analyses")
    },
    **{("POST", f"{S}/{name}"): ("statistician", "viewer") for name in ("contrasts", "marginal", "survival")},
    ("GET", f"{S}/estimate"): ("statistician", "viewer"),
    ("GET", f"{S}/preview"): ("statistician", "viewer"),
    ("GET", f"{S}/forecast"): ("statistician", "viewer"),
    ("GET", f"{S}/error-patterns"): ("statistician", "viewer"),
    ("GET", f"{S}/amendments"): ("statistician", "viewer"),
    ("GET", f"{S}/agreement"): ("statistician", "viewer"),
}
ANY_USER = {"/v1/me", "/v1/studies", "/v1/simulations", "/v1/grant-plans"}
#: Bodies that pass validation, so that a request reaches its use case.
BODIES = {
    f"{S}/strata/split": {"stratum": "sick=0, coded=0", "column": "site"},
    f"{S}/strata/merge": {"strata": ["sick=0, coded=0", "sick=0, coded=1"]},
    f"{S}/erasures": {"subject_id": "MRN0000001"},
    f"{S}/erasures/mentions": {"subject_id": "MRN0000001"},
    f"{S}/charts/draft": {"subject_id": "MRN0000001", "answers": {}},
    f"{S}/notes": {"subject_id": "MRN0000001", "text": "A note"},
    f"{S}/notes/answers": {"number": 1, "answer": "Yes"},
    f"{S}/assignments": {"reviewers": []},
    f"{S}/adjudications": {"subject_id": "MRN0000001", "keep": "first", "reason": "Why not"},
    f"{S}/analyses": {"formula": "sick ~ smoker"},
    f"{S}/contrasts": {"of": ["smoker"]},
    f"{S}/marginal": {"exposure": "smoker"},
    f"{S}/export": {"exposure": "smoker"},
    f"{S}/saved-analyses": {"name": "Crude", "formula": "sick ~ smoker"},
    f"{S}/members/{{name}}": {"role": "statistician"},
    f"{S}/fhir": {"identifier_system": None},
    f"{S}/redcap": {"url": "nowhere"},
    f"{S}/webhooks": {"url": "nowhere"},
    "/v1/users": {"name": "mallory"},
}


def v1_routes(app):
    routes = [route for route in iter_route_contexts(app.routes) if (route.path or "").startswith("/v1")]
    assert len(routes) > 35
    return [(method, route.path) for route in routes for method in route.methods]


@pytest.mark.sqlite_only
@pytest.mark.parametrize("by", ["route", "use case alone"])
def test_every_route_refuses_no_token_the_wrong_role_and_another_studys_user(
    server, api, study, monkeypatch, by
):
    if by == "use case alone":
        monkeypatch.setattr(V1Route, "refuse_early", lambda *_: None)
    study.review()
    users = {role: server.user(role, study.path, role) for role in ROLES}
    outsider, strangers = server.user("outsider"), [server.client(None), server.client("mw_invented")]
    RemoteStudy.create(outsider)
    server.service.background.stop()
    simulation = {"study_id": study.id, "errors": {"smoker": {"sensitivity": 0.9, "specificity": 0.9}}}
    known = {"study_id": study.id, "number": "1", "name": "admin", "token_id": "0" * 16}
    known["job_id"] = ok(api.post("/v1/simulations", json=simulation), 202)["id"]
    before = ok(api.get("/v1/audit"))

    for method, path in v1_routes(server.app):

        def status(client, method=method, path=path):
            url = re.sub(r"{(\w+)}", lambda match: known.get(match[1], "1"), path)
            url += "?name=Crude" * (method == "DELETE" and path.endswith("/saved-analyses"))
            return client.request(method, url, json=BODIES.get(path, {})).status_code

        expected = dict.fromkeys(strangers, 401)
        if path.startswith(S):
            allowed = WIDER.get((method, path), ("statistician",))
            expected |= {outsider: 404} | {users[role]: 403 for role in ROLES if role not in allowed}
        elif "{job_id}" in path:
            expected |= dict.fromkeys([outsider, users["coordinator"], users["viewer"]], 404)
        elif path not in ANY_USER:
            expected |= dict.fromkeys([outsider, *users.values()], 403)
        assert [status(client) for client in expected] == list(expected.values()), (method, path)

    added = ok(api.get("/v1/audit"))[len(before) :]
    assert {entry["action"] for entry in added} == {"audit.read", "access.refuse"}
    assert study.id not in outsider.get("/v1/studies").text
    for client, code in ((outsider, 404), (users["viewer"], 403)):
        assert ok(client.get("/v1/simulations")) == []
        refused(client.post("/v1/simulations", json=simulation), code)


def test_each_role_sees_its_share_and_no_more(server, study):
    study.review()
    seen = {role: study.through(server.user(role, study.path, role)) for role in ROLES}
    for role in REVIEWERS:
        ok(seen[role].post("/charts/reserve", {"count": 1}))
    for (method, path), roles in WIDER.items():
        for role in roles if method == "GET" else ():
            response = seen[role].get(path.removeprefix(S).format(number=2))
            assert response.status_code == 200, (path, role)
            assert role != "viewer" or "MRN" not in response.text, path
    assert [("seed" in ok(seen[role].get())["spec"]) for role in ROLES] == [True, False, False, False]
    assert ok(seen["viewer"].get("/waves/2"))["explanation"]["fit"]
    assert ok(seen["coordinator"].get("/waves/2"))["explanation"] is None
    drawn = seen["coordinator"].review()["next_wave"]
    assert (drawn["explanation"], len(drawn["subject_ids"])) == (None, 40)


def test_tokens_are_hashed_and_can_be_revoked_expire_or_be_disabled(server, api):
    ok(api.post("/v1/users", json={"name": "Rosa"}), 201)
    assert "already" in refused(api.post("/v1/users", json={"name": "rosa"}), 409)
    issued = [ok(api.post("/v1/users/rosa/tokens", json={"days": 2}), 201) for _ in range(3)]
    revoked, expired, disabled = (server.client(token["token"]) for token in issued)
    assert ok(revoked.get("/v1/me"))["name"] == "rosa"
    renewed = ok(revoked.post("/v1/users/rosa/tokens", json={"days": 300}), 201)
    assert renewed["expires_at"] == issued[0]["expires_at"]
    with server.service.database.write() as connection:
        stored = str(connection.execute(tokens.select()).all()) + api.get("/v1/users/rosa/tokens").text
        update = tokens.update().where(tokens.c.id == issued[1]["id"])
        connection.execute(update.values(expires_at=now() - timedelta(seconds=1)))
    assert not any(secret in stored for secret in (ADMIN_TOKEN, *(token["token"] for token in issued)))

    ok(revoked.delete(f"/v1/users/rosa/tokens/{issued[0]['id']}"), 204)
    assert "revoked" in refused(revoked.get("/v1/me"), 401)
    assert "expired" in refused(expired.get("/v1/me"), 401)
    ok(disabled.get("/v1/me"))
    ok(api.patch("/v1/users/rosa", json={"disabled": True}))
    assert disabled.get("/v1/me").headers["www-authenticate"] == "Bearer"
    refused(api.patch("/v1/users/admin", json={"disabled": True}), 409)


def test_a_study_keeps_a_statistician_and_a_removed_member_loses_it(server):
    study, tom = RemoteStudy.create(server.user("sara")), server.user("tom")
    assert "needs a statistician" in refused(study.put("/members/sara", json={"role": "viewer"}), 409)
    assert "no user" in refused(study.put("/members/nobody", json={"role": "viewer"}), 404)
    ok(study.put("/members/tom", json={"role": "viewer"}))
    assert ok(study.get("/members")) == [
        {"user": "sara", "role": "statistician"},
        {"user": "tom", "role": "viewer"},
    ]
    assert [(s["name"], s["role"]) for s in ok(tom.get("/v1/studies"))] == [(SPEC["name"], "viewer")]
    ok(study.api.delete(f"{study.path}/members/tom"), 204)
    refused(study.through(tom).get(), 404)


def test_a_coordinator_learns_neither_a_charts_stratum_nor_who_is_in_the_cohort(server, study):
    nurse = study.through(server.user("nurse", study.path, "coordinator"))

    def counts():
        return ok(nurse.get("/strata")), ok(nurse.get("/waves/1"))["allocation"]

    listed, before = nurse.listed(), counts()
    nurse.review(listed[:1])
    ok(nurse.post("/records", [{"mrn": listed[1], "review_status": "unobtainable"}]))
    assert counts() == before
    assert ok(study.get("/strata")) != before[0]

    unselected = next(s for s in cohort()["mrn"] if s not in {*listed, *nurse.listed()})
    replies = {
        refused(nurse.post("/records", [{"mrn": subject, "smoker": 1}]), 422).replace(subject, "")
        for subject in (unselected, "MRN9999999")
    }
    assert len(replies) == 1
    nurse.review()
    assert sum(stratum["reviewed"] for stratum in counts()[0]) == len(listed)
