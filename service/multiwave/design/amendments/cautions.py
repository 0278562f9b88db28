"""The doubts that an amendment raises about columns, and those that it settles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from multiwave.design.amendments.corrections import Correction
from multiwave.design.amendments.request import Revision
from multiwave.design.analysis.cautions import batches, leaks
from multiwave.design.analysis.cautions.standing import shown_by_state
from multiwave.design.cohort.codebook import Coding
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.columns import Source
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.sampling.learned import chances_now
from multiwave.design.sampling.strategies import StratumCounts
from multiwave.errors import Conflict, quote
from multiwave.stats.arrays import Floats

#: It is no surprise if a new column is right where the old one had fewer errors than this.
_FEWEST_ERRORS = 5


def _samples(ledger: Ledger, cohort: Cohort) -> Iterator[tuple[Cohort, Sample | None]]:
    for model in cohort.population.models.values():
        sample = None
        if ledger.reviews and leaks.last_wave_seen(ledger):
            with suppress(Conflict):  # None of its subjects has had a chance of review.
                sample = analysed_sample(ledger, model)
        yield model, sample


def in_state(ledger: Ledger, cohort: Cohort) -> dict[str, str]:
    """By column, the doubts that need no record, in any model."""
    found = (shown_by_state(ledger, model, sample) for model, sample in _samples(ledger, cohort))
    return {name: text for doubts in found for name, text in doubts.items()}


@dataclass(frozen=True)
class Change:
    """A study before an amendment and after it. The `amended` ledger has it, as yet with no cautions."""

    ledger: Ledger
    before: Cohort
    amended: Ledger
    after: Cohort
    revision: Revision

    def cautions(self) -> dict[str, str]:
        """By column, a new doubt, or a blank for one that is settled."""
        if self.revision.confirms:
            return dict.fromkeys(self.revision.confirms, "")
        if self.revision.kind == "subjects":
            return self._new_subjects()
        recorded, shown = self.ledger.cautions, in_state(self.ledger, self.before)
        raised, mended = self._from_the_reviews(), self._read_anew()
        for correction in self._corrections():
            name = correction.name
            if (name in recorded or name in shown) and self._mends(correction, name in raised):
                mended.add(name)
            elif difference := self._difference(correction):
                raised.setdefault(name, batches.warning(name, difference))
        raised = {name: text for name, text in raised.items() if name not in mended}
        if self.revision.kind == "columns":
            mended.update(shown)
        settled = (mended & recorded.keys()) - in_state(self.amended, self.after).keys()
        return dict.fromkeys(sorted(settled), "") | raised

    def _read_anew(self) -> set[str]:
        """The doubted columns that have new codes for missing, or are out of use and sent for everyone."""
        before, after, doubted = self.before.codings, self.after.codings, self.ledger.cautions.keys()
        resent = doubted & self.revision.touched.keys() - after.keys() if self.revision.rows.all() else set()
        used = doubted & before.keys() & after.keys()
        return resent | {name for name in used if before[name].missing != after[name].missing}

    def _values(self, name: str) -> Floats:
        """A column as it is to be, for everyone in the table: a subset may leave out just the miscoded."""
        return Source(self.revision.frame, None).coded(name, self.after.codings[name])

    def _new_subjects(self) -> dict[str, str]:
        order, added = self.after.everyone.order, self.revision.rows > 0
        earlier, later = (order[side[order]][: batches.MOST_COMPARED] for side in (~added, added))
        stored, new = {}, {}
        for name in self.after.spec.coded_columns:
            values = self._values(name)
            stored[name], new[name] = values[earlier], values[later]
        return batches.compare(self.after, stored, new)

    def _corrections(self) -> Iterator[Correction]:
        """Of each column in use that has new values, and of each proxy that takes another's place."""
        revision, codings = self.revision, (self.before.corrected or self.before).codings
        replaced = {name: name for name in revision.touched if name in self.after.codings and name in codings}
        proxies = {variable.name: variable.proxy for variable in self.before.variables}
        for variable in self.after.variables:
            was = proxies.get(variable.name)
            if was and variable.proxy not in (None, was) and codings[was].levels == variable.levels:
                replaced[variable.proxy or ""] = was
        order, shrinking = self.after.everyone.order, batches.follow_up_columns(self.after.spec)
        for name, was in replaced.items():
            coding, stored = self.after.codings[name], Source(revision.stored, None).coded(was, codings[was])
            if (coding.text, coding.date) != (codings[was].text, codings[was].date):
                continue
            old, new = _in_coding(stored, codings[was], coding)[order], self._values(name)[order]
            sent = (revision.rows[order] > 0) | (name != was)
            correction = Correction(name, coding, old, new, sent, self._truth(name), name in shrinking)
            if correction.changed.any():
                yield correction

    def _truth(self, proxy: str) -> Floats:
        """For everyone in the table, in key order, what a review found of this proxy's variable."""
        everyone, reviews = self.after.everyone, self.amended.reviews
        truth = np.full(len(everyone.order), np.nan)
        for variable in (variable for variable in self.after.variables if variable.proxy == proxy):
            answers = [review.values.get(variable.name) for review in reviews.values()]
            truth[everyone.rows_of(list(reviews))] = variable.encode(answers)
        return truth

    def _difference(self, correction: Correction) -> str | None:
        """What is doubtful about a correction, unless the values that it replaces were the odd ones."""
        if correction.nears_the_reviews:
            return None
        unlike = None if correction.is_slight else correction.unlike_the_rest(correction.new)
        if not unlike and (correction.comes_into_line or self._were_odd(correction)):
            return None
        # Where two fallible proxies differ, either may go against the other records.
        is_proxy = any(variable.proxy == correction.name for variable in self.after.variables)
        linked = None if is_proxy else self._reversed_link(correction, correction.new)
        return correction.rule() or unlike or linked

    def _mends(self, correction: Correction, falls_on_the_reviewed: bool) -> bool:
        """Whether a correction puts right a column that was in doubt."""
        if falls_on_the_reviewed:  # It takes the reviews out again, or puts more in.
            return bool(correction.sent.all()) and correction.gain <= 0
        if not correction.is_partial:
            return correction.gain >= 0
        if correction.unlike_the_rest(correction.new):
            return False
        renewed = correction.sent.all() and correction.changed.mean() > 0.1
        undone = correction.rule() and (
            correction.coding.levels or correction.coding.date or correction.comes_into_line
        )
        return bool(renewed or undone or self._were_odd(correction))

    def _were_odd(self, correction: Correction) -> bool:
        """Whether the values that are replaced would have been doubted as a batch, and the new ones not."""
        was, now = (
            correction.unlike_the_rest(values, as_batch=True) or self._reversed_link(correction, values)
            for values in (correction.old, correction.new)
        )
        return correction.is_partial and bool(was) and not now

    def _reversed_link(self, correction: Correction, values: Floats) -> str | None:
        if not correction.coding.levels:
            return None
        name, (rest, changed), population = correction.name, correction.sides, self.after.whole_table()
        others = {
            other: population.taken_from(self.after, self.after.columns[other], np.nan)
            for other in self.after.spec.coded_columns
        }
        stored = {other: column[rest] for other, column in (others | {name: correction.old}).items()}
        new = {other: column[changed] for other, column in (others | {name: values}).items()}
        return batches.reversed_links(self.after.codings, stored, new, [name]).get(name)

    def _from_the_reviews(self) -> dict[str, str]:
        """By column, a warning if the subjects whose values are new are too often those who were reviewed.

        This is the one sign of a leak that the study's state does not keep.
        """
        ledger, found = self.ledger, dict[str, str]()
        if self.revision.kind != "columns" or not ledger.reviews:
            return found
        so_far = StratumCounts(ledger, self.before)
        population, read = so_far.population, set(ledger.reviews) - set(ledger.unobtainable) - ledger.apart
        reviewed = population.members_among(list(read))
        for name, in_table in self.revision.touched.items():
            flags = in_table[population.order]
            count, expected = flags[reviewed].sum(), chances_now(so_far, np.flatnonzero(flags)).sum()
            if count > expected + 4 * expected**0.5 + 2:
                sign = (
                    f"{count:,} of the {flags.sum():,} subjects whose value was changed or filled in had "
                    f"been reviewed, where about {expected:,.0f} would be by chance"
                )
                found[name] = leaks.warning(name, sign)
        return found

    def late_informants(self) -> dict[str, bool]:
        """The new proxies and predictors that may have seen the reviews, and whether each repeats them."""
        used = {name for model in self.before.population.models.values() for name in leaks.informants(model)}
        touched, found = self.revision.touched, dict[str, bool]()
        for model, sample in _samples(self.amended, self.after):
            # Reviews that were made since the last column came would show a leak.
            if sample is None or not leaks.is_untested(self.amended, sample):
                continue
            for name in leaks.informants(model):
                repeats = leaks.repeats_reviews(sample, name)
                if name not in used:
                    found[name] = repeats and self._records_had_errors()
                elif name in touched:
                    changed = touched[name][sample.cohort.order[sample.rows]].sum()
                    if changed >= _FEWEST_ERRORS and (repeats or self.revision.rows.all()):
                        found[name] = repeats
        return found

    def _records_had_errors(self) -> bool:
        with suppress(Conflict):
            errors = analysed_sample(self.ledger, self.before).errors
            return errors is None or errors >= _FEWEST_ERRORS
        return True


def _in_coding(values: Floats, old: Coding, new: Coding) -> Floats:
    """A word's number is its place among the levels, which moves when they gain one."""
    if not old.text:
        return values
    places = np.array([*(new.position(level) for level in old.levels or []), None], dtype=float)
    return places[np.nan_to_num(values, nan=-1).astype(np.intp)]


def repeat_warning(name: str) -> str:
    return (
        f"The column {quote(name)} matches every review, and none has been made since it came. That is so of "
        f"a perfect column, and of one that was trained on those charts or copied from them. {leaks.IF_SEEN} "
        "A further wave would tell which it is."
    )
