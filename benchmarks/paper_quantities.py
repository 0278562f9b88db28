"""Coverage of the true value, and time at a million subjects, for clusters, survival, risks and accuracy."""

import time
from functools import cache

import numpy as np
import polars as pl

from benchmarks.common import heading, line, options, pool, run_seeds, verdict
from multiwave import Study
from multiwave.stats.glm import expit

SIZE, BUDGET, AT = 4000, 400, 2.0
X, Y, CASE = ({"name": name, "proxy": f"{name}_ehr"} for name in ("x", "y", "case"))
#: The family, the formula, the validated variables and the subset.
MODELS = {
    "30-clusters": ("logistic", "y ~ x + age + cluster(site)", [X], None),
    "200-clusters": ("logistic", "y ~ x + age + cluster(site)", [X], None),
    "late-entry": ("cox", "Surv(entry, exit, y) ~ x + age + strata(region)", [X], None),
    "risk-difference": ("logistic", "y ~ x + age", [X], None),
    "kaplan-meier": ("cox", "Surv(exit, y) ~ x + age", [Y], None),
    "profile": ("cox", "Surv(exit, y) ~ x + age", [Y], None),
    "subset": ("logistic", "y ~ x + age", [CASE], "case == 1"),
}
ACCURACY = ("accuracy", "case ~ case_ehr", [CASE], None)
RANDOM, HINTED = {"strategy": "srs", "waves": 1, "strata": []}, {"predictors": ["related_code"]}
ALONE = {"targets": ["sensitivity"]}
DESIGNS = {
    "default": {},
    "for sensitivity": ALONE,
    "random": RANDOM,
    "default, with a predictor": HINTED,
    "for sensitivity, with a predictor": ALONE | HINTED,
    "random, with a predictor": RANDOM | HINTED,
}
#: Each of ours: the random sample that it is to beat, and on which measures.
TO_BEAT = {
    "default": ("random", ["sensitivity", "ppv"]),
    "for sensitivity": ("random", ["sensitivity"]),
    "default, with a predictor": ("random, with a predictor", ["sensitivity", "ppv"]),
    "for sensitivity, with a predictor": ("random, with a predictor", ["sensitivity"]),
}
#: Ages, which are standard normal, and their shares.
AGES, SHARES = (
    part / scale
    for part, scale in zip(np.polynomial.hermite_e.hermegauss(40), (1, (2 * np.pi) ** 0.5), strict=True)
)


def cohort(name, rng, size=SIZE):
    def chance(p):
        return (rng.random(size) < p) * 1

    age, people = rng.normal(size=size), {}
    x, case, shift = chance(0.3), chance(expit(-0.2 + 0.3 * age) if name == "subset" else 0.1), 0
    if "clusters" in name:
        # Sites differ in size, in exposure, and in the risk of the exposed and of the rest.
        count = int(name.partition("-")[0])
        sizes = rng.lognormal(0, 0.5, count)
        people["site"] = site = rng.choice(count, size, p=sizes / sizes.sum())
        x = chance(expit(-0.9 + rng.normal(0, 0.6, count))[site])
        shift = rng.uniform(-0.45, 0.45, (2, count))[x, site]
    eta = -1.3 + 0.7 * x + 0.4 * age
    if name == "subset":
        eta = np.where(case, eta, -1.8 - 0.2 * x)
    # A shift with a mean of 0, on the scale of the risk, leaves the model true of the population.
    y = chance(expit(eta) + 2 * shift * expit(eta) * expit(-eta))
    if MODELS.get(name, ACCURACY)[0] == "cox":
        region = rng.integers(0, 4, size) * (name == "late-entry")
        entry = rng.uniform(0, 3, size) * (name == "late-entry") + 0.5 * x * (name == "late-entry")
        shape, rate = 1 + 0.2 * region, 0.08 * np.exp(0.7 * x + 0.4 * age)
        event = (entry**shape + rng.exponential(size=size) / rate) ** (1 / shape)
        end = entry + rng.uniform(1, 6, size)
        y, people = (event < end) * 1, {"region": region, "entry": entry, "exit": np.minimum(event, end)}
    people |= {"age": age, "x": x, "y": y, "case": case}
    people["x_ehr"] = x ^ chance(np.where(x, 0.2 - 0.06 * y, 0.05 + 0.03 * y))
    people["y_ehr"] = y ^ chance(np.where(y, 0.2, 0.04 + 0.03 * x))
    people["case_ehr"] = case ^ chance(np.where(case, 0.15, 0.04 + 0.02 * y))
    people["related_code"] = chance(np.where(case, 0.6, 0.1))
    return pl.DataFrame({"id": pl.int_range(size, eager=True).cast(pl.String), **people})


