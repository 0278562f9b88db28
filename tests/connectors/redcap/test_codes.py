"""A choice is stored as what its label says, or not at all."""

import json
from contextlib import nullcontext

import pytest

from multiwave.connectors.redcap import project
from multiwave.connectors.redcap.form import Form
from multiwave.connectors.redcap.mapping import RedcapMapping
from multiwave.design import Variable
from multiwave.store.tables import redcap_charts
from tests.connectors.helpers import connect, problems, stored, sync, sync_error, try_to_connect
from tests.support.redcap import choices, field
from tests.support.servers import ok, refused
from tests.support.studies import RemoteStudy

pytestmark = pytest.mark.sqlite_only

BINARY = {"kind": "binary", "levels": [0, 1]}
YES_FIRST = {"kind": "binary", "levels": [1, 0], "yes_no": True, "ordered": True}
TWO_ONE = {"kind": "binary", "levels": [2, 1], "ordered": True}
GRADE = {"kind": "categorical", "levels": [0, 1, 2]}
WORDS = {"kind": "categorical", "levels": ["never", "former", "<5"]}
COUNT = {"kind": "count"}
ASKS = None


class Dictionary:
    """As much of the API as describes a project."""

    def __init__(self, *fields):
        self.project, self.metadata = lambda: {"project_id": 1}, lambda: list(fields)
        self.listing = lambda *_: None


def read_each_choice(about, kind, listed, **mapping):
    """What each choice is stored as, with None for one that is refused."""
    variable, asked = Variable(name="smoker", proxy="coded", **about), field("smoker", "f", kind, listed)
    form = Form("mrn", [variable], {"smoker": "smoker"}, {})
    api = Dictionary(field("record_id", "f"), asked)
    reader = project.inspect(api, form, RedcapMapping(**mapping)).reader
    values = []
    for code in choices(asked):
        row = {f"smoker___{other}": str(int(other == code)) for other in choices(asked)}
        row |= {"record_id": "a", "smoker": code, "f_complete": "2", "redcap_repeat_instance": ""}
        answers = reader.read([(1, row)])["a"]
        try:
            values.append(None if answers.faults else variable.read(answers.cells["smoker"]))
        except ValueError:
            values.append(None)
    return values


@pytest.mark.parametrize(
    ("about", "kind", "listed", "expected"),
    [
        (BINARY, "checkbox", "1, No | 2, Yes", ASKS),
        (BINARY, "radio", "1, <b>No</b> | 2, <b>Yes</b>", ASKS),
        (BINARY, "radio", "1, Never | 2, Ever", ASKS),
        (BINARY, "radio", "1, Never | 0, Ever", ASKS),
        (BINARY, "radio", "0, Smoker | 1, Non-smoker", ASKS),
        (BINARY, "radio", "0, Ja | 1, Nein", ASKS),
        (BINARY, "radio", "0, Never | 1, Former | 2, Current", ASKS),
        (BINARY, "radio", "0, Not recorded | 1, Smoker", ASKS),
        (BINARY, "radio", "a, Never | b, Ever", ASKS),
        (BINARY, "checkbox", "1, Never smoked", ASKS),
        (BINARY, "checkbox", "1, Abstains", ASKS),
        (BINARY, "checkbox", "1, Current smoker", [1]),
        (BINARY, "checkbox", "2, Yes", [1]),
        (BINARY, "checkbox", "0, No | 1, Yes", [0, 1]),
        (BINARY, "radio", "1, No | 2, Yes", [0, 1]),
        (BINARY, "radio", "0, <b>No</b> | 1, <b>Yes</b>", [0, 1]),
        (BINARY, "radio", "0, Never | 1, Ever", [0, 1]),
        (BINARY, "radio", "0, Non-smoker | 1, Smoker | 9, Unknown", [0, 1, None]),
        (YES_FIRST, "yesno", "", [1, 0]),
        (YES_FIRST, "radio", "1, No | 2, Yes", [0, 1]),
        (TWO_ONE, "radio", "2, 2 | 1, 1", [2, 1]),
        (TWO_ONE, "radio", "1, Favourable | 2, Unfavourable", [1, 2]),
        (TWO_ONE, "yesno", "", ASKS),
        (TWO_ONE, "checkbox", "1, Yes", ASKS),
        (GRADE, "radio", "0, No | 1, Perhaps | 2, Yes", [0, 1, 2]),
        (GRADE, "radio", "1, Low | 2, Middle | 3, High", ASKS),
        (GRADE, "radio", "0, Grade 2 | 1, Grade 1 | 2, Grade 0", ASKS),
        (GRADE, "dropdown", "1, 0 | 2, 1 | 3, 2", [0, 1, 2]),
        (WORDS, "checkbox", "1, <i>Never</i> | 2, Former | 3, <5", ["never", "former", "<5"]),
        (WORDS, "radio", "never, Has never smoked | former, Gave up", ["never", "former"]),
        (COUNT, "dropdown", "1, 0 | 2, 1 | 3, 2", ASKS),
        (COUNT, "dropdown", "1, None | 2, One", ASKS),
        (COUNT, "dropdown", "0, 0 | 1, 1 | 99, Unknown", ASKS),
        (COUNT | {"missing": [99]}, "dropdown", "0, 0 | 1, 1 | 99, Unknown", [0, 1, None]),
        (COUNT, "dropdown", "0, None | 1, 1 visit | 2, 2 visits", [0, 1, 2]),
    ],
)
def test_codes_that_do_not_plainly_agree_are_asked_about(about, kind, listed, expected):
    if expected is ASKS:
        with pytest.raises(project.UnclearCodes, match="`codes` in the mapping"):
            read_each_choice(about, kind, listed)
    else:
        assert read_each_choice(about, kind, listed) == expected


