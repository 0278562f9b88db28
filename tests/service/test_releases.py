"""A program written against a release keeps working, and keeps getting the same draws and estimates."""

import json
from pathlib import Path

import pytest

from tests.service import interface, seeded_studies

RELEASES = Path(__file__).parent / "releases"
PLAYED = {file.stem: json.loads(file.read_text()) for file in sorted(RELEASES.glob("*.json"))}


@pytest.fixture(scope="module")
def facts():
    return interface.facts()


@pytest.mark.parametrize("file", sorted(RELEASES.glob("*.txt")), ids=lambda file: file.stem)
def test_nothing_that_was_released_is_gone_or_asks_for_more(file, facts):
    assert interface.breaks(set(file.read_text().splitlines()), facts) == []


@pytest.mark.parametrize(
    "fact",
    [
        "GET /v1/studies/{study_id}/estimate",
        "GET /v1/studies/{study_id}/estimate ?through_wave",
        "GET /v1/studies/{study_id}/estimate 200 .coefficients .se_phase2",
        "POST /v1/studies body .strategy may be balanced",
        "multiwave.simulate (workers) at 2",
        "Study.estimate (variance) = 'default'",
        "Coefficient.ci_low",
        "$ multiwave verify --expect",
        "setting cache_subjects",
    ],
)
def test_the_loss_of_each_kind_of_fact_is_noticed(fact, facts):
    assert interface.breaks(facts, facts - {fact}) == [fact]


def test_a_new_demand_is_a_break_only_on_something_old(facts):
    old, new = "needs Study.estimate (model)", "needs Study.another_verb (model)"
    assert interface.breaks(facts, facts | {old, new}) == [old]


@pytest.mark.parametrize("name", dict.fromkeys(name for studies in PLAYED.values() for name in studies))
def test_a_seeded_study_draws_and_estimates_as_released(name):
    now = seeded_studies.play(name)
    for release, studies in PLAYED.items():
        for kind, released in studies.get(name, {}).items():
            wanted = released if kind == "waves" else pytest.approx(released, rel=1e-7, abs=1e-9)
            assert now[kind] == wanted, f"the {kind} of {release}"
