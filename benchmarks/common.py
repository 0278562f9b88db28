"""What the benchmarks share: their options, the NWTS study, and how figures are printed."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from loky import get_reusable_executor

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
FIRST_RELEASE = "eb93843"
NWTS_SPEC = {
    "model": {
        "family": "logistic",
        "formula": "relaps ~ histol + min(age, 1) + max(age, 1) + (stage > 2) * tumdiam",
    },
    "validated": [{"name": "histol", "proxy": "instit"}],
    "strata": ["relaps", "instit"],
    "budget": 400,
}
#: With the paper's imputation model and number of charts.
NWTS_PAPER_SPEC = NWTS_SPEC | {
    "validated": [
        {
            "name": "histol",
            "proxy": "instit",
            "imputation": "instit + (age > 10) + (study == 4) * (stage > 3)",
        }
    ],
    "budget": 1338,
}


def outside(name):
    path = SHARED / name
    if not path.exists():
        sys.exit(f"This benchmark needs ../shared/{name}, which is not part of the project.")
    return path


@contextmanager
def release(commit):
    """The environment in which Python imports that commit's package, to measure beside this one."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield os.environ | {"PYTHONPATH": str(Path(folder, "service"))}


def rerun_on_release(asked, module):
    """With `--release`, run this benchmark on that commit's package instead, and exit."""
    if asked.release:
        with release(asked.release) as environment:
            again = [sys.executable, "-m", module, *sys.argv[1:], "--release="]
            sys.exit(subprocess.run(again, env=environment).returncode)


def options(description, runs, strategies=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help="run only these scenarios")
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    if strategies:
        parser.add_argument("--strategy", choices=["if-gr", "if-gr-learned"], default="if-gr")
    return parser.parse_args()


def pool(workers):
    """Processes of one thread each."""
    threads = dict.fromkeys(["OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1")
    return get_reusable_executor(workers, env=threads)


def run_seeds(asked):
    return range(asked.seed * 1_000_000, asked.seed * 1_000_000 + asked.runs)


def cell(figure, places, unit=1):
    return f"{figure.value * unit:.{places}f} ± {figure.error * unit:.{places}f}"


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(*cells):
    line(*cells)
    line(*["---"] * len(cells))


def verdict(checks):
    """Print the targets that were missed, and exit accordingly."""
    missed = [name for name, met in checks.items() if not met]
    print(f"\n{len(checks) - len(missed)} of {len(checks)} targets met.")
    for name in missed:
        print(f"Missed: {name}")
    sys.exit(bool(missed))
