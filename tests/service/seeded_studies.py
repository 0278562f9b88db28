"""Seeded studies on clean input, played through the public interface alone.

To record a release, run this file with that release's package on the path:

    cd tests/service && PYTHONPATH=<its checkout>/service python seeded_studies.py > releases/<commit>.json
"""

import hashlib
import json
from functools import cache

import numpy as np
import polars as pl

from multiwave import Study

STRATEGIES = ["if-gr", "if-ipw", "proportional", "balanced", "case-control", "srs"]
FAMILIES = {
    "linear": ("score ~ dose + age + site", ["dose"]),
    "logistic": ("y ~ x + age + site", ["x"]),
    "poisson": ("visits ~ grade + age + offset(log(years))", ["grade"]),
    "cox": ("Surv(time, y) ~ x + age", ["time", "y", "x"]),
}
STUDIES = {
    f"{family}, {strategy}": (family, *model, {"strategy": strategy})
    for family, model in FAMILIES.items()
    for strategy in STRATEGIES
    if (family, strategy) != ("linear", "case-control")
} | {
    "wrong outcome and exposure": ("logistic", "y ~ x * age + factor(stage)", ["y", "x"], {}),
    "transforms": (
        "linear",
        "score ~ log(dose) + min(age, 1) + I(age^2) + (stage > 2) * years",
        ["dose"],
        {"targets": {"log(dose)": 2, "years": 1}},
    ),
    "stated strata": (
        "logistic",
        "y ~ x + age",
        [{"name": "x", "proxy": "x_ehr", "imputation": "x_ehr * site + age"}],
        {"strata": ["y", "x_ehr", {"column": "age", "quantiles": [0.5]}]},
    ),
    "no proxy": ("logistic", "y ~ x + age", [{"name": "x", "type": "binary"}], {}),
    "words": ("logistic", "died ~ x + site", ["x"], {"levels": {"site": ["south", "north", "east"]}}),
    "slips of units": ("linear", "score ~ dose + age", [{"name": "dose", "proxy": "dose_slipped"}], {}),
    "gaps": ("logistic", "y ~ x + bmi", [{"name": "x", "proxy": "x_gappy"}], {"missing": "indicator"}),
    "exclusions": ("poisson", "visits ~ x + bmi", ["x"], {"missing": "exclude"}),
    "lost charts": ("logistic", "y ~ x + age", ["x"], {"lose": 9}),
    "large cohort": ("logistic", "y ~ x + age + site", ["x"], {"size": 24_000}),
}

LEARNED = {"strategy": "if-gr-learned", "predictors": ["site", "x_score"]}
SECOND_MODEL = {"name": "counts", "family": "poisson", "formula": "visits ~ x + age", "subset": "stage > 1"}
#: Each is made once the first wave is reviewed. `late` are the subjects who were kept back for it.
AMENDMENTS = {
    "new model": lambda study, late: study.amend({"model": {"formula": "y ~ x * age + years"}}, "Pinned"),
    "late subjects": lambda study, late: study.add_subjects(late, "Pinned"),
    "corrected column": lambda study, late: study.add_columns(
        people(2000)[:1500].select("id", pl.col("age").round(1)), "Pinned"
    ),
    "split and merge": lambda study, late: (
        study.merge([stratum.name for stratum in study.strata[:2]]),
        study.split(study.strata[-1].name, "years", quantiles=[0.5]),
    ),
    "erasure": lambda study, late: study.erase(study.waves[0].subject_ids[0]),
    "switch to learned": lambda study, late: study.amend(LEARNED, "Pinned"),
}
FEATURES = {
    "clusters": ("logistic", "y ~ x + age + cluster(clinic)", ["x"], {}),
    "clusters in Cox": ("cox", "Surv(time, y) ~ x + age + cluster(clinic)", ["x"], {}),
    "delayed entry": ("cox", "Surv(years, years + time, y) ~ x + strata(site)", ["x", "y"], {}),
    "accuracy": ("accuracy", "x ~ x_ehr + site", ["x"], {}),
    "several models": ("logistic", "y ~ x + age", ["x"], {"models": [SECOND_MODEL]}),
    "validated subset": ("linear", "score ~ dose + age", ["dose", "x"], {"subset": "x == 0"}),
} | {
    f"amended: {name}": ("logistic", "y ~ x + age", ["x"], {"amend": amend, "auto_advance": False})
    for name, amend in AMENDMENTS.items()
}
#: What 0.2.0 added, under each adaptive design.
STUDIES |= (
    FEATURES
    | {f"{name}, learned": (*study, settings | LEARNED) for name, (*study, settings) in FEATURES.items()}
    | {f"{family}, learned": (family, *model, LEARNED) for family, model in FAMILIES.items()}
    | {
        "nothing to learn": ("logistic", "y ~ x + age", ["x"], {"strategy": "if-gr-learned"}),
        "lost charts, learned": ("logistic", "y ~ x + age", ["x"], {"lose": 9} | LEARNED),
    }
)
del STUDIES["amended: switch to learned, learned"]


