"""Coverage and width of the intervals for kappa and the intraclass correlation."""

from functools import cache
from itertools import product

import numpy as np

from benchmarks.common import heading, line, options, verdict
from multiwave.stats.reliability import intraclass_correlation, kappa

PAIRS, KAPPAS = (30, 100, 300), (0, 0.3, 0.6, 0.8, 0.95)
#: The share of each level.
SHARES = {f"{p:.0%}": [1 - p, p] for p in (0.02, 0.1, 0.25, 0.5)}
SHARES |= {"90, 8, 2%": [0.9, 0.08, 0.02], "five equal": [0.2] * 5}
TRUTHS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "0 to 4": lambda rng, n: rng.binomial(4, 0.3, n) * 1.0,
    "70% zeros": lambda rng, n: (rng.random(n) < 0.3) * rng.gamma(3, 0.6, n),
    "log-normal": lambda rng, n: rng.lognormal(0, 0.7, n),
}
ERRORS = {
    "normal": lambda rng, shape: rng.normal(0, 0.4, shape),
    "80% identical": lambda rng, shape: (rng.random(shape) < 0.1) * rng.normal(size=shape),
    "96% identical": lambda rng, shape: (rng.random(shape) < 0.02) * rng.normal(size=shape),
    "10% off by one": lambda rng, shape: (rng.random(shape) < 0.05) * rng.choice([-1, 1], shape),
    "small, and 3% gross": lambda rng, shape: rng.normal(0, np.where(rng.random(shape) < 0.03, 1.5, 0.2)),
}


@cache
def kappa_of(counts, levels):
    return kappa(*(side.tolist() for side in np.divmod(np.repeat(np.arange(levels**2), counts), levels)))


def kappa_intervals(rng, pairs, shares, truth, runs):
    """A pair is one answer twice with the chance `truth`, and else two answers by chance."""
    cells = truth * np.diag(shares) + (1 - truth) * np.outer(shares, shares)
    return [kappa_of(tuple(counts), len(shares)) for counts in rng.multinomial(pairs, cells.ravel(), runs)]


def readings(rng, pairs, truths, errors):
    return TRUTHS[truths](rng, pairs)[:, None] + ERRORS[errors](rng, (pairs, 2))


def summary(intervals, truth):
    """The share that cover, its Monte Carlo error at 93%, and the median width. Some samples have none."""
    low, high = np.array([found[1:] for found in intervals if found and found.low < found.high]).T
    return np.mean((low <= truth) & (truth <= high)), np.sqrt(0.93 * 0.07 / len(low)), np.median(high - low)


def main():
    asked, checks = options(__doc__, 1000), {}
    rng = np.random.default_rng(asked.seed)

    def show(name, cells):
        line(*name, *(f"{100 * covered:.1f}, {width:.2f}" for covered, _, width in cells.values()))
        checks.update({f"{name}, {key}": c >= 0.93 - 2 * error for key, (c, error, _) in cells.items()})

    if "kappa" in (asked.only or ["kappa"]):
        heading("Pairs", "Levels", *(f"Kappa {truth}: % covered, width" for truth in KAPPAS))
        for n, name in product(PAIRS, SHARES):
            found = {k: summary(kappa_intervals(rng, n, SHARES[name], k, asked.runs), k) for k in KAPPAS}
            show((n, name), found)
    if "icc" in (asked.only or ["icc"]):
        heading("True values", "Errors", *(f"{n} pairs: % covered, width" for n in PAIRS))
        for kind in product(TRUTHS, ERRORS):
            truth, runs = intraclass_correlation(readings(rng, 1_000_000, *kind)).estimate, range(asked.runs)
            found = {n: [intraclass_correlation(readings(rng, n, *kind)) for _ in runs] for n in PAIRS}
            show(kind, {n: summary(found[n], truth) for n in PAIRS})
    verdict(checks)


if __name__ == "__main__":
    main()
