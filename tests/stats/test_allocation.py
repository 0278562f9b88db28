import json
from itertools import product

import numpy as np
import pytest

from multiwave.stats.allocation import wright


def allocate(sizes, sds, total, drawn=2):
    sizes = np.array(sizes)
    return wright(sizes * np.array(sds, dtype=float), total, np.minimum(drawn, sizes), sizes).tolist()


def test_allocations_match_optimall_exactly(shared):
    cases = json.loads((shared / "reference/wright.json").read_text())["cases"]
    assert [allocate(case["size"], case["sd"], case["total"]) for case in cases] == [
        case["n"] for case in cases
    ]


def test_a_full_stratum_leaves_no_budget_over():
    assert allocate([5, 100], [100, 1], 30) == [5, 25]


def test_strata_that_are_ahead_get_nothing_and_the_wave_is_spent_exactly():
    assert allocate([100] * 3, [1, 4, 5], 70, drawn=[30, 26, 4]) == [30, 26, 14]


@pytest.mark.parametrize("seed", range(10))
def test_no_other_allocation_has_a_lower_variance(seed):
    rng = np.random.default_rng(seed)
    sizes, sds = rng.integers(6, 14, 3), rng.lognormal(size=3)
    options = [n for n in product(*(range(2, size + 1) for size in sizes)) if sum(n) == 16]
    assert allocate(sizes, sds, 16) == list(min(options, key=lambda n: ((sizes * sds) ** 2 / n).sum()))


def test_one_large_allocation_is_where_many_small_ones_lead():
    sizes, sds, counts = [40_000, 900, 7_000, 50], [0.1, 3, 1, 0], 2
    for total in range(500, 9001, 500):
        counts = allocate(sizes, sds, total, counts)
    assert allocate(sizes, sds, 9000) == counts
