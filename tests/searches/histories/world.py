"""A random study, its subjects with their true values, and what people write about them."""

import json

import polars as pl

from tests.searches.cohorts import random_plan

#: Subjects who are kept back, to be added later.
_LATE = 60
#: Prose with numbers in it that are also the IDs of a study that counts its subjects from 1.
PROSE = ["Type 2 diabetes, seen on day 12", "Protocol version 2", "Smokes 12 a day, BMI 31.2"]
IN_PROSE = ["2", "12"]
_PLAIN_FOR_ANY_ID = ["Twin of subject {}", "See {}.pdf"]
_PLAIN_FOR_AN_MRN = ["Same as {}--checked", "In scan_{}_final", "Ask about ...{}", "({}) was mistyped"]


class World:
    def __init__(self, choices):
        plan = random_plan(choices, sizes=(240, 150, 400), budgets=(72, 48, 100))
        self.family, self.spec = plan.family, plan.spec | _features(choices, plan)
        rng, size = choices.rng("people"), plan.size + _LATE
        self.has_short_ids = choices.maybe("short IDs", 0.4)
        ids = [
            str(i + 1) if self.has_short_ids else f"MRN-{choices.seed % 100:02}{i:04}" for i in range(size)
        ]
        people = plan.people(rng, size, clinics=25).with_columns(
            id=pl.Series(ids),
            z=rng.binomial(1, 0.4, size),
            dose=rng.poisson(2.5, size) * 1.5,
            visits=rng.poisson(2, size),
            weight=pl.Series(rng.normal(80, 12, size).round(1)).scatter(range(3, size, 11), None),
        )
        self.truth = {row["id"]: row for row in people.iter_rows(named=True)}
        table = people.drop(*plan.validated, "z", "dose")
        self.cohort, self.late = table[: plan.size], table[plan.size :]
        # A server reads each frame or list that `Client` sends in a process of its own, which is slow.
        self._sends_objects = choices.maybe("sends frames and lists", 0.02)
        #: By subject, each text that plainly names them, and what an erasure should leave of it.
        self.mentions = {}

    def sent(self, table):
        """A frame or a list of rows, as it is given to a verb."""
        if self._sends_objects:
            return table
        return (table.write_csv() if isinstance(table, pl.DataFrame) else json.dumps(table)).encode()

    def answers(self, subject, names):
        return {"id": subject} | {name: self.truth[subject][name] for name in names}

    def mistaken(self, subject, name):
        """Another subject's value, and not this one's."""
        return next(row[name] for row in self.truth.values() if row[name] != self.truth[subject][name])

    def text(self, turn, subjects):
        """A note, a reason or a name. It may mention one of the `subjects`."""
        if not (subjects and turn.maybe("names a subject", 0.5)):
            return turn.pick("prose", PROSE)
        subject = turn.one_of(subjects)
        form = turn.pick("wording", _PLAIN_FOR_ANY_ID + ([] if self.has_short_ids else _PLAIN_FOR_AN_MRN))
        spellings = {"as stored": subject, "lower": subject.lower(), "no hyphen": subject.replace("-", "")}
        text = form.format(spellings[turn.pick("spelling", spellings)])
        self.mentions.setdefault(subject, {})[text] = form.format("(erased)")
        return text


def _features(choices, plan):
    spec = {
        "double_review": choices.pick("double review", [0, 0.3], [2, 1]),
        "auto_advance": not choices.maybe("drawn on request", 0.5),
        "show_columns": choices.pick("shown", [[], ["site"]]),
    }
    if plan.spec["strata"] == ["site", "stage"]:
        spec["waves"] = min(plan.spec["waves"], 2)
    if choices.maybe("stop at width", 0.2):
        spec["stop_at_width"] = choices.pick("width", [4, 1.5])
    if choices.maybe("further model", 0.25):
        formula = f"visits ~ {plan.validated[0]} + age"
        spec["models"] = [{"name": "counts", "family": "poisson", "formula": formula}]
    return spec
