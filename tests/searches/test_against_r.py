import shutil

import pytest

from tests.searches.against_r import check
from tests.searches.engine import assert_nothing_found


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R (Debian: r-base-core, r-cran-survival)")
@pytest.mark.parametrize("seed", range(4, 14))
def test_a_random_census_gives_what_r_gives(seed):
    assert_nothing_found(check, seed)
