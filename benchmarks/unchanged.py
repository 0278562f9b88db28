"""Which draws and results differ from those of another commit, over the random studies of the searches.

    python -m benchmarks.unchanged 3f6a153 --runs 300

After a reshaping nothing may differ. Beside a release, each difference must be one of the corrections.
"""

import argparse
import pickle
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.common import pool, release
from tests.searches.engine import Choices
from tests.searches.identities.cases import Case
from tests.searches.identities.changes import Change
from tests.searches.identities.results import Reading, read_all


def figures(seed):
    """A case's choices, and by result its figures. Years are written as people write them."""
    case = Case.random(choices := Choices(seed))
    case = replace(case, people=case.people.with_columns(pl.col("year") * 3 + 2005))
    if choices.maybe("year as a predictor", 0.2):
        case = case.with_spec(predictors=["year"])
    try:
        study = case.play(Change())
        made, results = dict(choices.made), read_all(Reading(case, study, Change()))
    except Exception as error:
        return choices.made, {"the draws": {"failure": [type(error).__name__]}}
    found = {"the draws": {wave.number: sorted(wave.subject_ids) for wave in study.waves}}
    for result, rows in results.items():
        found[result.name] = {label: np.array(row, dtype=float) for label, row in (rows or {}).items()}
    return made, found


def is_same(ours, theirs):
    def agree(one, other):
        if isinstance(one, list):
            return one == other
        return np.allclose(one, other, rtol=1e-7, atol=1e-7 * np.nan_to_num(one[1]), equal_nan=True)

    return ours.keys() == theirs.keys() and all(agree(ours[label], theirs[label]) for label in ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="or -, to write this package's figures to standard output")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=100_000)
    parser.add_argument("--workers", type=int)
    asked, differing = parser.parse_args(), defaultdict(list)
    seeds = range(asked.seed, asked.seed + asked.runs)
    ours = list(pool(asked.workers).map(figures, seeds))
    if asked.commit == "-":
        return pickle.dump(ours, sys.stdout.buffer)
    with release(asked.commit) as environment:
        again = [sys.executable, "-m", __spec__.name, "-", f"--runs={asked.runs}", f"--seed={asked.seed}"]
        theirs = pickle.loads(subprocess.check_output(again, env=environment))
    for seed, (made, own), (_, other) in zip(seeds, ours, theirs, strict=True):
        names = [name for name in own | other if not is_same(own.get(name, {}), other.get(name, {}))]
        # Other draws give other results.
        for name in ["the draws"] if "the draws" in names else names:
            differing[name].append((seed, made))
    for name, cases in differing.items():
        print(f"\nIn {len(cases)} of {asked.runs} cases there is a difference in {name}:")
        for seed, made in sorted(cases, key=lambda case: len(case[1])):
            print(f"  Seed {seed}: {'; '.join(f'{name}: {option}' for name, option in made.items())}")
    print(f"\n{len(differing)} kinds of result differ.")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
