"""The OpenAPI document and its page, and what generated requests can do to the service."""

import re

import polars as pl
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from tests.support.redcap import TOKEN, Redcap
from tests.support.servers import ADMIN_TOKEN, live_server, ok, refused
from tests.support.studies import SPEC, RemoteStudy, cohort, cohort_csv


def generated(examples):
    return settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.sqlite_only
def test_the_page_and_the_probes_are_open_and_need_no_other_host(server):
    anyone = server.client(None)
    page = anyone.get("/docs")
    assert "default-src 'self'" in page.headers["content-security-policy"]
    assets = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', page.text)
    assert len(assets) == 3
    for path in [*assets, "openapi.json", "healthz", "readyz"]:
        assert "//" not in path
        assert anyone.get(f"/{path}").status_code == 200
    refused(anyone.get("/docs/redoc.standalone.js"), 404)
    refused(anyone.delete("/healthz"), 405)


@pytest.fixture
def connected(tmp_path):
    """A server that may call only a stand-in for REDCap, and that stand-in."""
    with Redcap() as redcap, live_server(str(tmp_path / "own.db"), outbound_hosts=redcap.host) as server:
        yield server, redcap


def test_every_example_works_when_sent_in_order(connected):
    server, redcap = connected
    api = server.client()
    server.service.background.stop()
    unsent = {
        operation["operationId"]: (method, path, operation["requestBody"]["content"])
        for path, operations in ok(api.get("/openapi.json"))["paths"].items()
        for method, operation in operations.items()
        if "requestBody" in operation
    }
    known = {"name": "rosa"}

    def send(name, example="example", **own):
        method, path, content = unsent.pop(name)
        media = content["application/json"]
        body = media["example"] if "example" in media else media["examples"][example]["value"]
        response = api.request(method, path.format(**known), json=body | own if own else body)
        assert response.is_success, response.text
        if "example" in content.get("text/csv", {}):
            ok(api.request(method, path.format(**known), content=content["text/csv"]["example"]))
        return response

    known["study_id"] = send("create_study").json()["id"]
    study = RemoteStudy(api, known["study_id"])
    send("upload_cohort")
    assert send("post_records").json()["next_wave"]["number"] == 2
    assert all(row["se"] for row in ok(study.get("/estimate"))["coefficients"])
    for name in (
        "analyse",
        "contrasts",
        "marginal",
        "export_answer",
        "save_analysis",
        "change_study",
        "split_stratum",
        "merge_strata",
        "add_columns",
        "submit_simulation",
        "plan_grant",
    ):
        send(name)
    listed = {"subject_id": study.listed()[0]}
    for name in ("next_chart", "skip_chart", "reserve_charts", "release_charts"):
        send(name)
    send("save_draft", **listed)
    send("add_note", **listed)
    send("answer_flag")
    ok(study.patch(auto_advance=False))
    ok(study.post("/waves/2/close"))
    send("add_wave", "chosen")
    for name in ("create_user", "change_user", "issue_token", "set_member", "assign"):
        send(name)
    doubled = RemoteStudy.start(api, double_review=1)
    doubled.review(first := doubled.listed()[:1])
    known["study_id"] = doubled.id
    send("adjudicate", subject_id=first[0])
    cox = RemoteStudy.create(api, model={"family": "cox", "formula": "Surv(years, sick) ~ smoker + age"})
    ok(cox.put("/cohort", content=cohort().with_columns(years=1 + pl.int_range(pl.len()) % 7).write_csv()))
    cox.review()
    known["study_id"] = cox.id
    send("survival")
    known["study_id"] = study.id
    # These two examples name a host that is not ours, which the reader replaces.
    redcap.load_dictionary(study.get("/redcap/dictionary").content)
    send("connect_redcap", url=redcap.url, token=TOKEN)
    send("add_webhook", url=redcap.url)
    for name in (
        "set_redcap_mapping",
        "set_fhir_settings",
        "erase_subject",
        "erase_mentions",
        "add_subjects",
    ):
        send(name)
    assert list(unsent) == []


def test_schemathesis_finds_no_server_error(request, server, api, study):
    assert not server.service.settings.outbound_origins
    server.service.background.stop()
    study.review()
    ok(api.post("/v1/users", json={"name": "rosa"}), 201)
    job = ok(api.post("/v1/simulations", json={"scenario": "small-study"}), 202)["id"]
    real = {"study_id": study.id, "name": "rosa", "job_id": job}
    schema = schemathesis.openapi.from_dict(ok(api.get("/openapi.json")))
    operations = [result.ok() for result in schema.get_all_operations()]
    statuses = set()

    for operation in operations:
        modes = [operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]

        @seed(1)
        @generated(request.config.getoption("--examples"))
        @given(case=st.one_of(modes), invented=st.sampled_from([False, False, False, True]))
        def attempt(case, invented):
            if case.path_parameters and not invented:
                case.path_parameters |= {k: v for k, v in real.items() if k in case.path_parameters}
            response = case.call(server.url, headers={"Authorization": f"Bearer {ADMIN_TOKEN}"})
            statuses.add(response.status_code)
            assert response.status_code < 500, case.as_curl_command()
            if response.status_code not in (400, 405):
                case.validate_response(
                    response, checks=[content_type_conformance, response_schema_conformance]
                )

        attempt()
    assert {200, 201, 404, 409, 422} <= statuses


@pytest.mark.sqlite_only
def test_no_formula_and_no_damaged_file_is_a_server_error(request, api, study):
    examples = 10 * request.config.getoption("--examples")
    study.review()
    atoms = st.sampled_from(
        ["smoker", "age", "site", "mrn", "coded", "0", "1", "1e308", "`a b`", "'north'", "."]
    )
    forms = ["{} + {}", "{}:{}", "{} * {}", "{} - {}", "({} > {})", "min({}, {})", "I({} / {})", "I({}^{})"]
    forms += ["log({})", "sqrt({})", "factor({})", "offset({})", "eval({})", "{} {}", "({}"]
    terms = st.recursive(
        atoms, lambda part: st.builds(str.format, st.sampled_from(forms), part, part), max_leaves=5
    )
    outcomes = st.sampled_from(["sick", "sick", "age", "site", "Surv(age, sick)", ""])
    statuses = set()

    @seed(1)
    @generated(examples)
    @given(outcome=outcomes, term=terms)
    def fit(outcome, term):
        statuses.add(study.post("/analyses", {"formula": f"{outcome} ~ {term}"}).status_code)
        assert max(statuses) < 500

    fresh, sheet = RemoteStudy.create(api, **SPEC), study.get("/waves/2/sample", format="xlsx").content

    @seed(1)
    @generated(examples)
    @given(at=st.integers(0, 5000), lost=st.integers(0, 50), noise=st.binary(max_size=20))
    def upload(at, lost, noise):
        def damaged(content):
            return {"content": content[:at] + noise + content[at + lost :], "params": {"dry_run": True}}

        statuses.add(fresh.put("/cohort", **damaged(cohort_csv())).status_code)
        statuses.add(study.post("/records", **damaged(sheet)).status_code)
        assert max(statuses) < 500

    fit()
    upload()
    assert {200, 422} <= statuses
