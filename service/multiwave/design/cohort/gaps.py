"""What becomes of subjects whom a blank in a column that nobody will validate leaves without a term."""

from dataclasses import dataclass, field

import numpy as np

from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.blanks import needed
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.expressions.smooths import SMOOTHS
from multiwave.design.cohort.model.groups import cluster_numbers
from multiwave.design.cohort.population import Population
from multiwave.design.spec.formula import Formula
from multiwave.design.spec.functions import arguments
from multiwave.design.spec.syntax import Node
from multiwave.errors import InvalidInput, quote
from multiwave.stats.arrays import Flags


@dataclass
class Gaps:
    """The user's stated choices, applied to one model."""

    excluded: Flags
    #: By column, the subjects for whom it is filled and has an indicator.
    indicated: dict[str, Flags] = field(default_factory=dict)
    #: Who is excluded may depend on what a review finds. These are then conditions of being in the model.
    conditions: list[Node] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def gaps_of(cohort: Population, formula: Formula, scope: Scope, source: Source) -> Gaps:
    """Raises InvalidInput, naming the rows, if there are gaps for which no choice is stated."""
    spec, gaps = cohort.spec, Gaps(np.zeros(cohort.size, dtype=bool))
    validated = {v.name: v.proxy for v in spec.validated if v.name in formula.variables}
    certain = cohort.observed({name: name for name in formula.variables if name not in validated})
    on_record = certain | cohort.observed({name: proxy for name, proxy in validated.items() if proxy})
    # A condition that cannot be told leaves its subject out in any case.
    modelled = [node for node in formula.expressions if node not in formula.conditions]
    surely = needed(formula.expressions, scope, certain, in_doubt=False)
    perhaps = needed(modelled, scope, certain, in_doubt=True)
    as_recorded = needed(modelled, scope, on_record, in_doubt=True)
    if name := formula.cluster:
        clusters = cohort.columns.get(name)
        surely[name] = np.isnan(
            cluster_numbers(source, spec, name, cohort.order) if clusters is None else clusters
        )

    for name in dict.fromkeys([*formula.variables, *surely]):
        lacking, doubtful, recorded = (
            _flags(found, name, cohort.size) for found in (surely, perhaps, as_recorded)
        )
        doubtful &= ~lacking
        if not (lacking.any() or doubtful.any()):
            continue
        choice = spec.missing if isinstance(spec.missing, str) else spec.missing.get(name, "refuse")
        fillable = name in certain and _can_be_filled(cohort, formula, name, lacking | doubtful)
        # A 9 that we took for missing, unasked, is no reason to refuse the cohort.
        guessed = (
            name in cohort.codings and cohort.codings[name].missing and spec.missing_codes_of(name) is None
        )
        unasked = guessed and choice == "refuse" and not source.series(name).has_nulls()
        if fillable and (choice == "indicator" or unasked):
            gaps.indicated[name] = lacking | doubtful
        elif choice == "exclude":
            _exclude(gaps, name, lacking, doubtful)
            for node in modelled:
                if (
                    _flags(needed([node], scope, certain, in_doubt=True), name, cohort.size) & doubtful
                ).any():
                    gaps.conditions.append(_is_known(node))
        elif name in validated or (lacking | recorded).any():
            options = '"exclude" or "indicator"' if fillable else '"exclude"'
            coded = " or looks like a code for it (see `missing_codes`)" if guessed else ""
            is_blank = name not in certain or np.isnan(certain[name][lacking | recorded]).all()
            fault = f"the value is missing{coded}" if is_blank else "a term cannot be calculated from it"
            cause = f'{fault}; set "missing" to {options}'
            if name in validated:
                raise InvalidInput(
                    f'for some values of {quote(name)} the formula gives NA; set "missing" to {options}'
                )
            raise source.refusal_at(name, cohort.order[lacking | recorded], cause)
        else:
            gaps.warnings.append(
                f"Subjects whose {quote(name)} is missing, and is not needed if their records are right: "
                f"{doubtful.sum()}. Should a review find that one needs it, there will be no estimate until "
                f"it is given. To have reviewers give it, validate {quote(name)} too."
            )
    if gaps.excluded.all():
        raise InvalidInput("every subject lacks a model variable, so none is left")
    return gaps


def _flags(found: Values, name: str, size: int) -> Flags:
    return np.zeros(size, dtype=bool) | found.get(name, False)


def _can_be_filled(cohort: Population, formula: Formula, name: str, lacking: Flags) -> bool:
    """Only a regression's term can have an indicator, and only for blanks, not for the formula's own NA."""
    others = (*formula.responses, *formula.strata, *formula.conditions)
    if name == formula.cluster or cohort.spec.model.family == "accuracy":
        return False
    in_terms_only = all(name not in node.variables for node in others)
    return in_terms_only and bool(np.isnan(cohort.columns[name][lacking]).all())


def _exclude(gaps: Gaps, name: str, lacking: Flags, doubtful: Flags) -> None:
    gaps.excluded |= lacking
    if lacking.any():
        gaps.warnings.append(f"Subjects excluded because {quote(name)} is missing: {lacking.sum()}.")
    if doubtful.any():
        gaps.warnings.append(
            f"Subjects who are excluded if their review leaves the model without a value, because of "
            f"{quote(name)}: up to {doubtful.sum()}."
        )


def _is_known(node: Node) -> Node:
    inner = arguments(node)["x"] if node.is_call(*SMOOTHS) else node
    return Node("operator", "!", (Node("call", "is.na", (inner,)),))
