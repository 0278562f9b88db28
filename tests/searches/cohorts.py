"""Random studies: a spec, and a kind of cohort whose records are wrong in known ways."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from tests.searches.families import FAMILIES

STRATEGIES = {"if-gr": 4, "if-gr-learned": 4, "if-ipw": 1, "proportional": 1, "balanced": 1, "srs": 1}
_EXPOSURES = {
    "binary": {"type": "binary"},
    "rare": {"type": "binary"},
    "measured": {"type": "continuous"},
    "graded": {"levels": ["low", "mid", "high"]},
}
_COVARIATES = [
    "age",
    "age + site",
    "age * site",
    "ns(age, 2) + factor(stage)",
    "x:age + age",
    "log(bmi) + stage",
]
CLINICS = 60


@dataclass(frozen=True)
class Plan:
    """The exposure is `x` and the outcome `y`, on record `x_ehr` and `y_ehr`. `score` predicts one.

    The covariates are `age`, `bmi`, `site`, `stage` and `clinic`. With an event time there is also `entry`.
    """

    spec: dict
    size: int
    exposure: str
    error_rate: float
    #: What else the errors follow: nothing, the `outcome` or the `site`.
    errors_follow: str
    #: The SD of the clinics' effects.
    clinic_sd: float

    @property
    def family(self):
        return self.spec["model"]["family"]

    @property
    def validated(self):
        return [variable["name"] for variable in self.spec["validated"]]

    def people(self, rng, size=None, prefix="P", clinics=CLINICS):
        """Every column, the true ones too. Upload it without those that are `validated`."""
        size = size or self.size
        age, site = rng.normal(60, 10, size).round(1), rng.choice(["east", "north", "west"], size)
        stage, clinic = rng.integers(1, 5, size), rng.integers(clinics, size=size)
        x, effect = self._exposure(rng, (age - 60) / 10)
        eta = 0.6 * effect + (age - 60) / 30 + 0.3 * (site == "north") + 0.1 * (stage - 2)
        outcome = FAMILIES[self.family].outcome(rng, eta + rng.normal(0, self.clinic_sd, clinics)[clinic])
        y = outcome["y"]
        more = {"nothing": 1, "outcome": 0.5 + (y > y.mean()), "site": 0.4 + 1.8 * (site == "west")}
        rate = self.error_rate * more[self.errors_follow]
        predicted = effect if "x" in self.validated else y
        columns = {
            "id": [f"{prefix}{i:06}" for i in range(size)],
            "age": age,
            "bmi": rng.lognormal(3.3, 0.15, size).round(1),
            "site": site,
            "stage": stage,
            "clinic": clinic,
            "x": x,
            "x_ehr": _as_recorded(rng, x, rate),
            "y_ehr": _as_recorded(rng, y, rate),
            "score": (predicted + rng.normal(0, predicted.std(), size)).round(3),
        }
        if "time" in outcome:
            columns["entry"] = rng.uniform(0, 3, size).round(2)
        return pl.DataFrame(columns | outcome)

    def _exposure(self, rng, age):
        """Its values, and what each adds to the linear predictor."""
        latent = 0.3 * age + rng.normal(size=len(age))
        if self.exposure == "measured":
            return (10 + 2 * latent).round(2), 0.6 * latent
        if self.exposure == "graded":
            grade = np.searchsorted([0, 0.9], latent)
            return np.array(_EXPOSURES["graded"]["levels"])[grade], grade * 0.7
        exposed = (latent > (1.5 if self.exposure == "rare" else 0.5)) * 1
        return exposed, exposed

    def reviews(self, people, subject_ids):
        """What reviewers find in these charts."""
        return people.filter(pl.col("id").is_in(subject_ids)).select("id", *self.validated)


def _as_recorded(rng, truth, rate):
    """A level is mistaken for another, a rare one being missed more often than made up. A number is moved."""
    chance, levels = rng.random(len(truth)), np.unique(truth)
    if truth.dtype.kind == "f":
        return np.where(chance < 3 * rate, truth + rng.normal(0, truth.std(), len(truth)), truth).round(3)
    if len(levels) == 2:
        return np.where(chance < rate * np.where(truth, 1.5, 2 * truth.mean()), 1 - truth, truth)
    return np.where(chance < 2 * rate, rng.permutation(truth), truth)


def random_plan(choices, sizes=(1500, 600, 4000), budgets=(300, 150, 500)):
    family, size = choices.pick("family", FAMILIES), choices.pick("size", sizes)
    exposure = choices.pick("exposure", _EXPOSURES, [3, 1, 2, 1])
    clustered = choices.maybe("clustered", 0.15)
    if family == "accuracy":
        formula, validated = "y ~ y_ehr" + choices.pick("subgroups", ["", " + site"]), [{"name": "y"}]
    else:
        formula = f"{_response(choices, family)} ~ x + {choices.pick('covariates', _COVARIATES)}"
        wrong = choices.pick("validated", ["x", "y", "xy"], [2, 1, 1])
        validated = [{"name": name} | (_EXPOSURES[exposure] if name == "x" else {}) for name in wrong]
    for variable in validated:
        if variable["name"] == "y" or not choices.maybe("no proxy", 0.1):
            variable["proxy"] = f"{variable['name']}_ehr"
    model = {"family": family, "formula": formula + (" + cluster(clinic)" if clustered else "")}
    if choices.maybe("subset", 0.15):
        model["subset"] = "age > 52"
    spec = {
        "model": model,
        "validated": validated,
        "strategy": choices.pick("strategy", STRATEGIES, list(STRATEGIES.values())),
        "strata": choices.pick("strata", ["auto", ["site"], ["site", "stage"], []], [5, 2, 1, 1]),
        "predictors": choices.pick("predictors", [[], ["site", "score"]]),
        "budget": min(choices.pick("budget", budgets), size // 2),
        "waves": choices.pick("waves", [2, 1, 3, 4]),
        "seed": choices.seed,
    }
    if exposure == "graded" and all(variable["name"] != "x" for variable in validated):
        spec["levels"] = {"x": _EXPOSURES["graded"]["levels"]}
    return Plan(
        spec,
        size,
        exposure,
        error_rate=choices.pick("error rate", [0.1, 0.03, 0.2]),
        errors_follow=choices.pick("errors follow", ["nothing", "outcome", "site"]),
        clinic_sd=0.4 if clustered else 0.0,
    )


def _response(choices, family):
    response = FAMILIES[family].response
    if response.startswith("Surv") and choices.maybe("delayed entry", 0.3):
        return "Surv(entry, entry + time, y)"
    return response
