"""Weighted linear, logistic, Poisson and multinomial regression, with canonical links.

Outcomes may be fractional, as imputed ones are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multiwave.stats.arrays import Floats, blocks
from multiwave.stats.newton import Fit, invert, magnitudes, maximise

#: No rate or relative risk is taken to be larger, so that sums of them stay finite.
LARGEST_LOG = 100.0


@dataclass(frozen=True)
class Family:
    """An exponential family, whose log-likelihood is y * eta - cumulant(eta, mu)."""

    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]
    cumulant: Callable[[Floats, Floats], Floats]


def expit(eta: Floats) -> Floats:
    odds = np.exp(np.minimum(eta, 36.0))
    return odds / (1 + odds)


def capped_exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, LARGEST_LOG))


LINEAR = Family(lambda eta: eta, np.ones_like, lambda eta, mu: eta * eta / 2)
LOGISTIC = Family(
    expit,
    lambda mu: mu * (1 - mu),
    lambda eta, mu: np.maximum(eta, 0) - np.log(np.maximum(mu, 1 - mu)),
)
POISSON = Family(capped_exp, lambda mu: mu, lambda eta, mu: mu)
FAMILIES = {"linear": LINEAR, "logistic": LOGISTIC, "poisson": POISSON}


def likelihood(
    family: Family, x: Floats, y: Floats, weights: Floats | None, offset: Floats | None, beta: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, score and information at `beta`."""
    value, score, information = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
    for rows in blocks(len(y)):
        block = x[:, rows]
        eta = beta @ block
        if offset is not None:
            eta += offset[rows]
        mu = family.mean(eta)
        terms = y[rows] * eta - family.cumulant(eta, mu)
        residual, variance = y[rows] - mu, family.variance(mu)
        if weights is not None:
            terms *= weights[rows]
            residual *= weights[rows]
            variance = variance * weights[rows]
        value += terms.sum()
        score += block @ residual
        information += (block * variance) @ block.T
    return value, score, information


def fit_glm(
    family: Family,
    x: Floats,
    y: Floats,
    weights: Floats | None = None,
    offset: Floats | None = None,
    *,
    penalty: Floats | None = None,
    start: Floats | None = None,
    tolerance: float = 1e-6,
) -> Fit:
    """Fit by (penalised) maximum likelihood."""
    if family is LINEAR:
        return _least_squares(x, y if offset is None else y - offset, weights, penalty)
    if start is None:
        start = np.zeros(len(x))
        if family is POISSON:
            start = _least_squares(x, np.log(y + 0.1) - (0 if offset is None else offset), weights).beta
    return maximise(
        lambda beta: likelihood(family, x, y, weights, offset, beta), start, magnitudes(x), penalty, tolerance
    )


def _least_squares(x: Floats, y: Floats, weights: Floats | None, penalty: Floats | None = None) -> Fit:
    information = np.zeros((len(x), len(x))) if penalty is None else np.diag(penalty)
    moment = np.zeros(len(x))
    for rows in blocks(len(y)):
        weighted = x[:, rows] if weights is None else x[:, rows] * weights[rows]
        information += weighted @ x[:, rows].T
        moment += weighted @ y[rows]
    inverse, aliased = invert(information)
    return Fit(inverse @ moment, information, inverse, aliased, np.zeros_like(aliased))


def class_probabilities(eta: Floats) -> Floats:
    """Probabilities of each class, from the log odds of all but the first against the first."""
    if len(eta) == 1:
        second = expit(eta)
        return np.concatenate([1 - second, second])
    odds = np.concatenate([np.zeros((1, eta.shape[1])), eta])
    odds = np.exp(odds - odds.max(axis=0))
    return odds / odds.sum(axis=0)


def fit_multinomial(
    x: Floats, classes: Floats, count: int, weights: Floats, penalty: Floats | None = None
) -> Fit:
    """Fit classes 0 to count - 1. `beta` is count - 1 runs of coefficients, end to end."""
    if count == 2:
        return fit_glm(LOGISTIC, x, classes, weights, penalty=penalty)
    observed = classes == np.arange(count)[:, None]
    terms = len(x)

    def objective(beta: Floats) -> tuple[float, Floats, Floats]:
        p = class_probabilities(beta.reshape(count - 1, terms) @ x)
        spread = (p[1:, None, :] * x).reshape(-1, len(classes))
        information = -(spread * weights) @ spread.T
        for run in blocks(len(spread), terms):
            information[run, run] += (spread[run] * weights) @ x.T
        score = ((observed[1:] - p[1:]) * weights) @ x.T
        return float(weights @ np.log((p * observed).sum(axis=0))), score.ravel(), information

    return maximise(
        objective,
        np.zeros((count - 1) * terms),
        np.tile(magnitudes(x), count - 1),
        None if penalty is None else np.tile(penalty, count - 1),
    )
