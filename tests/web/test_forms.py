"""The wizard's choices and the statistician's forms, over plain HTTP."""

import re

import polars as pl
import pytest

from multiwave import Client, design
from tests.support.servers import ADMIN_TOKEN, ok
from tests.support.studies import SPEC, RemoteStudy, cohort, cohort_csv
from tests.web.visitors import Visitor, words

pytestmark = pytest.mark.sqlite_only

FILE = cohort().with_columns(years=pl.col("age") / 10, stage=pl.col("age") % 3).rename({"age": "age (y)"})
STUDY_PAGES = ("", "/review", "/charts", "/results", "/sampling", "/plan", "/simulations", "/redcap", "/fhir")


def choose(family="logistic", **more):
    """The wizard's form: columns 0 to 6 are mrn, sick, coded, age (y), site, years and stage."""
    form = {f"column-{i}": name for i, name in enumerate(FILE.columns)}
    form |= {"use-0": "id", "use-1": "outcome", "use-2": "exposure", "checked-2": "yes", "name-2": "smoker"}
    form |= {"family": family, "budget": "120", "waves": "3", "seed": "5", "name": "Chosen"}
    return form | {name.replace("_", "-"): value for name, value in more.items()}


def test_choices_make_the_formula_of_each_family(server, api):
    visitor, file = Visitor(server), FILE.write_csv().encode()
    extra = {"extra_name_0": "diet", "extra_kind_0": "categorical", "extra_levels_0": "poor, fair, good"}
    for form, formula, targets in [
        (
            choose(use_3="covariate", use_6="exposure", factor_6="yes"),
            "sick ~ smoker + factor(stage) + `age (y)`",
            "smoker, stage: 1 and stage: 2",
        ),
        (choose("cox", use_5="time"), "Surv(years, sick) ~ smoker", "smoker"),
        (choose("poisson", use_5="time"), "sick ~ smoker + offset(log(years))", "smoker"),
        (choose("linear", formula="years ~ site * smoker"), "years ~ site * smoker", "smoker"),
        (
            choose(use_2="covariate", extra_use_0="exposure", **extra),
            "sick ~ diet + smoker",
            "diet: fair and diet: good",
        ),
    ]:
        event = "The event sick is 1 " if "sick" in formula else ""
        assert f"{formula} {event}Designed for {targets} Reviewers" in words(
            visitor.post("/new/preview", file, **form)
        )
    for form, cause in [
        (choose("cox"), "Choose one column as the follow-up time"),
        (choose(use_4="outcome"), "you have chosen 'sick', 'site'"),
        (choose(checked_2=""), "Tick at least one column"),
        (choose(budget="many"), "must be a number"),
        (choose(budget="9000"), "more than the cohort's 600"),
        (choose(use_0="", use_4="id"), "Mend these in the file"),
    ]:
        assert cause in words(visitor.post("/new", file, **form))
    assert "Choose a file first" in words(visitor.post("/new/columns"))
    assert ok(api.get("/v1/studies")) == []

    visitor.post(
        "/new", file, **choose(strata_1="levels", strata_3="quartiles", use_4="shown", use_5="predictor")
    )
    study = RemoteStudy(api, ok(api.get("/v1/studies"))[0]["id"])
    detail = ok(study.get())
    assert (len(detail["strata"]), detail["status"]) == (8, "awaiting-wave")
    assert (detail["spec"]["show_columns"], detail["spec"]["predictors"]) == (["site"], ["years"])
    visitor.post(f"/studies/{study.id}/plan/draw")
    assert re.search("MRN\\d+ (north|south)", words(visitor.get(f"/studies/{study.id}/review")))


def test_the_reference_level_settles_the_event_and_the_terms(server):
    visitor, file = Visitor(server), FILE.write_csv().encode()
    assert 'value="south\tnorth">Against south' in visitor.post("/new/columns", file).text
    for more, expected in [
        ({"use_1": "", "use_4": "outcome"}, "The event site is south"),
        ({"use_1": "", "use_4": "outcome", "levels_4": "south\tnorth"}, "The event site is north"),
        ({"use_4": "exposure", "checked_4": "yes", "levels_4": "south\tnorth"}, "smoker and site: north"),
    ]:
        assert expected in words(visitor.post("/new/preview", file, **choose(**more)))


def test_a_large_file_is_read_from_disk_whole(server):
    rows = 300_000
    file = pl.DataFrame({"id": range(rows), "note": ["some words here"] * rows}).write_csv().encode()
    assert len(file) > 4 * 2**20
    assert "300,000 subjects and 2 columns" in words(Visitor(server).post("/new/columns", file))