@cache
def people(size):
    """NumPy promises that `RandomState`, unlike its newer generators, never changes its stream."""
    rng = np.random.RandomState(size)

    def sometimes(rate, wrong, right):
        return np.where(rng.rand(size) < rate, wrong, right)

    age, x, dose = rng.randn(size).round(3), rng.binomial(1, 0.3, size), rng.lognormal(0, 0.5, size).round(3)
    y = rng.binomial(1, 1 / (1 + np.exp(1.3 - 0.8 * x - 0.5 * age)))
    grade, years = rng.choice(["low", "mid", "high"], size), rng.uniform(0.5, 3, size).round(2)
    time = np.ceil(rng.exponential(30, size) * np.exp(-0.3 * x))
    columns = {
        "id": [f"S{i:05}" for i in range(size)],
        "age": age,
        "site": rng.choice(["north", "south", "east"], size),
        "stage": rng.randint(1, 5, size),
        "years": years,
        "bmi": sometimes(0.05, np.nan, rng.normal(27, 4, size).round(1)),
        "score": (0.5 * dose + age + rng.randn(size)).round(3),
        "visits": rng.poisson(years * np.exp(0.4 * (grade == "high") - 0.5)),
        "died": np.where(y == 1, "yes", "no"),
        "x": x,
        "x_ehr": sometimes(0.1, 1 - x, x),
        "x_gappy": sometimes(0.1, np.nan, sometimes(0.1, 1 - x, x)),
        "y": y,
        "y_ehr": sometimes(0.07, 1 - y, y),
        "dose": dose,
        "dose_ehr": (dose * rng.lognormal(0, 0.3, size)).round(3),
        "dose_slipped": sometimes(0.03, 10 * dose, dose),
        "grade": grade,
        "grade_ehr": sometimes(0.15, rng.permutation(grade), grade),
        "time": time,
        "time_ehr": sometimes(0.1, time * 2, time),
        "x_score": (x + rng.normal(0, 0.7, size)).round(3),
        "clinic": rng.randint(0, 40, size),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def digits(figures):
    return {name: float(f"{figure:.10g}") for name, figure in figures.items()}


def forecast(study):
    targets = study.forecast(100).targets
    return {f"{t.term} {name}": getattr(t, name) for t in targets for name in ("se_now", "se", "se_floor")}


def weights(study, model):
    """Sums that move if any subject's weight does."""
    table = study.export(model=model).table.sort("id")
    places = np.random.RandomState(0).rand(table.height)
    return {
        f"{model} {name}": table[name].fill_null(0).to_numpy() @ places
        for name in ("design_weight", "raked_weight")
    }


def play(name):
    """A digest of each wave's list, forecasts after the first, and the estimates and weights at the end."""
    family, formula, validated, settings = STUDIES[name]
    settings = dict(settings)
    truth, lose = people(settings.pop("size", 2000)), settings.pop("lose", 0)
    variables = [{"name": v, "proxy": f"{v}_ehr"} if isinstance(v, str) else v for v in validated]
    names, amend = [variable["name"] for variable in variables], settings.pop("amend", None)
    model = {"family": family, "formula": formula, "subset": settings.pop("subset", None)}
    spec = {"model": model, "validated": variables, "budget": 300, "waves": 3, "seed": 11} | settings
    cohort = truth.drop(names)
    study = Study(spec, cohort[:1500] if amend else cohort)
    while wave := study.next_wave():
        if lose:
            statuses = zip(study.pending, ["unobtainable", "ineligible", "unobtainable"] * lose, strict=False)
            study.record([{"id": subject, "review_status": status} for subject, status in statuses])
        study.record(truth.filter(pl.col("id").is_in(study.pending)).select("id", *names))
        if wave.number == 1:
            forecasts = forecast(study)
            if amend:
                amend(study, cohort[1500:])
    options = {"raking": {}, "plug-in": {"auxiliary": "plug-in"}, "ipw": {"estimator": "ipw"}}
    if all("proxy" in variable for variable in variables) and family != "accuracy":
        options["naive"] = {"estimator": "naive"}
    options |= {model.name: {"model": model.name} for model in study.spec.models}
    terms = {
        f"{fit}: {coefficient.term}": coefficient
        for fit, how in options.items()
        for coefficient in study.estimate(**how).coefficients
    }
    return {
        "waves": [hashlib.sha256(" ".join(w.subject_ids).encode()).hexdigest()[:16] for w in study.waves],
        "estimates": digits({term: c.estimate for term, c in terms.items()}),
        "ses": digits({term: c.se for term, c in terms.items()}),
        "weights": digits({k: w for m in study.spec.named_models for k, w in weights(study, m).items()}),
        "forecasts": digits(forecasts),
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(play(name))}" for name in STUDIES)
    print("{\n" + ",\n".join(lines) + "\n}")
