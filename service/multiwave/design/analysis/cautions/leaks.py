"""Columns that have seen the reviews, such as the verdicts of a classifier trained on the reviewed charts.

Raking needs a column to be the same for a subject whether or not its chart was reviewed. One that is not
looks better among the reviewed than it is, and the correction for its errors is lost. Two things show that:
the reviewed are a probability sample of the cohort, and the earlier reviews are one of all the reviews.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from multiwave.design.analysis.cautions.batches import CONFIRMING
from multiwave.design.cohort.codebook import Coding
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import Accuracy
from multiwave.design.imputation.naive_fit import phase_one_column
from multiwave.design.reviews.chances import chances
from multiwave.design.reviews.ledger import APART, EXTERNAL, Ledger, Review
from multiwave.design.reviews.sample import Sample, sample_of
from multiwave.design.spec.formula import parse_predictors
from multiwave.errors import quote
from multiwave.stats.arrays import Floats, Ints, Rows, group_means
from multiwave.stats.balance import balance_test, mid_ranks

#: The level of each kind of test in a study; and if a column repeats the reviews, as few honest ones do.
_LEVEL, _LEVEL_IF_REPEATED = 0.0005, 0.01
_FEWEST_REVIEWS, _FEWEST_OF_A_LEVEL = 20, 5
#: So many of a stratum's subjects for each of its reviews stand for all of them.
_SUBJECTS_PER_REVIEW = 15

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
    if not (seen := last_wave_seen(ledger)) or len(sample := _as_drawn(ledger, sample)) < _FEWEST_REVIEWS:
        return {}
    cohort, confirmed, found = sample.cohort, _confirmed(ledger), {}
    names = [name for name in informants(cohort) if name not in confirmed]
    repeating = [name for name in names if is_untested(ledger, sample) and repeats_reviews(sample, name)]
    waves = [wave for wave in np.unique(sample.waves).tolist() if wave <= seen]
    rows, weights = _thinned_cohort(sample)
    learned = chances(ledger, cohort, rows)
    for wave in waves:
        early = sample.through(wave)
        if len(early) < _FEWEST_REVIEWS or not early.is_random:
            continue
        draw = _Draw.of(early, rows, learned)
        tests = [*_against_cohort(early, draw, weights, names), *_against_later(early, sample, draw, names)]
        for name, p_value, sign in tests:
            suspect = name in repeating and wave == waves[-1]
            if p_value < (_LEVEL_IF_REPEATED if suspect else _LEVEL / len(names) / len(waves)):
                found[name] = warning(name, sign)
    return found


def _as_drawn(ledger: Ledger, sample: Sample) -> Sample:
    """Every chart that complete waves drew. Those that were answered may be no random part of them."""
    names = [variable.name for variable in sample.cohort.uncertain]
    answered = {subject: review for subject, review in ledger.reviews.items() if review.has(names)}
    last = min(len(ledger.waves) - bool(ledger.open_wave), int(sample.waves.max(initial=0)))
    if sample.needs or len(answered) < len(ledger.wave_numbers) - len(ledger.pending):
        reviews = dict.fromkeys(ledger.wave_numbers, Review("ineligible", {})) | answered
        sample = sample_of(replace(ledger, reviews=reviews), sample.cohort)
    return sample.through(last)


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
        values, truth = sample.cohort.columns[name][sample.rows[sample.eligible]], sample.truth[variable.name]
        known = ~np.isnan(values + truth)
        values, truth = values[known], truth[known]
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


def _thinned_cohort(sample: Sample) -> tuple[Ints, Floats]:
    """The rows of a sample and of a systematic sample of each stratum, with the weights of the latter."""
    members = sample.members
    steps = np.maximum(members.sizes // (_SUBJECTS_PER_REVIEW * np.maximum(members.count(sample.rows), 1)), 1)
    systematic = np.concatenate([queue[k // 2 :: k] for queue, k in zip(members.queues, steps, strict=True)])
    rows = np.union1d(systematic, sample.rows)
    return rows, np.where(np.isin(rows, systematic), steps[members.labels[rows]], 0.0)


@dataclass(frozen=True)
class _Draw:
    """For some `rows` of the cohort, whether each was drawn, and its inclusion probability."""

    rows: Ints
    strata: Ints
    drawn: Floats
    probabilities: Floats

    @classmethod
    def of(cls, sample: Sample, rows: Ints, learned: dict[int, Floats]) -> "_Draw":
        members, places = sample.members, np.searchsorted(rows, sample.rows)
        strata, drawn = members.labels[rows], np.zeros(len(rows))
        fractions = members.count(sample.rows) / np.maximum(members.sizes, 1)
        probabilities = fractions[strata] if sample.learned_wave is None else learned[sample.learned_wave]
        # A chart counts once, unless its own chance was another, as in a merged stratum or a registered wave.
        drawn[places] = probabilities[places] * sample.weights
        return cls(rows, strata, drawn, probabilities)

    def test(self, values: Floats, weights: Floats, places: Rows = slice(None)) -> tuple[Floats, float]:
        """Of its balance against the rows at `places`, which stand for the cohort by `weights`."""
        return balance_test(
            values, self.drawn[places], self.probabilities[places] * weights, self.strata[places]
        )


def _against_cohort(sample: Sample, draw: _Draw, weights: Floats, names: list[str]) -> Iterator[Test]:
    """Whether each column is distributed among the reviewed as in the cohort, and as closely linked."""
    cohort, strata, reviewed = sample.cohort, draw.strata, np.searchsorted(draw.rows, sample.rows)
    records = {name: mid_ranks(cohort.columns[name][draw.rows]) for name in _key_records(cohort)}
    unlike = "its values among the reviewed are unlike those of the rest of the cohort"
    if sample.has_registered:
        unlike += ", as they would also be if a registered wave was not drawn as stated"
    for name in names:
        coding, values = cohort.codings[name], cohort.columns[name][draw.rows]
        own = _columns(coding, mid_ranks(values) if len(coding.numbers) < 3 else values)[:4]
        own = own - own.mean(axis=1, keepdims=True)
        by_stratum = (own * group_means(own, strata, strata.max() + 1)[:, strata]).sum(axis=0)
        _, p_value = draw.test(np.array([*own, own[0] ** 2, np.isnan(values), by_stratum]), weights)
        # A leak shows less often here than in a link, so this test has a quarter of the level.
        yield name, 4 * p_value, unlike
        others = {other: ranks for other, ranks in records.items() if other != name}
        for other, ranks in others.items():
            excess, p_value = draw.test(own * (ranks - ranks[reviewed].mean()), weights)
            if excess @ np.cov(own[:, reviewed], ranks[reviewed], aweights=sample.weights)[-1, :-1] > 0:
                sign = f"it is more closely linked with {quote(other)} among the reviewed than in the cohort"
                yield name, p_value / 2 * len(others), sign


def _against_later(early: Sample, sample: Sample, draw: _Draw, names: list[str]) -> Iterator[Test]:
    """Whether each column is nearer the truth in the `early` reviews than in the later ones."""
    if len(sample) - len(early) < _FEWEST_REVIEWS:
        return
    cohort, rows, weights = sample.cohort, sample.rows[sample.eligible], sample.weights[sample.eligible]
    for variable, name in product(cohort.variables, names):
        values, truth = cohort.columns[name][rows], sample.truth[variable.name]
        if (known := ~np.isnan(values + truth)).sum() < _FEWEST_REVIEWS:
            continue
        errors = _errors(_columns(cohort.codings[name], values[known]), _columns(variable, truth[known]))
        excess, p_value = draw.test(errors[None], weights[known], np.searchsorted(draw.rows, rows[known]))
        if excess[0] < 0:
            sign = f"it agrees far better with the reviews up to wave {early.waves.max()} than with the rest"
            yield name, p_value / 2 * len(cohort.variables), sign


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
