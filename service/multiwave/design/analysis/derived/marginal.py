"""Marginal risks or means: the model's mean prediction, with everyone's exposure set to one value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field

from multiwave.design.analysis.calibration import Calibration
from multiwave.design.analysis.clusters import Allowance
from multiwave.design.analysis.derived.fitting import (
    NO_ESTIMATE,
    Derived,
    Estimand,
    Linearised,
    about,
    coding_in,
    number_of,
    work_out,
)
from multiwave.design.analysis.derived.requests import MarginalQuestion
from multiwave.design.analysis.intervals import wald
from multiwave.design.cohort.codebook import label_of
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.model import Data, indicator_name
from multiwave.design.cohort.terms import Mixtures, matrix
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Coefficient, Variance
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_CURVES
from multiwave.stats import glm
from multiwave.stats.arrays import Floats

#: On the scale of the link.
_FARTHEST = 30


class Marginal(Derived):
    """Each `term` is a value of the exposure. Differences and ratios are against the first.

    What cannot be estimated has null figures, and a warning.
    """

    question: MarginalQuestion
    means: list[Coefficient] = Field(description="In a logistic model, risks.")
    differences: list[Coefficient]
    ratios: list[Coefficient] = Field(description="Their SEs are of the log. None in a linear model.")


class Means(Estimand):
    def __init__(self, sample: Sample, question: MarginalQuestion) -> None:
        model, self.exposure = sample.cohort.model, question.exposure
        if model.family not in glm.FAMILIES:
            other = "; for a Cox model, ask for survival" * (model.family == "cox")
            raise InvalidInput(f"marginal means are for linear, logistic and Poisson models{other}")
        covariates = dict.fromkeys(name for atom in model.formula.atoms for name in atom.variables)
        coding = coding_in(model, self.exposure, list(covariates))
        if not question.values and not 0 < len(coding.numbers) <= MAX_CURVES:
            raise InvalidInput(
                f"state the `values` of {quote(self.exposure)} to compare, the reference first"
            )
        self.numbers = [
            number_of(coding, self.exposure, cell) for cell in question.values or []
        ] or coding.numbers
        if len(set(self.numbers)) < len(self.numbers):
            raise InvalidInput(f"a value of {quote(self.exposure)} is given twice")
        cells: list[Any] = question.values or []
        self.labels = list(map(coding.label, self.numbers) if coding.levels else map(label_of, cells))
        super().__init__(sample)
        self.family = glm.FAMILIES[model.family]

    def _exposed(self, number: float, values: Values, mixtures: Mixtures | None) -> tuple[Floats, Any]:
        """The model's matrix and offset, had everyone this value."""
        size = max(np.size(column) for column in values.values())
        values = {**values, self.exposure: np.full(size, number), indicator_name(self.exposure): 0.0}
        others = {name: chances for name, chances in (mixtures or {}).items() if name != self.exposure}
        return matrix(self.model.columns, values, size, others), self.model.offset(values, others)

    def linearised(self, data: Data, beta: Floats) -> Linearised:
        assert data.weights is not None
        total, means, gradients, rows = data.weights.sum(), [], [], []
        for number, label in zip(self.numbers, self.labels, strict=True):
            x, offset = self._exposed(number, self.values, None)
            mean = self.family.mean(beta @ x + offset)
            if not np.abs(mean).sum() + np.abs(x).sum() < 1e100:
                raise InvalidInput(f"the model cannot be calculated with {quote(self.exposure)} at {label}")
            is_beyond = any(self.beyond_reviews({self.exposure: [number]}))
            if is_beyond and self.model.family != "linear" and abs(np.mean(beta @ x + offset)) > _FARTHEST:
                raise InvalidInput(f"{quote(self.exposure)} at {label} is too far out for the model")
            means.append(mean @ data.weights / total)
            gradients.append(x @ (data.weights * self.family.variance(mean)) / total)
            rows.append(x.mean(axis=1))

        def direct(values: Values, mixtures: Mixtures | None) -> Floats:
            arrays = (self._exposed(number, values, mixtures) for number in self.numbers)
            predicted = np.array([self.family.mean(beta @ x + offset) for x, offset in arrays])
            return (predicted - np.array(means)[:, None]) / total

        names = [f"the mean at {self.exposure} = {label}" for label in self.labels]
        slopes = self.family.variance(np.array(means))
        return Linearised(names, np.array(means), np.array(gradients), direct, slopes, np.array(rows))

    def in_r(self, calibration: Calibration) -> tuple[dict[str, Floats], str]:
        columns: dict[str, Floats] = {"model_inside": np.ones(self.sample.usable.sum())}
        for k, number in enumerate(self.numbers, 1):
            x, offset = self._exposed(number, self.values, None)
            columns |= {f"model_at{k}_x{j}": row for j, row in enumerate(x, 1)}
            columns[f"model_at{k}_offset"] = offset + np.zeros(x.shape[1])
        columns = {name: self.sample.in_cohort(values) for name, values in columns.items()}
        return columns, _IN_R.format(count=len(self.numbers))


