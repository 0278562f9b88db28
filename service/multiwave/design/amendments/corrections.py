"""A column whose stored values are corrected, filled in or replaced, compared with what it was."""

import math
from dataclasses import dataclass

import numpy as np

from multiwave.design.analysis.cautions.batches import MOST_COMPARED
from multiwave.design.analysis.cautions.unlike import (
    FEWEST_STORED,
    Comparison,
    standardised,
    times,
    with_day_and_month_swapped,
)
from multiwave.design.cohort.codebook import Coding
from multiwave.lazy import cached_property
from multiwave.stats.arrays import Flags, Floats, Ints

#: So many changes can be told to follow one rule, if they are numbers; and if they are dates or levels.
_FEWEST_NUMBERS, _FEWEST_OTHERS = 3, 10


@dataclass(frozen=True)
class Correction:
    """Everyone's `old` and `new` values, in one coding, with NaN for missing."""

    name: str
    coding: Coding
    old: Floats
    new: Floats
    #: The subjects that the file listed.
    sent: Flags
    #: If the column is a proxy, what the reviews found. Otherwise, and for the unreviewed, NaN.
    truth: Floats
    may_shrink: bool

    @cached_property
    def changed(self) -> Flags:
        return (self.old != self.new) & ~(np.isnan(self.old) & np.isnan(self.new))

    @cached_property
    def sides(self) -> tuple[Ints, Ints]:
        """The subjects to compare with, who are everyone if too few are unchanged; and the changed."""
        rest = np.flatnonzero(~self.changed) if self.is_partial else np.arange(len(self.old))
        return rest[:MOST_COMPARED], np.flatnonzero(self.changed)[:MOST_COMPARED]

    @cached_property
    def is_partial(self) -> bool:
        # Those that a whole new version leaves as they were, such as its zeros, are not typical.
        kept = self.old[~self.changed & ~np.isnan(self.old) & (bool(self.coding.levels) | (self.old != 0))]
        return len(kept) >= max(FEWEST_STORED, self.changed.sum() / 10)

    @cached_property
    def gain(self) -> int:
        """How many more reviews it has come nearer to than it has moved away from."""
        known = self.changed & ~np.isnan(self.truth)
        old, new = (np.nan_to_num(np.abs(v - self.truth)[known], nan=np.inf) for v in (self.old, self.new))
        return int((new < old).sum() - (new > old).sum())

    @property
    def nears_the_reviews(self) -> bool:
        """Whether, by a sign test, the values that it replaces were the worse."""
        reviewed = self.changed & ~np.isnan(self.truth)
        replaced = int((reviewed & ~np.isnan(self.old)).sum())
        return bool(2 * replaced > reviewed.sum()) and self.gain > 2 * math.sqrt(replaced)

    def unlike_the_rest(self, values: Floats, as_batch: bool = False) -> str | None:
        """How the changed subjects' `values`, old or new, differ from the others'."""
        rest, changed = self.sides
        fills_gaps = np.isnan(self.old[changed]).all() and len(np.unique(values[changed])) > 1
        chosen = self.is_partial and not (as_batch or fills_gaps)
        compared = values[changed if self.is_partial else rest]
        return Comparison(
            self.name, self.coding, self.old[rest], compared, self.may_shrink, chosen
        ).difference()

    @property
    def is_slight(self) -> bool:
        """Whether measurements hardly move, however far out they were; or follow-up merely goes on."""
        old, new = self.old[self.changed], self.new[self.changed]
        if self.coding.levels or np.isnan(old + new).mean() > 0.1:
            return False
        if self.may_shrink and not (new < old).any() and np.nanmax(new) < 3 * np.nanmax(self.old):
            return True
        low, high = np.nanquantile(self.old, [0.25, 0.75])
        return bool(np.nanquantile(np.abs(new - old), 0.9) < (high - low) / 2)

    @property
    def comes_into_line(self) -> bool:
        """Whether the changed measurements end nearer to the others than they were."""
        rest, old, new = self.old[self.sides[0]], self.old[self.changed], self.new[self.changed]
        both, rest = ~np.isnan(old + new), rest[~np.isnan(rest)]
        if self.coding.levels or not (self.is_partial and both.any() and len(rest)):
            return False
        was, now = (abs(np.clip(standardised(rest, v[both]), -9, 9).mean()) for v in (old, new))
        return bool(now < was)

    def rule(self) -> str | None:
        """A rule by which most new values follow from the old, as in a conversion."""
        both = self.changed & ~np.isnan(self.old + self.new)
        old, new = self.old[both], self.new[both]
        if len(old) < (_FEWEST_OTHERS if self.coding.levels or self.coding.date else _FEWEST_NUMBERS):
            return None
        if self.coding.levels:
            return self._recoding(old, new)
        if self.coding.date and np.mean(with_day_and_month_swapped(old) == np.floor(new)) > 0.8:
            return f"have the day and month of the values that they replace swapped: {len(old):,} of them"
        if len(np.unique(old)) < _FEWEST_NUMBERS:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = _constant(new / old)
        if ratio and ratio > 0 and not 0.8 < ratio < 1.25 and not self.coding.date:
            return f"are {times(ratio)} the values that they replace. Check that they are in the same unit"
        if len(old) < _FEWEST_OTHERS or self.is_slight:
            return None
        if _constant(new - old):
            return "all differ by one amount from the values that they replace. Check their origin"
        if _constant(new + old, 1e-9) is not None:
            return "run the other way from the values that they replace"
        return None

    def _recoding(self, old: Floats, new: Floats) -> str | None:
        """Each level is turned into another, for more subjects than a list of errors would hold."""
        known = ~np.isnan(self.old + self.new)
        levels, counts = np.unique(self.old[known], return_counts=True)
        if len(levels) < 2:
            return None
        share, rarest = len(old) / known.sum(), levels[counts.argmin()]
        if len(levels) > 2:
            by_rule = sum(np.unique(new[old == v], return_counts=True)[1].max() for v in np.unique(old))
            wholesale = share > 0.25 and by_rule > 0.95 * len(old) and len(np.unique(new)) > 1
        elif len(old) >= 0.95 * (known & self.sent).sum() and len(np.unique(new)) > 1:
            wholesale = share > 0.25 or (self.new == rarest).sum() > 2 * counts.min()
        else:
            wholesale = share > 0.6
        if not wholesale:
            return None
        return f"may have their coding turned round: {len(old):,} of {known.sum():,} have changed level"


def _constant(values: Floats, tolerance: float = 0.03) -> float | None:
    """The value that four in five have, but for rounding."""
    middle = float(np.nanmedian(values))
    alike = np.isfinite(middle) and np.isclose(values, middle, rtol=tolerance, atol=0).mean() >= 0.8
    return middle if alike else None
