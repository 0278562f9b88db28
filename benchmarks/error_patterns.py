"""How often "Where the errors are" finds a link with a predictor, if there is one and if there is none."""

import numpy as np
import polars as pl

from benchmarks.common import heading, line, options, pool, run_seeds, verdict
from multiwave import Study

SUBJECTS, CHARTS = 4000, 300


def flag(missed, false):
    """Rates of error at the two wards."""

    def make(rng, ward):
        x = rng.random(len(ward)) < 0.4
        return x * 1, (
            x ^ (rng.random(len(ward)) < np.where(x, np.take(missed, ward), np.take(false, ward)))
        ) * 1

    return make


def grade(steps):
    """A fifth of the records are this many grades off, round the circle."""

    def make(rng, ward):
        x, names = rng.integers(0, 3, len(ward)), np.array(["a", "b", "c"])
        return names[x], names[(x + (rng.random(len(ward)) < 0.2) * np.take(steps, ward)) % 3]

    return make


def measurement(share, shifts, effect=0.0):
    """A `share` of the records are off. With an `effect`, the true values differ between the wards."""

    def make(rng, ward):
        x = rng.normal(effect * ward)
        return x, x + (rng.random(len(ward)) < share) * rng.normal(np.take(shifts, ward), 0.6)

    return make


LINKED = {
    "missed at one ward, false at the other": flag([0.3, 0.03], [0.02, 0.2]),
    "both more often at one ward": flag([0.05, 0.2], [0.05, 0.2]),
    "grades confused in opposite ways": grade([1, 2]),
    "always off, high at one ward and low at the other": measurement(1, [0.25, -0.25]),
    "sometimes off, high at one ward and low at the other": measurement(0.25, [0.6, -0.6]),
}
UNLINKED = {
    "a flag": flag([0.15, 0.15], [0.1, 0.1]),
    "a flag that seldom errs": flag([0.03, 0.03], [0.02, 0.02]),
    "grades": grade([1, 1]),
    "always off, and the truth differs by ward": measurement(1, [0, 0], effect=1),
    "sometimes off, and the truth differs by ward": measurement(0.25, [0, 0], effect=1),
}


def study_of(make, seed, subjects=SUBJECTS, **changes):
    """A reviewed study whose predictors are the ward, and two that mean nothing."""
    rng = np.random.default_rng(seed)
    ward = rng.integers(0, 2, subjects)
    x, recorded = make(rng, ward)
    columns = {"id": np.arange(subjects), "y": rng.integers(0, 2, subjects), "x_ehr": recorded, "ward": ward}
    columns |= {"clinic": rng.choice(list("ABCDEFGHIJKL"), subjects), "age": rng.normal(60, 10, subjects)}
    spec = {
        "model": {"family": "logistic", "formula": "y ~ x"},
        "validated": [{"name": "x", "proxy": "x_ehr"}],
    }
    spec |= {"predictors": ["ward", "clinic", "age"], "budget": CHARTS, "waves": 2, "seed": seed}
    study = Study(spec | changes, pl.DataFrame(columns))
    while wave := study.next_wave():
        study.record([{"id": subject, "x": x[int(subject)].item()} for subject in wave.subject_ids])
    return study


def play(name, strategy, seed):
    study = study_of((LINKED | UNLINKED)[name], seed, strategy=strategy)
    found = [pattern.predictor for pattern in study.error_patterns().patterns if pattern.matters]
    return "ward" in found if name in LINKED else bool(found)


def main():
    asked, checks, strategies = options(__doc__, 200), {}, ["if-gr", "if-gr-learned"]
    workers = pool(asked.workers)
    heading("Errors", "Linked", *(f"% found, {strategy}" for strategy in strategies))
    for name in asked.only or LINKED | UNLINKED:
        jobs = [[workers.submit(play, name, s, seed) for seed in run_seeds(asked)] for s in strategies]
        rates = [np.mean([job.result() for job in runs]) for runs in jobs]
        line(name, "yes" if name in LINKED else "no", *(f"{100 * rate:.0f}" for rate in rates))
        if name in UNLINKED:
            checks[name] = max(rates) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / asked.runs)
    verdict(checks)


if __name__ == "__main__":
    main()
