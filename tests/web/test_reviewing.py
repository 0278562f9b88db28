"""Faults of the pages that cost work or misled, over plain HTTP."""

import html
import re

import polars as pl
import pytest

from multiwave import Client
from multiwave.report import wording
from multiwave.web import spec_form
from tests.support.servers import ADMIN_TOKEN, ok, refused
from tests.support.studies import SPEC, RemoteStudy, answers, cohort
from tests.support.teams import reviewers, send
from tests.web.test_forms import FILE, choose
from tests.web.visitors import Visitor, shown_secret, words

pytestmark = pytest.mark.sqlite_only


def fields(reply, kind="hidden"):
    """The values of a page's inputs of one kind: for tick boxes, of those that are ticked."""
    found = re.findall(rf'<input type="{kind}" name="([\w-]+)" value="([^"]*)"( checked)?', reply.text)
    return {
        name: html.unescape(value) for name, value, on in found if (on or kind == "hidden") and name != "csrf"
    }


def marked(reply):
    return re.findall(r'name="([\w-]+)"[^>]* aria-invalid', reply.text)


def test_a_correcting_upload_is_previewed_and_spares_a_colleagues_correction(server, study):
    ana, path = Visitor(server, server.token("ana", study.path, "coordinator")), f"/studies/{study.id}"
    (ben,) = reviewers(server, study, "ben")
    ana.post(f"{path}/worksheet", count="3")
    sheet = pl.read_csv(ana.get(f"{path}/worksheet?format=csv").content, infer_schema=False)
    own, theirs, _ = sheet["mrn"]
    true = [row["smoker"] for row in answers(sheet["mrn"])]

    def upload(*smokers):
        return ana.post(f"{path}/review", sheet.with_columns(smoker=pl.Series(smokers)).write_csv().encode())

    assert "2 reviews saved" in words(upload(1 - true[0], 1 - true[1], None))
    ok(send(ben, theirs, reason="Misread"))
    preview = upload(true[0], 1 - true[1], true[2])
    assert "Nothing is saved yet. Your file has 1 new review" in words(preview)
    assert f"{theirs} smoker: {true[1]} by ben smoker: {1 - true[1]} No: ben has saved it since" in words(
        preview
    )
    assert len(ok(study.get("/records"))) == 2
    form = fields(preview) | fields(preview, "checkbox")
    assert own in form["approve"] and marked(ana.post(f"{path}/review", **form)) == ["reason"]
    assert "Corrections among them: 1" in words(ana.post(f"{path}/review", **form, reason="A slip"))
    assert [
        record["values"]["smoker"]
        for record in sorted(ok(study.get("/records")), key=lambda r: sheet["mrn"].index_of(r["subject_id"]))
    ] == true


def test_a_chart_is_set_aside_only_with_a_reason_and_can_turn_up_again(server, study):
    ana, path = Visitor(server, server.token("ana", study.path, "coordinator")), f"/studies/{study.id}"
    chart = ana.post(f"{path}/next").url.path
    assert "Say why the chart is unobtainable" in words(ana.post(chart, status="unobtainable"))
    assert "Another chart takes its place" in words(
        ana.post(chart, status="unobtainable", reason="In storage")
    )
    page = ana.get(chart)
    assert "Unobtainable: In storage" in words(page)
    form = {"version": fields(page)["version"], "value-0": "1", "reason": "It came"}
    assert "The correction is saved" in words(ana.post(chart, **form, note="Pipe only", flag="yes"))
    assert [(r["review_status"], r["values"]) for r in ok(study.get("/records"))] == [
        ("validated", {"smoker": 1})
    ]

    ben, stat = Visitor(server, server.token("ben", study.path, "coordinator")), Visitor(server)
    mine = ana.post(f"{path}/next").url.path
    assert "ana has this chart, until" in words(ben.get(mine))
    ana.post(mine, **{"value-0": "0"})
    assert "entered already, with the same answers" in words(ben.post(mine, **{"value-0": "0"}))
    assert "ben Reviewed again, agreeing 0" in words(ana.get(mine))
    assert "1 flagged chart to look at" in words(stat.get(path))
    stat.post(f"{path}/notes", number="2", answer="A pipe counts")
    assert "Answered Pipe only admin: A pipe counts" in words(ana.get(chart))


