"""Secondary analyses: another model, on the same reviews and strata."""

from collections.abc import Callable

import polars as pl

from multiwave.design.analysis.estimation import estimate
from multiwave.design.cohort.codebook import Codebook, Fixed
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.population import Population
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Auxiliary, Estimate, Estimator, Variance
from multiwave.design.spec.formula import parse_formula
from multiwave.design.spec.study_spec import Analysis, StudySpec, parse_spec
from multiwave.errors import InvalidInput

#: Gives the cohort's table in its original order, with at least the columns that a spec reads.
TableFor = Callable[[StudySpec], pl.DataFrame]


def spec_for(spec: StudySpec, analysis: Analysis) -> StudySpec:
    """The spec of a study that had only this analysis. What it does not state is as in `spec`."""
    survival = parse_formula(analysis.formula).time is not None
    if analysis.family is None and spec.model.family in ("cox", "accuracy") and not survival:
        raise InvalidInput("give the family of this analysis: linear, logistic, poisson or accuracy")
    model = {
        "family": analysis.family or ("cox" if survival else spec.model.family),
        "formula": analysis.formula,
        "subset": analysis.subset or spec.model.subset,
    }
    changes: dict[str, object] = {
        "model": model,
        "targets": analysis.targets,
        "missing": analysis.missing or spec.missing,
    }
    changes["missing_codes"] = spec.missing_codes | (analysis.missing_codes or {})
    checked = parse_spec(spec.model_dump() | changes | {"models": [], "strata": []})
    return checked.model_copy(update={"show_columns": []})


def read_as(
    spec: StudySpec, study: Cohort, table_for: TableFor, among: Population | None, fixed: Fixed | None = None
) -> Cohort:
    """The study's table as another spec reads it: all of it, or only the subjects `among` some.

    Figures such as a median are those subjects', unless they are `fixed`.
    """
    read = study.corrected or study
    codebook = Codebook(variables=read.variables, columns={}, fixed=fixed or {})
    other = Cohort(spec, table_for(spec), None, codebook, among, study.notes, study.population.everyone)
    other.notices, other.headings = read.notices, study.headings
    return other


def fit_other(
    ledger: Ledger,
    study: Cohort,
    other: Cohort,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
) -> Estimate:
    result = estimate(ledger, other, estimator, auxiliary, variance)
    result.warnings += [warning for warning in other.warnings if warning not in study.warnings]
    return result


def analyse(
    ledger: Ledger,
    cohort: Cohort,
    table_for: TableFor,
    analysis: Analysis,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
) -> Estimate:
    """Fit `analysis`, raked to auxiliaries of its own."""
    # Subjects that the study excluded had no chance of review, so they stay out.
    other = read_as(spec_for(ledger.spec, analysis), cohort, table_for, cohort.population)
    return fit_other(ledger, cohort, other, estimator, auxiliary, variance)
