"""Search 4: the intervals that cover under 90% with no warning, and those over 1.3 times too wide.

Each scenario is played `--runs` times. If an interval then looks short, it is played four times as often
afresh, and only those runs judge it, so that looking at thousands of intervals does not find chance misses.
"""

import argparse
import sys
from collections import defaultdict
from functools import partial

import numpy as np
from scipy.stats import binom

from benchmarks.common import heading, line, pool, rerun_on_release
from tests.searches.coverage import measure

LEAST, WIDEST = 0.9, 1.3


def is_short(record, coverage, luck):
    return record.silent > 0 and binom.cdf(record.held_in_silence, record.silent, coverage) < luck


def search(runs, seed):
    """A scenario's choices and records, and those of its intervals that proved short."""
    made, records = measure(seed, range(runs))
    if not (suspects := [key for key, record in records.items() if is_short(record, 0.95, 0.015)]):
        return made, records, {}
    records |= measure(seed, range(runs, 5 * runs), only={result for result, _ in suspects})[1]
    return made, records, {key: records[key] for key in suspects if is_short(records[key], LEAST, 0.025)}


def shrunk(runs, seed, made, key):
    """The choices without which the interval is not short."""
    plain = set()
    for name in reversed(made):
        fewer, records = measure(seed, range(2 * runs), {*plain, name}, only={key[0]})
        if key in records and is_short(records[key], LEAST, 0.1):
            plain, made = {*plain, name}, fewer
    return made


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", type=int, help="the seeds of some scenarios")
    parser.add_argument("--scenarios", type=int, default=100)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=100_000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--shrink", action="store_true", help="which takes a long time")
    parser.add_argument("--release", help="a commit")
    asked, by_result, faults = parser.parse_args(), defaultdict(list), 0
    rerun_on_release(asked, __spec__.name)
    seeds = asked.only or range(asked.seed, asked.seed + asked.scenarios)
    found = pool(asked.workers).map(partial(search, asked.runs), seeds)
    for seed, (made, records, short) in zip(seeds, found, strict=True):
        for (result, _), record in records.items():
            by_result[result].append(record)
        if short and asked.shrink:
            made = shrunk(asked.runs, seed, made, next(iter(short)))
        print(f"Seed {seed}: {'; '.join(f'{name}: {option}' for name, option in made.items())}")
        for key, record in short.items():
            held = record.held_in_silence / record.silent
            print(f"  SHORT {': '.join(key)}: {held:.1%} of {record.silent} silent runs")
        wide = defaultdict(list)
        for (result, name), record in records.items():
            if record.se_over_error > WIDEST and record.runs >= asked.runs / 2:
                wide[result].append(f"{name} {record.se_over_error:.2f}")
        for result, names in wide.items():
            print(f"  wide {result}: {', '.join(names)}")
        faults += len(short)
        sys.stdout.flush()
    heading(
        "Result", "Intervals", "Coverage", "Silent", "Coverage if silent", "SE over error", f"Over {WIDEST}"
    )
    for result, records in by_result.items():
        runs, held, silent, in_silence, _ = np.sum(
            [list(vars(record).values()) for record in records], axis=0
        )
        ratios = np.array([record.se_over_error for record in records])
        shares = (f"{share:.1%}" for share in (held / runs, silent / runs, in_silence / max(silent, 1)))
        line(result, len(records), *shares, f"{np.median(ratios):.2f}", (ratios > WIDEST).sum())
    print(f"\nSilent intervals under {LEAST:.0%}: {faults}.")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
