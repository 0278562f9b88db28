"""How a column's new values differ from its stored ones, by more than another population's would.

Every rule is a heuristic of ours. It allows for patients who are older or sicker, and then for chance.
Values are coded as in the design's arrays. What a rule says quotes no subject's measurement.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from multiwave.design.cohort.codebook import Coding, label_of
from multiwave.design.cohort.usual_range import usual_range
from multiwave.errors import quote
from multiwave.spelling import MISSING_AMONG_NUMBERS, fold
from multiwave.stats.arrays import Floats
from multiwave.stats.glm import expit

#: Fewer stored values than this say too little about what is usual.
FEWEST_STORED = 20
#: Numbers with no more distinct values than this may be codes.
FEW_VALUES = 12
#: Another population's mean may be this many SDs away, and its typical size this many times as large.
_SHIFT, _RATIO = 1.75, 6
#: Its odds of a level may be this many times as large; less, if that turns a minority into the majority.
_ODDS, _ODDS_IF_REVERSED = 8, 2.5
_CODES = (0, -1, -9, -99, -999, 77, 88, 99, 777, 888, 999, 9999)
_YEAR = 365.25
#: The names of columns that a later extract is expected to bring new levels of.
_PLACE_OR_PERIOD = re.compile(
    r"(.*[ _.])?(site|hosp|hospital|cent(er|re)|clinic|facility|practice|ward|region|countr?y|state|city|zip"
    r"|location|campus|provider|physician|surgeon|institution|source|cohort|batch|extract|year|month|quarter"
    r"|period|era|date)([ _.]?(id|no|num|number|code|name))?"
)
_SAYS_MISSING = re.compile(r"unknown|missing|refus|declin|not (known|asked|stated|recorded|available)")
_CHECK_UNIT = "Check that they are in the same unit"


@dataclass(frozen=True)
class Comparison:
    """A column's `stored` values and its `new` ones, with NaN for missing."""

    name: str
    coding: Coding
    stored: Floats
    new: Floats
    #: It is a length of follow-up, or counts events during one, and later subjects have had less.
    may_shrink: bool = False
    #: They are corrections, and so no fair sample of anyone.
    corrections: bool = False

    def difference(self) -> str | None:
        """What follows "New values of the column" in a warning, if there is to be one."""
        stored, new = (values[~np.isnan(values)] for values in (self.stored, self.new))
        if blanks := self._blanks(len(stored), len(new)):
            return blanks
        if not (len(stored) and len(new)):
            return None
        if self.coding.text:
            return self._respelt(stored, new) or self._recoded(stored, new)
        if len(stored) < FEWEST_STORED:
            return None
        if self.coding.date:
            return _other_century(stored, new) or _swapped_days(stored, new)
        if _are_years(stored) and _are_years(new):
            return None
        distinct = len(np.unique(stored))
        are_codes = bool(self.coding.levels) or distinct <= FEW_VALUES
        if are_codes and self._expects_new_levels and set(new) != set(stored):
            return None
        if are_codes and (recoded := self._recoded(stored, new)):
            return recoded
        if self.coding.levels:
            return self._reversed_shares(stored, new) if distinct == 2 else None
        return _rescaled(stored, new, self.may_shrink)

    @property
    def _expects_new_levels(self) -> bool:
        return bool(_PLACE_OR_PERIOD.fullmatch(fold(re.sub("(?<=[a-z])(?=[A-Z])", "_", self.name))))

    def _spelt(self, values: Floats) -> list[str]:
        return [self.coding.label(v) if self.coding.text else label_of(v) for v in values.tolist()]

    def _listed(self, values: Floats) -> str:
        return ", ".join(map(quote, self._spelt(values[:6])))

    def _blanks(self, stored: int, new: int) -> str | None:
        blank, size, usual = len(self.new) - new, len(self.new), 1 - stored / len(self.stored)
        if self.corrections:
            many = blank > (stored + blank) / 4
        elif self.may_shrink and usual > 0.05:  # Such as a date of death.
            many = False
        else:
            many = blank > size * min(usual + 0.4, 0.99) and _too_many(blank, size, 0.2 + 0.8 * usual)
        return f"are blank far more often than the stored ones: {blank:,} of {size:,}" if many else None

    def _respelt(self, stored: Floats, new: Floats) -> str | None:
        """New words that look like stored ones."""
        known = self._spelt(np.unique(stored))
        pairs = [(word, old) for word in self._spelt(np.setdiff1d(new, stored)) for old in known]
        alike = [pair for pair in pairs if _letters(pair[0]) == _letters(pair[1])]
        shortened = [pair for pair in pairs if _abbreviates(*sorted(map(_letters, pair), key=len))]
        # North and Northeast are two places.
        if len(dict(shortened)) > 1 or not self._expects_new_levels:
            alike += shortened
        if not alike:
            return None
        listed = ", ".join(f"{quote(word)} for {quote(old)}" for word, old in list(dict(alike).items())[:6])
        return f"seem to use other words for its levels: {listed}"

    def _recoded(self, stored: Floats, new: Floats) -> str | None:
        """Too many that are none of the stored levels, unless they are all of one new place."""
        known, counts = np.unique(stored, return_counts=True)
        strangers = new[~np.isin(new, known)]
        levels = np.unique(strangers)
        # Good and Turing's estimate of the share of levels that are yet to be seen, with a margin.
        unseen = (counts == 1).sum() / len(stored) + 0.05
        if len(strangers) < (10 if self.corrections else 0.1 * len(new)) or len(known) < 2:
            return None
        if not _too_many(len(strangers), len(new), unseen):
            return None
        words = [fold(word) for word in self._spelt(levels)]
        if self._expects_new_levels:
            recoded = len(strangers) == len(new) and len(levels) == len(known) > 2
        elif self.coding.levels:
            recoded = len(known) == 2 or len(levels) > 1 or len(strangers) < len(new) or self.corrections
        else:
            # Counts may run higher than before, but then their common values do not vanish.
            common = known[(1 - counts / len(stored)) ** len(new) < 0.001]
            recoded = len(known) == 2 or not (self.corrections or np.isin(common, new).all())
        if not (recoded or any(_SAYS_MISSING.search(w) or w in MISSING_AMONG_NUMBERS for w in words)):
            return None
        count = f"{len(strangers):,} of {len(new):,}"
        if not self.coding.levels and len(levels) > FEW_VALUES // 2:
            return f"are not among the few that are stored: {count}. {_CHECK_UNIT}"
        return (
            f"seem to be coded another way: {count} are {self._listed(levels)}, and not {self._listed(known)}"
        )

    def _reversed_shares(self, stored: Floats, new: Floats) -> str | None:
        if self.corrections:
            return None
        for level in np.unique(stored)[-1:] if self.may_shrink else np.unique(stored):
            had, has = int((stored == level).sum()), int((new == level).sum())
            share, others = had / len(stored), len(stored) - had
            odds = _ODDS_IF_REVERSED if share < 0.38 and 2 * has > len(new) else _ODDS
            most = expit(np.log(odds * had / others) + np.sqrt(1 / had + 1 / others))
            if _too_many(has, len(new), float(most)):
                return (
                    f"may have their coding turned round: {has / len(new):.0%} are "
                    f"{quote(self.coding.label(level))}, against {share:.0%} of the stored ones"
                )
        return None


