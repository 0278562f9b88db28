"""A question has one answer, whichever list, page or front end gives it."""

import json
from itertools import pairwise

import polars as pl
import pytest

from multiwave import Client
from multiwave.design.sampling import waves
from multiwave.store import tables
from tests.support.studies import SPEC, answers, cohort, review_all

BY_HAND = SPEC | {"auto_advance": False}
#: As sampling tools give it: one stratum after another.
SORTED = cohort().group_by("coded", maintain_order=True).head(30).sort("coded")


def runs(subjects):
    """How often the proxy changes down a list: once if it is sorted, and about 30 times at random."""
    proxy = dict(SORTED["mrn", "coded"].rows())
    return sum(proxy[a] != proxy[b] for a, b in pairwise(subjects))


@pytest.mark.parametrize("random", [True, False])
def test_a_registered_wave_is_shuffled(make, random):
    study = make(BY_HAND, cohort())
    wave = study.register(SORTED["mrn"], random)
    assert sorted(wave.subject_ids) == sorted(SORTED["mrn"]) and runs(wave.subject_ids) > 20
    assert wave.subject_ids == study.pending == [chart.subject_id for chart in study.charts(all=True)]


def test_stated_chances_stay_with_their_subjects(make):
    study, chances = make(BY_HAND, cohort()), [1 / (2 + place % 17) for place in range(60)]
    study.record(answers(study.register(SORTED["mrn"], chances=chances).subject_ids))
    weights = dict(study.export().table["mrn", "design_weight"].rows())
    assert [1 / weights[subject] for subject in SORTED["mrn"]] == pytest.approx(chances)


def test_an_open_wave_that_was_stored_in_its_senders_order_is_shuffled(shared_server, client, monkeypatch):
    study = client.create(BY_HAND, cohort())
    with monkeypatch.context() as patch:
        patch.setattr(waves, "shuffled", lambda seed, subjects: subjects)
        assert runs(study.register(SORTED["mrn"], False).subject_ids) == 1
    with shared_server.service.database.write() as connection:
        connection.execute(tables.studies.update().filter_by(id=study.id).values(revision="earlier"))
    first, *rest = study.pending
    study.record([{"mrn": first, "review_status": "unobtainable"}])
    assert study.pending == rest and runs(rest) > 20


def test_no_chart_is_left_once_the_intervals_are_narrow_enough(make):
    study = make(SPEC | {"stop_at_width": 9}, cohort())
    review_all(study)
    assert (len(study.waves), study.pace().left, study.pace().expected_end) == (1, 0, None)


def test_the_list_of_studies_names_the_design_that_a_learned_wave_has_settled(client):
    learned, other = client.create(BY_HAND, cohort()), client.create(BY_HAND, cohort())
    learned.draw(strategy="if-gr-learned")
    other.draw()
    listed = {row["id"]: row["strategy"] for row in client.studies()}
    assert (listed[learned.id], listed[other.id]) == ("if-gr-learned", "if-gr")


def test_pending_and_the_lists_agree_with_what_is_accepted_under_double_review(shared_server, client):
    study = client.create(SPEC | {"double_review": 0.5}, cohort())
    tokens = {
        name: shared_server.token(name, f"/v1/studies/{study.id}", "coordinator")
        for name in ("ana", "ben", "cy")
    }
    study.record(answers(study.pending), reviewer="ana")
    disputed, *waiting = study.disagreements().awaiting_second
    assert waiting and study.pending == []
    study.record([{"mrn": disputed, "smoker": 1 - answers([disputed])[0]["smoker"]}], reviewer="ben")
    study.amend({"validated": [*SPEC["validated"], {"name": "z", "type": "binary"}]}, "One more question")
    for token in tokens.values():
        with Client(shared_server.url, token, study.id) as reviewer:
            rows = json.loads(reviewer.sample(1, "json"))
            for row in rows:
                row |= {k: v for k, v in (answers([row["mrn"]])[0] | {"z": 0}).items() if row[k] is None}
            assert reviewer.record(rows, dry_run=True).accepted == 39


def test_a_column_may_be_named_in_any_case_and_is_typed_though_it_was_only_shown(make):
    people = cohort().with_columns(Ward=pl.col("age") % 4 + 7)
    study = make(SPEC | {"show_columns": ["Ward"]}, people)
    study.record(answers(study.pending))
    assert study.analyse("sick ~ smoker + ward")["ward"].estimate is not None
    study.save_analysis("By ward", "sick ~ smoker + ward")
    assert len(study.split(study.strata[0].name, "ward", cuts=[8])) == 5
    assert "no longer fits" not in study.report().decode()


def test_a_shown_column_may_be_headed_in_any_case(make):
    study = make(SPEC | {"show_columns": ["site"]}, cohort().rename({"site": "SITE"}))
    assert study.next_chart().shown["site"] in ("north", "south")


def test_the_cohorts_warnings_follow_an_amendment_and_an_erasure(make):
    study = make(
        SPEC, cohort().with_columns(bmi=pl.when(pl.int_range(600) >= 24).then(20 + pl.col("age") % 13))
    )
    study.amend({"model": {"formula": "sick ~ smoker + bmi"}, "missing": "exclude"}, "Version 2")
    study.erase("MRN0000000")
    assert [text for text in study.warnings if "bmi" in text] == [
        "Subjects excluded because 'bmi' is missing: 23."
    ]


def test_a_look_at_the_charts_does_not_change_who_holds_one(make):
    study = make(SPEC, cohort())
    subject = study.next_chart().subject_id
    study.record(answers([subject]))
    study.charts(all=True)
    study.amend({"validated": [*SPEC["validated"], {"name": "z", "type": "binary"}]}, "One more question")
    assert [chart.subject_id for chart in study.charts()] == [subject]
