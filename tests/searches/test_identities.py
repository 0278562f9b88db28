import pytest

from tests.searches.engine import assert_nothing_found
from tests.searches.identities import check


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5])
def test_a_random_study_meets_every_identity(seed):
    assert_nothing_found(check, seed)
