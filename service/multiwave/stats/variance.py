"""The two-phase variance of any estimator, from its influence functions."""

import numpy as np

from multiwave.stats.arrays import Floats, Ints
from multiwave.stats.conditioning import ILL_CONDITIONED, Basis, cancellation
from multiwave.stats.newton import invert

MAX_LEVERAGE = 0.9


def phase_one(influence: Floats, weights: Floats, design_weights: Floats) -> Floats:
    """The variance that reviewing the whole cohort would leave: sum of (w^2 / d) h^2."""
    return influence**2 @ (weights**2 / design_weights)


def phase_two(spread: Floats, sizes: Ints, counts: Ints) -> Floats:
    """Sum of N (N - n) / n S^2 over strata. A fully reviewed stratum adds nothing."""
    return spread @ (sizes * ((sizes - counts) / np.maximum(counts, 1)))


def effective_size(weights: Floats) -> float:
    """Kish's: the number of equal weights that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def cross_products(values: Floats, weights: Floats) -> Floats:
    """The matrix whose diagonal is the weighted sum of squares of each row of `values`."""
    return (values * weights) @ values.T


def with_variances(covariance: Floats, variances: Floats) -> Floats:
    """The matrix with the correlations of `covariance`, and `variances` on its diagonal."""
    diagonal = covariance.diagonal()
    scale = np.sqrt(np.divide(variances, diagonal, out=np.zeros_like(variances), where=diagonal > 0))
    result = covariance * scale * scale[:, None]
    np.fill_diagonal(result, variances)
    return result


def regress(values: Floats, predictors: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Weighted least squares of each row of `values`: coefficients, residuals and capped leverages."""
    if cancellation(predictors) > ILL_CONDITIONED and (basis := Basis.of(predictors)).is_needed:
        coefficients, residuals, leverage = regress(values, basis.columns(predictors), weights)
        return coefficients @ basis.forward, residuals, leverage
    weighted = predictors * weights
    solver = invert(weighted @ predictors.T)[0] @ weighted
    coefficients = values @ solver.T
    leverage = np.einsum("ij,ij->j", predictors, solver)
    return coefficients, values - coefficients @ predictors, np.minimum(leverage, MAX_LEVERAGE)


def without_negative_part(matrix: Floats, scale: Floats) -> Floats:
    """The nearest covariance matrix, in units of the variances `scale`. A row that is not finite stays."""
    kept = np.isfinite(scale) & (scale > 0)
    block, units = np.ix_(kept, kept), np.sqrt(np.outer(scale[kept], scale[kept]))
    roots, vectors = np.linalg.eigh(np.nan_to_num(matrix[block] / units))
    result = matrix.copy()
    result[block] = cross_products(vectors, np.maximum(roots, 0)) * units
    return result