def finished(model, people, seed, **changes):
    family, formula, validated, subset = model
    names = [variable["name"] for variable in validated]
    spec = {"model": {"family": family, "formula": formula, "subset": subset}, "validated": validated}
    study = Study(spec | {"budget": BUDGET, "seed": seed} | changes, people.drop(names))
    while study.next_wave():
        study.record(people[[int(subject) for subject in study.pending]].select("id", *names))
    return study


def result(name, study):
    """The estimate and its limits."""
    if name in ("kaplan-meier", "profile"):
        asked = {"profiles": [{"x": 1, "age": 0}]} if name == "profile" else {"by": "x"}
        (point,) = study.survival([AT], **asked).curves[-1].points
        return point.risk, point.risk_low, point.risk_high
    found = study.marginal("x").differences[0] if name == "risk-difference" else study.estimate()["x"]
    return found.estimate, found.ci_low, found.ci_high


@cache
def true_value(name):
    return {
        "risk-difference": (expit(-0.6 + 0.4 * AGES) - expit(-1.3 + 0.4 * AGES)) @ SHARES,
        "kaplan-meier": 1 - np.exp(-0.08 * AT * np.exp(0.7 + 0.4 * AGES)) @ SHARES,
        "profile": 1 - np.exp(-0.08 * AT * np.exp(0.7)),
    }.get(name, 0.7)


def play(name, seed):
    return result(name, finished(MODELS[name], cohort(name, np.random.default_rng(seed)), seed))


def play_accuracy(seed):
    """For each design and each of two measures: whether its interval covers, and its width."""
    people, found = cohort("accuracy", np.random.default_rng(seed)), []
    true = {
        "sensitivity": people.filter(case=1)["case_ehr"].mean(),
        "ppv": people.filter(case_ehr=1)["case"].mean(),
    }
    for design in DESIGNS.values():
        fit = finished(ACCURACY, people, seed, **design).estimate()
        found.append(
            [
                (fit[m].ci_low <= value <= fit[m].ci_high, fit[m].ci_high - fit[m].ci_low)
                for m, value in true.items()
            ]
        )
    return found


def seconds(work):
    work()
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed(checks):
    """Beside the plain estimate: that of the same family, with no cluster, stratum, entry or subset."""
    heading("At a million subjects", "CPU seconds", "Plain estimate", "Ratio")
    plain = {}
    for name in (
        "risk-difference",
        "kaplan-meier",
        "profile",
        "200-clusters",
        "late-entry",
        "subset",
        "accuracy",
    ):
        model = MODELS.get(name, ACCURACY)
        study = finished(model, cohort(name, np.random.default_rng(0), 1_000_000), 0, waves=2)
        if (family := model[0] == "cox") not in plain:
            plain[family] = seconds(study.estimate)
        jobs = {name: study.estimate if name == "accuracy" else lambda: result(name, study)}  # noqa: B023
        jobs |= {"contrast": lambda: study.contrasts("x + age", "age")} if name == "risk-difference" else {}  # noqa: B023
        jobs |= {"whole curves": lambda: study.survival(by="x")} if name == "kaplan-meier" else {}  # noqa: B023
        for job, work in jobs.items():
            took = seconds(work)
            line(job, f"{took:.2f}", f"{plain[family]:.2f}", f"{took / plain[family]:.1f}")
            checks[f"{job}: at most 5 times the plain estimate"] = took <= 5 * plain[family]


def main():
    asked, checks = options(__doc__, 2000), {}
    workers = pool(asked.workers)
    seeds, names = run_seeds(asked), asked.only or [*MODELS, "accuracy", "speed"]
    heading("Setting", "Coverage %", "Bias, SD")
    for name in (name for name in names if name in MODELS):
        estimate, low, high = np.array(
            list(workers.map(play, [name] * asked.runs, seeds, chunksize=20))
        ).T - true_value(name)
        coverage = np.mean((low <= 0) & (high >= 0))
        line(name, f"{100 * coverage:.1f}", f"{estimate.mean() / estimate.std():+.2f}")
        checks[f"{name}: coverage 93-97%"] = 0.93 <= coverage <= 0.97
    if "accuracy" in names:
        found = np.mean(list(workers.map(play_accuracy, seeds, chunksize=20)), axis=0)
        heading("Design", "Sensitivity: coverage %", "Mean width", "PPV: coverage %", "Mean width")
        for design, row in zip(DESIGNS, found, strict=True):
            line(design, *(text for covers, width in row for text in (f"{100 * covers:.1f}", f"{width:.3f}")))
        rows = dict(zip(DESIGNS, found, strict=True))
        for design, (random, aims) in TO_BEAT.items():
            for measure, own, other in zip(("sensitivity", "ppv"), rows[design], rows[random], strict=True):
                checks[f"{design}, {measure}: coverage at least 93%"] = own[0] >= 0.93
                if measure in aims:
                    checks[f"{design}, {measure}: narrower than a random sample's"] = own[1] < other[1]
    if "speed" in names:
        speed(checks)
    verdict(checks)


if __name__ == "__main__":
    main()
