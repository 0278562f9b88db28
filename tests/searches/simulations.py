"""What is simulated is what is served: a simulated run beside a `Study` with the same seed and truth.

Unlike the other searches it looks inside the simulator, as a run's seed and truth are not public.
"""

from datetime import date, timedelta

import numpy as np
import polars as pl

from multiwave import Conflict, InvalidInput, Study, simulation
from multiwave.simulation.play import play_runs, play_waves, start_design
from tests.searches.cohorts import random_plan
from tests.searches.engine import Finding

#: The only reasons to refuse the simulation of a study that could be served.
REFUSALS = (
    "cannot both hold",
    "a level of",
    "even with the whole cohort reviewed",
    "no naive estimate",
)
ESTIMATORS = {"raking": (), "ipw": ("ipw",), "plug-in": ("raking", "plug-in", "plain"), "naive": ("naive",)}
FIGURES = ("estimate", "se", "se_phase2", "ci_low", "ci_high")


class Case:
    """A spec, and `people` with their true columns. The true `name` is on record as `records[name]`."""

    def __init__(self, choices):
        self.choices, self.rng = choices, choices.rng("features")
        plan = random_plan(choices, sizes=(1500, 600), budgets=(200, 120, 300))
        self.spec, self.model, self.validated = plan.spec, plan.spec["model"], plan.spec["validated"]
        self.people = plan.people(choices.rng("people"))
        self.records = {v["name"]: pl.col(v["proxy"]) for v in self.validated if "proxy" in v}
        for feature in FEATURES:
            if choices.maybe(feature.__name__.replace("_", " "), 0.22):
                feature(self)

    def add(self, name, truth, recorded, **wording):
        self.people = self.people.with_columns(pl.Series(name, truth), pl.Series(f"{name}_ehr", recorded))
        self.validated.append({"name": name, "proxy": f"{name}_ehr", **wording})
        self.records[name] = pl.col(f"{name}_ehr")

    def sometimes(self, rate):
        return self.rng.random(self.people.height) < rate

    def add_term(self, term):
        """To the main model if it is a regression, and else to one of its own."""
        if self.model["family"] == "accuracy":
            self.add_model("linear", f"age ~ {term}")
        else:
            self.model["formula"] += f" + {term}"

    def add_model(self, family, formula, **more):
        models = self.spec.setdefault("models", [])
        models.append({"name": f"model {len(models) + 2}", "family": family, "formula": formula, **more})


def a_cut_on_a_score(case):
    if case.model["family"] == "accuracy":
        case.model["formula"] = case.model["formula"].replace("y_ehr", "(score > 0.6)")
        case.records["y"] = (pl.col("score") > 0.6).cast(int)
        if case.choices.maybe("no proxy beside the score"):
            del case.validated[0]["proxy"]


def dates(case):
    if case.model["family"] != "cox":
        return
    start = case.rng.integers(0, 400, case.people.height)
    end = start + np.ceil(30 * case.people["time"].to_numpy())
    slip = case.sometimes(0.15) * case.rng.integers(-60, 60, case.people.height)
    start, end, recorded = (
        [date(2015, 1, 1) + timedelta(int(n)) for n in d] for d in (start, end, end + slip)
    )
    case.people = case.people.with_columns(start=pl.Series(start))
    case.add("end", end, recorded, type="date")
    response = case.choices.pick("follow-up", ["Surv(end - start, y)"])
    case.model["formula"] = f"{response} ~{case.model['formula'].partition('~')[2]}"


def a_bounded_logarithm(case):
    dose = case.rng.uniform(0, 8, case.people.height).round(2) + 0.01
    case.add("dose", dose, dose + case.sometimes(0.1) * case.rng.normal(0, 2, len(dose)), max=8.5)
    case.add_term(case.choices.pick("transform", ["log(dose)", "sqrt(dose)", "log(9 - dose)"]))


