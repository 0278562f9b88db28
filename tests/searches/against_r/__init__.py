"""With every chart reviewed, coefficients, risks and curves are R's, or are refused for a listed reason.

Where R has no estimate we must give none, and the rest must still be right.
"""

import json
import math
import re

from multiwave import MultiwaveError, Study
from tests.searches.against_r.formulas import derive, random_model
from tests.searches.against_r.oracle import ask, number
from tests.searches.against_r.tables import LEVELS, random_table
from tests.searches.engine import Finding
from tests.searches.families import FAMILIES

#: The refusals of what R would fit, each with when it is in order.
REFUSALS = {
    # R drops such rows in silence. Here the user must ask for that.
    r'set "missing" to': lambda case: case.missing == "refuse" and case.lost_by_r_or_records(),
    r"there is no estimate until|correct the review or change the formula": (
        lambda case: case.missing == "refuse" and case.lost > 0
    ),
    # R gives the second copy NA.
    r"gives the term .* twice": lambda case: any(row[1] == "none" for row in case.r["coefficient"]),
    # R drops the level. Here it is validated, so the study cannot know that nobody has it.
    r"at its reference level": lambda case: all(row[0] != "xmid" for row in case.r["coefficient"]),
    # R would draw one curve.
    r"needs at least two levels": lambda case: len(case.r["curve"]) == 1,
    # Stated limits.
    r"too many for a curve of each": lambda case: len(case.r["curve"]) > 12,
    r"by: String should have at most": lambda case: len(case.by) > 200,
}


def _is_named(name, terms):
    return bool(re.search(rf'(?<![\w."]){name}\b', " ".join(terms)))


class Case:
    def __init__(self, choices):
        self.choices = choices
        self.family = choices.pick("family", [name for name, family in FAMILIES.items() if family.in_r])
        self.table = table = random_table(choices, self.family)
        self.validated = choices.pick("validated", [["x"], ["x", "y"]], [2, 1])
        exposed = {"binary": "x == 1", "measured": "x > 9", "graded": 'x != "low"'}[table.exposure]
        known = {"exposed": exposed, "had event": "y == 1"}
        self.response, self.terms, self.stratum, self.subset = random_model(choices, self.family, known)
        if "y" in self.validated and choices.maybe("validated time of the event", 0.7):
            elsewhere = [*self.terms, self.stratum or "", self.subset or ""]
            self.validated += [
                name
                for name in ("died_on", "to_event")
                if _is_named(name, [self.response]) and not _is_named(name, elsewhere)
            ]
        self.missing = choices.pick("missing", ["exclude", "refuse"], [3, 1])
        indicates = choices.maybe("indicators") and not table.meant["erased"].any()
        self.indicated = [name for name in dict.fromkeys(self.terms) if name in ("lab", "race") and indicates]
        self.by = derive(choices, "grouping", known) if choices.maybe("grouped", 0.8) else None
        terms = [term for term in self.terms if not term.startswith("offset")]
        exposures = [name for name in ("x", "site", "age", "smoker") if _is_named(name, terms)]
        self.exposure = choices.pick("marginal", exposures)
        self.values = self._values_of(self.exposure)
        self.profile = self._profile()
        self.r = self._ask(table.meant)
        self.lost = int(self.r["lost"][0][0]) if self.r["lost"] else 0

    def _values_of(self, name):
        of_x = {"binary": [0, 1], "measured": [9, 11], "graded": LEVELS["x"]}[self.table.exposure]
        return {"x": of_x, "site": LEVELS["site"], "age": [40, 70], "smoker": [0, 1]}[name]

    def _profile(self):
        """The values of a subject who has them all, unless the model has dates among its terms."""
        meant = self.table.meant.filter(~self.table.meant["erased"])
        right = [*self.terms, self.stratum or ""]
        complete = meant.select(name for name in meant.columns if _is_named(name, right)).drop_nulls()
        if complete.is_empty() or any(kind.is_temporal() for kind in complete.dtypes):
            return {}
        return complete.row(self.choices.pick("profile", range(5)) % len(complete), named=True)

    def _ask(self, data):
        return ask(
            data=data,
            call=FAMILIES[self.family].in_r,
            response=self.response,
            terms=self.terms,
            strata=self.stratum,
            subset=self.subset or "TRUE",
            indicated=self.indicated,
            # A gap is filled before any review can say who is in the subset.
            drawable=self.subset if self.subset and not _is_named("x", [self.subset]) else "TRUE",
            exposure=self.exposure,
            values=self.values,
            by=self.by,
            profile=self.profile,
        )

    def lost_by_r_or_records(self):
        """Whether R drops a row of the true values, or of the values on record."""
        meant = self.table.meant
        on_record = self._ask(meant.with_columns(meant[f"{v}_ehr"].alias(v) for v in self.validated))
        return self.lost > 0 or on_record["lost"] != [["0"]] or meant["erased"].any()

    def spec(self, settled=False):
        """If `settled`, it states which level of the outcome is the event."""
        right = " + ".join([*self.terms, *([f"strata({self.stratum})"] if self.stratum else [])])
        response, outcome = self.response, self.table.outcome
        variables = {name: {"name": name, "proxy": f"{name}_ehr"} for name in self.validated}
        variables["x"] |= self.table.declared
        spec = {}
        if outcome:
            response = response.replace("y == 1", f"y == {json.dumps(outcome[1])}")
            spec["levels"] = {"y": list(outcome[:2])} if settled else {}
            if "y" in variables:
                variables["y"]["value_labels"] = outcome[2]
            else:
                spec["labels"] = {"y": {"value_labels": outcome[2]}}
        missing = dict.fromkeys(self.table.meant.drop("erased").columns, self.missing)
        return spec | {
            "model": {"family": self.family, "formula": f"{response} ~ {right}", "subset": self.subset},
            "validated": list(variables.values()),
            "missing": missing | dict.fromkeys(self.indicated, "indicator"),
            "strata": self.choices.pick("strata", [[], "auto"], [3, 1]),
            "seed": self.choices.seed,
        }

    def census(self, settled=False):
        """The study, with every chart reviewed."""
        spec, cohort = self.spec(settled), self.table.upload(self.validated)
        study = Study(spec | {"strata": [], "budget": 2, "waves": 1, "auto_advance": False}, cohort)
        study = Study(spec | {"budget": study.strata[0].size, "waves": 1}, cohort)
        reviews = self.table.written(["id", *self.validated])
        study.record(reviews.filter(reviews["id"].cast(str).is_in(study.pending)))
        for subject in self.table.meant.filter("erased")["id"]:
            study.erase(str(subject))
        return study


