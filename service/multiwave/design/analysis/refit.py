"""A second opinion on our own GLM fit: statsmodels' coefficients, from the same raked weights."""

import warnings

import numpy as np

from multiwave.design.analysis.calibration import calibrate
from multiwave.design.analysis.checks import require_reviews
from multiwave.design.analysis.estimation import estimate
from multiwave.design.analysis.variance import weighted_fit
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.sample import analysed_sample
from multiwave.errors import MultiwaveError

#: In standard errors.
TOLERANCE = 1e-4


def refit(ledger: Ledger, cohort: Cohort) -> list[str] | None:
    """The terms whose reported estimate statsmodels does not confirm, or None if there is none to check.

    That is so before the first reviews, and for all but GLMs: statsmodels' Cox model takes no case weights.
    """
    if cohort.model.family in ("cox", "accuracy"):
        return None
    sample = analysed_sample(ledger, cohort)
    try:
        require_reviews(sample)
    except MultiwaveError:
        return None
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    data, fit = weighted_fit(sample, calibrate(sample, "default").weights)
    assert data.weights is not None
    family = {"linear": families.Gaussian, "logistic": families.Binomial, "poisson": families.Poisson}
    # Its solver takes the columns as they come, and would lose one in tiny units or far from zero.
    kept, theirs = ~data.basis.collinear, np.zeros(len(data.x))
    orthogonal, triangle = np.linalg.qr(data.x[kept].T)
    with warnings.catch_warnings(action="ignore"):  # Of separation, in terms that we report as absent.
        model = GLM(
            data.y,
            orthogonal,
            family[data.family](),
            offset=data.offset,
            var_weights=data.weights / data.weights.mean(),
        )
        found = model.fit(tol=1e-12).params
        theirs[kept] = np.linalg.solve(triangle, found)
        # Where a term separates, statsmodels clips the means, and may stall short of the others' maximum.
        if (
            fit.diverged.any()
            and model.loglike(found) < model.loglike(orthogonal.T @ (fit.beta @ data.x)) - 1e-7
        ):
            return None
    coefficients = estimate(ledger, cohort).coefficients
    return [
        cohort.named(ours.term)
        for ours, other in zip(coefficients, theirs, strict=True)
        if ours.estimate is not None
        and not np.isclose(other, ours.estimate, rtol=1e-7, atol=TOLERANCE * (ours.se or 0) + 1e-12)
    ]
