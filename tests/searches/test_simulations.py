import pytest

from tests.searches.engine import assert_nothing_found
from tests.searches.simulations import check


@pytest.mark.parametrize("seed", range(20))
def test_a_simulated_run_is_the_study_that_would_be_served(seed):
    assert_nothing_found(check, seed)
