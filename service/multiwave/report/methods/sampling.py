"""The methods paragraph's account of the sampling, from the ledger's waves, strata and amendments.

The spec says only how the study stands today, so nothing is said of a wave on its word alone.
"""

from collections.abc import Iterator
from itertools import groupby

from multiwave import design
from multiwave.design.cohort.strata import Intake, Merger, Parting
from multiwave.design.reviews.ledger import APART, LEARNED
from multiwave.design.spec.study_spec import MAIN
from multiwave.report.findings import Findings
from multiwave.report.references import Citations
from multiwave.report.wording import count, is_ratio, listed, selected

_WAYS = {
    "if-gr": "allocated by Neyman allocation {0[neyman]} on the residuals of the influence functions from "
    "their phase-1 estimates {0[chen]}",
    "if-ipw": "allocated by Neyman allocation {0[neyman]} on the influence functions",
    "if-gr-learned": "drawn with each subject's probability in proportion to the predicted standard "
    "deviation of their influence function (adapted from {0[chen]}), from a cross-fitted model of the "
    "errors that earlier reviews had found, once those were enough to fit it",
    "unlearned": "drawn with each subject's probability in proportion to the change in their influence "
    "function that an error would make",
    "proportional": "allocated in proportion to the sizes of the strata",
    "balanced": "allocated equally among the strata",
    "case-control": "allocated as a case-control sample",
    "srs": "drawn as a simple random sample",
    "external": "drawn elsewhere, and taken to be random within the strata",
    "external srs": "drawn elsewhere, and taken to be a simple random sample",
    "hand-picked": "picked by hand, and analysed as a stratum with weight 1",
    "known-chances": "drawn elsewhere, with known probabilities of selection",
    "counts": "drawn at random within strata, in numbers set by the investigators",
    "naive": "allocated by Neyman allocation {0[neyman]} on the influence functions of the model fitted "
    "to the error-prone records, with an allowance for errors not yet seen",
}
_NEYMAN = {"if-gr", "if-ipw", "naive"}
_AIMED = {*_NEYMAN, LEARNED, "unlearned"}


def sampling(found: Findings, cite: Citations) -> Iterator[str]:
    ledger = found.ledger
    if not ledger.waves:
        yield "No chart has been drawn yet."
        return
    ways: dict[str, list[int]] = {}
    for wave in ledger.waves:
        ways.setdefault(_way(ledger, wave), []).append(wave.number)
    yield from _strata(found)
    sizes = listed([count(selected(wave)) for wave in ledger.waves])
    yield f"Charts were selected in {count(len(ledger.waves), 'wave')}, of {sizes}."
    yield from (f"{_were(numbers)} {_WAYS[way].format(cite)}." for way, numbers in ways.items())
    if any(numbers[-1] > 1 for way, numbers in ways.items() if way in {*_NEYMAN, "proportional", "balanced"}):
        yield "An allocation was of running totals, which counted the charts already drawn."
    if ways.keys() & {"if-gr", "if-ipw"}:
        yield f"Later waves were thus adapted to the reviews of earlier ones {cite['mcisaac']}."
    if ways.keys() & _NEYMAN:
        yield f"Whole numbers of charts were found by Wright's exact algorithm {cite['wright']}."
    yield from _aims(found, sorted(number for way in ways.keys() & _AIMED for number in ways[way]))
    yield from _closings(ledger)
    yield from _stopping(found)
    if amended := sum(amendment.waves > 0 for amendment in ledger.amendments):
        yield (
            f"The study was amended {count(amended, 'time')} after sampling began, and charts already drawn "
            "kept their probabilities of selection."
        )
    yield from _late_subjects(found)


def waves_named(numbers: list[int]) -> str:
    return f"wave {numbers[0]}" if len(numbers) == 1 else f"waves {listed([*map(str, numbers)])}"


def _were(numbers: list[int]) -> str:
    return f"{waves_named(numbers).capitalize()} {'was' if len(numbers) == 1 else 'were'}"


def _way(ledger: design.Ledger, wave: design.Wave) -> str:
    """How it was in fact drawn, which is not always as its strategy is named."""
    strategy, facts = wave.strategy, wave.explanation
    if strategy in APART:
        return strategy
    if strategy == LEARNED:
        return LEARNED if facts.reviews else "unlearned"
    if len(ledger.strata.version(facts.splits).current) == 1:
        return "external srs" if strategy == "external" else "srs"
    if strategy == "srs":
        # Subjects who joined late can catch up only if their number is not left to chance.
        return "proportional" if facts.scores else "srs"
    if strategy not in ("if-gr", "if-ipw"):
        return strategy
    if all(row.sd is None for row in wave.allocation):
        return "balanced" if len(set(facts.scores)) == 1 else "proportional"
    # Only a fit to reviews gives slopes. They are 0 if phase 1 had no estimate to take the residuals from.
    if not facts.gamma:
        return "naive"
    return strategy if any(facts.gamma.values()) else "if-ipw"


def _strata(found: Findings) -> Iterator[str]:
    strata, spec = found.ledger.strata, found.spec
    strategies = {wave.strategy for wave in found.ledger.waves} - set(APART)
    if not strategies:
        return
    if len(strata.initial) > 1:
        columns = listed([found.names.variable(item.column) for item in spec.stratifiers])
        basis = f"defined by {columns}" if columns else "chosen automatically from the records"
        only = ", only to report on them and to replace charts" if strategies == {LEARNED} else ""
        yield f"Subjects were divided into {len(strata.initial)} strata, {basis}{only}."
    if splits := sum(isinstance(change, Parting) for change in strata.splits):
        final = "" if LEARNED in strategies or strata.is_mixed else ", and weights use the final strata"
        yield f"The investigators made {count(splits, 'split')} of a stratum{final}."
    if mergers := [change for change in strata.splits if isinstance(change, Merger)]:
        text = f"Strata were merged {count(len(mergers), 'time')}"
        if any(merger.mixes for merger in mergers):
            text += ", and charts already drawn kept their probabilities of selection"
        yield f"{text}."


