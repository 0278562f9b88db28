"""The paper's auxiliaries: impute for everyone, fit the model on the cohort, take its influence functions.

A reviewed subject is imputed like any other. With its own validated values, its auxiliary would match its
influence by construction, and residuals would say nothing about the subjects not yet reviewed.
"""

from dataclasses import dataclass, replace

import numpy as np

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import LIGHT_PENALTY, Data, Influence
from multiwave.design.imputation.log_scale import scale_of
from multiwave.design.imputation.naive_fit import naive_fit
from multiwave.design.imputation.outliers import tamed_values
from multiwave.design.imputation.predictors import positions, predictors
from multiwave.design.reviews.sample import Sample
from multiwave.stats.arrays import BLOCK, Floats, Rows
from multiwave.stats.glm import LINEAR, class_probabilities, fit_glm, fit_multinomial
from multiwave.stats.newton import Fit, ridge


@dataclass(frozen=True)
class Imputation:
    """Each variable's coefficients on the rows of the predictor matrix."""

    cohort: Cohort
    coefficients: dict[str, Floats]
    #: Variables whose unpenalised model separated.
    separated: list[str]

    def at(self, rows: Rows) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The imputed means, and the discrete variables' probabilities."""
        cohort, means, mixtures = self.cohort, {}, {}
        x = predictors(cohort).matrix[:, rows]
        for variable in cohort.uncertain:
            eta = self.coefficients[variable.name] @ x
            if variable.numbers:
                mixtures[variable.name] = class_probabilities(eta)
                means[variable.name] = np.array(variable.numbers) @ mixtures[variable.name]
            else:
                means[variable.name] = scale_of(cohort, variable).back(eta[0])
        return means, mixtures

    def data(self, rows: Rows, weights: Floats | None = None) -> Data:
        means, mixtures = self.at(rows)
        values = self.cohort.values_at(rows) | means
        with np.errstate(all="ignore"):
            data = self.cohort.model.data(values, self.cohort.count(rows), weights, mixtures)
            # An imputed mean may lie outside the domain of a transform.
            for array in data.arrays:
                if not np.isfinite(array.sum()):
                    array[~np.isfinite(array)] = 0
        return data


def impute(sample: Sample, exact: bool) -> Imputation:
    """Fit the weighted imputation models: if `exact`, unpenalised unless they separate."""
    cohort, known = sample.cohort, predictors(sample.cohort)
    features, weights = known.matrix[:, sample.rows[sample.eligible]], sample.weights[sample.eligible]
    coefficients: dict[str, Floats] = {}
    separated = []
    for variable in cohort.uncertain:
        roles = known.roles[variable.name]
        used = roles.plug_in if exact else roles.plug_in + roles.far_out
        if sample.learned_wave is not None and not exact:
            # The error model has these, cross-fitted. Here they would fit their own reviews.
            used = [j for j in used if j not in roles.extra]
        beta, finite = _fit(sample, variable, features[used], weights, exact)
        if not finite:
            beta = _fit(sample, variable, features[used], weights, False)[0]
            separated += [variable.name] if exact else []
        coefficients[variable.name] = np.zeros((len(beta), len(features)))
        coefficients[variable.name][:, used] = beta
    return Imputation(cohort, coefficients, separated)


def _fit(sample: Sample, variable: Variable, x: Floats, weights: Floats, exact: bool) -> tuple[Floats, bool]:
    truth = sample.values[variable.name]
    if variable.numbers:
        penalty = None if exact else ridge(x, weights, LIGHT_PENALTY)
        fit = fit_multinomial(x, positions(variable, truth) * 1.0, len(variable.numbers), weights, penalty)
    else:
        fit = fit_glm(LINEAR, x, scale_of(sample.cohort, variable).to(truth), weights)
    return fit.beta.reshape(-1, len(x)), not fit.diverged.any()


def design_auxiliary(earlier: Sample, rows: Rows) -> Floats:
    """The targets' plug-in influence for `rows`, under the models that the `earlier` reviews gave.

    With no earlier reviews that is the naive fit's influence.
    """
    cohort = earlier.cohort
    values, size, naive = tamed_values(cohort, rows), cohort.count(rows), naive_fit(cohort)
    if not earlier.eligible.any():
        return naive.influence.given(values, size)({})
    imputation = impute(earlier, exact=False)
    data = imputation.data(*earlier.working[:2])
    fit = data.rough_fit(naive.fit.beta)
    influence = Influence(cohort.model, fit.beta, fit.inverse[cohort.targets], data.baseline(fit.beta))
    return influence.given(values, size)(*imputation.at(rows))


@dataclass(frozen=True)
class PlugIn:
    """Influence on every coefficient, for some rows, and its totals over the cohort.

    The `fit`'s inverse gives that influence from any scores.
    """

    influence: Floats
    totals: Floats
    fit: Fit
    warnings: list[str]


def plug_in_influence(imputation: Imputation, rows: Rows) -> PlugIn:
    data = imputation.data(slice(None))
    fit = data.fit(start=naive_fit(imputation.cohort).fit.beta)
    warnings = [
        f"The imputation model of {name} separates, so it was lightly penalised."
        for name in imputation.separated
    ]
    if separates := fit.diverged.any():
        fit = data.fit(data.penalty())
        warnings.append("The model on the imputed cohort separates, so it was lightly penalised.")
    if fit.root is not None and data.basis.is_needed:
        fit = replace(fit, inverse=_uncorrelated(fit.root, imputation.cohort.targets))
    # Influence totals zero at a maximum, which saves a large cohort a pass. But a maximum that rests on few
    # subjects, or on those outside a subset, may be too flat to reach.
    if separates or data.inside is not None or len(data.y) <= BLOCK:
        everyone = fit.inverse @ data.scores(fit.beta)
        return PlugIn(everyone[:, rows], everyone.sum(axis=1), fit, warnings)
    return PlugIn(fit.inverse @ data.scores(fit.beta, rows), np.zeros(len(data.x)), fit, warnings)


def _uncorrelated(root: Floats, targets: list[int]) -> Floats:
    """The rows of the inverse information, each less what it shares with those before it, targets first.

    The influences on a year and on its square are so alike that raking would take one for redundant. These
    have the same span, and so give the weights that a centred year would.
    """
    order = [j for j in dict.fromkeys([*targets, *range(len(root))]) if root[:, j].any()]
    q, r = np.linalg.qr(root[:, order])
    directions = np.zeros_like(root)
    directions[order] = (q * r.diagonal()).T @ root
    return directions
