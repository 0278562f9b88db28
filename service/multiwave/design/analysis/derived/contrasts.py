"""Sums and differences of coefficients, and the test that all of them are zero."""

import re

import numpy as np
from pydantic import BaseModel, Field
from scipy.linalg import solve_triangular

from multiwave.design.analysis.calibration import calibrate
from multiwave.design.analysis.checks import sample_warnings
from multiwave.design.analysis.clusters import Allowance, allowances, few_clusters
from multiwave.design.analysis.derived.fitting import Derived
from multiwave.design.analysis.derived.requests import ContrastQuestion
from multiwave.design.analysis.intervals import wald
from multiwave.design.analysis.locked import estimate
from multiwave.design.analysis.variance import weighted_fit, with_variance
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import Influence, Model
from multiwave.design.cohort.targets import terms_called
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Estimate
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.spec.syntax import Node, parse_tree
from multiwave.errors import Conflict, InvalidInput, quote
from multiwave.stats.arrays import Flags, Floats
from multiwave.stats.conditioning import ILL_CONDITIONED, Basis
from multiwave.stats.newton import inverse_root, invert


class Contrast(BaseModel):
    """On the scale of the coefficients."""

    term: str
    estimate: float
    se: float
    ci_low: float
    ci_high: float
    p_value: float | None
    df: float | None = Field(description="With clusters, of the t distribution.")


class JointTest(BaseModel):
    """Wald's test that every contrast is zero."""

    statistic: float = Field(description="Chi-squared; or with clusters, F.")
    df: int
    df_denominator: float | None = None
    p_value: float


class Contrasts(Derived):
    contrasts: list[Contrast]
    joint: JointTest | None = Field(description="Null if there are too few clusters for it.")


def contrasts(ledger: Ledger, cohort: Cohort, question: ContrastQuestion) -> Contrasts:
    fit, cohort = estimate(ledger, cohort, model=question.model), cohort.of_model(question.model)
    cohort = cohort.corrected or cohort
    named = {name: form for text in question.of for name, form in _forms(text, fit, cohort.model).items()}
    weights, constants = np.split(np.array(list(named.values())), [-1], axis=1)
    exists = np.array([coefficient.estimate is not None for coefficient in fit.coefficients])
    if weights[:, ~exists].any():
        raise Conflict(f"{fit.coefficients[(weights.any(axis=0) & ~exists).argmax()].term} has no estimate")
    # An erasure may have taken a term from the model since its estimate was stored.
    gradients = weights @ np.equal.outer([row.term for row in fit.coefficients], cohort.model.terms)
    allowed = allowances(cohort, gradients)
    effects = weights @ [row.estimate or 0.0 for row in fit.coefficients] + constants[:, 0]
    stored = np.nan_to_num(np.array(fit.covariance, dtype=float))
    covariance, kept = weights @ stored @ weights.T, _independent(weights)
    variances, tested, warnings = (
        covariance.diagonal(),
        (effects[kept], covariance[kept][:, kept]),
        fit.warnings,
    )
    if _cancel(tested[1], np.abs(weights[kept]) @ np.sqrt(np.abs(stored.diagonal()))):
        sample = analysed_sample(ledger, cohort)
        if afresh := _from_influence(sample, gradients, effects, kept):
            (variances, tested), warnings = afresh, [*warnings, *sample_warnings(ledger, sample)]
    rows = [wald(name, effects[k], variances[k], 0, allowed[k]) for k, name in enumerate(named)]
    return Contrasts(
        model=fit.model,
        reviewed=fit.reviewed,
        provisional=fit.provisional,
        warnings=list(dict.fromkeys([*few_clusters(dict(zip(named, allowed, strict=True))), *warnings])),
        contrasts=[Contrast.model_validate(row.model_dump()) for row in rows],
        joint=_joint(*tested, min(allowed)),
    )


def _independent(weights: Floats) -> Flags:
    """The contrasts that do not follow from earlier ones."""
    largest = np.abs(weights).max(axis=0)
    return ~Basis.of(weights[:, largest > 0] / largest[largest > 0]).collinear


