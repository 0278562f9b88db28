"""Drawing a wave, registering one drawn elsewhere, and closing one early."""

from collections import Counter
from collections.abc import Mapping, Sequence

from multiwave._version import __version__
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.keys import shuffled
from multiwave.design.cohort.population import Population
from multiwave.design.cohort.strata import LABEL
from multiwave.design.reviews.chances import stratified_chances
from multiwave.design.reviews.ledger import (
    COUNTS,
    ELSEWHERE,
    EXTERNAL,
    HAND_PICKED,
    KNOWN_CHANCES,
    LEARNED,
    AllocationRow,
    Explanation,
    Ledger,
    Selection,
    Wave,
)
from multiwave.design.reviews.progress import unobtainable_warnings
from multiwave.design.reviews.queues import next_in_line
from multiwave.design.sampling.learned import Learning
from multiwave.design.sampling.stated import Counts, check_chances, resolve_counts
from multiwave.design.sampling.stopping import is_narrow_enough, judgement_due
from multiwave.design.sampling.strategies import Rule, StratumCounts, rule_for
from multiwave.design.spec.study_spec import Strategy, StudySpec, require_choice
from multiwave.errors import Conflict, Fault, InvalidInput, quote
from multiwave.stats.arrays import Ints

_DRAWN_ELSEWHERE = {
    EXTERNAL: "drawn elsewhere, at random within strata",
    KNOWN_CHANCES: "drawn elsewhere, with known chances",
    HAND_PICKED: "picked by hand",
}


