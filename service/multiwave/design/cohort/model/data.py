"""A model's arrays for some subjects, and their fit, scores and leverage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multiwave.design.spec.study_spec import Family
from multiwave.lazy import cached_property
from multiwave.stats import glm
from multiwave.stats.arrays import Floats, Ints, Rows
from multiwave.stats.conditioning import ILL_CONDITIONED, Basis, cancellation, far_centre
from multiwave.stats.cox import R_TOLERANCE, Baseline, FollowUp, RiskSets, while_at_risk
from multiwave.stats.newton import Fit, ridge

#: The ridge of design-stage fits: a prior SD of 2 per SD of a column, enough to stop separation.
LIGHT_PENALTY = 0.25
#: Separation uses up most of the digits, so columns that are even this ill-conditioned would blur it.
_IF_SEPARATED = 100


@dataclass(frozen=True)
class Data:
    """A model's arrays for some subjects. In a Cox model `y` is the event."""

    family: Family
    x: Floats
    y: Floats
    follow_up: FollowUp | None
    offset: Floats | None
    weights: Floats | None
    #: With a validated subset, how far each subject is in it. The `weights` already allow for that.
    inside: Floats | None = None

    @property
    def arrays(self) -> Iterator[Floats]:
        return (a for a in (self.x, self.y, self.offset, *(self.follow_up or ())) if a is not None)

    @cached_property
    def _risk_sets(self) -> RiskSets:
        assert self.follow_up is not None
        return RiskSets(self.x, self.follow_up, self.y, self.weights, self.offset)

    def as_reported(self) -> "Data":
        """With times tied as R ties them."""
        return replace(self, follow_up=self.follow_up.tied(R_TOLERANCE)) if self.follow_up else self

    @property
    def _groups(self) -> Ints | None:
        """A Cox model sees its columns only as differences within a stratum."""
        if self.follow_up is None:
            return None
        stratum = self.follow_up.stratum
        return np.zeros(len(self.y), np.intp) if stratum is None else stratum.astype(np.intp)

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.x, self._groups)

    def penalty(self) -> Floats:
        return ridge(self.x, self.weights, 1e-6 if self.family == "linear" else LIGHT_PENALTY)

    def fit(self, penalty: Floats | None = None, start: Floats | None = None, tolerance: float = 1e-6) -> Fit:
        """In the columns as they are or, if that loses digits or blurs what exists, in orthogonal ones."""
        lost, is_linear = cancellation(self.x, self._groups), self.family == "linear"
        if not ((lost > ILL_CONDITIONED and self.basis.is_needed) or (is_linear and far_centre(self.y))):
            fit = self._fit(penalty, start, tolerance)
            limit = _IF_SEPARATED if fit.diverged.any() else ILL_CONDITIONED
            if penalty is not None or (lost <= limit and not fit.aliased.any()):
                return fit
        orthogonal = replace(self, x=self.basis.columns(self.x))
        # Least squares needs no penalty, and one on the intercept would drag a far-out outcome towards zero.
        penalty = None if penalty is None or is_linear else orthogonal.penalty()
        return self.basis.restored(orthogonal._fit(penalty, None, tolerance))

    def _fit(self, penalty: Floats | None, start: Floats | None, tolerance: float) -> Fit:
        if self.family == "cox":
            return self._risk_sets.fit(penalty, start, tolerance)
        arrays = self.x, self.y, self.weights, self.offset
        return glm.fit_glm(
            glm.FAMILIES[self.family], *arrays, penalty=penalty, start=start, tolerance=tolerance
        )

    def rough_fit(self, start: Floats | None = None) -> Fit:
        """A fit that always exists, for choices that affect precision alone."""
        fit = self.fit(self.penalty(), start, 1e-2)
        # A start may come from a proxy on quite another scale.
        return self.rough_fit() if start is not None and fit.diverged.any() else fit

    def information(self, beta: Floats) -> Floats:
        if self.family == "cox":
            return self._risk_sets.likelihood(beta)[2]
        return glm.likelihood(glm.FAMILIES[self.family], self.x, self.y, self.weights, self.offset, beta)[2]

    def scores(self, beta: Floats, rows: Rows = slice(None)) -> Floats:
        """Each subject's score, unweighted."""
        scores = self._scores(beta, rows)
        return scores if self.inside is None else scores * self.inside[rows]

    def _scores(self, beta: Floats, rows: Rows) -> Floats:
        if self.family == "cox":
            return self._risk_sets.scores(beta, rows)
        x = self.x[:, rows]
        eta = beta @ x + (0 if self.offset is None else self.offset[rows])
        return x * (self.y[rows] - glm.FAMILIES[self.family].mean(eta))

    def information_roots(self, beta: Floats) -> Floats:
        """Terms by subjects, whose cross-products are the information. For Cox, that of its Poisson twin."""
        x, eta = self.x, beta @ self.x + (0 if self.offset is None else self.offset)
        if (baseline := self.baseline(beta)) is None:
            family = glm.FAMILIES[self.family]
            variance = family.variance(family.mean(eta))
        else:
            assert self.follow_up is not None
            steps = baseline.steps(self.follow_up)
            hazard = while_at_risk(baseline.hazard, steps)
            origin = baseline.origin(self.follow_up.stratum)
            variance = glm.capped_exp(eta - beta @ origin) * hazard
            x = x - origin - while_at_risk(baseline.drift, steps) / np.maximum(hazard, 1e-300)
        return x * np.sqrt(variance * (1 if self.weights is None else self.weights))

    def leverage(self, fit: Fit) -> Floats:
        """Each subject's share of the information, from 0 to 1."""
        roots = self.information_roots(fit.beta)
        if fit.root is not None:
            return ((fit.root @ roots) ** 2).sum(axis=0)
        return np.einsum("ij,ij->j", roots, fit.inverse @ roots)

    def baseline(self, beta: Floats) -> Baseline | None:
        return self._risk_sets.baseline(beta) if self.family == "cox" else None
