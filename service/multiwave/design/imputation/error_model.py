"""The error model of `if-gr-learned`: what each true value may be, given phase 1.

Whatever it predicts for a subject comes from the reviews of the other nine folds. It is unweighted, as
selection depends on phase 1 alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.strata import WORKING_SIZE
from multiwave.design.imputation.expected_influence import Chain, Link, Prediction
from multiwave.design.imputation.log_scale import scale_of
from multiwave.design.imputation.predictors import predictors
from multiwave.design.reviews.sample import Sample, folds_of
from multiwave.stats.arrays import Flags, Floats, Ints, Rows
from multiwave.stats.conditioning import far_centre
from multiwave.stats.evidence import FoldFits, Response, fit_folds
from multiwave.stats.glm import expit

_FOLDS = 10
#: Before any review, this share of the rarer proxy level is taken to be wrong, and as many of the other.
_PRIOR_ERRORS = 0.2
#: Whole numbers with no more values than this may be codes, of sites say, so each gets a column too.
_FEW_NUMBERS = 12

#: Rows -> one number for each.
Column = Callable[[Rows], Any]


def has_much_to_learn(cohort: Cohort) -> bool:
    """Whether there are predictors, or a measurement whose gross errors may be told from the rest.

    If not, the error model knows no more than `if-gr`'s imputation, and its folds only add noise.
    """
    return bool(cohort.spec.predictors) or any(v.proxy and not v.numbers for v in cohort.uncertain)


def few_numbers(values: Floats) -> list[float]:
    """The distinct values, if they look like codes."""
    distinct = np.unique(values)
    return distinct.tolist() if len(distinct) <= _FEW_NUMBERS and not (distinct % 1).any() else []


def _shapes(cohort: Cohort, name: str) -> Callable[[Rows], list[Floats]]:
    """A predictor as columns: one for each level, or a line with two knots. A probability is on its logit."""
    values, gaps, numbers = cohort.filled(name), np.isnan(cohort.columns[name]), cohort.codings[name].numbers
    levels = numbers[len(numbers) == 2 :] or few_numbers(values[:WORKING_SIZE])
    is_probability, has_gaps = values.min() >= 0 and values.max() <= 1, gaps.any()

    def line(x: Floats) -> Floats:
        return np.log((x + 1e-6) / (1 + 1e-6 - x)) if is_probability else x

    knots = np.quantile(line(values[:WORKING_SIZE]), [1 / 3, 2 / 3])

    def shapes(rows: Rows) -> list[Floats]:
        x = values[rows]
        columns = [(x == level) * 1.0 for level in levels]
        if not numbers:
            straight = line(x)
            columns += [straight, *(np.maximum(straight - knot, 0) for knot in knots)]
        return columns + [gaps[rows] * 1.0] * int(has_gaps)

    return shapes


class _Design:
    """One variable's columns, standardised, in groups: 0 its proxy, 1 the model's, and 2 the predictors."""

    def __init__(self, cohort: Cohort, variable: Variable, *, oddness: bool) -> None:
        roles = predictors(cohort).roles[variable.name]
        own = [0, *(roles.oddness if oddness else roles.own + roles.far_out)]
        rest = [j for j in dict.fromkeys(roles.strong + roles.weak) if j not in own + roles.extra]
        self._matrix, self._known = predictors(cohort).matrix, own + rest
        self._shapes = [_shapes(cohort, name) for name in cohort.spec.predictors]
        head = self._raw(slice(WORKING_SIZE))
        self._means, self._sds = head.mean(axis=1, keepdims=True), head.std(axis=1, keepdims=True)
        self._means[0], self._sds[self._sds <= 1e-12 * np.abs(self._means)] = 0, 1
        self.groups = np.repeat([0, 1, 2], [len(own), len(rest), len(head) - len(self._known)])

    def _raw(self, rows: Rows) -> Floats:
        known = [self._matrix[j, rows] for j in self._known]
        return np.array([*known, *(column for shapes in self._shapes for column in shapes(rows))])

    def at(self, rows: Rows, direction: Column | None) -> Floats:
        """With a `direction`, the predictors come again times that: "wrong", without saying which way."""
        x = self._raw(rows)
        x -= self._means
        x /= self._sds
        return x if direction is None else np.concatenate([x, x[self.groups == 2] * direction(rows)])

    @classmethod
    def of(cls, cohort: Cohort, variable: Variable, *, oddness: bool = False) -> "_Design":
        return cohort.kept(
            ("error model", variable.name, oddness), lambda: cls(cohort, variable, oddness=oddness)
        )


@dataclass(frozen=True)
class _HeldOut:
    """A regression that predicts each subject from the fit without its fold."""

    cohort: Cohort
    response: Response
    design: _Design
    direction: Column | None
    offset: Column
    fits: FoldFits

    def at(self, rows: Rows) -> Prediction:
        x, folds = self.design.at(rows, self.direction), folds_of(self.cohort, rows, _FOLDS)
        own, chained = np.split(self.fits.beta, [len(x)], axis=1)
        by_fold, slopes = x.T @ own.T, chained[folds].T
        eta = by_fold[None, np.arange(len(folds)), folds] + self.offset(rows)
        if self.response == "size":
            eta += 2 * np.log(self.fits.sd)[folds]
        # Log odds are drawn in by the uncertainty of their coefficients.
        shrink = 1 / np.sqrt(1 + np.pi * self._doubt(x, folds) / 8) if self.response == "binary" else 1.0
        return lambda features: shrink * sum((s * f for s, f in zip(slopes, features, strict=True)), eta)

    def _doubt(self, x: Floats, folds: Ints) -> Floats:
        doubt = np.empty(len(folds))
        for fold, covariance in enumerate(self.fits.covariance[:, : len(x), : len(x)]):
            inside = np.flatnonzero(folds == fold)
            part = x.take(inside, axis=1)
            doubt[inside] = np.einsum("ij,ij->j", part, covariance @ part)
        return doubt


@dataclass(frozen=True)
class _Levels:
    """Log odds against the first level, from a model of each level against the rest."""

    parts: list[_HeldOut]

    def at(self, rows: Rows) -> Prediction:
        predictions = [part.at(rows) for part in self.parts]

        def predict(features: list[Any]) -> Floats:
            logs = np.log(np.concatenate([expit(one(features)) for one in predictions]) + 1e-12)
            return logs[1:] - logs[0]

        return predict


class ErrorModel(Chain):
    def __init__(self, sample: Sample) -> None:
        self._rows = sample.rows[sample.eligible]
        self._training = folds_of(sample.cohort, self._rows, _FOLDS) != np.arange(_FOLDS)[:, None]
        super().__init__(sample)

    def link(self, variable: Variable, truth: Floats, proxy: Floats, chained: list[Floats]) -> Link:
        if len(variable.numbers) == 2:
            return Link(variable, None, self._level(variable, variable.numbers[1], truth, chained))
        if variable.numbers:
            return Link(
                variable, None, _Levels([self._level(variable, n, truth, chained) for n in variable.numbers])
            )
        return self._measurement(variable, truth, proxy, chained)

    def _columns(
        self, design: _Design, direction: Column | None, chained: list[Floats]
    ) -> tuple[Floats, Ints]:
        x = np.vstack([design.at(self._rows, direction), *chained])
        repeated = len(x) - len(design.groups) - len(chained)
        return x, np.concatenate([design.groups, np.repeat([3, 0], [repeated, len(chained)])]).astype(np.intp)

    def _level(self, variable: Variable, number: float, truth: Floats, chained: list[Floats]) -> _HeldOut:
        cohort, design = self.cohort, _Design.of(self.cohort, variable)
        proxy = cohort.columns[variable.proxy] if variable.proxy else np.full(cohort.size, np.nan)
        head = cohort.values[variable.name][:WORKING_SIZE] == number
        share = (head.sum() + 1) / (len(head) + 2)
        errors = _PRIOR_ERRORS * min(share, 1 - share)
        prior = np.array([1 - errors / share, share, errors / (1 - share)])

        def direction(rows: Rows) -> Floats:
            """Away from the proxy: -1 if it is at the level, 1 if at another, 0 if there is none."""
            return (proxy[rows] != number) * 2.0 - 1 - np.isnan(proxy[rows])

        def offset(rows: Rows) -> Floats:
            return np.log(prior / (1 - prior))[direction(rows).astype(np.intp) + 1]

        away = direction if variable.proxy else None
        x, groups = self._columns(design, away, chained)
        fits = fit_folds("binary", x, (truth == number) * 1.0, offset(self._rows), groups, self._training)
        return _HeldOut(cohort, "binary", design, away, offset, fits)

    def _measurement(self, variable: Variable, truth: Floats, proxy: Floats, chained: list[Floats]) -> Link:
        """Whether the proxy is wrong, the truth's mean if so, and the size of what is left."""
        cohort, scale, rows = self.cohort, scale_of(self.cohort, variable), self._rows
        design, signs = _Design.of(cohort, variable), _Design.of(cohort, variable, oddness=True)
        odd_x, odd_groups = self._columns(signs, None, chained)
        recorded, y, wrong = scale.to(cohort.values[variable.name]), scale.to(truth), None
        used: Flags = self._training
        guess: Any = recorded[:WORKING_SIZE].std() or 1.0
        centre, shift = (
            recorded[:WORKING_SIZE].mean(),
            far_centre(y - recorded[rows] if variable.proxy else y),
        )

        def offset(rows: Rows) -> Any:
            return recorded[rows] + shift if variable.proxy else shift

        def slant(rows: Rows) -> Floats:
            return np.clip((recorded[rows] - centre) / guess, -4, 4)

        if variable.proxy:
            differs = ~np.isclose(truth, proxy, rtol=1e-9, atol=0)
            fits = fit_folds("binary", odd_x, differs * 1.0, np.zeros(1), odd_groups, used)
            wrong, used = _HeldOut(cohort, "binary", signs, None, lambda rows: 0.0, fits), used & differs
        else:
            guess = np.array([y[inside].std() if inside.sum() > 1 else 1.0 for inside in used]) + 1e-12
        direction = slant if variable.proxy else None
        x, groups = self._columns(design, direction, chained)
        mean = fit_folds("normal", x, y, offset(rows), groups, used, guess)
        squares = ((y - offset(rows) - mean.beta @ x) / mean.sd[:, None]) ** 2
        # Residuals are smaller than the errors of prediction that the SD stands for.
        squares /= np.maximum((squares * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1), 1e-9)[:, None]
        size = fit_folds("size", odd_x, squares, np.zeros(1), odd_groups, used)
        size = FoldFits(size.beta, size.covariance, mean.sd)
        return Link(
            variable,
            scale,
            _HeldOut(cohort, "normal", design, direction, offset, mean),
            wrong=wrong,
            size=_HeldOut(cohort, "size", signs, None, lambda rows: 0.0, size),
        )
