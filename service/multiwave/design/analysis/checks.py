"""What a reader must know about the reviews behind a figure. No warning here names a subject."""

from collections.abc import Iterator, Sequence

import numpy as np

from multiwave.design.analysis.cautions.standing import column_warnings
from multiwave.design.analysis.variance import Fitted
from multiwave.design.cohort.codebook import EDITION
from multiwave.design.cohort.model import STRATUM
from multiwave.design.imputation.outliers import unrepresented
from multiwave.design.reviews.double_review import double_review_warnings
from multiwave.design.reviews.ledger import APART, KNOWN_CHANCES, Ledger
from multiwave.design.reviews.progress import unobtainable_warnings
from multiwave.design.reviews.result_types import Coefficient
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.errors import Conflict, UnusableReview, quote
from multiwave.stats.variance import effective_size

#: A review decides an estimate if it moves it by this many SEs, and so makes most of its variance.
DECISIVE = 0.9
#: Among fewer reviews than this, one often does.
FEW_REVIEWS = 30
_FEW_ERRORS, _FEWEST_IN_COX_STRATUM = 3, 20
#: The weights have collapsed if their effective size is below this share of the reviews.
_COLLAPSED = 0.05


def require_reviews(sample: Sample) -> None:
    if sample.lacking and not sample.eligible.any():
        names = " and ".join(map(quote, sample.needs))
        raise Conflict(f"no review has {names} yet: each is still to complete, or does not document it")
    if not sample.eligible.any():
        raise Conflict("no eligible chart has been reviewed yet; until then there is only the naive estimate")
    if not sample.is_random:
        raise Conflict("only hand-picked charts have been reviewed, and they cannot speak for the cohort")
    if (inside := sample.cohort.model.inside(sample.values)) is not None and not inside.any():
        raise Conflict(f"no review so far is in the subset {quote(sample.cohort.spec.model.subset)}")
    for _, wrong, cause in sample.cohort.model.objections(sample.values):
        subject = sample.cohort.ids_at(sample.rows[sample.eligible][wrong])[0]
        raise UnusableReview(
            f"for subject {quote(subject)}, {cause}; correct the review or change the formula"
        )


def is_provisional(ledger: Ledger, sample: Sample) -> bool:
    return _has_open_wave(ledger, sample) or len(sample.lacking) > not_documented(ledger, sample)


def _has_open_wave(ledger: Ledger, sample: Sample) -> bool:
    return ledger.open_wave is not None and bool((sample.waves == ledger.open_wave.number).any())


def not_documented(ledger: Ledger, sample: Sample) -> int:
    """How many of the reviews that a sample leaves out will never have a value. The rest are to complete."""
    subjects = sample.cohort.ids_at(np.array(sample.lacking)) if sample.lacking else []
    return sum(any(ledger.reviews[s].values.get(name, "") is None for name in sample.needs) for s in subjects)


def _when_counted(ledger: Ledger, sample: Sample) -> str:
    """What it takes for results to count the late subjects that a sample leaves out."""
    need, listed = sample.left_out_need, ledger.open_wave.subject_ids if ledger.open_wave else []
    when = (
        f"complete waves have {need:,} more of their charts"
        if need > 1
        else "a wave that can draw them is complete"
    )
    short = max(need, 1) - ledger.remaining - int((sample.cohort.rows_of(listed) < 0).sum())
    # An estimate through an earlier wave leaves out subjects who may have been counted since.
    everyone = sample.cohort.population.models[sample.cohort.name]
    if short <= 0 or not analysed_sample(ledger, everyone).left_out:
        return when
    return f"{when}, for which the budget must be raised by at least {short:,}"


def _dropped_for_gaps(sample: Sample) -> int:
    """Such as the deaths that review discovers, if only the cohort has dates of death."""
    model, dropped = sample.cohort.model, np.zeros(int(sample.eligible.sum()), dtype=bool)
    for part in model.conditions:
        if part.atom in sample.cohort.gap_conditions:
            dropped |= part(sample.values) == 0
    return int(dropped.sum())