def a_computed_variable(case):
    weight, height = (case.rng.normal(m, sd, case.people.height).round(1) for m, sd in ((75, 12), (170, 8)))
    case.add("weight", weight, weight + case.sometimes(0.2) * 5, min=5)
    case.add("height", height, height - case.sometimes(0.2) * 4)
    computed = "weight / (height / 100)^2"
    index = pl.col("weight_ehr") / (pl.col("height_ehr") / 100) ** 2
    if case.choices.maybe("computed as a condition"):
        computed, index = f"{computed} > 27", (index > 27).cast(int)
    case.people = case.people.with_columns(index_ehr=index)
    case.validated.append({"name": "index", "proxy": "index_ehr", "computed": computed})
    case.add_term("index")


def a_validated_subset(case):
    adult = 1 - case.sometimes(0.2)
    case.add("adult", adult, np.where(case.sometimes(0.08), 1 - adult, adult))
    case.model["subset"] = " & ".join(filter(None, [case.model.get("subset"), "adult == 1"]))


def a_question_for_some(case):
    visits = case.rng.poisson(5, case.people.height)
    case.add("visits", visits, visits + case.sometimes(0.2), type="count", subset="stage > 1")
    case.people = case.people.with_columns(pl.when(pl.col("stage") > 1).then("visits"))
    case.add_model("poisson", "visits ~ age", targets=["age"])


def a_further_model(case):
    first = case.validated[0]["name"]
    case.add_model(
        "linear", f"bmi ~ {first} + age", subset=case.choices.pick("its subset", [None, "stage < 4"])
    )


def charts_that_do_not_say(case):
    variable = case.validated[0]
    variable["not_documented"] = True
    case.people = case.people.with_columns(pl.when(~pl.Series(case.sometimes(0.1))).then(variable["name"]))


def gaps_in_a_proxy(case):
    if case.model["family"] != "accuracy" and (proxy := case.validated[0].get("proxy")):
        case.people = case.people.with_columns(pl.when(~pl.Series(case.sometimes(0.15))).then(proxy))


def a_stopping_rule(case):
    case.spec |= {"stop_at_width": case.choices.pick("width", [0.8, 0.25, 1.5]), "waves": 3}


FEATURES = [
    a_cut_on_a_score,
    dates,
    a_bounded_logarithm,
    a_computed_variable,
    a_validated_subset,
    a_question_for_some,
    a_further_model,
    charts_that_do_not_say,
    gaps_in_a_proxy,
    a_stopping_rule,
]


def assumed_errors(case):
    """For most of the variables that have a record. The others keep their true column."""
    errors = {}
    for name, record in case.records.items():
        values = case.people.select(record).to_series().drop_nulls()
        if case.choices.maybe(f"true column of {name}", 0.3):
            continue
        if values.dtype == pl.String:
            errors[name] = {"rate": 0.1}
        elif values.n_unique() == 2:
            errors[name] = {"sensitivity": 0.9 if values.mean() > 0.5 else 0.7, "specificity": 0.95}
        else:
            sd = {pl.Date: 25, pl.Int64: 1.2}.get(type(values.dtype)) or values.std() / 2
            rates = [0.2] if values.dtype == pl.Int64 else [0.2, None]
            errors[name] = {"sd": sd, "rate": case.choices.pick(f"rate of {name}", rates)}
    return errors


