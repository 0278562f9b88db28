"""What coordinators wait for: alone; 32 at once, beside the first release; and behind abandoned reports."""

import statistics
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import numpy as np
import polars as pl

from benchmarks.common import FIRST_RELEASE, heading, line, release, verdict
from benchmarks.served import Served, fresh_server, timed
from tests.support.servers import ok

CLIENTS, ROUNDS, REPORTS = 32, 40, 60
Crowd = namedtuple("Crowd", "rate median tail failed waves wave_seconds")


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
    # A study has at most 100 waves, and the planning must last for as long as the crowd does.
    planners = [Served(server, folder, 1_000_000, budget=15_000, waves=100) for _ in range(3)]
    records, finished = study.records()[:-1], threading.Event()

    def coordinator(number):
        with server.client() as api:
            return [
                result for record in records[number::CLIENTS] for result in post_and_read(api, study, record)
            ]

    def plan():
        seconds = []
        for planner in planners:
            while planner.wave and not finished.is_set():
                seconds.append(planner.close_wave())
        assert finished.is_set(), "the waves ran out before the crowd had finished"
        return seconds

    with ThreadPoolExecutor(CLIENTS + 1) as pool:
        planning = pool.submit(plan)
        elapsed, results = timed(lambda: np.concatenate(list(pool.map(coordinator, range(CLIENTS)))))
        finished.set()
    waves, failed = planning.result(), int((results[:, 1] == 0).sum())
    median, tail = 1000 * np.percentile(results[:, 0], [50, 99])
    return Crowd(len(results) / elapsed, median, tail, failed, len(waves), statistics.median(waves))


def slow_study(api):
    """The path of a study of 30 validated variables, all reviewed, whose report takes seconds."""
    rng, names = np.random.default_rng(1), [f"x{k}" for k in range(30)]
    truth = rng.integers(0, 2, (5000, len(names)))
    cohort = pl.DataFrame(truth ^ (rng.random(truth.shape) < 0.15), [f"p{name}" for name in names])
    cohort = cohort.with_columns(id=np.arange(len(truth)), y=rng.integers(0, 2, len(truth)))
    spec = {"model": {"family": "logistic", "formula": "y ~ " + " + ".join(names)}}
    spec |= {"validated": [{"name": name, "proxy": f"p{name}"} for name in names]}
    spec |= {"budget": 600, "waves": 1, "seed": 1}
    path = f"/v1/studies/{ok(api.post('/v1/studies', json=spec), 201)['id']}"
    ok(api.put(f"{path}/cohort", content=cohort.write_csv()))
    listed = ok(api.get(f"{path}/waves/1"))["subject_ids"]
    records = [{"id": s, **dict(zip(names, truth[int(s)].tolist(), strict=True))} for s in listed]
    ok(api.post(f"{path}/records", json=records))
    return path


def behind_reports(server):
    """The slowest of 20 lists and of 20 probes: while the reports stay connected, and once they hang up."""
    with server.client() as api:
        path, address = slow_study(api), api.base_url
        ok(api.post("/v1/users", json={"name": "viewer"}), 201)
        ok(api.put(f"{path}/members/viewer", json={"role": "viewer"}))
        token = ok(api.post("/v1/users/viewer/tokens"), 201)["token"]

        def slowest():
            targets = (f"{path}/waves/1/sample", "/readyz")
            return [
                max(timed(lambda t=t: api.get(t).raise_for_status())[0] for _ in range(20)) for t in targets
            ]

        with ExitStack() as connections:
            for _ in range(REPORTS):
                viewer = connections.enter_context(closing(HTTPConnection(address.host, address.port)))
                viewer.request("GET", f"{path}/report", headers={"Authorization": f"Bearer {token}"})
            connected = slowest()
        return connected, slowest()


def main():
    checks = {}
    heading("Request", "4,000 subjects, ms", "1,000,000 subjects, ms", "Ratio")
    with fresh_server() as (server, folder):
        for name, (small, large) in zip(("Post a record", "Read a list"), alone(server, folder), strict=True):
            line(name, f"{1000 * small:.1f}", f"{1000 * large:.1f}", f"{large / small:.2f}")
            checks[f"{name}: at most twice as slow"] = large <= 2 * small

    with release(FIRST_RELEASE) as released, fresh_server(released) as (server, folder):
        then = crowded(server, folder)
    with fresh_server() as (server, folder):
        now = crowded(server, folder)
    print(f"\n{CLIENTS} clients make {2 * CLIENTS * ROUNDS:,} requests, while another study plans waves.\n")
    heading(
        "Server", "Requests a second", "Median, ms", "99th percentile, ms", "Failed", "Waves", "A wave, s"
    )
    for name, crowd in ((FIRST_RELEASE, then), ("This checkout", now)):
        line(name, *(f"{figure:.0f}" for figure in crowd[:-1]), f"{crowd.wave_seconds:.2f}")
    print(f"\n{now.rate / then.rate:.2f} times the rate, and {now.tail / then.tail:.2f} of the percentile.\n")
    checks["no request fails"] = now.failed == 0
    checks["2.5 times the first release's requests a second"] = now.rate >= 2.5 * then.rate
    checks["a third of its 99th percentile"] = now.tail <= then.tail / 3

    heading(f"{REPORTS} abandoned reports", "Slowest list, ms", "Slowest /readyz, ms")
    with fresh_server() as (server, _):
        for name, seconds in zip(("Still connected", "Hung up"), behind_reports(server), strict=True):
            line(name, *(f"{1000 * figure:.0f}" for figure in seconds))
            checks[f"{name}: a list and a probe within a second"] = max(seconds) < 1
    verdict(checks)


if __name__ == "__main__":
    main()
