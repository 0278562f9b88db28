"""Coverage and bias in studies that change on the way, and the joint design for two models."""

import numpy as np
import polars as pl

from benchmarks.common import heading, line, options, pool, run_seeds, verdict
from multiwave import Study
from multiwave.stats.glm import FAMILIES, expit, fit_glm

SIZE, BUDGET = 4500, 480
X, ASTHMA = {"name": "x", "proxy": "x_ehr"}, {"name": "asthma", "proxy": "asthma_ehr"}
MAIN = {"family": "logistic", "formula": "y ~ x + age"}
SECOND = {"family": "logistic", "formula": "asthma ~ urban + age"}
CHANGES = ["model", "subjects", "proxies", "not-documented", "width"]
#: Not among the targets, and run only when named.
OTHERS = ["known-chances", "merged", "switched"]


def cohort(rng, unlike):
    """If `unlike`, the last third are older, more exposed, sicker and worse recorded."""
    late = unlike * (np.arange(SIZE) >= 2 * SIZE // 3)

    def chance(p):
        return (rng.random(SIZE) < p) * 1

    age, urban = rng.normal(size=SIZE) + 0.7 * late, chance(0.4)
    x = chance(expit(-1 + 0.3 * age + 0.6 * late))
    y = chance(expit(-1.8 + (0.7 + 0.4 * late) * x + 0.4 * age + 0.3 * late))
    asthma = chance(expit(-1.6 + 0.6 * urban))
    wrong = chance(np.where(x, 0.18 - 0.06 * y, 0.05 + 0.03 * y) * (1 + late))
    columns = {"age": age, "urban": urban, "y": y, "x": x, "x_ehr": x ^ wrong}
    columns |= {"asthma": asthma, "asthma_ehr": asthma ^ chance(np.where(asthma, 0.2, 0.06))}
    columns["visits"] = rng.poisson(np.exp(0.4 * x + 0.2 * age))
    return pl.DataFrame({"id": [f"P{i}" for i in range(SIZE)], **columns})


def coefficient(people, outcome, exposure, family="logistic"):
    x = np.array([np.ones(len(people)), people[exposure], people["age"]])
    return fit_glm(FAMILIES[family], x, people[outcome].to_numpy() * 1.0).beta[1]


def review(study, people, waves=100):
    while waves and study.next_wave():
        names = [variable.name for variable in study.spec.validated]
        study.record(people.filter(pl.col("id").is_in(study.pending)).select("id", *names))
        waves -= 1


def play(change, strategy, seed):
    """The error against the whole cohort's coefficient, its phase-2 SE, and the charts reviewed."""
    rng = np.random.default_rng(seed)
    people = charts = cohort(rng, change == "subjects")
    records, whole = people.drop("x", "asthma"), coefficient(people, "y", "x")
    spec = {
        "model": MAIN,
        "validated": [X],
        "budget": BUDGET,
        "seed": seed,
        "strategy": strategy,
        "auto_advance": False,
    }
    if change == "not-documented":
        # One in ten overall, at a rate that differs between the strata.
        rate = np.where(people["y"] == 1, 0.05, 0.113)
        charts = people.with_columns(
            x=pl.when(pl.Series(rng.random(SIZE) >= rate))
            .then(pl.col("x").cast(pl.String))
            .otherwise(pl.lit("not documented"))
        )
        spec["validated"] = [X | {"not_documented": True}]
    spec |= {
        "width": {"stop_at_width": 0.62, "budget": 960, "waves": 8},
        "switched": {"strategy": "if-gr"},
    }.get(change, {})
    study = Study(spec, records[: 2 * SIZE // 3] if change == "subjects" else records)
    if change == "known-chances":
        chances = 0.03 * (1 + 2 * people["y"].to_numpy()) * (0.5 + np.abs(people["age"].to_numpy()))
        drawn = rng.random(SIZE) < chances
        study.register(people["id"].filter(drawn), chances=chances[drawn])
    review(study, charts, 2)
    if change == "model":
        study.amend({"model": {"family": "poisson", "formula": "visits ~ x + age"}}, "another outcome")
        whole = coefficient(people, "visits", "x", "poisson")
    elif change == "subjects":
        study.add_subjects(records[2 * SIZE // 3 :])
    elif change == "proxies":
        # A tenth of all proxies change: most of the wrong ones, and some that were right.
        wrong = (people["x"] != people["x_ehr"]).to_numpy()
        changed = np.argsort(rng.random(SIZE) / np.where(wrong, 30, 1))[: SIZE // 10]
        study.add_columns(
            people[changed].select("id", x_ehr=1 - pl.col("x_ehr")), "the extract was run again"
        )
    elif change == "merged":
        study.merge([stratum.name for stratum in study.strata[::2]])
    elif change == "switched":
        study.change(strategy=strategy)
    review(study, charts)
    fit = study.estimate()
    return fit["x"].estimate - whole, fit["x"].se_phase2, fit.reviewed + fit.not_documented


def play_two(strategy, seed):
    """For a design for the first model, for the second and for both: each model's variance of its target."""
    people, variances = cohort(np.random.default_rng(seed), False), []
    spec = {
        "validated": [X, ASTHMA],
        "budget": BUDGET,
        "seed": seed,
        "strategy": strategy,
        "auto_advance": False,
    }
    both = {"model": MAIN, "models": [SECOND | {"name": "asthma"}]}
    for design in ({"model": MAIN}, {"model": SECOND}, both):
        study = Study(spec | design, people.drop("x", "asthma"))
        review(study, people)
        variances.append(
            [study.analyse(MAIN["formula"])["x"].se ** 2, study.analyse(SECOND["formula"])["urban"].se ** 2]
        )
    return variances


def main():
    asked, checks = options(__doc__, 2000), {}
    workers = pool(asked.workers)
    seeds, strategies = run_seeds(asked), ("if-gr", "if-gr-learned")
    heading("Change", "Strategy", "Phase-2 coverage %", "Bias, SD", "Charts")
    for change in (name for name in asked.only or CHANGES if name in CHANGES + OTHERS):
        for strategy in strategies:
            runs = workers.map(play, [change] * asked.runs, [strategy] * asked.runs, seeds, chunksize=20)
            error, se, charts = np.array(list(runs)).T
            coverage, bias = np.mean(np.abs(error) <= 1.96 * se), error.mean() / error.std()
            line(change, strategy, f"{100 * coverage:.1f}", f"{bias:+.2f}", f"{charts.mean():.0f}")
            checks[f"{change}, {strategy}: coverage 93-97%"] = 0.93 <= coverage <= 0.97
            checks[f"{change}, {strategy}: bias under 0.15 SD"] = abs(bias) < 0.15
    if not asked.only or "two-models" in asked.only:
        print("\nEach model's variance over that of its own design, summed:\n")
        heading("Strategy", "Design for the first", "For the second", "For both")
        for strategy in strategies:
            variances = np.mean(list(workers.map(play_two, [strategy] * 50, seeds[:50])), axis=0)
            summed = (variances / variances[:2].diagonal()).sum(axis=1)
            line(strategy, *(f"{total:.2f}" for total in summed))
            checks[f"two models, {strategy}: the joint design is the best"] = summed[2] < summed[:2].min()
    verdict(checks)


if __name__ == "__main__":
    main()
