"""Search 4: how often each interval that we print holds its truth, over random cohorts and histories.

A scenario has a population, from which each run resamples a cohort. The truth of an interval is the same
figure with every chart reviewed: in the population, or in the run's own cohort if that is what it describes.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from multiwave import MultiwaveError, Study
from tests.searches.cohorts import CLINICS, random_plan
from tests.searches.engine import Choices
from tests.searches.families import FAMILIES

POPULATION = 24_000
_TIMES = [2, 5]


def _rows(rows, prefix=""):
    return {f"{prefix}{row.term}": (row.estimate, row.ci_low, row.ci_high) for row in rows}


def _marginal(study, plan):
    found = study.marginal("x", [9, 12] if plan.exposure == "measured" else None)
    rows = (
        _rows(found.means, "mean ") | _rows(found.differences, "difference ") | _rows(found.ratios, "ratio ")
    )
    return found, rows


def _survival(study, **how):
    found = study.survival(_TIMES, **how)
    points = ((curve.name, point) for curve in found.curves for point in curve.points)
    return found, {f"{name} at {p.time:g}": (p.risk, p.risk_low, p.risk_high) for name, p in points}


def _profile(study, plan):
    x = {"measured": 12, "graded": "high"}.get(plan.exposure, 1)
    values = {"x": x, "age": 65, "site": "north", "stage": 2, "bmi": 27}
    right = plan.spec["model"]["formula"].partition("~")[2].replace("stage", "STAGE")
    named = {k: v for k, v in values.items() if k.replace("stage", "STAGE") in right}
    return _survival(study, profiles=[named])


def _contrast(study, plan):
    first, second = (row.term for row in study.estimate("ipw").coefficients[-2:])
    return (found := study.contrasts(f"{first} + {second}")), _rows(found.contrasts)


def _listed(found, lists):
    return found, {name: (row.estimate, row.ci_low, row.ci_high) for name, row in lists}


def _agreement(study, plan):
    found = study.agreement()
    return _listed(found, ((f"{v.name} {m.name} {m.level}", m) for v in found.variables for m in v.measures))


def _characteristics(study, plan):
    found = study.characteristics()
    return _listed(found, ((f"{v.name} {s.level}", s) for v in found.variables for s in v.summaries))


def _error_patterns(study, plan):
    found = study.error_patterns()
    patterns = (pattern for pattern in found.patterns if pattern.predictor == "site")
    return _listed(found, ((f"{p.variable} {p.measure} {g.group}", g) for p in patterns for g in p.groups))


#: Each gives a result and its intervals. The first word is a verb, which a family may have to list.
OF_THE_POPULATION = {
    "estimate": lambda study, plan: (found := study.estimate(), _rows(found.coefficients)),
    "estimate by ipw": lambda study, plan: (found := study.estimate("ipw"), _rows(found.coefficients)),
    "contrasts": _contrast,
    "marginal": _marginal,
    "survival": lambda study, plan: _survival(study),
    "survival by x": lambda study, plan: _survival(
        study, by="x > 10" if plan.exposure == "measured" else "x"
    ),
    "survival of a profile": _profile,
}
OF_THE_COHORT = {
    "agreement": _agreement,
    "characteristics": _characteristics,
    "error_patterns": _error_patterns,
}


def intervals(study, plan, results):
    """By result and name: the estimate, its limits, and whether it came with a warning."""
    found, derived = {}, {verb for family in FAMILIES.values() for verb in family.derived}
    for name, work in results.items():
        if name.split()[0] not in derived - set(FAMILIES[plan.family].derived):
            with suppress(MultiwaveError):
                result, rows = work(study, plan)
                found |= {(name, key): (*row, bool(result.warnings)) for key, row in rows.items()}
    return found


@dataclass
class Run:
    """A study in progress. `later` are the subjects who are not in it yet."""

    study: Study
    plan: object
    people: pl.DataFrame
    later: pl.DataFrame
    rng: np.random.Generator
    unobtainable: float = 0.0

    def review(self, subject_ids):
        rows = self.people.filter(pl.col("id").is_in(subject_ids))
        lost = pl.Series(self.rng.random(len(rows)) < self.unobtainable)
        status = pl.when(lost).then(pl.lit("unobtainable")).otherwise("review_status")
        rows = rows.with_columns(review_status=status)
        answers = (pl.when(pl.col("review_status") == "validated").then(name) for name in self.plan.validated)
        self.study.record(rows.select("id", "review_status", *answers))

    def finish_wave(self):
        while self.study.pending:
            self.review(self.study.pending)

    def undrawn(self):
        drawn = [subject for wave in self.study.waves for subject in wave.subject_ids]
        inside = pl.col("age") > (52 if "subset" in self.plan.spec["model"] else -1)
        return self.people.filter(inside, ~pl.col("id").is_in([*drawn, *self.later["id"]]))

    def pick_by_hand(self):
        """Those whose record is most at odds with the score."""
        recorded = pl.col("y_ehr" if "y" in self.plan.validated else "x_ehr").rank()
        doubtful = self.undrawn().sort((pl.col("score").rank() - recorded).abs(), "id").tail(30)
        self.study.register(doubtful["id"], random=False)

    def register_with_chances(self):
        people = self.undrawn()
        chances = np.where(people["site"] == "west", 2.0, 0.5) * self.plan.spec["budget"] / 4 / len(people)
        drawn = self.rng.random(len(people)) < chances
        self.study.register(people["id"].filter(drawn), chances=chances[drawn].tolist())

    def close_early(self):
        if not self.study.pending:
            self.study.draw()
        self.review(self.rng.permutation(self.study.pending)[: len(self.study.pending) // 2].tolist())
        self.study.close_wave()

    def add_subjects(self):
        self.study.add_subjects(self.later.drop(*self.plan.validated, "review_status"), "A later extract")
        self.later = self.later.clear()


#: What may happen before a wave.
EVENTS = {
    "nothing": lambda run: None,
    "picked by hand": Run.pick_by_hand,
    "known chances": Run.register_with_chances,
    "closed early": Run.close_early,
    "picked by hand, and closed": lambda run: (run.pick_by_hand(), run.close_early()),
    "known chances, and closed": lambda run: (run.register_with_chances(), run.close_early()),
    "late subjects": Run.add_subjects,
    "switch to learned": lambda run: run.study.change(strategy="if-gr-learned"),
    "split": lambda run: run.study.split(max(run.study.strata, key=lambda s: s.size).name, "bmi", [27]),
    "merge": lambda run: run.study.merge([stratum.name for stratum in run.study.strata[:2]]),
    "new predictors": lambda run: run.study.amend({"predictors": ["site", "score"]}, "Found later"),
}


class Scenario:
    def __init__(self, choices, only=None):
        """`only` names some results, so that the others need not be worked out."""
        self.of_population, self.of_cohort = (
            {name: work for name, work in results.items() if only is None or name in only}
            for results in (OF_THE_POPULATION, OF_THE_COHORT)
        )
        plan = random_plan(choices)
        # Knots taken from each cohort would give each its own coefficients.
        formula = plan.spec["model"]["formula"].replace(
            "age, 2)", "age, knots = 60, Boundary.knots = c(40, 80))"
        )
        spec = plan.spec | {"model": plan.spec["model"] | {"formula": formula}, "auto_advance": False}
        self.choices, self.plan = choices, replace(plan, spec=spec)
        odds = [len(EVENTS), *[1] * (len(EVENTS) - 1)]
        self.events = [choices.pick(f"before wave {k}", EVENTS, odds) for k in (1, 2)][: spec["waves"]]
        self.unobtainable = choices.pick("unobtainable", [0, 0.12], [4, 1])
        self.ineligible = choices.pick("ineligible", [0, 0.1], [4, 1])

    @cached_property
    def population(self):
        rng = self.choices.rng("population")
        people = self.plan.people(rng, POPULATION, clinics=CLINICS * POPULATION // self.plan.size)
        status = np.where(rng.random(POPULATION) < self.ineligible, "ineligible", "validated")
        return people.with_columns(review_status=status)

    @cached_property
    def truths(self):
        return intervals(self._census(self.population), self.plan, self.of_population)

    def _run(self, people, spec, rng, late=0, unobtainable=0.0):
        first, later = people[: len(people) - late], people[len(people) - late :]
        study = Study(spec, first.drop(*self.plan.validated, "review_status"))
        return Run(study, self.plan, people, later, rng, unobtainable)

    def _census(self, people):
        spec = self.plan.spec | {"strategy": "srs", "strata": [], "budget": 2, "waves": 1}
        run = self._run(people, spec, np.random.default_rng(0))
        run.study.change(budget=run.study.strata[0].size)
        run.study.draw()
        run.finish_wave()
        return run.study

    def _cohort(self, rng):
        everyone = self.population
        if self.plan.clinic_sd:
            clinics = rng.integers(everyone["clinic"].max() + 1, size=CLINICS)
            drawn = pl.DataFrame({"clinic": clinics, "new": range(CLINICS)})
            people = (
                everyone.join(drawn, "clinic", maintain_order="left").with_columns(clinic="new").drop("new")
            )
        else:
            people = everyone[rng.integers(POPULATION, size=self.plan.size)]
        return people.with_columns(id=pl.int_range(len(people)).cast(pl.String))

    def play(self, number):
        """By interval: its error, its width in SEs, whether it held, and whether it was warned of."""
        rng = self.choices.rng(f"run {number}")
        people, spec = self._cohort(rng), self.plan.spec | {"seed": int(rng.integers(2**50))}
        late = len(people) // 4 if "late subjects" in self.events else 0
        run = self._run(people, spec, rng, late, self.unobtainable)
        for event in self.events:
            with suppress(MultiwaveError):
                EVENTS[event](run)
            run.study.next_wave()
            run.finish_wave()
        while run.study.next_wave():
            run.finish_wave()
        truths = dict(self.truths)
        if self.of_cohort:
            truths |= intervals(self._census(people), self.plan, self.of_cohort)
        found = intervals(run.study, self.plan, self.of_population | self.of_cohort)
        return {
            key: (estimate - truth, (high - low) / 3.92, low - 1e-9 <= truth <= high + 1e-9, warned)
            for key, (estimate, low, high, warned) in found.items()
            if low is not None and (truth := truths.get(key, [None])[0]) is not None
        }


@dataclass(frozen=True)
class Record:
    """How one interval did. It is `silent` in the runs in which its result had no warning."""

    runs: int
    held: int
    silent: int
    held_in_silence: int
    #: The median SE that its width implies, over the root mean squared error.
    se_over_error: float


def measure(seed, runs, plain=(), only=None):
    """A scenario's choices, and the record of each of its intervals over the `runs`, which are numbers."""
    scenario, seen = Scenario(Choices(seed, plain), only), defaultdict(list)
    for number in runs:
        with suppress(MultiwaveError):  # Such as too many strata for the first wave.
            for key, figures in scenario.play(number).items():
                seen[key].append(figures)
    records = {}
    for key, figures in seen.items():
        error, se, held, warned = np.array(figures).T
        ratio = np.median(se) / rmse if (rmse := np.sqrt(np.mean(error**2))) > 1e-9 else 1.0
        silent = warned == 0
        records[key] = Record(len(held), int(held.sum()), int(silent.sum()), int(held[silent].sum()), ratio)
    return scenario.choices.made, records
