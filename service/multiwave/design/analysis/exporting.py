"""The analysis table, and an R script that reproduces the estimate from it with the survey package."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from multiwave import memory
from multiwave.design.analysis.calibration import calibrate
from multiwave.design.analysis.checks import require_reviews
from multiwave.design.analysis.derived.hazards import Hazards
from multiwave.design.analysis.derived.marginal import Means
from multiwave.design.analysis.derived.requests import MarginalQuestion, SurvivalQuestion
from multiwave.design.analysis.r_script import model_columns, script
from multiwave.design.cohort.codebook import Coding
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import CLUSTER
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Auxiliary
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.spec.study_spec import STATUS_COLUMN, require_choice
from multiwave.spelling import date_text
from multiwave.stats.arrays import Floats, Ints


@dataclass(frozen=True)
class Export:
    """`script` expects `table` beside it, as analysis.csv."""

    table: pl.DataFrame
    script: str


@memory.claim()
def export(
    ledger: Ledger,
    cohort: Cohort,
    auxiliary: Auxiliary = "default",
    model: str | None = None,
    question: MarginalQuestion | SurvivalQuestion | None = None,
) -> Export:
    """One row for every subject of a model, in the order of the uploaded cohort.

    With a `question`, it has the weights of that question's answer, and the script reproduces the answer too.
    """
    require_choice("auxiliary", auxiliary, Auxiliary)
    sample = analysed_sample(ledger, cohort.of_model((question and question.model) or model))
    require_reviews(sample)
    cohort, estimand = sample.cohort, None
    if question:
        estimand = (
            Means(sample, question) if isinstance(question, MarginalQuestion) else Hazards(sample, question)
        )
    calibration = estimand.calibrated(auxiliary, True) if estimand else calibrate(sample, auxiliary, True)
    eligible, data = sample.rows[sample.eligible], sample.data(calibration.weights).as_reported()
    memory.require(50 * cohort.size * (len(cohort.columns) + 2 * len(cohort.model.terms) + 8), "the export")

    def scattered(rows: Ints, values: Floats) -> pl.Series:
        column = np.full(cohort.size, np.nan)
        column[rows] = values
        return pl.Series(column, nan_to_null=True)

    arrays, derived = {name: sample.in_cohort(x) for name, x in model_columns(data).items()}, ""
    if estimand:
        further, derived = estimand.in_r(calibration)
        arrays |= further
    ours = _design_columns(ledger, sample) | {
        "design_weight": scattered(sample.rows, sample.weights),
        "raked_weight": scattered(sample.rows, calibration.weights),
        **{f"auxiliary_{j}": pl.Series(row) for j, row in enumerate(calibration.auxiliaries[1:], 1)},
        **{name: pl.Series(values, nan_to_null=True) for name, values in arrays.items()},
    }
    if CLUSTER in cohort.values:
        ours["cluster"] = pl.Series(cohort.values[CLUSTER] + 1).cast(pl.Int32)
    validated = {variable.name for variable in cohort.variables}
    theirs = [(ledger.spec.id_column, cohort.subjects.ids.gather(cohort.order))]
    for name, values in cohort.columns.items():
        series = _decoded(cohort.codings[name], pl.Series(values, nan_to_null=True))
        theirs.append((f"{name}_phase1" if name in validated else name, series))
    theirs += [(v.name, _decoded(v, scattered(eligible, sample.truth[v.name]))) for v in cohort.variables]
    columns: dict[str, pl.Series] = {}
    for name, series in theirs:
        while name in ours or name in columns:
            name += "_"
        columns[name] = series
    table = pl.DataFrame(columns | ours)[np.argsort(cohort.order)]
    strata = ledger.strata
    own_chances = bool(
        strata.erased or strata.is_mixed or sample.by_wave or sample.lacking or sample.supplied.any()
    )
    names = calibration.names[1:]
    return Export(table, script(cohort, data, list(arrays), names, auxiliary, own_chances, derived))


def _decoded(coding: Coding, numbers: pl.Series) -> pl.Series:
    if coding.date:
        return pl.Series([None if days is None else date_text(days) for days in numbers], dtype=pl.String)
    return pl.Series(coding.labels).gather(numbers.cast(pl.UInt32)) if coding.text else numbers


def _design_columns(ledger: Ledger, sample: Sample) -> dict[str, pl.Series]:
    cohort, labels = sample.cohort, sample.members.labels.copy()
    labels[sample.rows] = sample.labels
    groups = sample.hosts[labels] if sample.learned_wave is None else labels // len(ledger.strata.names)
    if sample.supplied.any():
        groups = np.zeros_like(labels)
    numbers = ledger.wave_numbers
    statuses = dict.fromkeys(ledger.pending, "pending") | {s: r.status for s, r in ledger.reviews.items()}
    rows = cohort.members_among(list(statuses))
    statuses = {subject: statuses[subject] for subject in cohort.ids_at(rows)}
    reviewed = np.zeros(cohort.size, dtype=np.int8)
    reviewed[sample.rows] = 1

    def listed(values: list[str] | list[int]) -> pl.Series:
        return pl.Series(values).clear(cohort.size).scatter(rows, values)

    return {
        "stratum": pl.Series([*ledger.strata.names, ledger.apart_name]).gather(labels),
        "weighting_stratum": pl.Series(groups + 1),
        "wave": listed([numbers[subject] for subject in statuses]),
        STATUS_COLUMN: listed(list(statuses.values())),
        "reviewed": pl.Series(reviewed),
    }