def test_a_second_reviewer_is_shown_nothing_of_the_first_review(server, api):
    validated = [{"name": "smoker", "proxy": "coded"}, {"name": "packs", "type": "count"}]
    study = RemoteStudy.start(api, validated=validated, double_review=1)
    subject, path = study.listed()[0], f"/studies/{study.id}"
    ok(study.post("/records", [{"mrn": subject, "smoker": 1, "packs": 86421, "review_note": "Saw 86421"}]))
    ben = Visitor(server, server.token("ben", study.path, "coordinator"))
    chart = ben.post(f"{path}/next").url.path
    handle = chart.rpartition("/")[2]
    pages = [
        chart,
        f"{chart}?undo=yes&all=yes",
        f"{path}/charts",
        f"{path}/notes",
        f"{path}/review?saved={handle}",
    ]
    seen = [words(ben.get(page)) for page in pages]
    assert ben.get(f"{chart}?unblind=yes").status_code == 403
    seen += [
        words(ben.post(chart, **{"value-0": "1", "value-1": "3"})),
        *(words(ben.get(page)) for page in pages),
    ]
    assert "packs: 3 ." in seen[len(pages)] and not any("86421" in text for text in seen)
    assert "Saw 86421" in words(Visitor(server).get(f"{path}/disagreements/{handle}"))


def test_a_supervisor_manages_coordinators_and_gains_nothing_by_a_kept_link(server, study):
    token, members = server.token("sue", study.path, "supervisor"), f"/studies/{study.id}/members"
    sue, by_api = Visitor(server, token), study.through(server.client(token))
    kept = Visitor(server, shown_secret(sue.post(members, user="rosa", role="coordinator")))
    assert kept.get(f"/studies/{study.id}/review").status_code == 200
    for name, role in (("rosa", "viewer"), ("sue", "statistician"), ("admin", "coordinator")):
        assert "only coordinators" in refused(by_api.put(f"/members/{name}", json={"role": role}), 403)
    ok(study.put("/members/rosa", json={"role": "statistician"}))
    assert kept.get(f"/studies/{study.id}/results").status_code == 404
    assert "only coordinators" in words(sue.post(f"{members}/link", member="rosa"))
    ok(study.put("/members/rosa", json={"role": "coordinator"}))
    sue.post(f"{members}/remove", member="rosa", reason="Left the hospital")
    assert "Left the hospital" in words(
        Visitor(server).get(f"/studies/{study.id}/audit?action=member.remove")
    )


def test_the_wizard_works_out_the_family_and_blames_the_choice_and_not_the_file(server):
    visitor, file = Visitor(server), FILE.write_csv().encode()
    shapes = {
        name: value for name, value in fields(visitor.post("/new/columns", file)).items() if "shape" in name
    }
    for form, said, wrong in [
        (choose(""), "Logistic regression", ""),
        (choose("", use_5="time"), "Cox regression", ""),
        (choose("", use_1="", use_5="outcome"), "Linear regression", ""),
        (choose("", use_1="", use_6="outcome"), "Poisson regression", ""),
        (choose("", formula="years ~ smoker"), "Linear regression", ""),
        (choose("cox", use_1="time", use_5="outcome"), "look swapped", "use-1 use-5"),
        (choose(use_1="", use_5="outcome"), "'years' looks like a measurement", "family"),
    ]:
        reply = visitor.post("/new/preview", file, **form | shapes)
        assert said in words(reply) and "in the file" not in words(reply)
        assert sorted("".join(re.findall('data-wrong="([^"]*)', reply.text)).split()) == wrong.split()