def test_a_statistician_steers_a_study_from_its_cohort_to_its_deletion(server, api):
    study, visitor = RemoteStudy.create(api, auto_advance=False), Visitor(server)

    def send(path, file=None, **fields):
        reply = words(visitor.post(f"/studies/{study.id}{path}", file, **fields))
        for page in STUDY_PAGES if path in ("/settings", "/settings/cohort", "/settings/lock") else ():
            words(visitor.get(f"/studies/{study.id}{page}"))
        return reply

    assert "settings are saved" in send("/settings", name="Renamed", strategy="balanced")
    assert "600 subjects" in send("/settings/cohort", cohort_csv())
    assert "Wave 1 is drawn, with 30 charts" in send("/plan/draw", draw="30", strategy="proportional")
    assert "only the demo study" in send("/demo-reviews").lower()
    study.review(study.listed()[:20])
    assert "Wave 1 is closed" in send("/plan/close", wave="1", reason="Out of time")
    stratum = ok(study.get())["strata"][0]["name"]
    assert "Give the values" in send("/sampling", stratum=stratum, column="age", way="cuts")
    assert "There are now 6" in send("/sampling", stratum=stratum, column="age", way="cuts", cuts="50, 70")
    assert "cannot be below" in send("/plan/budget", budget="5")
    assert "The budget is 60 charts" in send("/plan/budget", budget="60")
    send("/plan/draw", draw="40")
    study.review()
    assert "Out of reach" in words(visitor.get(f"/studies/{study.id}/plan?width=0.01"))
    assert "must be a number" in words(visitor.get(f"/studies/{study.id}/plan?size=x"))
    assert "The study is locked" in send("/settings/lock", understood="yes")
    report = words(study.get("/report"))
    for done in (
        "1 split",
        "of 30 and 40",
        "Wave 1 was allocated in proportion",
        "Wave 2 was allocated equally",
        "Wave 1 was closed early, with 10 charts unreviewed",
        "The data are locked",
    ):
        assert done in report
    assert "type its name" in send("/settings/delete", confirm="Smoking")
    assert "The study is deleted" in send("/settings/delete", confirm="Renamed")
    assert ok(api.get("/v1/studies")) == []


def test_a_typed_chart_is_checked_and_never_overwrites_a_colleagues(server, api):
    validated = [{"name": "smoker", "proxy": "coded"}, {"name": "packs", "type": "count", "max": 200}]
    study, visitor = RemoteStudy.start(api, validated=validated), Visitor(server)
    subject = study.listed()[0]
    chart = visitor.post(f"/studies/{study.id}/charts", subject=subject).url.path
    assert "Enter what the chart says" in words(visitor.post(chart))
    refusal = visitor.post(chart, **{"value-0": "1", "value-1": "250"})
    assert "packs: 250 is above the maximum of 200" in words(refusal)
    assert re.search('value="250"[^>]* aria-invalid', refusal.text)
    ok(study.post("/records", [{"mrn": subject, "smoker": 0, "packs": 0}]))
    stale = words(visitor.post(chart, **{"value-0": "1", "value-1": "25"}, reason="Mine is right"))
    assert "Saved by admin Yours smoker 0 1 packs 0 25" in stale
    assert [record["values"] for record in ok(study.get("/records"))] == [{"smoker": 0, "packs": 0}]


def test_a_lost_browser_gets_a_page_and_a_script_a_problem(server):
    http = server.client(None)
    assert "no page at this address" in http.get("/nowhere", headers={"Accept": "text/html"}).text
    assert http.get("/nowhere").headers["content-type"] == "application/problem+json"
    broken = http.post("/sign-in", content=b"x", headers={"Content-Type": "multipart/form-data; boundary=b"})
    assert broken.status_code in (400, 422)
    assert http.post("/sign-in", data={"key": "x" * 2**20}).status_code == 413


def test_the_wizard_shows_its_reading_and_refuses_a_formula_that_names_the_proxy(server):
    coded = FILE.with_columns(
        sick=2 - pl.col("sick"), years=pl.when(pl.col("years") > 8.7).then(999).otherwise("years")
    )
    visitor, file = Visitor(server), coded.write_csv().encode()
    form = choose(use_5="covariate", numeric_1="yes", levels_1="2\t1", missing="indicator")
    page = words(visitor.post("/new/preview", file, **form))
    assert "The event sick is 1" in page and "'years' has 999" in page
    page = words(visitor.post("/new/preview", file, **form | {"codes-5": "999"}))
    assert "'years' has 999" not in page and "years covariate continuous 3 to 8." in page
    assert re.search(r"sick outcome binary 2 \(\d+\) , 1 \(\d+\) event", page)
    assert "write 'smoker' in its place" in words(
        visitor.post("/new", file, **choose(formula="sick ~ coded"))
    )


def test_a_slip_is_queried_and_then_heads_the_influential_reviews(server, api):
    people = cohort().with_columns(
        y=pl.col("age") / 10 + pl.col("sick"), noted=pl.col("age") + pl.col("coded")
    )
    spec = SPEC | {"model": {"family": "linear", "formula": "y ~ years"}, "strata": [], "waves": 2}
    spec["validated"] = [{"name": "years", "proxy": "noted"}]
    with Client(server.url, ADMIN_TOKEN) as client:
        study = client.create(spec, people)
        first, *rest = study.pending
        study.record(people.filter(pl.col("mrn").is_in(rest)).select("mrn", years="age"))
        visitor, path = Visitor(server), f"/studies/{study.id}"
        chart = visitor.post(f"{path}/charts", subject=first).url.path
        assert "You entered 4500 for years, far higher" in words(visitor.post(chart, **{"value-0": "4500"}))
        assert study.influential_reviews().reviews[0].subject_id == first
        assert study.columns_in_use == [
            design.ColumnInUse(**row) for row in api.get(f"/v1{path}/cohort").json()["columns_in_use"]
        ]
    results = visitor.get(f"{path}/results")
    assert "One review decides" in words(results) and f'href="{chart}?unblind=yes">{first}<' in results.text
    assert "How the cohort was read" in words(visitor.get(f"{path}/report"))
