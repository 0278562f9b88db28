"""Whom each survival curve describes: everyone, those with one value of something, or a stated profile."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiwave.design.analysis.derived.fitting import coding_in, number_of
from multiwave.design.analysis.derived.requests import Question, SurvivalQuestion
from multiwave.design.analysis.secondary import TableFor, read_as, spec_for
from multiwave.design.cohort.codebook import label_of
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.expressions.blanks import unfilled
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.model import STRATUM, indicator_name
from multiwave.design.cohort.terms import Mixtures, level_part, matrix
from multiwave.design.spec.formula import parse_condition
from multiwave.design.spec.study_spec import Analysis
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_CURVES
from multiwave.spelling import date_text
from multiwave.stats.arrays import Floats

#: Some subjects' values -> how far each is a member: 0 or 1, or a probability if the values are imputed.
Members = Callable[[Values, Mixtures | None], Any]


@dataclass(frozen=True)
class Group:
    """The subjects whose hazard a curve has. A profile also has its values, their matrix row and offset."""

    name: str
    members: Members
    #: Those that say who is a member, or what the profile is.
    variables: tuple[str, ...] = ()
    values: Values | None = None
    x: Floats | None = None
    offset: float = 0.0


def everyone(values: Values, mixtures: Mixtures | None) -> float:
    return 1.0


def in_stratum(number: float) -> Members:
    return lambda values, mixtures: values[STRATUM] == number


def grouping(by: str, cohort: Cohort) -> Node:
    """A column or a validated variable, whatever its name looks like; or else an expression."""
    is_name = by in (*cohort.formula.variables, *cohort.headings, *cohort.spec.validated_names)
    return Node("name", by) if is_name else parse_condition(by).atoms[0]


def cohort_for(question: Question | None, study: Cohort, table_for: TableFor) -> Cohort:
    """The study or, for curves by something outside the model, a secondary analysis that has it as a term.

    Subjects of whom it cannot be told are in no curve, so they are left out.
    """
    if not (isinstance(question, SurvivalQuestion) and question.by):
        return study
    cohort = study.of_model(question.model)
    spec, node = cohort.spec, grouping(question.by, cohort)
    outside = [name for name in node.variables if name not in cohort.formula.variables]
    if not outside or cohort.model.time is None:
        return study
    known = cohort.formula.variables
    missing = spec.missing if isinstance(spec.missing, dict) else dict.fromkeys(known, spec.missing)
    term = f"`{node.value}`" if node.kind == "name" else f"I({question.by})"
    analysis = Analysis(
        formula=f"{spec.model.formula} + {term}", missing=missing | dict.fromkeys(outside, "exclude")
    )
    other = read_as(spec_for(spec, analysis), cohort, table_for, study.population, cohort.codebook.fixed)
    other.name = cohort.name
    return other


def groups_by(cohort: Cohort, reviews: Values, by: str) -> list[Group]:
    """One for each level, or each value that there is. A gap is in none."""
    node, scope = grouping(by, cohort), cohort.scope
    if event := [name for name in node.variables if name in cohort.model.outcome.variables]:
        raise InvalidInput(f"curves cannot be by {quote(event[0])}, which says whether there was an event")
    expression = scope.compile(node)
    levels = dict(zip(expression.coding.labels or [], expression.coding.numbers, strict=True))
    if not levels:
        is_validated = any(variable.name in node.variables for variable in cohort.uncertain)
        values = unfilled(reviews if is_validated else cohort.values, node.variables)
        with np.errstate(all="ignore"):
            numbers = np.unique(expression.function(values))
        spelt = date_text if expression.kind == "date" else label_of
        levels = {
            spelt(number): number for number in numbers[np.isfinite(numbers)][: MAX_CURVES + 1].tolist()
        }
    if len(levels) > MAX_CURVES:
        raise InvalidInput(
            f"{quote(by)} has over {MAX_CURVES} values, which is too many for a curve of each: give a "
            "condition such as age > 65, or cut(age, c(0, 50, 65, Inf))"
        )

    def members(number: float) -> Members:
        at_level = level_part(by, node, expression, number, scope)
        return lambda values, mixtures: np.nan_to_num(at_level(unfilled(values, node.variables), mixtures))

    joined = " = " if node.kind == "name" else ": "
    return [
        Group(f"{by}{joined}{label}", members(number), tuple(node.variables))
        for label, number in levels.items()
    ]


def profile_group(cohort: Cohort, reviews: Values, profile: Mapping[str, Any]) -> Group:
    model, formula = cohort.model, cohort.model.formula
    nodes = (*formula.atoms, *formula.offsets, *formula.strata)
    needed = list(dict.fromkeys(name for node in nodes for name in node.variables))
    stated = {n: np.array([number_of(coding_in(model, n, needed), n, cell)]) for n, cell in profile.items()}
    if lacking := [name for name in needed if name not in profile]:
        raise InvalidInput(f"each profile needs a value for {', '.join(map(quote, lacking))}")
    labels = {
        n: c.label(stated[n][0]) if (c := model.codings[n]).levels else label_of(profile[n]) for n in needed
    }
    name = ", ".join(f"{variable} = {label}" for variable, label in labels.items())
    values = stated | {indicator_name(variable): np.zeros(1) for variable in needed}
    x, offset = matrix(model.columns, values, 1)[:, 0], float(np.sum(model.offset(values)))
    if not np.abs(x).sum() + abs(offset) < 1e100:
        raise InvalidInput(f"the model cannot be calculated for {quote(name)}")
    if not model.strata:
        return Group(name, everyone, tuple(needed), stated, x, offset)
    alike = np.all([part(reviews) == part(values) for part in model.strata], axis=0)
    return Group(
        name,
        in_stratum(reviews[STRATUM][alike.argmax()] if alike.any() else -1.0),
        tuple(needed),
        stated,
        x,
        offset,
    )
