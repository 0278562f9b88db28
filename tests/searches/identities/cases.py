"""A random study with a random history, which can be played again after a change."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from multiwave import Study
from tests.searches.cohorts import Plan, random_plan
from tests.searches.engine import Choices
from tests.searches.identities.changes import Change

_YEAR_TERMS = ["", " + year", " + year + I(year^2)", " + year + I(year^2) + I(year^3)", " + year * site"]
_WAVES = {"drawn": 6, "registered": 1, "with stated chances": 1, "picked by hand": 1}
_LATE = 150


@dataclass(frozen=True)
class Case:
    choices: Choices
    plan: Plan
    #: Every column, the true ones too. The last `late` of them join after the first wave.
    people: pl.DataFrame
    late: int

    @classmethod
    def random(cls, choices):
        plan = random_plan(choices, sizes=(1500, 600, 2500))
        spec, model = plan.spec | {"auto_advance": False}, plan.spec["model"]
        if plan.family != "accuracy":
            terms = choices.pick("terms in year", _YEAR_TERMS, [4, 1, 1, 1, 1])
            if terms.endswith("site") and "site" not in model["formula"] and "Surv" in model["formula"]:
                terms = choices.pick("Cox strata", [terms, " + year + year:site + strata(site)"])
            spec["model"] = model | {"formula": model["formula"] + terms}
            if choices.maybe("further model", 0.15):
                spec["models"] = [{"name": "further", "family": "linear", "formula": "bmi ~ x + age"}]
        if choices.maybe("double review", 0.1):
            spec["double_review"] = 0.3
        late = _LATE if choices.maybe("late subjects", 0.1) else 0
        rng = choices.rng("people")
        people = plan.people(rng, plan.size + late)
        # Later years have more of the outcome, and the last ones most.
        rank = people["y"].to_numpy() / people["y"].std() + rng.normal(0, 2, len(people))
        year = np.searchsorted(np.quantile(rank, [0.2, 0.4, 0.6, 0.75, 0.9]), rank) * 1.0
        return cls(choices, replace(plan, spec=spec), people.with_columns(year=year), late)

    def with_spec(self, **fields):
        return replace(self, plan=replace(self.plan, spec=self.plan.spec | fields))

    def flawless(self):
        validated = [
            variable | {"proxy": f"{variable['name']}_ehr"} for variable in self.plan.spec["validated"]
        ]
        people = self.people.with_columns(x_ehr="x", y_ehr="y")
        return replace(self.with_spec(validated=validated), people=people)

    @property
    def formula(self):
        return self.plan.spec["model"]["formula"]

    @property
    def secondary(self):
        """The formula of an analysis to save."""
        return "bmi ~ age + " + " + ".join(self.plan.validated)

    def _new_study(self, change, people, **fields):
        study = Study(change.spec(self.plan.spec | fields), change.table(people.drop(self.plan.validated)))
        study.save_analysis("saved", change.spec(self.secondary), "linear")
        return study

    def census(self, subject_ids):
        """The study that reviews all of these subjects."""
        people, plain = self.people.filter(pl.col("id").is_in(subject_ids)), Change()
        study = self._new_study(plain, people, waves=1, strata=[], strategy="srs", double_review=0)
        study.change(budget=sum(stratum.size for stratum in study.strata))
        study.record(self.plan.reviews(people, study.draw(counts="all").subject_ids))
        return study

    def play(self, change):
        first, spec = self.people.head(self.plan.size), self.plan.spec
        study, size = self._new_study(change, first), spec["budget"] // spec["waves"]
        taken = []
        for number in range(1, spec["waves"] + 1):
            subjects = sorted(self._wave(study, number, size, taken).subject_ids)
            closes = number < spec["waves"] and self.choices.maybe(f"wave {number} closed early", 0.2)
            self._review(study, change, subjects[: len(subjects) // 3] if closes else subjects, number)
            taken += subjects + study.waves[-1].subject_ids
            if closes:
                study.close_wave()
            if number == 1 and self.late:
                study.add_subjects(
                    change.table(self.people.tail(self.late).drop(self.plan.validated)), "Late"
                )
        return study

    def _wave(self, study, number, size, taken):
        # The last wave is the study's own, so that some charts are sure to be random.
        way = "drawn"
        if number < self.plan.spec["waves"]:
            way = self.choices.pick(f"wave {number}", _WAVES, list(_WAVES.values()))
        if way == "drawn":
            return study.draw(size)
        present = self.people if number > 1 else self.people.head(self.plan.size)
        if self.plan.spec["model"].get("subset") and not self.plan.spec.get("models"):
            present = present.filter(pl.col("age") > 52)
        left = present.filter(~pl.col("id").is_in(taken))
        if way == "picked by hand":
            return study.register(left.top_k(size // 2, by=["score", "id"])["id"].to_list(), random=False)
        subjects = self.choices.rng(f"wave {number}").choice(left["id"], size, replace=False).tolist()
        if (
            way == "registered"
            and self.plan.spec["strata"] != "auto"
            and "learned" not in study.spec.strategy
        ):
            return study.register(subjects)
        return study.register(subjects, chances=[size / len(left)] * size)

    def _review(self, study, change, subjects, number):
        if self.choices.maybe(f"unobtainable charts in wave {number}", 0.15):
            study.record([{"id": subject, "review_status": "unobtainable"} for subject in subjects[:4]])
            # Each may be replaced by another chart.
            subjects = study.pending if len(subjects) > len(study.pending) - 4 else subjects[4:]
        reviews = change.table(self.plan.reviews(self.people, subjects))
        study.record(reviews, reviewer="first")
        if study.spec.double_review:
            self._second_reviews(study, change)

    def _second_reviews(self, study, change):
        """The second reviewer copies the records, and is overruled."""
        waiting = self.people.filter(pl.col("id").is_in(study.disagreements().awaiting_second))
        if len(waiting):
            copied = waiting.select("id", **{name: f"{name}_ehr" for name in self.plan.validated})
            study.record(change.table(copied), reviewer="second")
        for dispute in study.disagreements().disagreements:
            study.adjudicate(dispute.subject_id, "first", reason="As in the chart")

    def correct(self, study, change):
        """Change the units of a study that has been played. It keeps its reviews, and their chances."""
        table = study.export().table
        reviewed = table.filter(pl.col("review_status") == "validated")["id"].to_list()
        study.add_columns(change.table(self.people.drop(self.plan.validated)), "Other units")
        study.record(change.table(self.plan.reviews(self.people, reviewed)), "Other units")
        return study
