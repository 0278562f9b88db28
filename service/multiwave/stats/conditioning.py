"""Columns that nearly repeat each other only because their numbers are large, such as a year and its square.

Normal equations lose twice the digits that cancel among the columns. So such a model is fitted to orthogonal
columns z = F x, from a QR decomposition (Golub and Van Loan, Matrix Computations, 5.3), and turned back.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from multiwave.stats.arrays import BLOCK, Flags, Floats, Ints, blocks, group_means
from multiwave.stats.newton import Fit, inverse_root, runs_away

#: Columns are ill-conditioned if what one adds to the others is this many times smaller than its parts.
#: A calendar year beside an intercept falls short of it, and its square does not.
ILL_CONDITIONED = 1e4
#: A column is collinear if it adds less than this share of its spread, which is the tolerance of R's glm,
#: or less than this share of the numbers that cancel in it, which is rounding error.
_COLLINEAR, _ROUNDING = 1e-11, 1e-13


def far_centre(values: Floats) -> float:
    """The mean of values that are ill-conditioned beside an intercept, and otherwise zero.

    So far out, even the slight ridge on an intercept silences a slope. Nearer values, such as calendar years,
    stay as they are: that ridge costs them only a little precision, and released studies rest on it.
    """
    head = values[:BLOCK]
    return float(head.mean()) if len(head) and abs(head.mean()) > ILL_CONDITIONED * head.std() > 0 else 0.0


def _centred(x: Floats, groups: Ints | None) -> Floats:
    return x if groups is None else x - group_means(x, groups, int(groups.max(initial=0)) + 1)[:, groups]


def cancellation(x: Floats, groups: Ints | None = None) -> float:
    """The most by which a column's parts exceed what it adds to the earlier ones, among the first subjects.

    It is quick to find, and infinite for columns that are nearly or wholly collinear, other than of zeros.
    """
    head = _centred(x[:, :BLOCK], None if groups is None else groups[:BLOCK])
    products = head @ head.T
    root, dropped = inverse_root(products)
    if dropped.any() and x[dropped].any():
        return np.inf
    return float((root**2 @ products.diagonal()).max()) ** 0.5


@dataclass(frozen=True)
class Basis:
    """Columns z = `forward` @ x, of mean square 1, each being what its x adds to the earlier ones.

    With `groups`, x is first measured from its mean in each. The z of a `collinear` column is zero.
    """

    forward: Floats
    groups: Ints | None
    collinear: Flags
    #: For each column, the most that it can add to the others and still be collinear.
    tolerance: Floats
    #: Whether any column is ill-conditioned without being collinear.
    is_needed: bool

    @classmethod
    def of(cls, x: Floats, groups: Ints | None = None) -> "Basis":
        count, centred, r = len(x), _centred(x, groups), np.zeros((len(x), len(x)))
        for rows in blocks(x.shape[1]):
            r[:] = np.linalg.qr(np.vstack([r, centred[:, rows].T]), mode="r")
        # The columns of r have the lengths and angles of x's, so Gram-Schmidt can be done on them instead.
        r /= np.sqrt(max(x.shape[1], 1))
        sizes, lengths = np.sqrt([row @ row / max(len(row), 1) for row in x]), np.linalg.norm(r, axis=0)
        forward, units = np.eye(count), np.zeros((count, count))
        collinear, tolerance, is_needed = np.zeros(count, dtype=bool), np.zeros(count), False
        for j, left in enumerate(r.T.copy()):
            for _ in range(2):  # The second pass takes out the first one's rounding error.
                shared = units[:j] @ left
                left -= shared @ units[:j]
                forward[j] -= shared @ forward[:j]
            added, spread = np.linalg.norm(left), centred[j, :BLOCK].std() if x.size else 0
            tolerance[j] = max(_COLLINEAR * spread, _ROUNDING * np.linalg.norm(forward[j] * sizes))
            collinear[j] = added <= tolerance[j]
            if not collinear[j]:
                units[j], forward[j] = left / added, forward[j] / added
                is_needed |= bool(np.linalg.norm(forward[j] * lengths) > ILL_CONDITIONED)
        return cls(forward, groups, collinear, tolerance, is_needed)

    def columns(self, x: Floats) -> Floats:
        return (self.forward * ~self.collinear[:, None]) @ _centred(x, self.groups)

    def restored(self, fit: Fit) -> Fit:
        """A fit to z, as the fit to x: beta = F' gamma, with the inverse information F' V F."""
        forward, root = self.forward, inverse_root(fit.information)[0] @ self.forward
        inverse, backward = root.T @ root, lapack.dtrtri(forward, lower=True)[0]
        diverged = fit.diverged
        if fit.growth is not None and diverged.any():
            # A direction that went flat before the last step has a vast variance that no longer grows.
            variances, directions = np.linalg.eigh(fit.inverse)
            share = np.linalg.norm(directions[:, variances > 1e6].T @ forward, axis=0)
            diverged = share > 1e-3 * np.linalg.norm(forward, axis=0)
            diverged |= runs_away(forward.T @ fit.growth @ forward, inverse)
            if not diverged.any():
                diverged = ~fit.aliased
        null = forward.T @ (np.eye(len(forward)) - fit.inverse @ fit.information)[:, fit.aliased]
        # A term has a part in a combination only if that would not be collinear without it.
        slack = np.where(self.collinear, 10 * self.tolerance, 1e-5)[fit.aliased]
        null[np.abs(null) <= np.outer(np.linalg.norm(forward[~fit.aliased], axis=0), slack)] = 0
        information = backward @ fit.information @ backward.T
        return Fit(forward.T @ fit.beta, information, inverse, fit.aliased, diverged, null, root)
