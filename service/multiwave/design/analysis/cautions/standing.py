"""The doubts about columns that stand, whether an amendment recorded them or the study's state shows them."""

from multiwave.design.analysis.cautions.batches import unlike_batches
from multiwave.design.analysis.cautions.leaks import leaks
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.sample import Sample


def shown_by_state(ledger: Ledger, cohort: Cohort, sample: Sample | None) -> dict[str, str]:
    """By column, a warning. Without a `sample`, only those that need no review."""
    return unlike_batches(ledger, cohort) | (leaks(ledger, sample) if sample is not None else {})


def column_warnings(ledger: Ledger, cohort: Cohort, sample: Sample | None = None) -> list[str]:
    """At most one for each column that a result reads."""
    found = ledger.cautions | shown_by_state(ledger, cohort, sample)
    return [text for name, text in found.items() if name in cohort.spec.columns]
