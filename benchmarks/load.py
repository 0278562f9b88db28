"""What coordinators wait for: alone, and 32 at once while another study plans million-subject waves."""

import statistics
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import heading, line, verdict
from benchmarks.served import Served, fresh_server, timed

CLIENTS, ROUNDS = 32, 40


def post_and_read(api, study, record):
    """The seconds and success of posting one record, and of reading the list."""
    requests = (
        lambda: api.post(f"{study.path}/records", json=[record]),
        lambda: api.get(f"{study.path}/waves/1/sample"),
    )
    return [(seconds, reply.status_code == 200) for seconds, reply in map(timed, requests)]


def alone(server, folder):
    studies = [Served(server, folder, size) for size in (4000, 1_000_000)]
    # The two studies take turns, so that a drift in the machine's speed favours neither.
    turns = zip(*(study.records()[:-1] for study in studies), strict=True)
    rounds = np.array(
        [[post_and_read(s.api, s, r) for s, r in zip(studies, turn, strict=True)] for turn in turns]
    )
    assert rounds[..., 1].all()
    return np.median(rounds[..., 0], axis=0).T


def crowded(server, folder):
    # The wave has room for every record, and one to spare, so that none of them closes it.
    study = Served(server, folder, 1_000_000, budget=CLIENTS * ROUNDS + 1, waves=1)
    planner, finished = Served(server, folder, 1_000_000, budget=15_000, waves=100), threading.Event()
    records = study.records()[:-1]

    def coordinator(number):
        with server.client() as api:
            return [
                result for record in records[number::CLIENTS] for result in post_and_read(api, study, record)
            ]

    def plan():
        seconds = []
        while planner.wave and not finished.is_set():
            seconds.append(planner.close_wave())
        return seconds

    with ThreadPoolExecutor(CLIENTS + 1) as pool:
        planning = pool.submit(plan)
        elapsed, results = timed(lambda: np.concatenate(list(pool.map(coordinator, range(CLIENTS)))))
        finished.set()
    waves, failed = planning.result(), int((results[:, 1] == 0).sum())
    rate, (median, tail) = len(results) / elapsed, 1000 * np.percentile(results[:, 0], [50, 99])
    print(f"\n{CLIENTS} clients made {len(results)} requests, {rate:.0f} a second; {failed} failed.")
    print(f"Median {median:.0f} ms, 99th percentile {tail:.0f} ms.")
    print(f"Meanwhile {len(waves)} waves were planned, in a median of {statistics.median(waves):.2f} s.")
    return failed


def main():
    checks = {}
    heading("Request", "4,000 subjects, ms", "1,000,000 subjects, ms", "Ratio")
    with fresh_server() as (server, folder):
        for name, (small, large) in zip(("Post a record", "Read a list"), alone(server, folder), strict=True):
            line(name, f"{1000 * small:.1f}", f"{1000 * large:.1f}", f"{large / small:.2f}")
            checks[f"{name}: at most twice as slow"] = large <= 2 * small
    with fresh_server() as (server, folder):
        checks["no request fails"] = crowded(server, folder) == 0
    verdict(checks)


if __name__ == "__main__":
    main()