@pytest.mark.parametrize(
    ("about", "kind", "listed", "codes", "expected"),
    [
        (BINARY, "checkbox", "1, No | 2, Yes", {"1": "no", "2": "yes"}, [0, 1]),
        (BINARY, "radio", "1, <b>Never</b> | 2, Ever", {"Never": 0, "ever": "yes"}, [0, 1]),
        (BINARY, "radio", "1, Never | 2, Ever", {"2": 1}, ASKS),
        (BINARY, "radio", "1, Never | 2, Ever", {"1": 0}, ASKS),
        (BINARY, "checkbox", "1, Never smoked", {"1": 0}, ASKS),
        (BINARY, "checkbox", "1, Never smoked", {"1": 0, "0": 1}, [0]),
        (TWO_ONE, "yesno", "", {"1": 1, "0": 2}, [1, 2]),
        (COUNT, "dropdown", "1, 0 | 2, 1 | 3, 2", {"1": 0, "2": 1, "3": 2}, [0, 1, 2]),
        (COUNT, "dropdown", "1, 0 | 2, 1 | 3, 2", {"0": 0, "1": 1, "2": 2}, [0, 1, 2]),
        (COUNT, "dropdown", "1, 0 | 2, 1 | 3, 2", {"1": 0}, ASKS),
    ],
)
def test_a_mapping_must_settle_every_doubtful_code(about, kind, listed, codes, expected):
    if expected is ASKS:
        with pytest.raises(project.UnclearCodes):
            read_each_choice(about, kind, listed, codes={"smoker": codes})
    else:
        assert read_each_choice(about, kind, listed, codes={"smoker": codes}) == expected


def test_connecting_asks_for_the_mapping_and_then_works(study, redcap, on_demand):
    redcap.fields = [field("record_id"), field("smoker", kind="checkbox", listed="1, No | 2, Yes")]
    no, yes = study.listed()[:2]
    redcap.complete(no, smoker___1=1)
    redcap.complete(yes, smoker___2=1)
    message = refused(try_to_connect(study, redcap), 409)
    assert '{"smoker": {"1": "0", "2": "1"}}' in message
    assert "earlier syncs" not in message
    assert "`codes`" in refused(study.post("/records", content=redcap.export_file(records=[no])), 422)
    assert stored(study) == {}
    ok(study.put("/redcap/mapping", json={"codes": {"smoker": {"1": "0", "2": "1"}}}))
    connect(study, redcap, load=False)
    assert sync(study)["warnings"] == []
    assert stored(study) == {no: {"smoker": 0}, yes: {"smoker": 1}}


