"""Cohorts whose least possible phase-2 variance is known, with errors that follow extra predictors."""

import importlib
import sys

import numpy as np
import polars as pl

from benchmarks.common import heading, line, options, outside, pool, run_seeds, verdict
from multiwave import Study

#: MSE over the limit in the first release, by this benchmark at its default seed and runs.
FIRST_RELEASE = {"sites": 2.34, "scored": 2.72, "codes": 2.30}
#: The learned design's targets. On `small` it is to be within 10% of `if-gr`, which takes a run of each.
LEARNED = {"sites": 1.35, "scored": 1.6, "codes": 1.6, "plain": 1.1, "rare": 1.2, "small": np.inf}


def play(name, strategy, seed):
    """The error against the whole cohort's coefficient, its phase-2 SE, and the limit."""
    spec, people, whole, limit = getattr(importlib.import_module("cohorts"), name)(seed)
    truth, wrong = pl.DataFrame(people.to_dict("list")), spec["validated"][0]["name"]
    study = Study(spec | {"seed": seed, "strategy": strategy}, truth.drop(wrong))
    while study.next_wave():
        study.record(truth.filter(pl.col("id").is_in(study.pending)).select("id", wrong))
    fit = study.estimate()["x"]
    return fit.estimate - whole, fit.se_phase2, limit


def main():
    asked, checks = options(__doc__, 2000, strategies=True), {}
    sys.path.append(str(outside("reference/cohorts.py").parent))
    workers, is_learned = pool(asked.workers), asked.strategy != "if-gr"
    heading("Cohort", "MSE over the limit", "Phase-2 coverage", "Bias, SDs")
    for name in asked.only or (LEARNED if is_learned else FIRST_RELEASE):
        seeds = run_seeds(asked)
        runs = workers.map(play, [name] * asked.runs, [asked.strategy] * asked.runs, seeds, chunksize=20)
        error, se, limit = np.array(list(runs)).T
        ratios, coverage = error**2 / limit.mean(), np.mean(np.abs(error) <= 1.96 * se)
        noise, bias = ratios.std() / asked.runs**0.5, error.mean() / error.std()
        line(name, f"{ratios.mean():.2f} ± {noise:.2f}", f"{coverage:.1%}", f"{bias:.2f}")
        checks[f"{name}: coverage is at least 93%"] = coverage >= 0.93
        if is_learned:
            checks[f"{name}: coverage is at most 97%"] = coverage <= 0.97
            checks[f"{name}: bias is under 0.15 SD"] = abs(bias) < 0.15
        if np.isfinite(bound := LEARNED[name] if is_learned else FIRST_RELEASE.get(name, np.inf) + 2 * noise):
            checks[f"{name}: MSE is at most {bound:.2f}"] = ratios.mean() <= bound
    verdict(checks)


if __name__ == "__main__":
    main()
