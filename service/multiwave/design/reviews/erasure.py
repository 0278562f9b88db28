"""Taking one subject out of a study, without changing anyone else's chance of having been selected."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike
from pydantic import BaseModel, ConfigDict, Field, StrictInt

from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.doubts import upload_warnings
from multiwave.design.cohort.strata import LABEL, Erased
from multiwave.design.reviews.double_review import unsettled
from multiwave.design.reviews.ledger import ERASED, Ledger, Reading, Review
from multiwave.design.reviews.mentions import Mention, Mentions
from multiwave.design.reviews.recording import add_reviews
from multiwave.design.spec.study_spec import Name, StudySpec
from multiwave.errors import Conflict, NotFound, quote
from multiwave.limits import MAX_ID_LENGTH, MAX_NOTE


class Erasure(BaseModel):
    """Whom to erase. The ID goes in the body, so that it reaches no log of addresses."""

    model_config = ConfigDict(extra="forbid")
    subject_id: Name | StrictInt
    reason: str | None = Field(None, max_length=MAX_NOTE)


class MentionErasure(BaseModel):
    """Which mentions to remove, of a subject who has been erased."""

    model_config = ConfigDict(extra="forbid")
    subject_id: Name | StrictInt
    keys: list[Name] = Field([], description="Of the doubtful mentions that are of this subject.")


class ErasureReceipt(BaseModel):
    erased: int = Field(description="Subjects erased from the study so far.")
    subjects: int = Field(description="Subjects left in its cohort.")
    doubtful: list[Mention] = Field(
        description="Words that may be the ID, or something else. They were left."
    )


def file_row(cohort: Cohort, subject: str) -> int:
    """The subject's place in the cohort's table, which also holds those that the study excluded."""
    row = cohort.subjects.ids.index_of(subject) if subject.isprintable() else None
    if row is None:
        raise NotFound(f"the cohort has no subject {quote(subject)}")
    if len(cohort.subjects.ids) == 1:
        raise Conflict("this is the cohort's last subject: delete the study")
    return row


def withdraw(ledger: Ledger, cohort: Cohort, subject: str) -> None:
    """If the subject's chart is waiting for review, give its place to another."""
    if subject in ledger.pending:
        add_reviews(ledger, {subject: Review("unobtainable", {})}, lambda: cohort)
    elif subject in unsettled(ledger):
        add_reviews(ledger, {}, lambda: cohort, [Reading(subject, "settled", ledger.reviews[subject])])


def erase(ledger: Ledger, cohort: Cohort, rest: Cohort, subject: str) -> None:
    """Leave of a withdrawn subject only a count in its stratum. `rest` is the cohort without it."""
    population, strata, review = cohort.population, ledger.strata, ledger.reviews.get(subject)
    (row,), labels = population.rows_of([subject]), strata.members(population).labels
    place, order = file_row(cohort, subject), population.everyone.order

    def without(digest: str, dtype: DTypeLike) -> str:
        stored = np.frombuffer(population.arrays[digest], dtype)
        return rest.keep(stored[order[order < len(stored)] != place].tobytes())

    own = [selection for selection in ledger.selections if selection.subject_id == subject]
    trace = Erased(
        stratum=None if row < 0 or subject in ledger.apart else strata.names[labels[row]],
        excluded=bool(row < 0),
        drawn_in=tuple(selection.wave for selection in own if selection.replaces is None),
        reviewed_in=own[-1].wave if review and review.status != "unobtainable" else None,
        version=len(strata.splits),
    )
    strata = strata.but(erased=(*strata.erased, trace), pinned=[without(d, LABEL) for d in strata.pinned])
    if not np.array_equal(
        strata.members(rest.population).labels, np.delete(labels, [row] if row >= 0 else [])
    ):
        raise Conflict(
            "without this subject others would change strata, so only the whole study can be deleted"
        )
    ledger.strata = strata
    ledger.reviews.pop(subject, None)
    ledger.readings = [reading for reading in ledger.readings if reading.subject_id != subject]
    ledger.selections = [
        replace(selection, replaces=ERASED) if selection.replaces == subject else selection
        for selection in ledger.selections
        if selection.subject_id != subject
    ]
    for wave in ledger.waves:
        scores, cells = wave.explanation.scores_digest, wave.explanation.cells_digest
        digests = {
            "scores_digest": scores and without(scores, np.uint8),
            "cells_digest": cells and without(cells, LABEL),
        }
        wave.explanation = wave.explanation.model_copy(update=digests)
        wave.subject_ids = [other for other in wave.subject_ids if other != subject]


def warnings_without(warnings: list[str], cohort: Cohort, rest: Cohort) -> list[str]:
    """Those of an upload. The ones about its subjects, and not its file, hold counts that have changed."""
    stale = upload_warnings(cohort)
    return [*(text for text in warnings if text not in stale), *upload_warnings(rest)]


def mentions_of_erased(ledger: Ledger, cohort: Cohort, request: MentionErasure) -> Mentions:
    """A study keeps no list of who was erased, so it can only check that the subject is not there."""
    subject, ids = str(request.subject_id), cohort.subjects.ids
    if not ledger.strata.erased or subject in ids:
        raise Conflict(f"subject {quote(subject)} has not been erased; erase them first")
    return Mentions(subject, ids, ledger.spec.id_column, request.keys)


def remove_mentions(ledger: Ledger, mentions: Mentions) -> None:
    """From the words of the spec, the amendments and the names of the saved analyses."""
    ledger.spec = spec_without(ledger.spec, mentions)
    for index, amendment in enumerate(ledger.amendments):
        place = f"the reason for amendment {amendment.number}"
        reason = amendment.reason and mentions.removed_from(amendment.reason, place)
        changes = [mentions.removed_from(change) for change in amendment.changes]
        ledger.amendments[index] = amendment.model_copy(update={"reason": reason, "changes": changes})
    renamed, taken = [], {saved.name for saved in ledger.analyses}
    for saved in ledger.analyses:
        name = mentions.removed_from(saved.name, "the name of a saved analysis")
        while name != saved.name and name in taken:
            name += "*"
        taken.add(name)
        renamed.append(saved.model_copy(update={"name": name}))
    ledger.analyses = tuple(renamed)


def spec_without(spec: StudySpec, mentions: Mentions) -> StudySpec:
    """A text may grow, and must still fit its field."""
    validated = []
    for variable in spec.validated:
        place, texts = (
            f"the form's words for {variable.name}",
            {"question": variable.question, "help": variable.help},
        )
        words = {name: mentions.removed_from(text, place)[:MAX_NOTE] for name, text in texts.items() if text}
        validated.append(variable.model_copy(update=words))
    name = mentions.removed_from(spec.name, "the study's name")[:MAX_ID_LENGTH]
    return spec.model_copy(update={"name": name, "validated": validated})
