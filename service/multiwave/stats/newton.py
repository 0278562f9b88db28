"""One Newton loop for every concave objective: GLMs, Cox, multinomial models and raking."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from multiwave.stats.arrays import BLOCK, Flags, Floats

#: Coefficients -> (objective, gradient, information).
Objective = Callable[[Floats], tuple[float, Floats, Floats]]

_COLLINEAR = 1e-11
_MAX_ITERATIONS = 80


@dataclass(frozen=True)
class Fit:
    """A maximum. An `aliased` coefficient is held at its start; a `diverged` one runs off to infinity."""

    beta: Floats
    information: Floats
    inverse: Floats
    aliased: Flags
    diverged: Flags

    @property
    def exists(self) -> Flags:
        return ~(self.aliased | self.diverged)


def invert(matrix: Floats, tolerance: float = _COLLINEAR) -> tuple[Floats, Flags]:
    """A generalized inverse of a positive semi-definite matrix, and the rows left out of it.

    Of collinear rows the later goes, as in R. The matrix is scaled first, so units do not matter.
    """
    diagonal = matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, np.inf))
    outer = scale[:, None] * scale
    scaled = matrix * outer
    dropped = np.zeros(len(matrix), dtype=bool)
    while True:
        factor, failed = lapack.dpotrf(scaled, lower=True)
        pivots = factor.diagonal()
        if not failed and pivots.min() ** 2 > tolerance:
            break
        weak = np.flatnonzero(~(pivots[: failed - 1 if failed else None] ** 2 > tolerance))
        row = weak[0] if len(weak) else failed - 1
        dropped[row] = True
        scaled[row] = scaled[:, row] = outer[row] = outer[:, row] = 0
        scaled[row, row] = 1
    root = lapack.dtrtri(factor, lower=True)[0]
    return (root.T @ root) * outer, dropped


def magnitudes(x: Floats) -> Floats:
    """How far a unit step in each coefficient can move the linear predictor."""
    largest = np.abs(x[:, :BLOCK]).max(axis=1)
    return np.where(largest > 0, largest, 1.0)


def maximise(
    objective: Objective,
    start: Floats,
    scale: Floats,
    penalty: Floats | None = None,
    tolerance: float = 1e-6,
) -> Fit:
    """Maximise objective(beta) - sum(penalty * beta^2) / 2, halving steps that do not climb.

    It stops at a step that, times `scale`, is below `tolerance`; that step is still taken, which
    about squares the error. Steps that stay long while gaining nothing mean separation.
    """

    def evaluate(beta: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, information = objective(beta)
        if penalty is None:
            return value, gradient, information
        pull = penalty * beta
        return value - 0.5 * float(pull @ beta), gradient - pull, information + np.diag(penalty)

    with np.errstate(all="ignore"):
        beta = start
        value, gradient, information = evaluate(beta)
        if not (np.isfinite(value) and np.isfinite(information).all()):
            nothing = np.zeros_like(information)
            return Fit(beta, nothing, nothing, np.zeros(len(beta), bool), np.ones(len(beta), bool))
        inverse, aliased = invert(information)
        negligible, idle = 1e-11 * (abs(value) + 1e-3), 0
        for _ in range(_MAX_ITERATIONS):
            step = inverse @ gradient
            moves = np.abs(step) * scale
            if moves.max() < tolerance:
                return Fit(beta + step, information, inverse, aliased, np.zeros_like(aliased))
            idle = idle + 1 if gradient @ step < negligible else 0
            if idle == 2:
                break
            for _ in range(40):
                trial = evaluate(beta + step)
                if trial[0] >= value - negligible and np.isfinite(trial[2]).all():
                    break
                step = step / 2
            else:
                break
            beta = beta + step
            value, gradient, curvature = trial
            next_inverse, dropped = invert(curvature)
            if (dropped & ~aliased).any():
                break
            information, inverse = curvature, next_inverse
    return Fit(beta, information, inverse, aliased, ~(moves < 0.01))


def ridge(x: Floats, weights: Floats | None, strength: float | Floats) -> Floats:
    """Penalties for a normal prior of precision `strength` on each coefficient per SD of its column.

    A constant column is all but free, which keeps the intercept finite when one class is absent.
    """
    head = x[:, :BLOCK]
    centred = head - head.sum(axis=1, keepdims=True) / head.shape[1]
    variance = np.einsum("ij,ij->i", centred, centred) / head.shape[1]
    unit = 1.0 if weights is None else float(weights.sum()) / len(weights)
    return unit * np.where(variance > 1e-20 * head[:, 0] ** 2, strength * variance, 1e-4)