def _cancel(covariance: Floats, bounds: Floats) -> bool:
    """Whether some combination of the contrasts has a far smaller SE than the `bounds` on theirs suggest."""
    root, dropped = inverse_root(covariance)
    return bool(dropped.any() or (np.abs(root) @ bounds).max() > ILL_CONDITIONED)


@np.errstate(over="ignore", invalid="ignore")  # In the terms that have diverged.
def _from_influence(
    sample: Sample, gradients: Floats, effects: Floats, kept: Flags
) -> tuple[Floats, tuple[Floats, Floats]] | None:
    """If the terms are ill-conditioned, their covariance has too few digits for such as the slope in 2017.

    This gives the contrasts' variances, and then uncorrelated combinations of them with their covariance.
    """
    calibration = calibrate(sample, "default")
    data, fit = weighted_fit(sample, calibration.weights)
    # An erasure may have left a term with no estimate, or taken it away.
    if fit.root is None or gradients[:, ~fit.exists].any() or not _independent(gradients)[kept].all():
        return None

    def covariance(directions: Floats) -> Floats:
        function = Influence(sample.cohort.model, fit.beta, directions, data.baseline(fit.beta))
        influence = directions @ data.scores(fit.beta)
        fitted = with_variance(sample, calibration, "default", data, fit, function, influence)
        return fitted.floor + fitted.phase_two_covariance

    q, r = np.linalg.qr(fit.root @ gradients[kept].T)
    combined = solve_triangular(r.T, effects[kept], lower=True)
    return covariance(fit.directions(gradients)).diagonal(), (combined, covariance(q.T @ fit.root))


def _joint(effects: Floats, covariance: Floats, allowance: Allowance) -> JointTest | None:
    """Wald's statistic, e' V^-1 e."""
    from scipy.special import chdtrc, fdtrc  # Slow to import, and seldom needed.

    inverse, dropped = invert(covariance, 1e-9)
    statistic, count = effects @ inverse @ effects, int((~dropped).sum())
    # Hotelling's correction, for a covariance that rests on few clusters.
    if count == 0 or (freedom := allowance.df - count + 1) < 1:
        return None
    if allowance.df == np.inf:
        return JointTest(statistic=statistic, df=count, p_value=chdtrc(count, statistic))
    statistic *= freedom / allowance.stretch**2 / allowance.df / count
    return JointTest(
        statistic=statistic, df=count, df_denominator=freedom, p_value=fdtrc(count, freedom, statistic)
    )


def _forms(text: str, fit: Estimate, model: Model) -> dict[str, Floats]:
    """By name, the weight of each coefficient and then a constant."""
    text, terms = text.strip(), [coefficient.term for coefficient in fit.coefficients]
    unit = np.eye(len(terms) + 1)
    if group := [text] if text in terms else [term for term in terms_called(model, text) if term in terms]:
        return {term: unit[terms.index(term)] for term in group}
    # Terms have brackets and colons of their own, so each is first replaced by its number.
    spellings = "|".join(map(re.escape, sorted(terms, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])({spellings})(?![\w.])", lambda m: f"`#{terms.index(m[0])}`", text)
    refusal = InvalidInput(
        f"{quote(text)} is not a sum of the model's terms, each perhaps times a number. It has "
        + ", ".join(map(quote, terms[:30]))
    )

    def form(node: Node) -> Floats:
        node = node.bare
        if node.kind == "number":
            return float(node.value) * unit[-1]
        if node.kind == "name" and node.value in (marks := [f"#{j}" for j in range(len(terms))]):
            return unit[marks.index(node.value)]
        if not node.is_operator("+", "-", "*", "/", "=="):
            raise refusal
        left, right = ([0 * unit[0]] + [form(child) for child in node.children])[-2:]
        if node.value in ("+", "-", "=="):
            return left + right if node.value == "+" else left - right
        if node.value == "*" and not left[:-1].any():
            return left[-1] * right
        if right[:-1].any() or (node.value == "/" and not right[-1]):
            raise refusal
        return left * right[-1] if node.value == "*" else left / right[-1]

    try:
        tree = parse_tree(re.sub("=+", "==", plain))
    except InvalidInput:
        raise refusal from None
    with np.errstate(all="ignore"):
        found = form(tree)
    if not (found[:-1].any() and np.abs(found).max() < 1e100):
        raise refusal
    return {text: found}
