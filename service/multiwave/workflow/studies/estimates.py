"""Estimates, and everything else worked out from a study's reviews. All of it is heavy work."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from multiwave import design, intake
from multiwave.design import Auxiliary, Estimator, Variance
from multiwave.errors import InvalidInput, UnusableReview
from multiwave.workflow.core import audit_log, heavy
from multiwave.workflow.core.access import Actor, Forbidden, Right
from multiwave.workflow.core.service import OpenStudy, Service

Answer = TypeVar("Answer", design.Contrasts, design.Marginal, design.Survival)


@contextmanager
def discreet(study: OpenStudy) -> Iterator[None]:
    """Keep a refusal from naming a subject to a role that sees no IDs."""
    try:
        yield
    except UnusableReview:
        if Right.REVIEW.held_by(study.role):
            raise
        raise InvalidInput(
            "a review has a value that the model cannot use; a statistician can see which"
        ) from None


def estimate(
    service: Service,
    actor: Actor,
    study_id: str,
    *,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
    through_wave: int | None = None,
    model: str | None = None,
) -> design.Estimate:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.estimate, estimator, auxiliary, variance, through_wave, model)


def preview(service: Service, actor: Actor, study_id: str, *, size: int | None = None) -> design.Preview:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.preview, size)


def forecast(
    service: Service, actor: Actor, study_id: str, *, charts: int | None = None, width: float | None = None
) -> design.Forecast:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.forecast, charts, width)


def agreement(service: Service, actor: Actor, study_id: str) -> design.Agreement:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.agreement)


def characteristics(
    service: Service, actor: Actor, study_id: str, *, model: str | None = None
) -> design.Characteristics:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.characteristics, model)


def proxy_by_truth(service: Service, actor: Actor, study_id: str) -> design.ProxyByTruth:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.proxy_by_truth)


def error_patterns(service: Service, actor: Actor, study_id: str) -> design.ErrorPatterns:
    study = service.open(actor, study_id, Right.RESULTS)
    with discreet(study):
        return study.result(design.error_patterns)


def answer(
    service: Service, actor: Actor, study_id: str, work: Callable[..., Answer], question: design.Question
) -> Answer:
    """`work` is design.contrasts, design.marginal or design.survival."""
    study = service.open(actor, study_id, Right.RESULTS)
    if not _may_single_out(question, study.ledger.spec):
        with discreet(study):
            return study.result(work, question)
    if not Right.MANAGE.held_by(study.role):
        raise Forbidden("curves by a condition, or by a column outside the model, are for a statistician")
    heavy.begin()
    found = work(study.ledger, design.cohort_for(question, study.cohort(), study.table_for), question)
    asked = question.model_dump(include={"by", "model"}, exclude_none=True)
    audit_log.log_read(service, actor, "analysis.fit", study_id, note=asked)
    return design.as_of_now(study.ledger, found)


def _may_single_out(question: design.Question, spec: design.StudySpec) -> bool:
    """As a secondary analysis can, a curve by `mrn == "123"` would show one subject's outcome."""
    by = question.by if isinstance(question, design.SurvivalQuestion) else None
    model = spec.named_models.get(question.model or "", spec.model)
    return by is not None and by not in model.parsed.variables


def influence(
    service: Service, actor: Actor, study_id: str, *, model: str | None = None
) -> list[design.InfluencePlot]:
    """One point for each review, so it counts as subject-level data although it names nobody."""
    study = service.open(actor, study_id, Right.MANAGE)
    plots = study.result(design.influence_plot, model)
    audit_log.log_read(service, actor, "influence.read", study_id)
    return plots


def influential_reviews(
    service: Service, actor: Actor, study_id: str, *, model: str | None = None
) -> design.InfluentialReviews:
    study = service.open(actor, study_id, Right.MANAGE)
    found = study.result(design.influential_reviews, model)
    audit_log.log_read(service, actor, "records.read", study_id, {"records": len(found.reviews)})
    return found


def analyse(
    service: Service,
    actor: Actor,
    study_id: str,
    analysis: design.Analysis,
    *,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
) -> design.Estimate:
    """Fit another formula. One can be written to single out a subject, so each is audited."""
    study = service.open(actor, study_id, Right.MANAGE)
    heavy.begin()
    fit = design.analyse(
        study.ledger, study.cohort(), study.table_for, analysis, estimator, auxiliary, variance
    )
    audit_log.log_read(service, actor, "analysis.fit", study_id, note=analysis.model_dump(exclude_none=True))
    return design.as_of_now(study.ledger, fit)


def export(
    service: Service,
    actor: Actor,
    study_id: str,
    *,
    auxiliary: Auxiliary = "default",
    model: str | None = None,
    question: design.MarginalQuestion | design.SurvivalQuestion | None = None,
    reason: str | None = None,
) -> design.Export:
    study = service.open(actor, study_id, Right.MANAGE)
    heavy.begin()
    cohort = design.cohort_for(question, study.cohort(), study.table_for)
    result = design.export(study.ledger, cohort, auxiliary, model, question)
    audit_log.log_read(
        service, actor, "export.read", study_id, {"subjects": result.table.height}, reason=reason
    )
    return design.as_of_now(study.ledger, result)


def archive(result: design.Export) -> bytes:
    """An export as a zip file of the table and the R script that reads it."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as files:
        files.writestr("analysis.csv", intake.write_csv(result.table))
        files.writestr("analysis.R", result.script)
    return buffer.getvalue()
