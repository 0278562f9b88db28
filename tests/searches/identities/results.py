"""Every result of a study as figures, read back into the units and names that the case began with.

A new result joins with a function here, under `@result`. It says how each figure follows a change.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiwave import MultiwaveError, Study
from tests.searches.families import FAMILIES
from tests.searches.identities.cases import Case
from tests.searches.identities.changes import Change


class Figure(NamedTuple):
    value: float | None
    #: What a difference is measured in: its SE, if it has one.
    scale: float | None
    #: The part of the SE that more charts can remove, if the figure estimates something of the cohort.
    se_phase2: float | None = None


@dataclass(frozen=True)
class Reading:
    """A study that was played after a `change`."""

    case: Case
    study: Study
    change: Change
    #: If the coefficients are to be those of another study: the matrix and the shift that give them.
    to_terms: tuple | None = None


def always(formula):
    return True


def never(formula):
    return False


def unless(*parts):
    return lambda formula: not any(part in formula for part in parts)


@dataclass(frozen=True)
class Result:
    name: str
    read: Callable
    #: For which formulas it owes nothing to a penalty, a rounded score or an imagined error.
    exact: Callable
    #: For which formulas flawless records tell all of it.
    on_record: Callable
    #: The verb that a family must list, to have it.
    derived: str | None


RESULTS = []
#: The figures of a result which warns that raking had to do without some auxiliary, and so may be any other.
EXCUSED = {"excused": Figure(None, None)}


class _Unraked(Exception):
    pass


def _raked(found):
    if any("raking used the other auxiliaries" in text for text in found.warnings):
        raise _Unraked
    return found


def result(name, exact=never, on_record=never, derived=None):
    def add(read):
        RESULTS.append(Result(name, read, exact, on_record, derived))
        return read

    return add


def read_all(reading):
    """By result, its figures or else None, if it is refused."""
    found = {}
    for entry in RESULTS:
        applies = entry.derived in (None, *FAMILIES[reading.case.plan.family].derived)
        # Some are left to other cases, which keeps each one quick.
        if applies and reading.case.choices.maybe(f"reading {entry.name}", 0.6):
            try:
                found[entry] = dict(entry.read(reading))
            except MultiwaveError:
                found[entry] = None
            except _Unraked:
                found[entry] = EXCUSED
    return found


def _wald(row, unit=1, value=None):
    if row.estimate is None:
        return Figure(None, None)
    return Figure(row.estimate / unit if value is None else value, row.se / unit, row.se_phase2 / unit)


def _interval(row, unit=1, value=None):
    """Of a figure about this cohort, whose interval is all of phase 2."""
    if row.estimate is None:
        return Figure(None, None)
    se = 0 if row.ci_low is None else (row.ci_high - row.ci_low) / 3.92 / unit
    return Figure(row.estimate / unit if value is None else value, se, se)


def _coefficients(reading, fit):
    if reading.to_terms is None:
        yield from ((f"term {j}", _wald(row)) for j, row in enumerate(fit.coefficients))
        return
    matrix, shift = reading.to_terms
    beta = np.array([row.estimate for row in fit.coefficients], dtype=float)
    covariance = np.nan_to_num(np.array(fit.covariance, dtype=float))
    for j, row in enumerate(matrix):
        if row[np.isnan(beta)].any():
            yield f"term {j}", Figure(None, None)
        else:
            yield f"term {j}", Figure(row @ np.nan_to_num(beta) + shift[j], np.sqrt(row @ covariance @ row))


# A Cox fit's risk sets are those of the reviews, whatever the records say.
@result("the default estimate", on_record=unless("Surv("))
def _default(reading):
    return _coefficients(reading, _raked(reading.study.estimate()))


@result("the naive estimate", exact=always, on_record=always)
def _naive(reading):
    return _coefficients(reading, reading.study.estimate("naive"))


# The covariance between clusters is cut back to a possible one, which is done term by term.
@result("the plain IPW estimate", exact=unless("cluster("))
def _ipw(reading):
    return _coefficients(reading, reading.study.estimate("ipw", variance="plain"))


# Imputation does not tie times again after arithmetic, and gives the strata no intercepts of their own.
@result(
    "the plain plug-in estimate", exact=unless("cluster(", "entry +", "strata("), on_record=unless("Surv(")
)
def _plug_in(reading):
    """If its imputation model separates, it warns and is penalised, and so is no longer exact."""
    fit, unraked = (reading.study.estimate(how, "plug-in", "plain") for how in ("raking", "ipw"))
    return _coefficients(reading, fit) if set(fit.warnings) <= set(unraked.warnings) else {}


def _slopes(reading, fit):
    """Of a linear model of `bmi`, each of whose terms is of one variable."""
    change = reading.change
    units = {change.name(column): change.unit(column) for column in reading.case.people.columns}
    for j, row in enumerate(_raked(fit).coefficients[1:]):
        yield f"slope {j}", _wald(row, change.unit("bmi") / units.get(row.term, 1))


@result("a saved analysis", on_record=always)
def _saved(reading):
    (saved,) = reading.study.saved_analyses()
    return _slopes(reading, saved.estimate) if saved.estimate else {}


@result("a further model", on_record=always)
def _further(reading):
    return _slopes(reading, reading.study.estimate(model="further"))


@result("the joint test")
def _joint(reading):
    """That every slope is zero, which is the same hypothesis after any change."""
    terms = [row.term for row in reading.study.estimate().coefficients if row.term != "(Intercept)"]
    if reading.case.plan.family != "accuracy" and (joint := reading.study.contrasts(*terms).joint):
        yield "df", Figure(joint.df, 0)
        yield "root of the statistic", Figure(joint.statistic**0.5, 1 + joint.statistic**0.5)


def _exposures(reading):
    """Two values of x, as the study has them."""
    x = reading.case.people["x"]
    values = [9, 11] if x.dtype.is_float() else sorted(set(x))[:2]
    return [reading.change.value("x", value) for value in values]


@result("marginal means", derived="marginal")
def _marginal(reading):
    change = reading.change
    found, unit = _raked(reading.study.marginal(change.name("x"), _exposures(reading))), change.unit("y")
    for k, mean in enumerate(found.means):
        yield f"mean {k}", _wald(mean, unit, mean.estimate and change.back("y", mean.estimate))
    yield "difference", _wald(found.differences[0], unit)
    yield from (("ratio", _wald(row, value=row.estimate and np.log(row.estimate))) for row in found.ratios)


def _risks(reading, **question):
    clock = "entry" if "entry" in reading.case.formula else "time"
    times = reading.case.choices.rng("times").uniform([1, 3, 6], [3, 6, 8]).round(2) + 0.005
    found = reading.study.survival([reading.change.value(clock, time) for time in times], **question)
    for k, curve in enumerate(_raked(found).curves):
        for j, point in enumerate(curve.points):
            yield f"curve {k} at time {j}", Figure(point.risk, point.se, point.se_phase2)


@result("Kaplan-Meier curves", on_record=always, derived="survival")
def _kaplan_meier(reading):
    grouped = not reading.case.people["x"].dtype.is_float() and reading.case.choices.maybe("curves by x")
    return _risks(reading, by=reading.change.name("x") if grouped else None)


@result("a Cox model's curve", on_record=always, derived="survival")
def _profile(reading):
    change, formula = reading.change, reading.case.formula
    usual = {"age": 62, "bmi": 27, "site": "north", "stage": 2, "year": 3}
    profile = {
        change.name(n): change.value(n, v) for n, v in usual.items() if n in re.findall(r"\w+", formula)
    }
    return _risks(reading, profiles=[profile | {change.name("x"): _exposures(reading)[0]}])


def _original(reading, name):
    return next(column for column in reading.case.people.columns if reading.change.name(column) == name)


@result("agreement", exact=always)
def _agreement(reading):
    for variable in reading.study.agreement().variables:
        name = _original(reading, variable.name)
        for j, measure in enumerate(variable.measures):
            unit = reading.change.unit(name) if measure.name.endswith("error") else 1
            yield f"{name}: {measure.name} {j}", _interval(measure, unit)


@result("the proxy by the truth", exact=always)
def _proxy_by_truth(reading):
    found = reading.study.proxy_by_truth()
    for k, table in enumerate(found.tables):
        yield from ((f"table {k}, cell {j}", Figure(n, 1)) for j, n in enumerate(np.ravel(table.weighted)))
    for measurement in found.measurements:
        name, overall = _original(reading, measurement.name), measurement.overall
        yield f"{name}: average", Figure(reading.change.back(name, overall.average), 1)
        yield f"{name}: upper limit", Figure(overall.high / reading.change.unit(name), 1)


@result("characteristics")
def _characteristics(reading):
    change = reading.change
    for variable in reading.study.characteristics().variables:
        name = _original(reading, variable.name)
        if variable.type == "measurement":
            (row,) = variable.summaries
            yield name, _interval(row, change.unit(name), row.estimate and change.back(name, row.estimate))
        elif name != "site":  # Its levels may be in another order.
            yield from ((f"{name}, level {j}", _interval(row)) for j, row in enumerate(variable.summaries))


@result("error patterns", exact=always)
def _error_patterns(reading):
    for pattern in reading.study.error_patterns().patterns:
        name, predictor = _original(reading, pattern.variable), _original(reading, pattern.predictor)
        unit = 1 if pattern.measure == "error_rate" else reading.change.unit(name)
        # The test is within base cells, and a value right on a fence may be rounded into either.
        yield f"{name} by {predictor}: p", Figure(pattern.p_value, 10)
        for group in pattern.groups:
            yield f"{name} by {predictor}, in a group of {group.subjects}", _interval(group, unit)


@result("reliability", exact=always)
def _reliability(reading):
    for j, variable in enumerate(reading.study.reliability().variables):
        yield f"variable {j}", Figure(variable.estimate, 1)


@result("the export's design weights", exact=always)
def _design_weights(reading):
    table = reading.study.export().table.drop_nulls("design_weight")
    return {subject: Figure(w, w) for subject, w in table.select("id", "design_weight").iter_rows()}


def _target_unit(reading):
    """That of the default target, or None if the change makes it another quantity."""
    change, plan = reading.change, reading.case.plan
    if "x:" in reading.case.formula and "centre of age" in reading.case.choices.made:
        return None
    return 1 if plan.family == "accuracy" else change.unit("y") / change.unit("x")


@result("the most influential review")
def _influential(reading):
    if _target_unit(reading):
        for review in reading.study.influential_reviews().reviews[:1]:
            yield "shift", Figure(abs(review.shift), 1)


@result("the forecast")
def _forecast(reading):
    if unit := _target_unit(reading):
        target = reading.study.forecast(100).targets[0]
        for name in ("se_now", "se", "se_floor"):
            yield name, Figure(getattr(target, name) / unit, target.se_now / unit)


@result("the preview")
def _preview(reading):
    if unit := _target_unit(reading):
        for row in reading.study.preview(100).strategies:
            # Case-control sampling goes by the strata's rules, which a correction sets aside.
            if row.se and row.strategy != "case-control":
                se = next(iter(row.se.values())) / unit
                yield row.strategy, Figure(se, se)
