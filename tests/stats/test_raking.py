import numpy as np
import pytest

from multiwave.stats.raking import rake

CYCLE = np.tile([-2.0, -1, 0, 1, 2], 20)
REVIEWED = np.random.default_rng(0).choice(100, 30, replace=False)
DESIGN = np.full(30, 100 / 30)


def raked(*columns):
    auxiliaries = np.array([np.ones(100), *columns])
    return rake(auxiliaries[:, REVIEWED], auxiliaries.sum(axis=1), DESIGN)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_an_auxiliary_that_totals_zero_converges_in_any_units(unit):
    result = raked(CYCLE * unit)
    assert result.unmet == []
    assert result.weights.sum() == pytest.approx(100)
    assert result.weights @ CYCLE[REVIEWED] == pytest.approx(0, abs=1e-8)
    assert DESIGN @ CYCLE[REVIEWED] != pytest.approx(0, abs=1)


def test_an_auxiliary_that_is_twice_another_changes_nothing():
    both = raked(CYCLE, 2 * CYCLE)
    assert both.weights == pytest.approx(raked(CYCLE).weights)
    assert (both.used, both.unmet) == ([0, 1], [])


def test_an_auxiliary_that_is_positive_in_every_review_is_named_and_the_rest_are_met():
    impossible = np.full(100, -1.0)
    impossible[REVIEWED] = np.linspace(1, 2, 30)
    impossible[impossible < 0] = -45 / 70
    result = raked(impossible, CYCLE)
    assert result.unmet == [1]
    assert result.weights == pytest.approx(raked(CYCLE).weights)


def test_an_auxiliary_that_no_review_has_is_unmet():
    unseen = np.ones(100)
    unseen[REVIEWED] = 0
    assert raked(unseen).unmet == [1]
