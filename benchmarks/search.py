"""The long form of a search in tests/searches: many seeded cases, and the smallest case of each fault.

    python -m benchmarks.search identities --runs 2000 --seed 100000

Cases have the seeds from `--seed` up. With `--release`, they are played on that commit's package.
"""

import argparse
import importlib
import sys
import time
from collections import defaultdict
from functools import partial

from benchmarks.common import pool, rerun_on_release
from tests.searches.engine import Choices, account, findings


def check_of(search):
    return importlib.import_module(f"tests.searches.{search}").check


def kinds_found(search, seed):
    return {finding.kind for finding in findings(check_of(search), Choices(seed))}


def shrunk(search, kind, seeds):
    return f"In {len(seeds)} cases, such as {seeds[:10]}: {account(check_of(search), seeds[0], kind)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("search", choices=["against_r", "identities", "histories"])
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=100_000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--release", help="a commit")
    asked, started = parser.parse_args(), time.monotonic()
    rerun_on_release(asked, __spec__.name)
    seeds, found = range(asked.seed, asked.seed + asked.runs), defaultdict(list)
    with pool(asked.workers) as workers:
        for seed, kinds in zip(seeds, workers.map(partial(kinds_found, asked.search), seeds), strict=True):
            for kind in kinds:
                found[kind].append(seed)
        print(f"{len(found)} kinds of fault in {asked.runs:,} cases, in {time.monotonic() - started:.0f} s.")
        for text in workers.map(partial(shrunk, asked.search), found, found.values()):
            print(f"\n{text}", flush=True)
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