def _too_many(count: int, size: int, share: float) -> bool:
    """Whether so many of `size` would be seen under once in 1,000 times, by the binomial distribution."""
    from scipy.special import bdtrc  # Slow to import, and seldom needed.

    return count > 0 and share < 1 and bool(bdtrc(count - 1, size, share) < 0.001)


def _letters(word: str) -> str:
    return re.sub(r"[\s_.,'/]|(?<=\w)-(?=\w)", "", fold(word))


def _abbreviates(short: str, long: str) -> bool:
    """As M does Male. I does not III, nor A AB, nor T1 T1a."""
    is_word = long.isalpha() and len(long) > 2 and not re.fullmatch("[ivx]+[abc]?", long)
    return is_word and short != "" and long.startswith(short)


def _are_years(values: Floats) -> bool:
    return bool(values.min() >= 1900 and values.max() <= 2100)


def _heaped(stored: Floats, new: Floats) -> str | None:
    low, high = np.quantile(stored, [0.02, 0.98])
    for code in (code for code in _CODES if not low <= code <= high):
        count, neighbours = int((new == code).sum()), (np.abs(new - code) <= (high - low) / 10).sum()
        if (
            count >= 3
            and count > 0.6 * neighbours
            and _too_many(count, len(new), 3 * np.mean(stored == code) + 0.005)
        ):
            return (
                f"have {code} in {count:,} of {len(new):,} rows, which may be a code for missing. If it is, "
                "list it in `missing_codes`"
            )
    return None


def standardised(stored: Floats, values: Floats) -> Floats:
    """`values` in SDs from the mean of the `stored`, on the log scale if those are more symmetric there."""
    low, middle, high = np.quantile(stored, [0.05, 0.5, 0.95])
    if stored.min() > 0 and middle < (np.sqrt(low * high) + (low + high) / 2) / 2:
        stored, values = np.log(stored), np.log(np.maximum(values, 1e-300))
    tamed = np.clip(stored, *np.quantile(stored, [0.01, 0.99]))
    return (values - tamed.mean()) / (tamed.std() or np.inf)


def _rescaled(stored: Floats, new: Floats, may_shrink: bool) -> str | None:
    """Another unit, origin or scale, in all of the new values or in some."""
    heaped = _heaped(stored, new)
    if stored.min() == 0:  # Zero is zero in any unit.
        stored, new = stored[stored != 0], new[new != 0]
    if len(stored) < FEWEST_STORED or not len(new):
        return heaped
    usual, scores = standardised(stored, stored), standardised(stored, new)
    return (
        _all_moved(stored, new, scores, may_shrink)
        or heaped
        or _some_far_out(stored, new, may_shrink)
        or _some_moved(usual, scores, may_shrink)
    )


