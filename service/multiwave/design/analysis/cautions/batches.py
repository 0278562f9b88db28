"""A later extract, compared as a batch with the subjects who were there before it."""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from multiwave.design.analysis.cautions.unlike import FEW_VALUES, FEWEST_STORED, Comparison
from multiwave.design.cohort.codebook import Coding
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.strata import LABEL
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.spec.study_spec import StudySpec
from multiwave.errors import quote
from multiwave.stats.arrays import Floats
from multiwave.stats.balance import mid_ranks

#: Of each side, so many subjects are compared.
MOST_COMPARED = 20_000
CONFIRMING = "confirm them by sending that column alone again, unchanged and for everyone, with a reason"


def warning(name: str, difference: str) -> str:
    return f"New values of {quote(name)} {difference}. Correct them or, if they are right, {CONFIRMING}."


def unlike_batches(ledger: Ledger, cohort: Cohort) -> dict[str, str]:
    """By column, a warning if a batch of late subjects differs in it, and that has not been settled since."""
    # The strata were pinned before each batch came, with a label for everyone who was then in the table.
    arrays, pinned = cohort.population.arrays, ledger.strata.pinned
    added = (made for made in ledger.amendments if made.kind == "subjects" and made.pinned)
    numbers = {len(arrays[pinned[made.pinned - 1]]) // LABEL.itemsize: made.number for made in added}
    ends, found = [*list(numbers)[1:], len(cohort.everyone.ids)], dict[str, str]()
    for (start, number), end in zip(numbers.items(), ends, strict=False):
        later = ledger.amendments[number:]
        settled = {name for made in later for name, text in made.cautions.items() if not text}
        doubts = cohort.kept(("batch", start, end), partial(_batch, cohort, start, end))
        found |= {name: text for name, text in doubts.items() if name not in settled}
    return found


def _batch(cohort: Cohort, start: int, end: int) -> dict[str, str]:
    """The doubts about the subjects from place `start` to `end` of the table."""
    sides = (cohort.order < start, (cohort.order >= start) & (cohort.order < end))
    stored, new = (
        {name: cohort.columns[name][rows] for name in cohort.spec.coded_columns}
        for rows in (np.flatnonzero(side)[:MOST_COMPARED] for side in sides)
    )
    return compare(cohort, stored, new) if all(side.any() for side in sides) else {}


def compare(cohort: Cohort, stored: Mapping[str, Floats], new: Mapping[str, Floats]) -> dict[str, str]:
    """By column, a warning if the `new` subjects' values are unlike those of the `stored`."""
    shrinking, found = follow_up_columns(cohort.spec), {}
    for name in new:
        comparison = Comparison(name, cohort.codings[name], stored[name], new[name], name in shrinking)
        if difference := comparison.difference():
            found[name] = difference
    sound = [name for name in new if name not in found]
    found |= reversed_links(cohort.codings, {name: stored[name] for name in sound}, new, sound)
    return {name: warning(name, difference) for name, difference in found.items()}


def follow_up_columns(spec: StudySpec) -> set[str]:
    """Those that measure follow-up, or count the events during it."""
    names = {name for name in spec.coded_columns if "follow" in name.casefold()}
    for model in spec.named_models.values():
        names.update(name for offset in model.parsed.offsets for name in offset.variables)
        if model.family in ("cox", "poisson"):
            names.update(model.parsed.response_variables)
    return names | {given.proxy for given in spec.validated if given.proxy and given.name in names}


def reversed_links(
    codings: Mapping[str, Coding],
    stored: Mapping[str, Floats],
    new: Mapping[str, Floats],
    suspects: Collection[str],
) -> dict[str, str]:
    """The `suspects` with numbers for codes whose rank correlation with another column has changed sign.

    That is all that shows of a coding that is turned round, if its levels are about equally common.
    """
    names = [name for name in stored if len(codings[name].numbers) < 3 or not codings[name].text]
    if len(names) < 2 or min(sizes := [len(side[names[0]]) for side in (stored, new)]) < FEWEST_STORED:
        return {}
    with np.errstate(invalid="ignore", divide="ignore"):  # A constant has no correlation.
        was, now = (
            np.array(np.corrcoef([mid_ranks(side[name]) for name in names])) for side in (stored, new)
        )
    first, second = 1 / np.sqrt(sizes)
    turned = (
        (was * now < 0) & (np.abs(was) > 3 * first) & (np.abs(now) > np.maximum(2 * second, np.abs(was) / 2))
    )
    turned &= np.abs(was - now) > 4.5 * np.hypot(first, second)
    found = {}
    for j in np.argsort(-turned.sum(axis=1), kind="stable"):
        name, k = names[j], np.argmax(turned[j] * np.nan_to_num(np.abs(was[j] - now[j])))
        if not turned[j].any() or name not in suspects or codings[name].text:
            continue
        if len(np.unique(stored[name])) <= FEW_VALUES:
            found[name] = (
                f"have a correlation of {now[j, k]:.2f} with {quote(names[k])}, where the stored ones have "
                f"{was[j, k]:.2f}: the coding of one of the two may be turned round"
            )
            turned[:, j] = False
    return found
