"""Check that each stored wave is the one that its stored figures and the subjects' keys give."""

from collections.abc import Iterator

import numpy as np

from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.keys import hypergeometric
from multiwave.design.cohort.population import Population
from multiwave.design.cohort.strata import Intake, Members
from multiwave.design.reviews.chances import lowest, members_at, priorities, scores_of
from multiwave.design.reviews.ledger import (
    COUNTS,
    ELSEWHERE,
    ERASED,
    HAND_PICKED,
    LEARNED,
    REGISTERED,
    Amendment,
    Ledger,
    Selection,
    Wave,
)
from multiwave.design.reviews.queues import next_in_line
from multiwave.stats.allocation import wright
from multiwave.stats.arrays import Ints


def check_pins(ledger: Ledger, amendment: Amendment, cohort: Cohort) -> list[str]:
    """Whether the strata that an amendment put on record follow from the `cohort` and spec before it."""
    everyone, earlier = cohort.whole_table(), ledger.amendments[: amendment.number - 1]
    for number in range(max((other.pinned for other in earlier), default=0), amendment.pinned):
        pinned = ledger.strata.version(number)
        if not np.array_equal(
            pinned.labels(everyone), pinned.but(pinned=pinned.pinned[:-1]).labels(everyone)
        ):
            return [
                f"amendment {amendment.number}: the strata on record are not those of the cohort before it"
            ]
    return []


def replay(ledger: Ledger, study: Cohort) -> list[str]:
    """Every discrepancy, naming no subject. An empty list means that all draws replay.

    Each wave is replayed in the strata of its time, with the subjects who were then in the study.
    """
    cohort = study.whole_table() if ledger.strata.pinned else study.population
    if (cohort.rows_of(list(ledger.wave_numbers)) < 0).any():
        return ["a selected subject is not in the cohort"]
    if any(study.keep(study.population.arrays.get(digest, b"")) != digest for digest in ledger.digests):
        return ["its stored scores or strata are not those that its waves were drawn with"]
    problems = []
    for wave in ledger.waves:
        members = members_at(ledger, cohort, wave)
        own = [selection for selection in ledger.selections if selection.wave == wave.number]
        listed = {selection.subject_id for selection in own}
        # A released chart was back in its queue, unless its review came in late, before it was drawn again.
        taken = {
            s.subject_id
            for s in ledger.selections
            if s.wave < wave.number
            and (not s.released or (s.subject_id in ledger.reviews and s.subject_id not in listed))
        }
        drawn = [selection.subject_id for selection in own if selection.replaces is None]
        if wave.strategy == LEARNED:
            problems += [f"wave {wave.number}: {text}" for text in _learned(ledger, cohort, wave, own, taken)]
            continue
        if wave.strategy not in REGISTERED:
            counts = np.array(
                [row.n for row in wave.allocation if row.stratum not in (HAND_PICKED, ELSEWHERE)]
            )
            if len(counts) != len(members.sizes) or not _allocation_follows(ledger, wave, counts):
                problems.append(f"wave {wave.number}: its allocation does not follow from its stored figures")
            elif not _lowest_keys(ledger, cohort, members, wave, counts, drawn, taken):
                problems.append(f"wave {wave.number}: its subjects are not the lowest keys of their strata")
        taken.update(drawn)
        # The strata may have changed while the wave was open.
        later = range(wave.explanation.splits, len(ledger.strata.splits) + 1)
        for selection in (selection for selection in own if selection.replaces):
            versions = (ledger.strata.version(count).members(cohort) for count in later)
            # Of an erased subject's stratum, its replacement is all that is known.
            gone = selection.subject_id if selection.replaces == ERASED else selection.replaces
            if not any(_successor(cohort, m, taken, gone) == [selection.subject_id] for m in versions):
                problems.append(f"wave {wave.number}: a replacement is not the next key in its stratum")
            taken.add(selection.subject_id)
    return problems


def _learned(
    ledger: Ledger, cohort: Population, wave: Wave, own: list[Selection], taken: set[str]
) -> Iterator[str]:
    """A learned wave is replayed from its stored scores, with no model fitted."""
    members = members_at(ledger, cohort, wave)
    returned = cohort.rows_of([s.subject_id for s in ledger.selections if s.wave < wave.number])
    priority = priorities(cohort, scores_of(cohort, wave), cohort.rows_of(list(taken)), np.unique(returned))
    drawn = cohort.rows_of([selection.subject_id for selection in own if selection.replaces is None])
    erased = sum(wave.number in trace.drawn_in for trace in ledger.strata.erased)
    if len(drawn) + erased != sum(row.n for row in wave.allocation) or set(drawn) != set(
        lowest(priority, len(drawn))[0]
    ):
        yield "its subjects are not the lowest keys over scores"
    listed = np.zeros(cohort.size, dtype=bool)
    listed[cohort.rows_of([selection.subject_id for selection in own])] = True
    # With replacements too, the list is everyone below the thresholds on which the chances rest.
    below = priority < np.array(wave.explanation.thresholds)[members.labels]
    # One who left the study while the wave was open may have been passed over as a replacement.
    for number, change in enumerate(ledger.strata.splits, 1):
        if isinstance(change, Intake) and change.after_wave == wave.number:
            below &= listed | (ledger.strata.version(number).labels(cohort) >= 0)
    if ((below != listed) & (priority >= 0) & np.isfinite(priority)).any():
        yield "its list is not the one that its thresholds give"


def _lowest_keys(
    ledger: Ledger,
    cohort: Population,
    members: Members,
    wave: Wave,
    counts: Ints,
    drawn: list[str],
    taken: set[str],
) -> bool:
    """Whether `drawn` are the heads of their queues, short of `counts` only by those since erased."""
    left = members.count(cohort.rows_of(drawn))
    erased = sum(wave.number in trace.drawn_in for trace in ledger.strata.erased)
    if (left > counts).any() or left.sum() + erased != counts.sum():
        return False
    return set(drawn) == set(next_in_line(cohort, members, cohort.rows_of(list(taken)), left))


def _allocation_follows(ledger: Ledger, wave: Wave, counts: Ints) -> bool:
    if wave.strategy == COUNTS:
        return True
    rows, explanation = wave.allocation[: len(counts)], wave.explanation
    before, upper = np.array([row.sampled_before for row in rows]), np.array(explanation.upper)
    scores, size = np.array(explanation.scores), int(counts.sum())
    if len(upper) != len(counts) or (counts < 0).any() or (before + counts > upper).any():
        return False
    if wave.strategy == "srs" and not len(scores):
        return np.array_equal(counts, hypergeometric(ledger.spec.seed, wave.number, upper - before, size))
    if rows[0].sd is not None and not np.allclose(scores, [row.size * (row.sd or 0) for row in rows], atol=0):
        return False
    try:
        return np.array_equal(
            before + counts, wright(scores, before.sum() + size, np.array(explanation.lower), upper)
        )
    except (ValueError, IndexError):
        return False


def _successor(cohort: Population, members: Members, taken: set[str], subject: str | None) -> list[str]:
    counts = members.count(cohort.rows_of([subject or ""]))
    return next_in_line(cohort, members, cohort.rows_of(list(taken)), counts)
