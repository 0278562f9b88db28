"""Whom each survival curve describes: everyone, those with one value of something, or a stated profile."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiwave.design.analysis.derived.fitting import coding_in, number_of, scope_of
from multiwave.design.cohort.codebook import label_of
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.model import STRATUM, indicator_name
from multiwave.design.cohort.terms import Mixtures, level_part, matrix
from multiwave.design.spec.formula import parse_condition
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


def grouping(by: str, columns: list[str]) -> Node:
    """One of these columns, whatever its name looks like; or else an expression."""
    return Node("name", by) if by in columns else parse_condition(by).atoms[0]


def groups_by(cohort: Cohort, reviews: Values, by: str) -> list[Group]:
    """One for each level, or each value that there is. A gap is in none."""
    formula, scope = cohort.model.formula, scope_of(cohort)
    node = grouping(by, formula.variables)
    for name in node.variables:
        coding_in(cohort.model, name, [v for v in formula.variables if v not in formula.response_variables])
    expression, gaps = scope.compile(node), [n for n in map(indicator_name, node.variables) if n in reviews]
    levels = dict(zip(expression.coding.labels or [], expression.coding.numbers, strict=True))
    if not levels:
        is_validated = any(variable.name in node.variables for variable in cohort.uncertain)
        with np.errstate(all="ignore"):
            numbers = np.unique(expression.function(reviews if is_validated else cohort.values))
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
        return lambda values, mixtures: (
            np.nan_to_num(at_level(values, mixtures)) * np.prod([1 - values[gap] for gap in gaps], axis=0)
        )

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
