"""NWTS with 400 charts in four waves, through `Study`, over many seeds."""

import loky
import numpy as np
import polars as pl

from benchmarks.common import NWTS_SPEC, options, outside, verdict
from multiwave import Study

WHOLE_COHORT = 1.543198


def errors_and_ses(seeds):
    children = pl.read_csv(outside("data/nwts.csv"))
    cohort, truth = children.drop("histol"), dict(children.select("id", "histol").iter_rows())
    results = []
    for seed in seeds:
        try:
            study = Study(NWTS_SPEC | {"seed": seed}, cohort)
            while wave := study.next_wave():
                study.record([{"id": subject, "histol": truth[subject]} for subject in wave.subject_ids])
            fit = study.estimate()["histol"]
            results.append([fit.estimate - WHOLE_COHORT, fit.se_phase2])
        except Exception:
            results.append([np.nan, np.nan])
    return results


def main():
    given = options(__doc__, 4000)
    seeds = range(given.seed, given.seed + given.runs)
    with loky.ProcessPoolExecutor(given.workers, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        results = np.concatenate(
            list(pool.map(errors_and_ses, [seeds[i::20] for i in range(min(20, given.runs))]))
        )
    failed = np.isnan(results[:, 0])
    error, se = results[~failed].T
    mse, covered = np.mean(error**2), np.mean(np.abs(error) <= 1.96 * se)
    print(f"MSE {mse:.4f} ± {np.std(error**2) / len(error) ** 0.5:.4f}")
    print(f"coverage {covered:.1%}, bias {error.mean() / error.std():.2f} SD")
    print(f"{failed.sum()} of {given.runs} runs failed")
    verdict(
        {
            "MSE at most 0.036": mse <= 0.036,
            "coverage 93-97%": 0.93 <= covered <= 0.97,
            "no failure": not failed.any(),
        }
    )


if __name__ == "__main__":
    main()