def check(choices):
    case = Case(choices)
    try:
        study = case.census()
        fit = study.estimate()
        if case.table.outcome:
            is_right, is_doubted = (
                _counts_the_event(case, fit),
                any("`levels`" in text and "does not exist" not in text for text in fit.warnings),
            )
            if is_right == is_doubted:
                kind = "a right event is doubted" if is_right else "the wrong level is the event, in silence"
                yield Finding(kind, f"{case.table.outcome}: {fit.event}; {fit.warnings}")
            if not is_right:
                fit = (study := case.census(settled=True)).estimate()
    except MultiwaveError as refusal:
        if not case.r["error"]:
            yield from _refused(case, "the study", refusal)
        return
    if not case.r["coefficient"]:
        return
    if wrong := list(_coefficients(case, fit)):
        yield from wrong
        return
    for verb in FAMILIES[case.family].derived:
        for compare in DERIVED[verb]:
            try:
                yield from compare(case, study)
            except MultiwaveError as refusal:
                yield from _refused(case, compare.__name__.strip("_").replace("_", " "), refusal)


def _counts_the_event(case, fit):
    return fit.event == f"y is {case.table.outcome[1]}"


def _about(case):
    spec = case.spec()
    return f"{spec['model']}, missing: {case.missing}"


def _is_listed(case, text):
    return any(re.search(reason, text) and holds(case) for reason, holds in REFUSALS.items())


def _refused(case, what, refusal):
    if not _is_listed(case, str(refusal)):
        cause = refusal.faults[0].cause if refusal.faults else str(refusal)
        words = re.findall(r"[a-z]+", re.sub(r"'.*'|\".*\"|\S*[(\[].*[)\]]", "", cause))
        yield Finding(f"refused {what}: {' '.join(words[:4])}", f"{_about(case)}\n{refusal}")


