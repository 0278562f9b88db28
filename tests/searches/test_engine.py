import pytest

from tests.searches.engine import Choices, Finding, assert_nothing_found, findings, shrink


def fails_when_two_features_meet(choices):
    features = {name for name in "abcdefgh" if choices.maybe(name, 0.8)}
    if {"b", "g"} <= features:
        yield Finding("b meets g")


def failing_seed():
    return next(seed for seed in range(50) if findings(fails_when_two_features_meet, Choices(seed)))


def test_a_case_shrinks_to_the_choices_that_cause_its_fault():
    choices, finding = shrink(fails_when_two_features_meet, failing_seed(), "b meets g")
    assert (choices.made, finding.kind) == ({"b": True, "g": True}, "b meets g")


def test_a_quick_search_fails_with_the_shrunk_case():
    with pytest.raises(AssertionError, match=r"with b: True; g: True\."):
        assert_nothing_found(fails_when_two_features_meet, failing_seed())


def test_a_choice_does_not_depend_on_those_before_it():
    alone, after = Choices(3), Choices(3)
    after.pick("other", range(100))
    assert alone.pick("size", range(1000)) == after.pick("size", range(1000))


def test_a_crash_is_a_finding_beside_those_before_it():
    def check(choices):
        yield Finding("first")
        raise KeyError("x")

    assert [f.kind for f in findings(check, Choices(0))] == ["first", "KeyError in test_engine.py, check"]
