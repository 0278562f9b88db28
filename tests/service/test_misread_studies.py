"""A study that an earlier release misread keeps its waves, says so, and has its results corrected."""

import json
import sqlite3
from contextlib import closing, contextmanager

import pytest

from multiwave import Client, Study
from multiwave.workflow.core.access import OPERATOR
from multiwave.workflow.upkeep.verification import verify
from tests.design.studies import numbers
from tests.service.misread_studies import BY_FIRST, BY_SECOND, STORED, STUDIES, cohort, review_wave
from tests.support.servers import ADMIN_TOKEN, live_server

NOTICES = {
    "untouched": None,
    "outcome's levels": "misread the outcome 'y12'",
    "exposure's levels": "misread the terms 'w'",
    "comparison": "misread the terms 'age > 55:bmi'",
    "offset": "left out an offset",
    "ties": "lost ties",
    "short float": "misread the terms 'a1c >= 5.7'",
    "nine": "misread the terms 'z'",
    "censored": "could not be corrected",
    "thousands": "thousands marks of 'grams'",
}


@contextmanager
def serving(release, folder):
    with closing(sqlite3.connect(folder / "multiwave.db")) as connection:
        connection.executescript(STORED[release].with_suffix(".sql").read_text())
    with live_server(f"sqlite:///{folder / 'multiwave.db'}") as server:
        yield server


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    with serving("0.1.0", tmp_path_factory.mktemp("misread")) as server:
        yield server


@pytest.fixture(scope="module")
def upgraded_second(tmp_path_factory):
    with serving("0.2.0", tmp_path_factory.mktemp("misread")) as server:
        yield server


@pytest.mark.parametrize("name", BY_FIRST)
def test_a_misread_study_draws_as_it_would_have_and_ends_as_a_new_one(upgraded, name):
    stored = json.loads(STORED["0.1.0"].with_suffix(".json").read_text())[name]
    with Client(upgraded.url, ADMIN_TOKEN, stored["id"]) as study:
        drawn = review_wave(study).next_wave.subject_ids
        # These two are mended in the fit itself, which later allocations use too.
        assert drawn == stored["wave 2"] or name in ("offset", "ties")
        while study.pending:
            review_wave(study)
        fit, warnings = study.estimate(), study.warnings
        assert fit.targets[0] in upgraded.client().get(f"/v1/studies/{study.id}/report").text
        again = study.analyse(fit.formula) if name != "censored" else fit
    assert verify(upgraded.service, OPERATOR, study_id=stored["id"]).problems == []
    if NOTICES[name] is None:
        assert warnings == fit.warnings == []
    else:
        assert NOTICES[name] in fit.warnings[0] and NOTICES[name] in warnings[0]
    if name not in ("censored", "thousands"):
        new = Study(STUDIES[name], cohort(name))
        while new.pending:
            review_wave(new)
        assert numbers(fit) == pytest.approx(numbers(new.estimate()))
        assert name == "short float" or numbers(again) == pytest.approx(numbers(fit))


#: What a result of each says, and whether only an amendment can put it right.
SECOND_NOTICES = {
    "elapsed": (None, False),
    "subset": ("subjects who belong in the model. They had no chance of review", True),
    "subset, amended": ("subjects who belong in the model. They had no chance of review", True),
    "excluded": ("subjects who belong in the model. They had no chance of review", True),
    "indicator": ("misread the terms 'packs[missing]'", False),
    "further model": ("on the wrong side of a condition in the model 'light'", False),
    "day": ("misread the terms 'admitted >= ", False),
    "day in a subset": ("on the wrong side of a condition", False),
    "reviewed time": ("moved the times of 'seen' to UTC", False),
    "computed": ("stored 'either' as not documented in", True),
    "erased": ("No subject of the study has 'site' at 'aest'", False),
}


def review_everyone(study):
    while study.pending:
        review_wave(study)
    sizes = [len(wave.subject_ids) for wave in study.waves]
    sizes.append(sum(stratum.size for stratum in study.strata) - sum(sizes))
    study.amend({"budget": sum(sizes), "waves": sizes}, reason="Every chart")
    while study.pending:
        review_wave(study)
    return study


@pytest.mark.parametrize("name", BY_SECOND)
def test_a_study_of_the_second_release_keeps_its_draws_says_what_was_wrong_and_ends_right(
    upgraded_second, name
):
    stored = json.loads(STORED["0.2.0"].with_suffix(".json").read_text())[name]
    notice, needs_amending = SECOND_NOTICES[name]
    model = "light" if name == "further model" else None
    with Client(upgraded_second.url, ADMIN_TOKEN, stored["id"]) as study:
        said = [
            text for text in study.estimate(model=model).warnings if "release" in text or "No subject" in text
        ]
        assert [notice in text for text in said] == ([True] if notice else [])
        # With its reference level emptied, that release allocated by terms that had no estimate.
        assert review_wave(study).next_wave.subject_ids == stored["wave 3"] or name == "erased"
        assert verify(upgraded_second.service, OPERATOR, study_id=study.id).problems == []
        if needs_amending:
            left, right = study.spec.model.formula.split(" ~ ")
            study.amend({"model": {"formula": f"{left} ~ ({right})"}}, reason="As the warning says")
        fit = review_everyone(study).estimate(model=model)
        assert not any("amendment" in text for text in fit.warnings)
        assert verify(upgraded_second.service, OPERATOR, study_id=study.id).problems == []
    if name != "reviewed time":
        new = Study(STUDIES[name], cohort(name)[name == "erased" :])
        right = review_everyone(new).estimate(model=model)
        # An erased subject still counts in the size of its stratum, which moves the weights a little.
        wanted = pytest.approx(numbers(right), abs=0.01 if name == "erased" else 1e-6)
        assert (fit.subjects, numbers(fit)) == (right.subjects, wanted)
