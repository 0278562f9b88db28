"""How long it takes to start, beside the first release."""

import os
import statistics
import subprocess
import sys
import time

from benchmarks.common import FIRST_RELEASE, heading, line, release, verdict

JOBS = {
    "import multiwave": ["-c", "import multiwave"],
    "multiwave --version": ["-m", "multiwave", "--version"],
}
ROUNDS = 15


def seconds(arguments, environment):
    # Compiled files are kept, as they are in an installed copy.
    environment = {name: value for name, value in environment.items() if name != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    heading("Job", "Now, s", f"At {FIRST_RELEASE}, s", "Ratio")
    checks = {}
    with release(FIRST_RELEASE) as released:
        for job, arguments in JOBS.items():
            rounds = [[seconds(arguments, env) for env in (os.environ, released)] for _ in range(ROUNDS)]
            now, then = map(statistics.median, zip(*rounds, strict=True))
            line(f"`{job}`", f"{now:.3f}", f"{then:.3f}", f"{now / then:.2f}")
            checks[f"{job} is at most 10% slower"] = now <= 1.1 * then
    verdict(checks)


if __name__ == "__main__":
    main()
