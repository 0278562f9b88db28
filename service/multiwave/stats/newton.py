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
#: On the scale of the linear predictor.
_LEAP = 5


@dataclass(frozen=True)
class Fit:
    """A maximum. An `aliased` coefficient is held at its start; a `diverged` one runs off to infinity."""

    beta: Floats
    information: Floats
    inverse: Floats
    aliased: Flags
    diverged: Flags
    #: For each aliased term, a change of the coefficients that leaves the fit as it is (terms by those).
    null: Floats | None = None
    #: If the columns may be ill-conditioned, `inverse` as root' root, which keeps the digits that it loses.
    root: Floats | None = None
    #: If it diverged, what the last step added to `inverse`.
    growth: Floats | None = None

    @property
    def exists(self) -> Flags:
        """The terms that have a finite estimate, and no part in a collinear combination."""
        absent = self.aliased | self.diverged
        return ~(absent if self.null is None else absent | self.null.any(axis=1))

    def directions(self, gradients: Floats) -> Floats:
        """gradients @ inverse: what turns a subject's scores into its influence on some quantities."""
        return gradients @ self.inverse if self.root is None else (gradients @ self.root.T) @ self.root

    def variances(self, gradients: Floats) -> Floats:
        """The diagonal of gradients @ inverse @ gradients'."""
        return np.einsum("ij,ij->i", self.directions(gradients), gradients)


def invert(matrix: Floats, tolerance: float = _COLLINEAR) -> tuple[Floats, Flags]:
    """A generalized inverse of a positive semi-definite matrix, and the rows left out of it.

    Of collinear rows the later goes, as in R. The matrix is scaled first, so units do not matter.
    """
    root, scale, dropped = _scaled_root(matrix, tolerance)
    return (root.T @ root) * (scale[:, None] * scale), dropped


def inverse_root(matrix: Floats) -> tuple[Floats, Flags]:
    """As `invert`, but the lower triangle L for which the inverse is L' L."""
    root, scale, dropped = _scaled_root(matrix, _COLLINEAR)
    return root * scale, dropped


def _scaled_root(matrix: Floats, tolerance: float) -> tuple[Floats, Floats, Flags]:
    diagonal = matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, np.inf))
    scaled = matrix * (scale[:, None] * scale)
    dropped = np.zeros(len(matrix), dtype=bool)
    while True:
        factor, failed = lapack.dpotrf(scaled, lower=True)
        pivots = factor.diagonal()
        if not failed and pivots.min() ** 2 > tolerance:
            break
        weak = np.flatnonzero(~(pivots[: failed - 1 if failed else None] ** 2 > tolerance))
        row = weak[0] if len(weak) else failed - 1
        dropped[row] = True
        scaled[row] = scaled[:, row] = scale[row] = 0
        scaled[row, row] = 1
    return lapack.dtrtri(factor, lower=True)[0], scale, dropped


def runs_away(growth: Floats, inverse: Floats) -> Flags:
    """The terms that rest on separated subjects, whose information falls by a factor of e at every step.

    That includes a slope among those subjects, although it need not move at all.
    """
    return growth.diagonal() > 0.1 * inverse.diagonal()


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
        negligible, idle, earlier = 1e-11 * (abs(value) + 1e-3), 0, inverse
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
                    next_inverse, dropped = invert(trial[2])
                    # A leap along a separating term would end the fit before the others have converged.
                    if not (dropped & ~aliased).any() or (np.abs(step) * scale).max() < _LEAP:
                        break
                step = step / 2
            else:
                break
            beta = beta + step
            value, gradient, curvature = trial
            if (dropped & ~aliased).any():
                break
            information, inverse, earlier = curvature, next_inverse, inverse
        diverged, growth = ~(moves < 0.01), inverse - earlier
    if diverged.any():
        diverged |= runs_away(growth, inverse)
    return Fit(beta, information, inverse, aliased, diverged, growth=growth)


def ridge(x: Floats, weights: Floats | None, strength: float | Floats) -> Floats:
    """Penalties for a normal prior of precision `strength` on each coefficient per SD of its column.

    A constant column is all but free, which keeps the intercept finite when one class is absent.
    """
    head = x[:, :BLOCK]
    centred = head - head.sum(axis=1, keepdims=True) / head.shape[1]
    variance = np.einsum("ij,ij->i", centred, centred) / head.shape[1]
    unit = 1.0 if weights is None else float(weights.sum()) / len(weights)
    return unit * np.where(variance > 1e-20 * head[:, 0] ** 2, strength * variance, 1e-4)