def _aims(found: Findings, numbers: list[int]) -> Iterator[str]:
    """What the waves with these numbers were to be precise about, and whether that is what is reported."""
    ledger, today = found.ledger, _today(found, targets=True)
    aims = {number: _targets_of(ledger, number, today) for number in numbers}
    runs = [(targets, list(run)) for targets, run in groupby(numbers, aims.get)]
    for targets, run in runs:
        subject = "The allocation" if len(runs) == 1 and targets == today else waves_named(run).capitalize()
        aim = _in_words(found, targets) if targets else "the targets that the study had at the time"
        yield f"{subject} aimed at the precision of {aim}."
    if not (amended := found.respecified):
        return
    last, terms = amended[-1], set(_today(found, targets=False))
    yield (
        f"The specification was last amended after wave {last.waves} was drawn, when "
        f"{count(last.reviewed, 'chart')} had been reviewed, and the results follow it as amended."
    )
    earlier = [ledger.wave(number) for number in numbers if number <= last.waves]
    if changed := [wave.number for wave in earlier if set(wave.explanation.fit) != terms]:
        yield f"The terms that are reported were settled after wave {changed[-1]} was drawn."
    if changed := [wave.number for wave in earlier if _had_other_targets(wave, aims[wave.number], found)]:
        yield f"The choice of {_in_words(found, today)} as the aim came after wave {changed[-1]} was drawn."


def _today(found: Findings, *, targets: bool) -> list[str]:
    """The terms of every model, or only its targets, as a wave's explanation names them."""
    book, named = found.ledger.codebook, list[str]()
    for name, model in zip(found.spec.named_models, [found, *found.further], strict=True):
        terms = model.targets if targets else book.models.get(name, book).terms
        named += [term if name == MAIN else f"{name}: {term}" for term in terms]
    return named


def _targets_of(ledger: design.Ledger, number: int, today: list[str]) -> list[str] | None:
    """A wave's targets, if they can be told.

    Only an amendment of the spec changes them, and only a wave that was allocated on reviews names them. So
    any such wave speaks for all that were drawn between the same two amendments.
    """
    amended = [amendment.waves for amendment in ledger.amendments if amendment.kind == "spec"]
    if max(amended, default=0) < number:
        return today
    start, end = max((n for n in amended if n < number), default=0), min(n for n in amended if n >= number)
    named = max((list(wave.explanation.gamma) for wave in ledger.waves[start:end]), key=len)
    return today if set(named) == set(today) else named or None


def _had_other_targets(wave: design.Wave, targets: list[str] | None, found: Findings) -> bool:
    today = set(_today(found, targets=True))
    if not today <= set(wave.explanation.fit):
        return True
    # Among several models, one with too few reviews to be fitted named no target.
    return targets is not None and (not set(targets) <= today if found.further else set(targets) != today)


def _in_words(found: Findings, targets: list[str]) -> str:
    """A term that no model has any longer keeps its exact name."""
    current = _today(found, targets=False)
    return listed([found.term(term) if term in current else term for term in targets])


def _closings(ledger: design.Ledger) -> Iterator[str]:
    for wave in (wave for wave in ledger.waves if wave.closed_early):
        left = {s.subject_id for s in ledger.selections if s.wave == wave.number and s.released}
        text = f"Wave {wave.number} was closed early"
        if left:
            text += f", with {count(len(left), 'chart')} unreviewed"
        if later := len(left & ledger.reviews.keys() - set(ledger.unobtainable)):
            text += f", {count(later)} of them reviewed later"
        yield f"{text}."


def _stopping(found: Findings) -> Iterator[str]:
    ledger = found.ledger
    if ledger.stopped:
        families = [model.family for model in found.spec.named_models.values()]
        scale = ", on the log scale for a ratio" if any(map(is_ratio, families)) else ""
        yield (
            f"Sampling stopped after wave {len(ledger.waves)}, when the 95% confidence interval of every "
            f"target was no wider than {found.spec.stop_at_width:g}{scale}."
        )
    elif judged := [wave.number for wave in ledger.waves if wave.narrow_enough is False]:
        yield f"A rule to stop once the intervals were narrow enough was not met after {waves_named(judged)}."


def _late_subjects(found: Findings) -> Iterator[str]:
    ledger, joined = found.ledger, dict[int, int]()
    for change in ledger.strata.splits:
        if isinstance(change, Intake) and change.after_wave and change.added:
            size = sum(stratum.size for stratum in change.added)
            joined[change.after_wave] = joined.get(change.after_wave, 0) + size
    for number, size in joined.items():
        since = (
            "they could be drawn only in later waves"
            if number < len(ledger.waves)
            else "no wave has followed"
        )
        yield f"After wave {number} was drawn, {count(size, 'subject')} joined the study, and {since}."
    for model in [found, *found.further]:
        if model.estimate and model.estimate.left_out:
            whose = f"the model {model.estimate.model}" if found.further else "the estimates"
            late = count(model.estimate.left_out, "subject")
            yield f"We left out of {whose} {late} who joined late, as no completed wave had sampled them."
