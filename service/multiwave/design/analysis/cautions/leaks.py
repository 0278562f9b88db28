"""Columns that have seen the reviews, such as the verdicts of a classifier trained on the reviewed charts.

Raking needs a column to be the same for a subject whether or not its chart was reviewed. One that is not
looks better among the reviewed than it is, and the correction for its errors is lost. Two things show that:
the reviewed are a probability sample of the cohort, and the earlier reviews are one of all the reviews.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from multiwave.design.analysis.cautions.batches import CONFIRMING
from multiwave.design.cohort.codebook import Coding, Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import Accuracy
from multiwave.design.imputation.naive_fit import phase_one_column
from multiwave.design.reviews.chances import chances
from multiwave.design.reviews.ledger import APART, EXTERNAL, Ledger
from multiwave.design.reviews.sample import Sample
from multiwave.design.spec.formula import parse_predictors
from multiwave.errors import quote
from multiwave.stats.arrays import Floats, Ints, group_means
from multiwave.stats.balance import balance_test, mid_ranks

#: The level of each kind of test in a study; and if a column repeats the reviews, as few honest ones do.
_LEVEL, _LEVEL_IF_REPEATED = 0.0005, 0.01
_FEWEST_REVIEWS, _FEWEST_OF_A_LEVEL = 20, 5
#: So many of a stratum's subjects for each of its reviews stand for all of them.
_SUBJECTS_PER_REVIEW = 30

#: A column, the p-value of a test of it, and what a small one shows.
Test = tuple[str, float, str]

IF_SEEN = (
    "If its values came from the reviews, the results are biased: go back to the earlier ones, or send some "
    "that were made without those charts."
)


def warning(name: str, sign: str) -> str:
    return (
        f"The column {quote(name)} seems to have been trained on the reviewed charts, or copied from them: "
        f"{sign}. {IF_SEEN} If they did not, {CONFIRMING}."
    )


def last_wave_seen(ledger: Ledger) -> int:
    """The last wave whose reviews a column could have seen, or 0. Those drawn elsewhere precede the study."""
    registered = [wave.number for wave in ledger.waves if wave.strategy in (EXTERNAL, *APART)]
    return max([0, *registered, *(made.waves for made in ledger.amendments if made.kind == "columns")])


def is_untested(ledger: Ledger, sample: Sample) -> bool:
    """Whether too few reviews have been made since the last column came to try it on."""
    return bool((sample.waves > last_wave_seen(ledger)).sum() < _FEWEST_REVIEWS)


def leaks(ledger: Ledger, sample: Sample) -> dict[str, str]:
    """By column, a warning if it is not the same kind of thing among the reviewed as among the rest."""
    if not (seen := last_wave_seen(ledger)):
        return {}
    # An open wave's quick returns are not a random sample.
    sample = replace(sample, settled=None).through(len(ledger.waves) - bool(ledger.open_wave))
    waves = [wave for wave in np.unique(sample.waves).tolist() if wave <= seen]
    names, found = [name for name in informants(sample.cohort) if name not in _confirmed(ledger)], {}
    repeating = [name for name in names if is_untested(ledger, sample) and repeats_reviews(sample, name)]
    for wave in waves:
        early = sample.through(wave)
        if len(early) < _FEWEST_REVIEWS or not early.is_random:
            continue
        for name, p_value, sign in [
            *_against_cohort(ledger, early, names),
            *_by_wave(ledger, early, sample, names),
        ]:
            suspect = name in repeating and wave == waves[-1]
            if p_value < (_LEVEL_IF_REPEATED if suspect else _LEVEL / len(names) / len(waves)):
                found[name] = warning(name, sign)
    return found


def _confirmed(ledger: Ledger) -> set[str]:
    """The columns whose doubts were settled on the reviews and the values that the study still has."""
    names: set[str] = set()
    for made in reversed(ledger.amendments):
        settled = {name for name, text in made.cautions.items() if not text}
        if made.reviewed != ledger.reviewed or (made.kind == "columns" and not settled):
            break
        names |= settled
    return names


def informants(cohort: Cohort) -> list[str]:
    """The columns that are there to tell of the validated variables."""
    names = [*(variable.proxy for variable in cohort.variables if variable.proxy), *cohort.spec.predictors]
    for given in cohort.spec.validated:
        if given.imputation:
            names += parse_predictors(given.imputation).variables
    if isinstance(cohort.model, Accuracy):
        names += cohort.model.flag.variables
    return [name for name in dict.fromkeys(names) if name in cohort.columns]


def repeats_reviews(sample: Sample, name: str) -> bool:
    """Whether a column equals a validated variable in every review, or a cut of it does."""
    for variable in sample.cohort.variables:
        values, truth = _pairs(sample, name, variable)
        levels, counts = np.unique(truth, return_counts=True)
        if len(truth) < _FEWEST_REVIEWS or len(truth) - counts.max() < _FEWEST_OF_A_LEVEL:
            continue
        if np.allclose(values, truth, rtol=1e-6, atol=0):
            return True
        if len(levels) == 2:
            first, second = (values[truth == level] for level in levels)
            if first.max() < second.min() or second.max() < first.min():
                return True
    return False


def _pairs(sample: Sample, name: str, variable: Variable) -> tuple[Floats, Floats]:
    values, truth = sample.cohort.columns[name][sample.rows[sample.eligible]], sample.truth[variable.name]
    known = ~np.isnan(values + truth)
    return values[known], truth[known]


def _against_cohort(ledger: Ledger, sample: Sample, names: list[str]) -> Iterator[Test]:
    """Whether each column is distributed among the reviewed as in the cohort, and as closely linked."""
    cohort, (rows, weights) = sample.cohort, _thinned_cohort(sample)
    _, probabilities, strata = design = _design(ledger, sample, rows, weights)
    records = {name: mid_ranks(cohort.columns[name][rows]) for name in _key_records(cohort)}
    reviewed = np.searchsorted(rows, sample.rows)
    for name in names:
        coding, values = cohort.codings[name], cohort.columns[name][rows]
        own = _columns(coding, mid_ranks(values) if len(coding.numbers) < 3 else values)[:4]
        own = own - own.mean(axis=1, keepdims=True)
        by_stratum = (own * group_means(own, strata, strata.max() + 1)[:, strata]).sum(axis=0)
        p_value = balance_test(np.array([*own, own[0] ** 2, np.isnan(values), by_stratum]), *design)[1]
        yield name, 4 * p_value, "its values among the reviewed are unlike those of the rest of the cohort"
        others = [other for other in records if other != name]
        for other in others:
            links = own * (records[other] - np.average(records[other], weights=probabilities))
            excess, p_value = balance_test(links, *design)
            covariances = np.cov(own[:, reviewed], records[other][reviewed], aweights=sample.weights)[-1, :-1]
            if excess @ covariances > 0:
                sign = f"it is more closely linked with {quote(other)} among the reviewed than in the cohort"
                yield name, p_value / 2 * len(others), sign


def _by_wave(ledger: Ledger, early: Sample, sample: Sample, names: list[str]) -> Iterator[Test]:
    """Whether each column is nearer the truth in the `early` reviews than in the later ones."""
    cohort = sample.cohort
    if len(sample) - len(early) < _FEWEST_REVIEWS:
        return
    for variable in cohort.variables:
        truth = sample.truth[variable.name]
        for name in names:
            values = cohort.columns[name][sample.rows[sample.eligible]]
            if (known := ~np.isnan(values + truth)).sum() < _FEWEST_REVIEWS:
                continue
            rows, weights = sample.rows[sample.eligible][known], sample.weights[sample.eligible][known]
            errors = _errors(_columns(cohort.codings[name], values[known]), _columns(variable, truth[known]))
            excess, p_value = balance_test(errors[None], *_design(ledger, early, rows, weights))
            if excess[0] < 0:
                sign = f"it agrees with those up to wave {early.waves.max()} far better than with later ones"
                yield name, p_value / 2, sign


def _thinned_cohort(sample: Sample) -> tuple[Ints, Floats]:
    """The reviewed and a systematic sample of each stratum, with the weights of the latter."""
    members, weights = sample.members, np.zeros(sample.cohort.size)
    for queue, reviews in zip(members.queues, members.count(sample.rows), strict=True):
        if reviews:
            step = max(len(queue) // (_SUBJECTS_PER_REVIEW * reviews), 1)
            weights[queue[step // 2 :: step]] = step
    rows = np.union1d(np.flatnonzero(weights), sample.rows)
    return rows, weights[rows]


def _design(ledger: Ledger, sample: Sample, rows: Ints, weights: Floats) -> tuple[Floats, Floats, Ints]:
    """A sample as drawn from `rows`, which stand for the cohort by `weights`: the arguments of the test."""
    members, strata = sample.members, sample.members.labels[rows]
    probabilities: Floats
    if sample.learned_wave is None:
        probabilities = (members.count(sample.rows) / np.maximum(members.sizes, 1))[strata]
    else:
        probabilities = chances(ledger, sample.cohort, rows)[sample.learned_wave]
    # A review counts once, unless its own chance was another, as in a merged stratum or a registered wave.
    places = np.minimum(np.searchsorted(sample.rows, rows), len(sample) - 1)
    drawn = np.where(sample.rows[places] == rows, probabilities * sample.weights[places], 0)
    return drawn, probabilities * weights, strata


def _key_records(cohort: Cohort) -> list[str]:
    """The columns of the outcome and the targets, whose links with a proxy are what the estimate rests on."""
    names = list(cohort.formula.response_variables)
    for target in cohort.targets:
        names += sorted(cohort.model.columns[target].variables)
    columns = dict.fromkeys(phase_one_column(cohort, name) for name in names)
    return [name for name in columns if name is not None and name in cohort.columns][:4]


def _columns(coding: Coding, values: Floats) -> Floats:
    """Numbers as they are, and three or more levels as indicators."""
    if len(coding.numbers) < 3:
        return values[None]
    return np.array([values == number for number in coding.numbers[1:]], dtype=float)


def _errors(columns: Floats, truth: Floats) -> Floats:
    """How far each review is from its least-squares prediction, with the largest few capped."""
    x = (columns - columns.mean(axis=1, keepdims=True)).T
    y = (truth - truth.mean(axis=1, keepdims=True)).T
    errors = np.linalg.norm(y - x @ np.linalg.lstsq(x, y)[0], axis=1)
    return np.minimum(errors / (np.sqrt(np.mean(errors**2)) + 1e-6 * y.std() or 1), 2)
