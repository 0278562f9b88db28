"""Testing an algorithm, and asking a fitted model for more, from the pages and through the client."""

import io
import zipfile

import pytest
from playwright.sync_api import expect

from multiwave import Client, Study
from multiwave.report import wording
from tests.support.servers import ADMIN_TOKEN, ok, refused
from tests.support.studies import SPEC, RemoteStudy, answers, cohort, cohort_csv
from tests.web.visitors import Tab, Visitor, link_for, words

pytestmark = pytest.mark.sqlite_only
COX = {"family": "cox", "formula": "Surv(age - 20 - 5 * coded, age, sick) ~ smoker + strata(site)"}


def finished(api, **changes):
    study = RemoteStudy.start(api, waves=2, **changes)
    study.finish()
    return study


def test_the_wizard_sets_up_a_test_of_an_algorithm(server, api, browser, tmp_path):
    (tmp_path / "cohort.csv").write_bytes(cohort_csv())
    tab = Tab(browser, link_for(server, "admin")).sign_in()
    tab.page.goto(f"{server.url}/new")
    tab.page.locator("#file").set_input_files(tmp_path / "cohort.csv")
    tab.field("Use of coded").select_option("flag")
    tab.field("Use of site").select_option("subgroup")
    tab.field("Study name").fill("Smoking codes")
    tab.press("Preview the design")
    tab.sees("case ~ coded + factor(site)")
    tab.sees("Sensitivity and Positive predictive value")
    tab.check("accuracy-wizard")
    tab.press("Create the study")
    tab.page.wait_for_url("**/studies/*")
    client = Client(server.url, ADMIN_TOKEN).study(tab.page.url.rsplit("/", 1)[1])
    while wave := client.next_wave():
        client.record([{"mrn": row["mrn"], "case": row["smoker"]} for row in answers(wave.subject_ids)])
    shown = wording.effect(client.estimate()["ppv:site[south]"], "accuracy")
    tab.follow("Results")
    expect(tab.page.get_by_role("row", name="Positive predictive value, site: south")).to_contain_text(shown)
    tab.check("accuracy-results")
    tab.follow("Open the report")
    tab.sees("predictive value and negative predictive value of coded for case")
    tab.check("accuracy-report")


def test_risks_and_contrasts_are_asked_for_from_a_page(server, api, browser):
    risk, cox = finished(api), finished(api, model=COX)
    tab = Tab(browser, link_for(server, "admin")).sign_in()
    tab.page.goto(f"{server.url}/studies/{risk.id}/derived")
    tab.press("Marginal risks")
    difference = ok(risk.post("/marginal", json={"exposure": "smoker"}))["differences"][0]
    tab.sees(f"{difference['estimate']:.1%} (")
    tab.check("marginal")
    tab.field("Contrasts").fill("smoker + 10 * age; age")
    tab.press("Contrasts and joint tests")
    tab.sees("Wald test of all together: chi-squared(2)")
    tab.page.goto(f"{server.url}/studies/{cox.id}/derived")
    for place, smoker in enumerate("01"):
        tab.field("smoker").nth(place).select_option(smoker)
        tab.field("site").nth(place).select_option("north")
    tab.field("Times for the table of risks").fill("50, 70")
    tab.press("Absolute risk for a profile")
    asked = {"times": [70], "profiles": [{"smoker": 1, "site": "north"}]}
    tab.sees(f"{ok(cox.post('/survival', json=asked))['curves'][0]['points'][0]['risk']:.1%} (")
    tab.check("survival")


def test_the_page_names_a_refusal_and_gives_downloads(server, api):
    page, visitor = f"/studies/{finished(api, model=COX).id}/derived", Visitor(server)
    refused = visitor.get(f"{page}?ask=contrasts&of=<b>smoking")
    assert refused.status_code == 422
    assert "is not a sum of the model" in refused.text and "<b>" not in refused.text
    curves = f"{page}?ask=groups&by=smoker&groups-times=60&download="
    assert visitor.get(f"{curves}csv&part=risks").text.splitlines()[0].endswith("Time,smoker = 0,smoker = 1")
    assert visitor.get(f"{curves}png&part=curves").content.startswith(b"\x89PNG")
    assert b"survfit" in zipfile.ZipFile(io.BytesIO(visitor.get(f"{curves}r").content)).read("analysis.R")


def test_the_client_answers_as_a_study_does(server, api):
    models = [
        COX | {"name": "onset"},
        {"name": "among", **SPEC["model"], "formula": "sick ~ age + cluster(site)", "subset": "smoker == 1"},
    ]
    local = Study(SPEC | {"waves": 2, "models": models}, cohort())
    while wave := local.next_wave():
        local.record(answers(wave.subject_ids))
    remote = Client(server.url, ADMIN_TOKEN).study(finished(api, models=models).id)
    for ask in (
        lambda study: study.contrasts("smoker - age"),
        lambda study: study.marginal("age", [50, 70], model="among"),
        lambda study: study.survival([60], by="site", model="onset"),
        lambda study: study.survival([60], by="site", model="onset", start=50),
        lambda study: study.characteristics("among"),
    ):
        assert ask(remote) == ask(local)
    found = local.marginal("smoker")
    assert remote.export(of=found).script == local.export(of=found).script
    assert local.characteristics("among").subjects == pytest.approx(
        local.estimate(model="among").in_subset, rel=0.1
    )
    report = remote.report().decode()
    assert "with delayed entry at age - 20 - 5 * coded, stratified by site" in report
    assert "allows for correlation within 2 clusters" in report


def test_curves_that_could_single_out_a_subject_are_for_a_statistician_and_are_audited(server, api):
    study = finished(api, model=COX)
    path = f"/v1/studies/{study.id}"
    viewer = server.user("vera", path, "viewer")
    assert len(ok(viewer.post(f"{path}/survival", json={"by": "smoker"}))["curves"]) == 2
    for question in ({"by": "site == 'north'"}, {"by": "smoker == 1 & site == 'north'"}):
        assert "for a statistician" in refused(viewer.post(f"{path}/survival", json=question), 403)
        assert len(ok(api.post(f"{path}/survival", json=question))["curves"]) == 2
    assert [entry["action"] for entry in ok(study.get("/audit"))].count("analysis.fit") == 2


def test_a_comma_in_a_time_is_never_guessed_at(server, api):
    study, visitor = (
        finished(api, model={"family": "cox", "formula": "Surv(30 * age, sick) ~ smoker"}),
        Visitor(server),
    )

    def table(times):
        return visitor.get(f"/studies/{study.id}/derived?ask=groups&groups-times={times}")

    assert "1,095" in words(table("950, 1,095")) and " 95 " not in words(table("950, 1,095"))
    assert table("1,825").status_code == 422 and "may be one number or several" in table("1,825").text
