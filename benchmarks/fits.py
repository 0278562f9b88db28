"""Our logistic fit beside statsmodels', which is the reason for having our own."""

import numpy as np
import statsmodels.api as sm

from benchmarks.common import heading, line
from benchmarks.served import generate, timed
from multiwave.stats.glm import LOGISTIC, fit_glm


def best_times(size):
    frame = generate(size)
    x, y = np.array([np.ones(size), *frame.select("x", "z", "a", "b", "c")]), frame["y"].to_numpy() * 1.0
    fits = lambda: fit_glm(LOGISTIC, x, y), lambda: sm.GLM(y, x.T, sm.families.Binomial()).fit()
    return [min(timed(fit)[0] for _ in range(5)) for fit in fits]


def main():
    heading("Subjects", "Ours, ms", "statsmodels, ms", "Times faster")
    for size in (600, 100_000):
        ours, theirs = best_times(size)
        line(f"{size:,}", f"{1000 * ours:.2f}", f"{1000 * theirs:.2f}", f"{theirs / ours:.0f}")


if __name__ == "__main__":
    main()