def planned_size(spec: StudySpec, drawn: int, remaining: int) -> int:
    """The size of the wave after `drawn` waves. Budget left over at the end goes into extra waves."""
    if isinstance(spec.waves, list):
        return min(remaining, spec.waves[drawn] if drawn < len(spec.waves) else max(spec.waves))
    if drawn < spec.waves:
        return -(-remaining // (spec.waves - drawn))
    return min(remaining, -(-spec.budget // spec.waves))


def drawable(ledger: Ledger) -> int:
    return ledger.drawable


def next_size(so_far: StratumCounts, strategy: Strategy) -> int:
    """The planned size, enlarged if a split has left parts that need their two reviews."""
    ledger = so_far.ledger
    planned = planned_size(ledger.spec, len(ledger.waves), ledger.remaining)
    return min(max(planned, 0 if strategy == LEARNED else so_far.least_size), ledger.drawable)


def check_size(size: int, least: int, strata: int) -> None:
    if size < max(least, 1):
        raise InvalidInput(
            f"a wave of {size} cannot give each of the {strata} strata two reviews: the smallest size that "
            f"works is {max(least, 1)}. Use a larger wave or fewer strata"
        )


def wave_due(ledger: Ledger) -> bool:
    """Whether `advance` has work to do: to draw a wave, or to see whether the study can stop."""
    wanted = ledger.spec.auto_advance or judgement_due(ledger)
    return wanted and not ledger.locked and not ledger.open_wave and ledger.drawable > 0


def advance(ledger: Ledger, cohort: Cohort) -> Wave | None:
    if wave_due(ledger) and judgement_due(ledger):
        ledger.waves[-1].narrow_enough = is_narrow_enough(ledger, cohort)
    return draw(ledger, cohort) if wave_due(ledger) else None


def _require_ready(ledger: Ledger, advice: str = "") -> None:
    ledger.require_unlocked()
    if wave := ledger.open_wave:
        pending = len(ledger.pending)
        left = f"{pending} charts pending" if pending else "second reviews or adjudications outstanding"
        raise Conflict(f"wave {wave.number} is open, with {left}: finish or close it{advice}")


def _room(so_far: StratumCounts, size: int | None) -> int:
    """The most that can be drawn. Refuses if that is none, or less than `size`."""
    ledger = so_far.ledger
    most = min(ledger.drawable, int(so_far.available.sum()))
    if ledger.stopped or (most and judgement_due(ledger) and is_narrow_enough(ledger, so_far.cohort)):
        raise Conflict("every target's interval is as narrow as `stop_at_width`; to go on, amend that")
    if most <= 0:
        raise Conflict(
            "no subject is left to draw" if ledger.remaining else "the budget is spent; raise it first"
        )
    if size is not None and size > most:
        limit = "the budget has" if most == ledger.remaining else "the cohort has"
        raise InvalidInput(f"a wave of {size} is too large: {limit} {most} charts left")
    return most


def draw(
    ledger: Ledger,
    cohort: Cohort,
    size: int | None = None,
    strategy: Strategy | None = None,
    counts: Counts | None = None,
) -> Wave:
    """Allocate and draw the next wave, or draw the stated `counts`."""
    if counts is not None and (size or strategy):
        raise InvalidInput("give counts, or a size and a strategy, not both")
    if size is not None and size < 1:
        raise InvalidInput("a wave needs at least one chart")
    strategy = strategy or ledger.strategy
    require_choice("strategy", strategy, Strategy)
    _require_ready(ledger)
    if strategy != LEARNED or counts is not None:
        ledger.require_stratified()
    so_far = StratumCounts(ledger, cohort)
    if counts is not None:
        return _draw_counts(so_far, resolve_counts(so_far, counts))
    most = _room(so_far, size)
    if size is None:
        size = min(next_size(so_far, strategy), most)
    else:
        check_size(
            size, 1 if strategy in ("srs", LEARNED) else min(so_far.least_size, most), len(so_far.sizes)
        )
    if strategy == LEARNED:
        return _draw_learned(Learning(so_far), size)
    return draw_by(rule_for(strategy, so_far), so_far, size, strategy)


def draw_by(rule: Rule, so_far: StratumCounts, size: int, strategy: str) -> Wave:
    ledger, cohort, sds = so_far.ledger, so_far.population, rule.sds
    counts = rule.counts(so_far, size)
    subjects = next_in_line(cohort, so_far.members, so_far.taken, counts)
    explanation = _explanation(
        ledger,
        sds.basis,
        fit=sds.fit,
        gamma=sds.gamma,
        correlation=sds.correlation,
        scores=[] if rule.scores is None else rule.scores.tolist(),
        lower=rule.lower(so_far, size).tolist(),
        upper=so_far.upper.tolist(),
    )
    wave = _drawn(so_far, strategy, subjects, so_far.rows(counts, sds.sd), explanation)
    if len(counts) == 1 and strategy != "srs":
        wave.warnings.append("The study has one stratum, so every strategy draws a simple random sample.")
    return wave


def _draw_counts(so_far: StratumCounts, counts: Ints) -> Wave:
    _room(so_far, int(counts.sum()))
    subjects = next_in_line(so_far.population, so_far.members, so_far.taken, counts)
    wave = _drawn(
        so_far, COUNTS, subjects, so_far.rows(counts), _explanation(so_far.ledger, "the numbers stated")
    )
    if short := int((so_far.before + counts < so_far.lower).sum()):
        wave.warnings.append(f"Strata that will still lack the two reviews that a variance needs: {short}.")
    return wave


def _draw_learned(learning: Learning, size: int) -> Wave:
    so_far, (rows, threshold) = learning.so_far, learning.rows(size)
    ledger, population = so_far.ledger, so_far.population
    is_first, cells = not ledger.learned_waves, ledger.strata.cells(population).labels
    explanation = _explanation(
        ledger,
        learning.basis,
        fit=learning.fit,
        scores_digest=population.store(learning.score, 0),
        thresholds=[threshold] * len(so_far.sizes),
        earlier=stratified_chances(ledger, population) if is_first else [],
        cells_digest=population.store(cells.astype(LABEL), -1)
        if is_first and ledger.strata.is_mixed
        else None,
    )
    allocation = so_far.rows(so_far.members.count(rows), learning.stratum_sds())
    return _drawn(so_far, LEARNED, population.ids_at(rows), allocation, explanation)


def _drawn(
    so_far: StratumCounts,
    strategy: str,
    subjects: list[str],
    allocation: list[AllocationRow],
    explanation: Explanation,
) -> Wave:
    ledger = so_far.ledger
    wave = Wave(
        number=len(ledger.waves) + 1,
        status="open",
        strategy=strategy,
        subject_ids=subjects,
        allocation=allocation,
        warnings=unobtainable_warnings(ledger, so_far.cohort),
        explanation=explanation,
    )
    return _append(ledger, so_far.population, wave)


def _explanation(ledger: Ledger, basis: str, **figures: object) -> Explanation:
    facts = {"version": __version__, "reviews": ledger.reviewed, "splits": len(ledger.strata.splits)}
    return Explanation.model_validate({"basis": basis, **facts, **figures})


def _append(
    ledger: Ledger, population: Population, wave: Wave, chances: Mapping[str, float] | None = None
) -> Wave:
    """Its list is shuffled, as the order in which it was drawn or sent would show the strata."""
    wave.subject_ids = shuffled(ledger.spec.seed, wave.subject_ids)
    ledger.waves.append(wave)
    skips = population.skips(wave.subject_ids)
    ledger.selections += [
        Selection(wave.number, subject, None, False, skips[i], float(chances[subject]) if chances else None)
        for i, subject in enumerate(wave.subject_ids)
    ]
    return wave


def register(
    ledger: Ledger,
    cohort: Cohort,
    subject_ids: list[str],
    random: bool = True,
    chances: Sequence[float] | None = None,
) -> Wave:
    """Add a wave that was drawn elsewhere: at random within the strata, with known `chances`, or by hand."""
    if not subject_ids:
        raise InvalidInput("a wave needs at least one subject")
    _require_ready(ledger, ". To take over a study, create it with auto_advance false")
    if chances is not None and not random:
        raise InvalidInput("charts picked by hand have no chances")
    way = KNOWN_CHANCES if chances is not None else EXTERNAL if random else HAND_PICKED
    if way == EXTERNAL:
        ledger.require_stratified()
    if way == EXTERNAL and ledger.spec.strata == "auto" and len(ledger.strata.names) > 1:
        raise InvalidInput(
            "a wave drawn elsewhere must have been random within strata, so it needs explicit strata, not "
            '"auto", or else its `chances`; charts picked by hand are registered with "random": false'
        )
    rows = cohort.population.rows_of(subject_ids)
    _check_subjects(ledger, subject_ids, (rows >= 0).tolist())
    so_far, excess = StratumCounts(ledger, cohort), len(subject_ids) - ledger.remaining
    warnings = [] if chances is None else check_chances(chances, len(rows), int(so_far.available.sum()))
    counts = so_far.members.count(rows)
    if way == EXTERNAL:
        allocation = so_far.rows(counts)
    else:
        so_far.sizes = so_far.sizes - counts
        allocation = so_far.rows(counts * 0, picked=len(rows), name=ELSEWHERE if chances else None)
    wave = Wave(
        number=len(ledger.waves) + 1,
        status="open",
        strategy=way,
        subject_ids=list(subject_ids),
        allocation=allocation,
        warnings=warnings + [f"This wave goes over the budget by {excess}."] * (excess > 0),
        explanation=_explanation(ledger, _DRAWN_ELSEWHERE[way]),
    )
    stated = None if chances is None else dict(zip(subject_ids, chances, strict=True))
    return _append(ledger, so_far.population, wave, stated)


def _check_subjects(ledger: Ledger, subject_ids: list[str], known: list[bool]) -> None:
    taken, times, faults = ledger.taken, Counter(subject_ids), []
    for row, (subject, in_cohort) in enumerate(zip(subject_ids, known, strict=True), 1):
        if not in_cohort:
            faults.append(Fault(f"{quote(subject)} is not in the cohort", row, "subject_ids"))
        elif subject in taken:
            faults.append(Fault(f"{quote(subject)} is already in an earlier wave", row, "subject_ids"))
        elif times[subject] > 1:
            faults.append(Fault(f"duplicate ID {quote(subject)}", row, "subject_ids"))
    if faults:
        raise InvalidInput.listing(faults)


def close(ledger: Ledger, number: int) -> Wave:
    """End a wave early. Its unreviewed charts go back to the head of their queues."""
    wave = ledger.wave(number)
    ledger.require_unlocked()
    if wave.status != "open":
        raise Conflict(f"wave {number} is already complete")
    pending = set(ledger.pending)
    for selection in ledger.selections:
        selection.released |= selection.subject_id in pending
    wave.status, wave.closed_early = "complete", True
    wave.warnings.append(
        f"Closed early, with {len(pending)} charts unreviewed. They go back to the head of their queues. "
        "If the quick returns differ from the rest, estimates may be biased."
    )
    ledger.refresh(wave)
    return wave
