"""Each subject's chance of having been selected, where that is not n / N in its stratum.

In a learned wave, with u its key as a number in (0, 1) and s its score, a subject is taken if u / s is below
a threshold c. So after any waves, a subject has been selected if u is below the greatest c s so far, and that
is its chance. Scores and thresholds are stored, so no later change to a model can move a chance.
"""

import numpy as np
from numpy.typing import NDArray

from multiwave.design.cohort.population import Population
from multiwave.design.cohort.strata import LABEL, Members
from multiwave.design.reviews.ledger import APART, EXTERNAL, KNOWN_CHANCES, LEARNED, Ledger, Wave
from multiwave.stats.arrays import Flags, Floats, Ints, Rows

#: A score is stored as a byte, in steps of 2^(1/8). A subject who was not in the study has none.
STEPS = np.append(0, 2.0 ** ((np.arange(1, 256) - 128) / 8))
#: The threshold of a wave that leaves nobody out.
_EVERYONE = 1e6


def as_scores(relative: Floats) -> NDArray[np.uint8]:
    return np.clip(np.rint(8 * np.log2(relative)) + 128, 1, 255).astype(np.uint8)


def scores_of(cohort: Population, wave: Wave, rows: Rows = slice(None)) -> Floats:
    return STEPS[cohort.recall(wave.explanation.scores_digest or "", np.uint8, 0)[rows]]


@np.errstate(divide="ignore")
def priorities(cohort: Population, scores: Floats, taken: Ints, returned: Ints) -> Floats:
    """u / s. Charts `returned` by a wave that closed early come first, and those `taken` never."""
    priority = (cohort.subjects.keys + 0.5) / 2.0**64 / scores
    priority[returned] -= 2 * _EVERYONE
    priority[taken] = np.inf
    return priority


def lowest(priority: Floats, count: int) -> tuple[Ints, float]:
    """The places of up to `count` lowest priorities, in order, and the first priority left out."""
    head = (
        np.argpartition(priority, count)[: count + 1] if count < len(priority) else np.arange(len(priority))
    )
    head = head[np.lexsort((head, priority[head]))]
    left_out = priority[head[count]] if count < len(head) else np.inf
    return head[:count][np.isfinite(priority[head[:count]])], float(np.clip(left_out, 0, _EVERYONE))


def next_by_score(
    cohort: Population, members: Members, wave: Wave, taken: Ints, returned: Ints, counts: Ints
) -> tuple[list[str], list[float]]:
    """So many more subjects of each stratum for a learned wave, and its thresholds once it has them."""
    priority = priorities(cohort, scores_of(cohort, wave), taken, returned)
    found, thresholds = [], list(wave.explanation.thresholds)
    for k in np.flatnonzero(counts).tolist():
        places, left_out = lowest(priority[members.queues[k]], counts[k])
        found += cohort.ids_at(members.queues[k][places])
        thresholds[k] = max(thresholds[k], left_out)
    return found, thresholds


def members_at(ledger: Ledger, cohort: Population, wave: Wave) -> Members:
    return ledger.strata.version(wave.explanation.splits).members(cohort)


def stratified_chances(ledger: Ledger, cohort: Population) -> list[tuple[float, float]]:
    """What the waves before the first learned one amount to, by cell of the strata.

    That is the key below which they took everyone, and the share of the rest that was drawn elsewhere.
    """
    strategies = {s.subject_id: ledger.wave(s.wave).strategy for s in ledger.selections}
    subjects, rows = _present(cohort, list(strategies))
    ways, found = np.zeros(cohort.size, dtype=np.int8), []
    ways[rows] = [3 if strategies[s] in APART else 2 if strategies[s] == EXTERNAL else 1 for s in subjects]
    for queue in ledger.strata.cells(cohort).queues:
        way = ways[queue]
        start = int(np.argmax(np.append(way == 0, True))) if (way == 1).any() else 0
        key = (
            1.0 if start == len(queue) else float(cohort.subjects.keys[queue[start]]) / 2.0**64 * (start > 0)
        )
        found.append((key, float((way[start:] == 2).sum() / max((way[start:] < 3).sum(), 1))))
    return found


