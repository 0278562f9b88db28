"""Whom a figure describes, and which measures of a flag cannot be known of them."""

import numpy as np

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import MEASURES, Accuracy
from multiwave.design.reviews.result_types import Whom
from multiwave.design.reviews.sample import Sample
from multiwave.design.spec.formula import conditions_of
from multiwave.stats.arrays import Flags

#: A random sample that expects so many of some subjects meets none less than one time in twenty.
_EXPECTED = 3


def whom(sample: Sample, not_documented: int, variable: Variable | None = None) -> Whom:
    """Of a model's figures or, with a `variable`, of those that set it against its proxy."""
    cohort, models = sample.cohort, list(sample.cohort.population.models.values())
    # A secondary analysis keeps to the study's subjects, whatever its own subset.
    subsets = [text for text in models[0].subsets if all(text in model.subsets for model in models)]
    subsets += cohort.subsets
    subsets += [v.subset for v in cohort.spec.validated if variable and v.name == variable.name and v.subset]
    by_review = {node for model in (cohort, *models) for node in model.formula.conditions}
    known = (node for text in subsets for node in conditions_of(text) if node not in by_review)
    return Whom(
        subjects=cohort.size,
        subsets=list(dict.fromkeys(f"({node})" if node.is_operator("|") else str(node) for node in known)),
        excluded=len(cohort.subjects.ids) - cohort.size - sample.left_out,
        must_have=_must_have(cohort),
        left_out=sample.left_out,
        no_value=int(np.isnan(cohort.columns[variable.proxy]).sum()) if variable and variable.proxy else 0,
        ineligible=int((~sample.eligible).sum()),
        not_documented=not_documented,
    )


def _must_have(cohort: Cohort) -> list[str]:
    missing, formula = cohort.spec.missing, cohort.formula
    names = dict.fromkeys(filter(None, [*formula.variables, formula.cluster]))
    columns = [name for name in names if name not in cohort.spec.validated_names]
    return [
        name for name in columns if (missing if isinstance(missing, str) else missing.get(name)) == "exclude"
    ]


def unknowable(
    sample: Sample, flagged: Flags, unflagged: Flags, counted: Flags, of: str = ""
) -> dict[str, str]:
    """By measure, why it cannot be known of the subjects who are `flagged` or `unflagged`.

    Sensitivity and specificity set the two groups against each other, so without one of them they would be
    0 or 1 whatever the flag is worth. `counted` are the reviews that can be used; `of` names a subgroup.
    """
    causes: dict[str, str] = {}
    at_random = ~sample.apart | (sample.supplied > 0)
    sides = (unflagged, "unflagged", "npv", "every"), (flagged, "flagged", "ppv", "no")
    for side, word, predictive, who in sides if (size := (flagged | unflagged).sum()) else ():
        lost, reviewed = ["sensitivity", "specificity", predictive], side[sample.rows]
        if not side.any():
            causes |= dict.fromkeys(lost, f"{who} subject{of} is flagged")
        elif not (reviewed & counted & (at_random | (reviewed.sum() == side.sum()))).any():
            expected = (flagged | unflagged)[sample.rows].sum() * side.sum() / size
            if expected >= _EXPECTED and not (reviewed & at_random).any() and reviewed.sum() < side.sum():
                # The sampling passed them over, so the others cannot speak for them.
                lost += ["prevalence", "agreement"]
            causes |= dict.fromkeys(lost, f"the random reviews have no eligible {word} subject{of}")
    return causes


def unknowable_terms(sample: Sample) -> dict[str, str]:
    """The same by term of a model. Only one of accuracy has any."""
    model, values = sample.cohort.model, sample.cohort.values
    if not isinstance(model, Accuracy):
        return {}
    flagged, validated = model.flag(values) > 0, {variable.name for variable in sample.cohort.uncertain}
    overall, causes = unknowable(sample, flagged, ~flagged, sample.usable), dict[str, str]()
    for k, group in enumerate(model.groups):
        found = overall
        # Phase 1 does not know who is in a subgroup that is itself validated.
        if group and validated.isdisjoint(group[0].variables):
            inside, name = group[0](values) > 0, f" of {group[0].name}"
            found = unknowable(sample, flagged & inside, ~flagged & inside, sample.usable, name) | overall
        terms = model.terms[k * len(MEASURES) : (k + 1) * len(MEASURES)]
        causes |= {term: found[m] for m, term in zip(MEASURES, terms, strict=True) if m in found}
    return causes


def reported_targets(cohort: Cohort) -> list[str]:
    """The targets, unless they are the defaults of a flag that everyone has, or nobody.

    Then the one predictive value stands for them. Their influence is a multiple of its own, so the waves
    serve it as they are.
    """
    if isinstance(cohort.model, Accuracy) and not cohort.spec.targets:
        flagged = cohort.model.flag(cohort.values) > 0
        if flagged.all():
            return ["ppv"]
        if not flagged.any():
            return ["npv"]
    return list(cohort.codebook.targets)