def _all_moved(stored: Floats, new: Floats, scores: Floats, may_shrink: bool) -> str | None:
    logs, new_logs = (np.log(np.abs(values[values != 0])) for values in (stored, new))
    if min(len(logs), len(new_logs)) < 3:
        return None
    growth, shift = float(new_logs.mean() - logs.mean()), float(np.clip(scores, -4, 4).mean())
    margin, spread = 3.5 / len(new) ** 0.5, float(logs.std())
    scaled = abs(growth) > max(math.log(_RATIO), math.log(_RATIO / 2) + margin * spread, 0.75 * spread)
    shifted = abs(shift) > max(_SHIFT, 1 + margin) and not (may_shrink and shift < 0)
    if not (scaled or shifted):
        return None
    if (scaled and stored.min() < 0) or (stored.min() > 0 and new.min() > 0):
        return f"are typically {times(math.exp(growth))} the stored ones. {_CHECK_UNIT}, and on one scale"
    side = "higher" if shift > 0 else "lower"
    return f"are far {side} than the stored ones. {_CHECK_UNIT}, and from one origin"


def _some_far_out(stored: Floats, new: Floats, may_shrink: bool) -> str | None:
    negative = int((new < 0).sum())
    if stored.min() > 0 and negative > 1 and _too_many(negative, len(new), 1 / len(stored)):
        return (
            f"are below zero in {negative:,} of {len(new):,} rows, as no stored one is. Check for a log "
            "scale, and for a code for missing"
        )
    low, high = usual_range(stored) or (-np.inf, np.inf)
    low = min(low, 0) if may_shrink else low
    outside, share = int(((new < low) | (new > high)).sum()), np.mean((stored < low) | (stored > high))
    expected = 3 * share + 0.005 + 1 / len(stored)
    all_beyond = outside == len(new) and ((new < stored.min()) | (new > stored.max())).all()
    if all_beyond or (outside >= 3 and _too_many(outside, len(new), expected)):
        return f"lie far outside its usual range: {outside:,} of {len(new):,}. {_CHECK_UNIT}"
    return None


def _some_moved(usual: Floats, scores: Floats, may_shrink: bool) -> str | None:
    """Whether one tail of the new values' `scores` runs far beyond that of the `usual`."""
    size = len(scores)
    for sign, side in ((1, "higher"), (-1, "lower")):
        # The other end of the new values tells how far the whole population has moved.
        near, far = np.quantile(sign * usual, [0.1, 0.99])
        moved = np.clip(np.quantile(sign * scores, 0.1) - near, 0, _SHIFT)
        beyond = int((sign * scores > moved + max(3, 1.3 * far)).sum())
        many = beyond >= max(3, 0.05 * size) and _too_many(beyond, size, 0.02 + 2 / len(usual))
        if many and not (may_shrink and sign < 0):
            return f"are in part far {side} than the stored ones: {beyond:,} of {size:,}. {_CHECK_UNIT}"
    return None


def times(ratio: float) -> str:
    """Such as `2.2 times` or `1/360 of`."""
    figure = label_of(float(f"{max(ratio, 1 / ratio):.2g}"))
    return f"{figure} times" if ratio >= 1 else f"1/{figure} of"


def with_day_and_month_swapped(days: Floats) -> Floats:
    """Each date's other reading, or NaN if its day is past the 12th."""
    dates = np.floor(days).astype("datetime64[D]")
    months, years = dates.astype("datetime64[M]"), dates.astype("datetime64[Y]")
    day, month = (dates - months).astype(int), (months - years).astype(int)
    swapped = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    return np.where(day < 12, swapped.astype(float), np.nan)


def _other_century(stored: Floats, new: Floats) -> str | None:
    low, high = np.quantile(stored, [0.005, 0.995])
    far = (new < min(stored.min(), low - 25 * _YEAR)) | (new > max(stored.max(), high + 25 * _YEAR))
    # A few dates of birth may lie far out, but not so far that another century would suit them.
    slipped = far & ((new < high - 90 * _YEAR) | (new > low + 90 * _YEAR))
    if slipped.any() or far.mean() > 0.5:
        return f"lie decades from every stored date: {far.sum():,} of {len(new):,}. Check their century"
    return None


def _swapped_days(stored: Floats, new: Floats) -> str | None:
    swapped, advice = with_day_and_month_swapped(new), "may have day and month the wrong way round"
    either = ~np.isnan(swapped)
    # Dates that are all in one fortnight may be early in the month too.
    scattered = len(np.unique(new)) >= 10 and np.ptp(new) > 62
    if either.all() and scattered and np.isnan(with_day_and_month_swapped(stored)).mean() > 0.4:
        return f"{advice}: none of the {len(new):,} falls after the 12th"
    if (~either).sum() >= 10:
        # A spreadsheet turns only those that it can, which scatters them beyond the span of the others.
        first, last = new[~either].min() - 31, new[~either].max() + 31
        fits, would_fit = ((days >= first) & (days <= last) for days in (new[either], swapped[either]))
        gained, lost = int((would_fit & ~fits).sum()), int((fits & ~would_fit).sum())
        if gained > 2 * lost and _too_many(gained, len(fits), 0.05):
            return f"{advice}: {gained:,} of {len(new):,} lie among the others only if those are swapped"
    return None
