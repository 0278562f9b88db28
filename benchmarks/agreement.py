"""Coverage and width of the intervals for sensitivity, specificity, PPV and NPV, over a grid of cohorts."""

from itertools import product

import numpy as np
import polars as pl

from benchmarks.common import heading, line, options, pool, verdict
from multiwave import design
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.subjects import Subjects
from multiwave.design.reviews.recording import add_reviews

SUBJECTS = 10_000
MEASURES = ["sensitivity", "specificity", "ppv", "npv"]
DESIGNS = {"if-gr": {}, "equal numbers": {"strategy": "balanced", "strata": ["flag"], "waves": 1}}
CHARTS, PREVALENCE, SENSITIVITY, SPECIFICITY = (100, 300, 1000), (0.01, 0.08, 0.3), (0.5, 0.95), (0.9, 0.99)


def play_cell(name, charts, prevalence, sensitivity, specificity, runs, seed):
    """For each run and measure, whether the interval covers the cohort's value, and its width."""
    rng = np.random.default_rng(
        [seed, charts, *(round(100 * p) for p in (prevalence, sensitivity, specificity))]
    )
    model = {"family": "logistic", "formula": "case ~ x + age"}
    spec = {"model": model, "validated": [{"name": "case", "proxy": "flag"}], "budget": charts, "seed": 0}
    spec, ids = design.parse_spec(spec | DESIGNS[name]), [str(i) for i in range(SUBJECTS)]
    # Each cohort is in random order, so one set of keys serves all of them.
    subjects, results = Subjects.read(Source(pl.DataFrame({"id": ids}), None), "id", 0), []
    for _ in range(runs):
        x, age = rng.integers(0, 2, SUBJECTS), rng.normal(size=SUBJECTS)
        odds = np.exp(0.5 * x + 0.3 * age)
        case = rng.random(SUBJECTS) < prevalence * odds / odds.mean()
        flag = rng.random(SUBJECTS) < np.where(case, sensitivity, 1 - specificity)
        frame = pl.DataFrame({"id": ids, "flag": flag * 1, "x": x, "age": age})
        cohort = design.Cohort(spec, frame, subjects=subjects)
        ledger = design.start(spec, cohort)
        while wave := design.advance(ledger, cohort):
            found = {s: design.Review("validated", {"case": int(case[int(s)])}) for s in wave.subject_ids}
            add_reviews(ledger, found, lambda cohort=cohort: cohort)
        truth = [flag[case].mean(), (~flag[~case]).mean(), case[flag].mean(), (~case[~flag]).mean()]
        measures = design.agreement(ledger, cohort).variables[0].measures[1:]
        results.append(
            [
                # With no case among the reviews there is no sensitivity, and so nothing is claimed.
                (np.nan, np.nan) if m.estimate is None else (m.ci_low <= t <= m.ci_high, m.ci_high - m.ci_low)
                for m, t in zip(measures, truth, strict=True)
            ]
        )
    return np.array(results, dtype=float)


def main():
    asked, checks = options(__doc__, 400), {}
    cells = list(product(asked.only or DESIGNS, CHARTS, PREVALENCE, SENSITIVITY, SPECIFICITY))
    workers = pool(asked.workers)
    jobs = [workers.submit(play_cell, *cell, asked.runs, asked.seed) for cell in cells]
    heading(
        "Design",
        "Charts",
        "Prevalence",
        "Sensitivity",
        "Specificity",
        *(f"{m}: % covered, width" for m in MEASURES),
    )
    for cell, job in zip(cells, jobs, strict=True):
        covered, widths = np.nanmean(results := job.result(), axis=0).T
        line(*cell, *(f"{100 * c:.1f}, {w:.3f}" for c, w in zip(covered, widths, strict=True)))
        noise = np.sqrt(0.93 * 0.07 / np.isfinite(results[:, :, 0]).sum(axis=0))
        checks |= {
            f"{m} in {cell}": c >= 0.93 - 2 * e for m, c, e in zip(MEASURES, covered, noise, strict=True)
        }
    verdict(checks)


if __name__ == "__main__":
    main()