@pytest.mark.parametrize("reconnect", [False, True])
def test_reviews_that_the_first_release_misread_are_flagged_and_corrected(
    server, study, redcap, on_demand, reconnect
):
    connect(study, redcap)
    misread, mended = study.listed()[:2]
    for subject in (misread, mended):
        redcap.complete(subject, smoker=1)
    sync(study)
    # What that release left behind, when 1 meant never.
    redcap.fields[-1] = field("smoker", kind="radio", listed="1, Never | 2, Ever")
    seen = json.dumps({"status": "validated", "values": {"smoker": 1}})
    with server.service.database.write() as connection:
        connection.execute(redcap_charts.update().where(redcap_charts.c.seen.is_not(None)).values(seen=seen))
    ok(study.post("/records", [{"mrn": mended, "smoker": 0}], params={"reason": "noticed"}))

    assert "labels: 2. They may be wrong" in ok(study.get("/redcap"))["warnings"][0]
    if reconnect:
        ok(study.api.delete(f"{study.path}/redcap"), 204)
    error = refused(try_to_connect(study, redcap), 409) if reconnect else sync_error(study)
    assert "earlier syncs stored may be wrong" in error
    ok(study.put("/redcap/mapping", json={"codes": {"smoker": {"1": "no", "2": "yes"}}}))
    if reconnect:
        connect(study, redcap, load=False)
    status = sync(study)
    assert (status["last_sync"]["corrected"], status["warnings"], status["problems"]) == (1, [], [])
    assert stored(study) == {misread: {"smoker": 0}, mended: {"smoker": 0}}


def test_dates_missing_codes_ordered_levels_and_queries_are_carried(api, redcap, on_demand):
    validated = [
        {"name": "smoker", "proxy": "coded", "levels": [1, 0]},
        {"name": "seen_on", "type": "date"},
        {"name": "grade", "levels": [2, 1]},
        {"name": "years", "proxy": "age", "type": "continuous"},
    ]
    model = {"family": "logistic", "formula": "sick ~ smoker + years"}
    study = RemoteStudy.start(api, validated=validated, model=model, missing_codes={"years": [999]})
    connect(study, redcap)
    assert redcap.fields[4]["text_validation_type_or_show_slider_number"] == "date_ymd"
    usual, unusual, coded, undated, by_file = study.listed()[:5]
    typed = {"smoker": 1, "seen_on": "2024-02-01", "grade": 2, "years": 50}
    redcap.complete(usual, **typed)
    redcap.complete(unusual, **typed | {"years": 5000, "smoker": 0, "grade": 1})
    redcap.complete(coded, **typed | {"years": 999})
    redcap.complete(undated, **typed | {"seen_on": "01/02/2024"})
    status = sync(study)
    assert stored(study) == {usual: typed, unusual: typed | {"years": 5000, "smoker": 0, "grade": 1}}
    assert "missing-data code" in problems(status)[coded]
    assert "not a date" in problems(status)[undated]
    assert [(q["subject_id"], q["variable"]) for q in status["queries"]] == [(unusual, "years")]

    redcap.complete(by_file, **typed)
    ok(study.post("/records", content=redcap.export_file(records=[by_file], labels=True)))
    redcap.save(unusual, years=50)
    ok(study.put("/redcap/mapping", json={"missing": "unobtainable"}))
    assert sync(study)["queries"] == []
    assert (stored(study)[coded], stored(study)[by_file]) == ("unobtainable", typed)


@pytest.mark.parametrize(
    ("about", "listed", "is_asked"),
    [
        ({}, "1, Yes | 2, No", True),
        ({}, "1, Dead | 2, Living", True),
        ({}, "1, Living | 2, Dead", False),
        ({"levels": [2, 1], "ordered": True}, "1, Yes | 2, No", False),
    ],
)
def test_labels_that_speak_against_the_event_ask_for_its_levels(about, listed, is_asked):
    variable = Variable(name="died", proxy="coded", **{"kind": "binary", "levels": [1, 2]} | about)
    form = Form("mrn", [variable], {"died": "died"}, {}, counted=frozenset({"died"}))
    api = Dictionary(field("record_id", "f"), field("died", "f", "radio", listed))
    with pytest.raises(project.UnclearCodes, match="declare its `levels`") if is_asked else nullcontext():
        assert project.inspect(api, form, RedcapMapping()).layout.answers["died"].column == "died"