def test_results_are_in_a_readers_words_and_agree_with_themselves(server, api):
    people = cohort().with_columns(
        y=pl.col("age") / 7 + pl.col("sick") / 3, noted=pl.col("age") / 3 + pl.col("coded")
    )
    spec = SPEC | {"model": {"family": "linear", "formula": "y ~ dose + sick"}, "waves": 2}
    spec |= {"validated": [{"name": "dose", "proxy": "noted"}], "show_columns": ["y"]}
    spec["strata"] = [{"column": "y", "quantiles": [0.2, 0.4, 0.6, 0.8]}, "site"]
    with Client(server.url, ADMIN_TOKEN) as client:
        study, visitor = client.create(spec, people), Visitor(server)
        path, listed = f"/studies/{study.id}", study.pending
        rows = people.select("mrn", dose=pl.col("age") / 3)
        study.record(rows.filter(pl.col("mrn").is_in(listed[:8])))
        overview = words(visitor.get(path))
        assert sum("Stratum" in warning for warning in study.estimate().warnings) > 5
        assert overview.count("Stratum") <= 2 and re.search(r"\d+ strata have", overview)
        study.record(rows.filter(pl.col("mrn").is_in(listed)))
        study.record([{"mrn": listed[0], "review_status": "unobtainable"}], reason="The wrong chart")
    report = words(visitor.get(f"{path}/report"))
    assert "of 60 and 60" in report and re.search("Wave 1 [A-Za-z ]+ 59 ", report)
    assert "Mean error" in report and "Agreement," not in visitor.get(f"{path}/report").text
    assert re.search(r"y: over \d\.\d\d?, up to \d\.\d\d?; site: north", report)
    for page in ("/charts", "/review", "/results", "/sampling", "/plan"):
        assert not re.search(r"\.\d{7}|<=", words(visitor.get(path + page))), page

    listing = words(visitor.get(f"{path}/charts?sort=5&down=yes&status=Reviewed"))
    doses = [float(dose) for dose in re.findall(r"Reviewed (\d+\.?\d*)", listing)]
    assert len(doses) == 50 and doses == sorted(doses, reverse=True) and "59 of 60 charts" in listing
    assert marked(visitor.post(f"{path}/plan/budget", budget="5")) == ["budget"]
    assert "IST" in api.get(f"/v1{path}/report", params={"time_zone": "Asia/Kolkata"}).text
    refused(api.get(f"/v1{path}/report", params={"time_zone": "Nowhere"}), 422)


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        (27.2927162606178, "27.29"),
        ("00123", "00123"),
        ("250.00", "250.00"),
        (1234567.123456789, "1234567.12"),
    ],
)
def test_only_digits_that_nobody_measured_are_dropped(cell, shown):
    assert wording.tidy(cell) == shown


def test_every_link_in_the_manual_leads_somewhere(server):
    visitor = Visitor(server, None)
    pages, wanted = {}, set(re.findall(r'href="(/manual/[^"]+)', visitor.get("/sign-in").text))
    while wanted:
        page, _, anchor = wanted.pop().partition("#")
        if page not in pages:
            pages[page] = visitor.get(page).text
            links = re.findall(r'<a href="((?:/manual/|#)[^"]+)', pages[page])
            wanted |= {page + link if link.startswith("#") else link for link in links}
        assert f'id="{anchor or "main"}"' in pages[page] and 'id="failure"' not in pages[page], (page, anchor)
    assert "/manual/coordinator" in pages