def _amendment_warnings(ledger: Ledger, sample: Sample) -> Iterator[str]:
    yield from column_warnings(ledger, sample.cohort, sample)
    if sample.left_out:
        when = _when_counted(ledger, sample)
        yield f"Subjects who were added late, and are left out until {when}: {sample.left_out:,}."
    if count := _dropped_for_gaps(sample):
        yield (
            "Reviews left out of the fit, as what they found needs a value that the cohort lacks: "
            f"{count:,}. They are no random part of the reviews, so this may be biased. Add the values, or "
            "validate their column too."
        )
    blank, names = not_documented(ledger, sample), " or ".join(map(quote, sample.needs))
    if unfinished := len(sample.lacking) - blank:
        yield (
            f"Provisional: this rests on {len(sample):,} reviews. Another {unfinished:,} lack {names}, and "
            "until they are completed the rest may not be a random sample."
        )
    if blank:
        yield (
            f"Reviews left out because {names} is not documented: {blank:,} of "
            f"{len(sample) + len(sample.lacking):,}. This assumes that, within a stratum, being documented "
            "has nothing to do with the true values."
        )


def _was_misweighted(ledger: Ledger) -> bool:
    if ledger.codebook.edition == EDITION or not ledger.learned_waves:
        return False
    registered = (s for s in ledger.selections if ledger.wave(s.wave).strategy in APART)
    unobtainable = set(ledger.unobtainable)
    return any(selection.released or selection.subject_id in unobtainable for selection in registered)


def sample_warnings(ledger: Ledger, sample: Sample) -> list[str]:
    last, warnings = sample.waves.max(initial=0), list(_amendment_warnings(ledger, sample))
    if _was_misweighted(ledger):
        warnings.append(
            "The release that began this study gave wrong weights where a learned wave followed registered "
            "charts that had no review. These results are corrected, so they differ from any that it gave."
        )
    if _has_open_wave(ledger, sample):
        warnings.append(f"Provisional: wave {last} is open, and its quick returns are not a random sample.")
    for wave in ledger.waves[:last]:
        if wave.strategy == KNOWN_CHANCES:
            warnings += [
                f"Wave {wave.number}: {text}" for text in wave.warnings if text.startswith("Its chances")
            ]
        if wave.closed_early:
            warnings.append(
                f"Wave {wave.number} was closed early, so its reviews may not be a random sample."
            )
    if erased := len(ledger.strata.erased):
        warnings.append(f"Subjects erased on request, and so left out: {erased}.")
    warnings += double_review_warnings(ledger)
    return warnings + sample.warnings() + unobtainable_warnings(ledger, sample.cohort)


def fit_warnings(ledger: Ledger, fitted: Fitted, coefficients: Sequence[Coefficient] = ()) -> Iterator[str]:
    """Signs that an estimate or its interval rests on too little, most serious first."""
    sample, targets = fitted.sample, fitted.sample.cohort.targets if coefficients else []
    # The few reviews of an open wave would fail every check, and are marked as provisional anyway.
    if len(sample) < FEW_REVIEWS and is_provisional(ledger, sample):
        return
    if (size := effective_size(fitted.weights)) < min(_COLLAPSED * len(sample), 20):
        yield (
            f"The weights have collapsed: the {len(sample):,} reviews count for only {size:.0f} of equal "
            "weight, so the intervals may not hold. Review more charts where each stands for many subjects."
        )
    for j, pulls in zip(targets, fitted.pulls(targets), strict=True):
        if len(sample) >= FEW_REVIEWS and (se := coefficients[j].se) and np.abs(pulls).max() > DECISIVE * se:
            yield (
                f"One review decides the estimate of {coefficients[j].term}. Check it against its chart: it "
                "heads the list of the most influential reviews."
            )
    for proxy in unrepresented(sample) if len(sample) >= FEW_REVIEWS else ():
        yield (
            f"Some values of {quote(proxy)} lie far beyond any that has been reviewed, and the interval does "
            "not allow for what they may hide. Split a stratum to reach them, or pick their charts by hand."
        )
    if STRATUM in sample.values and (sample.weights > 1).any():
        counts = np.bincount(sample.values[STRATUM].astype(np.intp))
        if counts @ counts < _FEWEST_IN_COX_STRATUM * counts.sum():
            yield (
                f"A Cox stratum typically has under {_FEWEST_IN_COX_STRATUM} reviews, and so few can bias "
                "the estimate. Use fewer strata, or review more charts."
            )
    yield from _few_errors(sample)


def _few_errors(sample: Sample) -> Iterator[str]:
    if (errors := sample.errors) is not None and errors < _FEW_ERRORS:
        found = ("no error", "only one error", "only two errors")[errors]
        yield (
            f"The interval rests on very few errors: the reviews that stand for other subjects show "
            f"{found} in the records. One more could move it noticeably."
        )