def chances(ledger: Ledger, cohort: Population, rows: Rows) -> dict[int, Floats]:
    """By learned wave, the chance that each of these subjects had been selected by then."""
    found: dict[int, Floats] = {}
    for wave in ledger.learned_waves:
        # One who was not in the study has the label -1, and so the zeros that are put last.
        labels, explanation = members_at(ledger, cohort, wave).labels[rows], wave.explanation
        if not found:
            digest = explanation.cells_digest
            cells = cohort.recall(digest, LABEL, -1)[rows] if digest else labels
            by_key, elsewhere = np.array([*explanation.earlier, (0, 0)])[cells].T
        reach = np.array([*explanation.thresholds, 0])[labels] * scores_of(cohort, wave, rows)
        by_key = np.maximum(by_key, np.minimum(reach, 1))
        found[wave.number] = by_key + (1 - by_key) * elsewhere
    return found


def made_up(weights: Floats, have: Flags, labels: Ints) -> Floats:
    """The factors by which the weights of those that we `have` make up for the rest of their stratum."""
    wanted, held = (np.bincount(labels, w) for w in (weights, weights * have))
    factors = np.divide(wanted, held, out=np.zeros(len(held)), where=held > 0)
    # A stratum of which we have nobody is made up for by all the others.
    return factors[labels] * (wanted.sum() / (wanted[held > 0].sum() or 1))


def counting_waves(ledger: Ledger) -> dict[str, int]:
    """The wave in which each selected subject counts, which as a rule is the last that listed it.

    A learned wave first takes back whatever a closed wave released, regardless of keys. A chart that was
    picked by hand, or had a stated chance, is no more of a random draw for that, and stays in its own wave.
    """
    waves: dict[str, int] = {}
    ways = [None, *(wave.strategy for wave in ledger.waves)]
    for selection in ledger.selections:
        if not (ways[selection.wave] == LEARNED and ways[waves.get(selection.subject_id, 0)] in APART):
            waves[selection.subject_id] = selection.wave
    return waves


def _read_in(ledger: Ledger, subjects: list[str]) -> Floats:
    """The wave that each subject's review counts in. It is infinite if there is none."""
    read = {subject for subject, review in ledger.reviews.items() if review.status != "unobtainable"}
    waves = counting_waves(ledger)
    return np.array([waves[subject] if subject in read else np.inf for subject in subjects])


def _present(cohort: Population, subjects: list[str]) -> tuple[list[str], Ints]:
    rows = cohort.rows_of(subjects)
    return [subjects[i] for i in np.flatnonzero(rows >= 0)], rows[rows >= 0]


def learned_weights(ledger: Ledger, cohort: Population, reviewed: list[str]) -> dict[int, Floats]:
    """By learned wave, the weights of the `reviewed` as of then.

    Each is one over its chance, raised to make up for its stratum's selected charts that have no review.
    A chart that owes nothing to the keys stands for itself alone, whether or not it was reviewed.
    """
    if not ledger.learned_waves:
        return {}
    set_apart = {wave.number for wave in ledger.waves if wave.strategy in APART}
    first: dict[str, int] = {}
    for selection in (selection for selection in ledger.selections if selection.wave not in set_apart):
        first.setdefault(selection.subject_id, selection.wave)
    apart = {subject: wave for subject, wave in counting_waves(ledger).items() if wave in set_apart}
    first |= apart
    subjects, rows = _present(cohort, list(first))
    labels, selected_in = ledger.strata.members(cohort).labels[rows], np.array([first[s] for s in subjects])
    places, read_in = dict(zip(subjects, range(len(subjects)), strict=True)), _read_in(ledger, subjects)
    by_key, order = np.array([s not in apart for s in subjects], dtype=bool), [places[s] for s in reviewed]
    found = {}
    for wave, chance in chances(ledger, cohort, rows).items():
        weights = np.divide(selected_in <= wave, chance, out=np.zeros(len(rows)), where=chance > 0)
        weights = np.where(by_key, weights, (selected_in <= wave) & (read_in > wave))
        found[wave] = np.where(by_key, weights * made_up(weights, read_in <= wave, labels), 1.0)[order]
    return found


def supplied_weights(ledger: Ledger, cohort: Population, reviewed: list[str]) -> Floats:
    """The same for the charts whose chances were stated, each within its own wave. The others have 0."""
    found: dict[str, float] = {}
    for wave in (wave for wave in ledger.waves if wave.strategy == KNOWN_CHANCES):
        stated = {s.subject_id: s.chance or 1.0 for s in ledger.selections if s.wave == wave.number}
        subjects, rows = _present(cohort, list(stated))
        weights, read = 1 / np.array([stated[s] for s in subjects]), _read_in(ledger, subjects) == wave.number
        weights *= made_up(weights, read, ledger.strata.members(cohort).labels[rows])
        found |= {subjects[i]: weights[i] for i in np.flatnonzero(read)}
    return np.array([found.get(subject, 0.0) for subject in reviewed]) if found else np.zeros(len(reviewed))