def test_a_form_is_worded_and_extended_by_amendment_and_its_charts_are_completed(server, api):
    validated = [
        {"name": "smoker", "proxy": "coded"},
        {"name": "pets", "type": "count", "subset": "site == 'north'"},
    ]
    study = RemoteStudy.start(api, validated=validated, double_review=0.5, show_columns=["site"])
    stat, path, site = (
        Visitor(server),
        f"/studies/{study.id}",
        dict(cohort().select("mrn", "site").iter_rows()),
    )
    ana, ben = (Visitor(server, server.token(name, study.path, "coordinator")) for name in ("ana", "ben"))

    def amend(**changes):
        sent = spec_form.fields_of(ok(study.get())["spec"]) | {
            n.replace("__", "-"): v for n, v in changes.items()
        }
        seen = fields(stat.get(f"{path}/amendments"))["seen"]
        assert "is made" in words(
            stat.post(f"{path}/amendments", **sent, seen=seen, reason="Why", apply="yes")
        )

    def work(visitor, page):
        """Answer whatever the page asks."""
        subject, form = re.search(r"<h1>Chart (\w+)", page.text)[1], fields(page)
        truth = {"smoker": answers([subject])[0]["smoker"], "pets": 2, "packs": 3}
        asked = {key.replace("name", "value"): name for key, name in form.items() if key.startswith("name-")}
        form.pop("status")
        return (
            subject,
            set(asked.values()),
            visitor.post(page.url.path, **form, **{k: truth[n] for k, n in asked.items()}),
        )

    page = ana.post(f"{path}/next")
    for _ in range(8):
        subject, asked, page = work(ana, page)
        assert asked == ({"smoker", "pets"} if site[subject] == "north" else {"smoker"})
    waiting, done = ok(study.get("/disagreements"))["awaiting_second"], len(ok(study.get("/records")))
    amend(
        variable__0__question="Ever smoked?",
        variable__0__value_labels="0 = Never\n1 = Ever",
        column__1__label="Age",
    )
    amend(variable__2__name="packs", variable__2__type="count", variable__2__not_documented="yes")
    amend(
        variable__3__name="cigarettes", variable__3__computed="20 * packs", variable__3__not_documented="yes"
    )
    ok(study.post("/waves/1/close"))
    ok(
        study.post(
            "/assignments",
            {"reviewers": ["ben"], "subject_ids": [r["subject_id"] for r in ok(study.get("/records"))]},
        )
    )

    page = ben.post(f"{path}/next")
    assert "Ever smoked? Never 0 Ever 1" in words(page) and 0 < len(waiting) < done == 8
    for _ in range(done):
        subject, asked, page = work(ben, page)
        assert ("smoker" in asked) == (subject in waiting) and "packs" in asked
    assert {record["values"]["cigarettes"] for record in ok(study.get("/records"))} == {60}
    detail = ok(study.get())
    assert (detail["to_complete"], detail["unsettled"], detail["spec"]["labels"]["age"]["label"]) == (
        0,
        0,
        "Age",
    )
    assert [row["name"] for row in ok(study.get("/reliability"))["variables"] if not row["pairs"]] == [
        "packs",
        "cigarettes",
    ]


def test_a_supervisor_assigns_releases_and_does_without_second_reviews(server, api):
    study = RemoteStudy.start(api, double_review=0.2, show_columns=["site"])
    (ana,) = reviewers(server, study, "ana")
    sue, team = Visitor(server, server.token("sue", study.path, "supervisor")), f"/studies/{study.id}/team"
    page = words(sue.post(team, way="column", column="site", value="North", reviewers="ana"))
    reserved = ok(ana.post("/charts/reserve"))["charts"]
    assert f"site north: ana {len(reserved)} charts now" in page
    assert {chart["shown"]["site"] for chart in reserved} == {"north"}
    assert f"Charts released: {len(reserved)}." in words(sue.post(f"{team}/release", reviewer="ana"))
    assert marked(sue.post(team, way="charts", reviewers="ana", subject_ids="MRN?")) == ["subject_ids"]
    ana.review()
    waiting = len(ok(study.get("/disagreements"))["awaiting_second"])
    sue.post(f"/studies/{study.id}/disagreements", reason="Ana works alone")
    assert ok(study.get())["open_wave"] == 2
    assert f"Settled without a second review: {waiting}." in words(study.get("/report"))
