"""What must hold within one study: its weights stand for its cohort, and its results agree."""

from contextlib import suppress

import numpy as np
import statsmodels.api as sm

from multiwave import MultiwaveError
from tests.searches.engine import Finding

_STATSMODELS = {
    "linear": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


def model_matrix(table):
    """Reviews by terms, from an export."""
    return table.select("^model_x[0-9]+$").to_numpy()


def usable_rows(study):
    return study.export().table.drop_nulls("model_outcome").sort("id")


def weights_sum_to_the_cohort(study):
    table = study.export().table
    design, raked = (table[name].drop_nulls().to_numpy() for name in ("design_weight", "raked_weight"))
    # Where the number drawn from each stratum is not fixed, the total has this SD.
    luck = min(5 * np.sqrt(design @ np.maximum(design - 1, 0)), len(table) / 2)
    yield "the design weights' sum", "the cohort's size", design.sum(), len(table), luck + 1
    if study.estimate().estimator == "raking":
        yield "the raked weights' sum", "the cohort's size", raked.sum(), len(table), 1e-3


def contrast_of_one_term(study):
    for row in study.estimate().coefficients[-2:]:
        if row.estimate is not None:
            (twice,) = study.contrasts(f"2 * {row.term}").contrasts
            yield "a contrast of one term", "its coefficient", twice.estimate / 2, row.estimate, 1e-4 * row.se
            yield "the SE of a contrast of one term", "its coefficient's", twice.se / 2, row.se, 1e-4 * row.se


def cross_table(study):
    variables = {variable.name: variable for variable in study.agreement().variables}
    for table in study.proxy_by_truth().tables:
        for measure in variables[table.name].measures:
            if measure.name in ("sensitivity", "ppv") and measure.estimate is not None:
                k, cells = table.levels.index(measure.level), np.array(table.weighted)
                share = cells[k, k] / (cells[:, k] if measure.name == "sensitivity" else cells[k]).sum()
                yield f"the cross-table's {measure.name}", "agreement's", share, measure.estimate, 1e-9


def accuracy_and_agreement(study):
    """One is raked and one is not, so they differ by chance. A report must not print two that differ."""
    if study.spec.model.family != "accuracy":
        return
    fit, printed = study.estimate(), ""
    if any(part.name == "agreement" for part in study.report_parts()):
        printed = study.report("csv", "agreement").decode().lower()
    for measure in study.agreement().variables[0].measures:
        if measure.name in ("sensitivity", "ppv") and measure.estimate is not None:
            name, estimate = f"an accuracy study's {measure.name}", fit[measure.name].estimate
            yield (
                name,
                "near agreement's",
                estimate,
                measure.estimate,
                1.5 * (measure.ci_high - measure.ci_low) + 1e-9,
            )
            if measure.name in printed:
                yield name, "the other one in its report", estimate, measure.estimate, 1e-9


def forecast_now(study):
    fit = study.estimate()
    if not fit.left_out and all(fit[term].se for term in fit.targets):
        for target in study.forecast().targets[: len(fit.targets)]:
            se = fit[target.term].se
            yield "the forecast's SE now", "the estimate's", target.se_now, se, 1e-4 * se


def exported_weights(study):
    fit, table = study.estimate(), usable_rows(study)
    if fit.family in _STATSMODELS and all(row.se for row in fit.coefficients):
        x, y = model_matrix(table), table["model_outcome"].to_numpy()
        q, r = np.linalg.qr(x)
        model = sm.GLM(y, q, _STATSMODELS[fit.family](), var_weights=table["raked_weight"].to_numpy())
        for row, beta in zip(fit.coefficients, np.linalg.solve(r, model.fit().params), strict=True):
            yield "a fit to the exported weights", "the estimate", beta, row.estimate, 1e-3 * row.se


def influential_weights(study):
    weights = dict(study.export().table.select("id", "raked_weight").iter_rows())
    for review in study.influential_reviews().reviews:
        exported = weights[review.subject_id]
        yield "an influential review's weight", "the export's", review.weight, exported, 1e-4 * exported


def saved_and_unsaved(study):
    (saved,) = study.saved_analyses()
    subset = {"subset": saved.analysis.subset} if saved.analysis.subset else {}
    row = study.analyse(saved.analysis.formula, saved.analysis.family, **subset).coefficients[-1]
    if row.se:
        kept = saved.estimate.coefficients[-1].estimate
        yield "a saved analysis", "the same analysis unsaved", kept, row.estimate, 1e-6 * row.se


#: Each yields the names of two figures, the figures, and how far apart they may be.
PAIRS = [
    weights_sum_to_the_cohort,
    contrast_of_one_term,
    cross_table,
    accuracy_and_agreement,
    forecast_now,
    exported_weights,
    influential_weights,
    saved_and_unsaved,
]


def inconsistencies(choices, study):
    for pairs in (pairs for pairs in PAIRS if choices.maybe(f"checking {pairs.__name__}", 0.4)):
        with suppress(MultiwaveError):
            for first, second, one, other, tolerance in pairs(study):
                if not abs(one - other) <= tolerance:
                    yield Finding(f"{first} is not {second}", f"{one} against {other}")