def check(choices):
    case = Case(choices)
    errors, estimator = assumed_errors(case), choices.pick("estimator", ESTIMATORS, [6, 1, 1, 1])
    design = {
        "strategy": case.spec["strategy"] if not choices.maybe("case-control", 0.08) else "case-control",
        "budget": choices.pick("other budget", [None, 160], [4, 1]),
        "waves": choices.pick("other waves", [None, 1, 2], [6, 1, 1]),
        "strata": choices.pick("other strata", ["spec", "auto"], [5, 1]),
    }
    request = {
        "spec": case.spec | {"strategy": "if-gr"},
        "errors": errors,
        "designs": [design | {"estimators": [estimator]}],
        "unobtainable": choices.pick("unobtainable", [None, 0.15], [3, 1]),
        "baseline": False,
        "seed": choices.seed,
    }
    spec = case.spec | {name: value for name, value in design.items() if value not in (None, "spec")}
    phase_one = case.people.drop([v["name"] for v in case.validated], strict=False)
    try:
        job, stage = simulation.prepare(request, case.people.drop(errors))
    except InvalidInput as error:
        if not any(reason in str(error) for reason in REFUSALS) and can_be_served(spec, phase_one):
            yield Finding("a study that can be served is refused", str(error))
        return
    yield from unhonoured(case, errors, stage)
    (plan,) = job[0].compared()
    study = Study(spec | {"seed": stage.spec.seed, "waves": plan.waves or spec["waves"]}, phase_one)
    try:
        while study.next_wave():
            study.record(answers(case, stage, study.pending))
    except InvalidInput as error:
        yield Finding("the study refuses a simulated review", str(error))
        return
    stage, ledger = start_design(stage, plan)
    play_waves(stage, ledger, plan)
    if [wave.subject_ids for wave in ledger.waves] != [wave.subject_ids for wave in study.waves]:
        yield Finding("the waves differ")
    simulated = play_runs(*job, range(1))[0].designs[0].estimates[estimator]
    yield from differences(simulated, figures_of(study, estimator))


def can_be_served(spec, cohort):
    try:
        Study(spec, cohort)
    except InvalidInput:
        return False
    return True


def answers(case, stage, subjects):
    """The run's truth as reviewers would send it. The study is left to compute what it can."""
    asked = [v["name"] for v in case.validated if "computed" not in v]
    return [
        {"id": subject, "review_status": review.status} | {name: review.values.get(name) for name in asked}
        for subject, review in stage.reviews(subjects).items()
    ]


def figures_of(study, estimator):
    """Figures by targets, with NaN for an estimate that does not exist."""
    try:
        fits = [study.estimate(*ESTIMATORS[estimator], model=name) for name in study.spec.named_models]
    except Conflict:
        return np.full(1, np.nan)
    return np.array([[getattr(fit[term], f) for fit in fits for term in fit.targets] for f in FIGURES], float)


def differences(simulated, served):
    if isinstance(simulated, str):
        if not np.isnan(served).any():
            yield Finding("the run fails, and the study does not", simulated)
    elif simulated.shape != served.shape or not np.allclose(simulated, served, rtol=1e-7, atol=1e-12):
        yield Finding("the figures differ", f"{simulated}\n{served}")


def unhonoured(case, errors, stage):
    """Each assumed figure, against the run's truth."""
    population = stage.cohort.population
    everyone = population.ids_at(np.arange(population.size))
    found = pl.DataFrame(answers(case, stage, everyone), infer_schema_length=None)
    for name, assumed in errors.items():
        both = case.people.select("id", record=case.records[name]).join(found.select("id", truth=name), "id")
        if both["record"].dtype == pl.Date:
            both = both.with_columns(pl.col("truth").str.to_date()).cast({pl.Date: pl.Int64})
        record, truth = (both.drop_nulls()[column].to_numpy() for column in ("record", "truth"))
        wrong = record != truth
        if "sensitivity" in assumed:
            yield from missed(f"{name}: sensitivity", wrong[truth == 1], 1 - assumed["sensitivity"])
            yield from missed(f"{name}: specificity", wrong[truth == 0], 1 - assumed["specificity"])
        if assumed.get("rate"):
            yield from missed(f"{name}: rate", wrong, assumed["rate"])
        if "sd" in assumed:
            sizes = (truth - record)[wrong] if assumed["rate"] else truth - record
            yield from missed(f"{name}: sd", (sizes / assumed["sd"]) ** 2, 1)


def missed(what, values, mean):
    """Whether the values' mean is out by more than four SEs and a tenth."""
    if abs(values.mean() - mean) > 4 * max(values.std(), mean**0.5) / len(values) ** 0.5 + mean / 10:
        yield Finding(f"the truth lacks the assumed {what}", f"{values.mean():.3g} for {mean:.3g}")
