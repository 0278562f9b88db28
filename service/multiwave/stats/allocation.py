"""Wright's exact integer allocation."""

import heapq
import math

import numpy as np

from multiwave.stats.arrays import Floats, Ints

_STEPWISE = 200


def wright(scores: Floats, total: int, lower: Ints, upper: Ints) -> Ints:
    """Counts within the bounds that add up to `total` and minimise sum(scores^2 / counts).

    `scores` is N_k S_k. Each chart in turn goes to the largest score / sqrt(m (m + 1)), m being the
    stratum's count so far; a tie goes to the earlier stratum.
    """
    if not lower.sum() <= total <= upper.sum():
        raise ValueError(f"{total} charts cannot be allocated within {lower.sum()} to {upper.sum()}")
    start = _head_start(scores, total, lower, upper) if total - lower.sum() > _STEPWISE else lower
    counts, values, limits = start.tolist(), scores.tolist(), upper.tolist()

    def entry(k: int) -> tuple[float, int]:
        m = counts[k]
        return -(values[k] / math.sqrt(m * (m + 1)) if m else math.inf), k

    queue = [entry(k) for k in range(len(counts)) if counts[k] < limits[k]]
    heapq.heapify(queue)
    for _ in range(total - sum(counts)):
        k = heapq.heappop(queue)[1]
        counts[k] += 1
        if counts[k] < limits[k]:
            heapq.heappush(queue, entry(k))
    return np.array(counts, dtype=np.intp)


def _head_start(scores: Floats, total: int, lower: Ints, upper: Ints) -> Ints:
    """Counts that the stepwise rule passes through shortly before `total`, found by bisection."""
    best, low, high = lower, -300.0, 0.0
    relative = scores / (scores.max() or 1.0)
    # Where no bound binds, this first guess is close enough.
    middle = math.log(max(relative.sum(), 1) / total * 1.02)
    for _ in range(48):
        reach = np.ceil(np.sqrt(0.25 + (relative / math.exp(middle)) ** 2) - 0.5)
        counts = np.clip(reach, lower, upper).astype(np.intp)
        if counts.sum() <= total:
            best, high = counts, middle
        else:
            low = middle
        if total - best.sum() <= _STEPWISE / 4:
            break
        middle = (low + high) / 2
    return best
