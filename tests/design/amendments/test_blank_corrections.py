"""After an amendment, a blank corrects a review as it does before, and a completion leaves the rest alone."""

import pytest

from multiwave import MultiwaveError
from tests.design.studies import new_study

X, FRAIL = {"name": "x", "proxy": "x_ehr"}, {"name": "frail", "type": "binary", "not_documented": True}
FALLS = {"name": "falls", "type": "count", "not_documented": True}


@pytest.fixture
def study():
    study = new_study("y ~ x + frail", validated=[X, FRAIL], budget=40, waves=1, strata=[])
    study.record(
        [{"id": subject, "x": k % 2, "frail": int(k % 3 == 0)} for k, subject in enumerate(study.pending)]
    )
    study.amend({"validated": [X, FRAIL, FALLS]}, reason="One more question")
    return study


def test_a_correction_to_a_blank_needs_a_reason_and_is_stored(study):
    row = {"id": study.waves[0].subject_ids[0], "x": 0, "frail": None}
    with pytest.raises(MultiwaveError, match="give a reason"):
        study.record([row])
    assert study.record([row], reason="The chart does not say").accepted == 1
    assert study.estimate().not_documented == 1


def test_an_added_variable_can_be_corrected_to_a_blank(study):
    row = {"id": study.to_complete[0], "x": 0, "frail": 1, "falls": 2}
    study.record([row])
    (correction,) = study.record([row | {"falls": None}], reason="A slip").corrections
    assert correction.sent == {"x": 0, "frail": 1, "falls": None}


@pytest.mark.parametrize("rest", [{}, {"x": None, "frail": None}, {"x": "not asked", "frail": "not asked"}])
def test_a_completion_and_its_correction_leave_the_earlier_answers(study, rest):
    row = {"id": study.to_complete[0], "falls": 2} | rest
    assert study.record([row]).warnings == []
    assert study.record([row]).unchanged == 1
    (correction,) = study.record([row | {"falls": 3}], reason="A slip").corrections
    assert correction.sent == {"x": 0, "frail": 1, "falls": 3}


def test_a_blank_that_cannot_be_stored_is_said_to_leave_the_value(study):
    receipt = study.record([{"id": study.to_complete[0], "x": None, "frail": 1}], reason="A slip")
    assert receipt.unchanged == 1
    assert receipt.warnings == ["Blanks in 'x', which cannot be blank, where the stored value stands: 1."]