_IN_R = """\
# The mean of the predictions at each value of the exposure. Its SE is that of the total of its influence.
seen <- model.frame(raked)
w <- weights(raked)
x <- as.matrix(seen[paste0("model_x", seq_along(coef(fit)))])
slope <- fit$family$mu.eta(fit$linear.predictors)
on_fit <- (x * (seen$model_outcome - fitted(fit))) %*% solve(crossprod(x, x * w * slope))
derived <- do.call(rbind, lapply(1:{count}, function(k) {{
  at <- as.matrix(seen[paste0("model_at", k, "_x", seq_along(coef(fit)))])
  eta <- drop(at %*% coef(fit)) + seen[[paste0("model_at", k, "_offset")]]
  share <- w * seen$model_inside / sum(w * seen$model_inside)
  mean <- sum(share * fit$family$linkinv(eta))
  gradient <- colSums(at * share * fit$family$mu.eta(eta))
  influence <- share / w * (fit$family$linkinv(eta) - mean) + on_fit %*% gradient
  data.frame(term = paste("mean", k), estimate = mean, se = c(SE(svytotal(influence, raked))))
}}))
"""


def marginal(
    ledger: Ledger, cohort: Cohort, question: MarginalQuestion, variance: Variance = "default"
) -> Marginal:
    estimand = Means(analysed_sample(ledger, cohort.of_model(question.model)), question)
    worked, family = work_out(estimand, estimand.calibrated("default"), variance), estimand.model.family
    means, labels, unit = worked.quantities.estimates, estimand.labels, np.eye(len(estimand.labels))
    exists, warnings = list[bool](), list[str]()
    for number, label, is_estimable in zip(estimand.numbers, labels, worked.exists, strict=True):
        stated = {estimand.exposure: np.array([number])}
        is_seen = estimand.has_levels_of(stated)
        exists.append(is_seen and is_estimable)
        if exists[-1]:
            warnings += estimand.beyond_reviews(stated)
        else:
            cause = NO_ESTIMATE if is_seen else "no review is like that"
            warnings.append(f"For {estimand.exposure} = {label} there is no figure, as {cause}.")
    # Unless the reference was stated, it is the first level that has a figure.
    base = exists.index(True) if any(exists) and not question.values else 0
    others = [k for k in range(len(labels)) if k != base]
    allowance = min((a for a, ok in zip(worked.allowances, exists, strict=True) if ok), default=Allowance())

    def row(label: str, estimate: float, gradient: Floats) -> Coefficient:
        part, used = np.ix_(gradient != 0, gradient != 0), gradient[gradient != 0]
        covariances = worked.fitted.floor, worked.fitted.phase_two_covariance
        first, second = (float(used @ covariance[part] @ used) for covariance in covariances)
        return wald(label, estimate, first, second, allowance)

    def mean(k: int) -> Coefficient:
        """Its interval is made on the scale of the model's link."""
        plain, link = row(labels[k], means[k], unit[k]), _LINKS[family](means[k])
        linked = row(labels[k], link, unit[k] / estimand.family.variance(means[k : k + 1]))
        low, high = estimand.family.mean(np.array([linked.ci_low, linked.ci_high])).tolist()
        return plain.model_copy(update={"ci_low": low, "ci_high": high, "p_value": None})

    def difference(k: int) -> Coefficient:
        return row(labels[k], means[k] - means[base], unit[k] - unit[base])

    def ratio(k: int) -> Coefficient:
        log = row(labels[k], math.log(means[k] / means[base]), unit[k] / means[k] - unit[base] / means[base])
        ends = {
            name: float(glm.capped_exp(np.array(getattr(log, name))))
            for name in ("estimate", "ci_low", "ci_high")
        }
        return log.model_copy(update=ends)

    def compared(work: Callable[[int], Coefficient]) -> list[Coefficient]:
        return [work(k) if exists[k] and exists[base] else Coefficient(term=labels[k]) for k in others]

    return Marginal(
        question=question,
        means=[mean(k) if exists[k] else Coefficient(term=labels[k]) for k in (base, *others)],
        differences=compared(difference),
        ratios=[] if family == "linear" else compared(ratio),
        **about(ledger, worked, warnings),
    )


_LINKS: dict[str, Any] = {"linear": float, "logistic": lambda p: math.log(p / (1 - p)), "poisson": math.log}