def _is_close(ours, theirs, se=0.0):
    return math.isclose(ours, theirs, rel_tol=1e-5, abs_tol=1e-4 * se or 1e-6)


def _coefficients(case, fit):
    """Ours are R's in R's order, less any that R gives only by its choice of a column to drop."""
    subjects = round(fit.subjects if fit.in_subset is None else fit.in_subset)
    if subjects != int(case.r["subjects"][0][0]):
        yield Finding(
            "other subjects are fitted", f"{_about(case)}\n{subjects}, and in R {case.r['subjects']}"
        )
        return
    ours = [row for row in fit.coefficients if row.estimate is not None]
    detail = (
        f"{_about(case)}\n{[(row.term, row.estimate) for row in fit.coefficients]}\n{case.r['coefficient']}"
    )
    lacking = False
    for name, verdict, value, se in case.r["coefficient"]:
        if verdict != "none" and ours and _is_close(ours[0].estimate, float(value), float(se)):
            levels = re.findall(r"\[([a-z]+)\]", ours.pop(0).term)
            if any(level not in name for level in levels if level not in ("no", "yes")):
                yield Finding("a coefficient has another's name", detail)
        elif verdict == "must":
            lacking = True
    if ours:
        yield Finding("a coefficient is not R's", detail)
    elif lacking and not _is_listed(case, " ".join(fit.warnings)):
        yield Finding("a coefficient is lacking", detail)


def _compared(what, verdict, ours, theirs, detail):
    if ours is None:
        if verdict == "must" and theirs is not None:
            yield Finding(f"{what} is lacking", detail)
    elif verdict == "none" or theirs is None:
        yield Finding(f"{what} is given where R has none", detail)
    elif verdict == "must" and not _is_close(ours, theirs):
        yield Finding(f"{what} is not R's", detail)


def _marginal_means(case, study):
    """A question may be refused whole for a value that has no figure. The others must then be answered."""
    rows = case.r["mean"]
    for asked in (rows, [row for row in rows if row[1] == "must"]):
        values = [value for value, row in zip(case.values, rows, strict=False) if row in asked]
        try:
            means = study.marginal(case.exposure, values).means if len(values) > 1 else []
        except MultiwaveError:
            if all(row[1] == "must" for row in asked):
                raise
            continue
        ours = {row.term: row.estimate for row in means}
        for value, verdict, mean in asked if means else ():
            detail = f"{_about(case)}\n{case.exposure}: {ours}\n{rows}"
            yield from _compared("a marginal mean", verdict, ours.get(value), number(mean), detail)
        return


def _risks(curve):
    return [point.risk for point in curve.points]


def _kaplan_meier_curves(case, study):
    if not case.r["curve"]:
        return
    curves = study.survival(list(map(float, case.r["times"][0])), by=case.by).curves
    ours = [risks for risks in map(_risks, curves) if risks != [None] * len(risks)]
    theirs = [list(map(number, row[1:])) for row in case.r["curve"] if set(row[1:]) != {"NA"}]
    detail = f"{_about(case)}\nby {case.by}: {ours}\n{theirs}"
    if len(ours) != len(theirs):
        yield Finding("there are other Kaplan-Meier curves", detail)
        return
    for own, other in zip(ours, theirs, strict=True):
        for risk, wanted in zip(own, other, strict=True):
            yield from _compared("a Kaplan-Meier risk", "must", risk, wanted, detail)


def _cox_profile(case, study):
    if not (case.profile and case.r["profile"]):
        return
    verdict, *risks = case.r["profile"][0]
    try:
        (curve,) = study.survival(list(map(float, case.r["times"][0])), profiles=[case.profile]).curves
    except MultiwaveError:
        if verdict == "must":
            raise
        return
    detail = f"{_about(case)}\n{case.profile}: {_risks(curve)}\n{verdict} {risks}"
    for k, risk in enumerate(_risks(curve) if verdict != "may" else []):
        yield from _compared("a profile's risk", verdict, risk, number(risks[k]) if risks else None, detail)


#: By verb, how its answers are compared.
DERIVED = {"marginal": [_marginal_means], "survival": [_kaplan_meier_curves, _cox_profile]}
