"""Identities that every result must meet, on random studies with random histories.

Writing a study down in another way changes a result only as it should. Flawless records give the cohort's own
value. Design weights sum to about the cohort, and results that state the same quantity agree.
"""

import numpy as np

from tests.searches.engine import Finding
from tests.searches.identities.cases import Case
from tests.searches.identities.changes import Change, renaming, rescaling
from tests.searches.identities.consistency import inconsistencies, model_matrix, usable_rows
from tests.searches.identities.results import EXCUSED, Reading, read_all

#: How many SEs a figure, or its SE, may move: by rounding error, and if it rests on a penalised fit.
ROUNDING, IMMATERIAL = 0.01, 0.4
#: A ridge also feels a column's centre, as it has since the first release. The auxiliaries are then other
#: ones, and a figure may move by the luck of phase 2: so many of its phase-2 SEs, and its SE by so many.
OTHER_AUXILIARIES = 2, 2 / 3
#: How far flawless records may be from the cohort's value: in phase-1 SEs, and in SEs of phase 2.
WELL_WITHIN, BY_CHANCE = 0.5, 6


def _phase_two(one, other):
    """A figure about the design itself, such as a forecast, is all of phase 2."""
    return max((one.scale if f.se_phase2 is None else f.se_phase2) or 0 for f in (one, other))


def _differences(cause, before, after, is_exact, recentred=False):
    for result, figures in before.items():
        others, allowed = after[result], ROUNDING if is_exact(result) else IMMATERIAL
        if EXCUSED in (figures, others):
            continue
        if figures is None or others is None or figures.keys() != others.keys():
            if figures != others:
                yield Finding(f"{cause} gains or loses {result.name}", f"{figures} became {others}"[:600])
            continue
        for label, one in figures.items():
            other = others[label]
            detail = f"{label}: {one} became {other}"
            if (one.value is None) != (other.value is None):
                yield Finding(f"{cause} gains or loses part of {result.name}", detail)
            elif one.value is not None:
                moves = abs(one.value - other.value), abs((one.scale or 0) - (other.scale or 0))
                luck = _phase_two(one, other) if recentred and not is_exact(result) else 0
                limits = np.maximum(allowed * (one.scale or 1e-7), np.multiply(OTHER_AUXILIARIES, luck))
                if not (moves <= limits + 1e-9 * abs(one.value)).all():
                    yield Finding(f"{cause} moves {result.name}", detail)


def _terms_after(change, family, before, after):
    """The matrix and the shift that turn one study's coefficients into another's, from their exports.

    If the columns become X M, and the outcome (y + centre) unit, then b becomes M^-1 (b + centre) unit.
    """
    if family == "accuracy":
        return None
    # A Cox model's baseline hazards take up what an intercept for each stratum would.
    strata = (
        before["model_stratum"].to_numpy() if "model_stratum" in before.columns else np.zeros(len(before))
    )
    baselines = strata[:, None] == (np.unique(strata) if family == "cox" else [])
    x, changed = (np.hstack([baselines, model_matrix(table)]) for table in (before, after))
    first = baselines.shape[1]
    sizes = np.abs(changed).max(axis=0)
    if np.linalg.matrix_rank(x) < x.shape[1]:
        return None
    mixture = np.linalg.lstsq(x, changed / sizes)[0]
    mixture[np.abs(mixture) < 1e-13] = 0
    matrix = (np.linalg.inv(mixture) / sizes[:, None])[first:, first:] * change.unit("y")
    return matrix, matrix[:, 0] * change.centres.get("y", 0)


def renamed(case):
    change, plain = renaming(case.choices, case.people), Change()
    study, changed = case.play(plain), case.play(change)
    before, after = read_all(Reading(case, study, plain)), read_all(Reading(case, changed, change))
    yield from _differences("a change of names or row order", before, after, lambda result: True)
    yield from inconsistencies(case.choices, changed)


def _rescaled(case, change, study, changed):
    to_terms = _terms_after(change, case.plan.family, usable_rows(study), usable_rows(changed))
    if to_terms is not None or case.plan.family == "accuracy":
        before = read_all(Reading(case, study, Change(), to_terms))
        after = read_all(Reading(case, changed, change))
        # Where one review decides, as the study warns, other auxiliaries may move an SE tenfold.
        if any("One review decides" in text for s in (study, changed) for text in s.estimate().warnings):
            before = {result: figures for result, figures in before.items() if result.exact(case.formula)}
        cause, recentred = "a change of units or centres", any(change.centres.values())
        yield from _differences(cause, before, after, lambda r: r.exact(case.formula), recentred)
    yield from inconsistencies(case.choices, changed)


def rescaled_at_upload(case):
    """The draws need no model, and so stay as they are."""
    case = case.with_spec(strata=["stage"], strategy="proportional")
    change = rescaling(case.choices, case.people, case.formula, reference=case.plan.family != "accuracy")
    yield from _rescaled(case, change, case.play(Change()), case.play(change))


def rescaled_by_correction(case):
    """The draws have been made, by any strategy."""
    case = case.with_spec(model=case.plan.spec["model"] | {"subset": None}, double_review=0)
    change = rescaling(case.choices, case.people, case.formula)
    yield from _rescaled(case, change, case.play(Change()), case.correct(case.play(Change()), change))


def flawless(case):
    case, plain = case.flawless(), Change()
    study = case.play(plain)
    yield from inconsistencies(case.choices, study)
    fit = study.estimate()
    # There is at most one auxiliary for ten reviews.
    is_crowded = len(fit.coefficients) > fit.reviewed // 10
    everyone = case.people.head(len(case.people) - (case.late if fit.left_out else 0))
    truths = read_all(Reading(case, case.census(everyone["id"].to_list()), plain))
    for result, figures in read_all(Reading(case, study, plain)).items():
        if result.name == "the naive estimate" and fit.left_out:
            continue  # It needs no review, so it has the late subjects.
        for label, figure in (figures or {}).items():
            truth = (truths[result] or {}).get(label)
            if figure.se_phase2 is None or truth is None or truth.value is None:
                continue
            allowed = WELL_WITHIN * (truth.scale or 0)
            if is_crowded or not result.on_record(case.formula):
                allowed = max(allowed, BY_CHANCE * figure.se_phase2)
            if not abs(figure.value - truth.value) <= allowed + 1e-9:
                kind = f"flawless records miss the cohort's value of {result.name}"
                yield Finding(kind, f"{label}: {figure} for {truth}")


IDENTITIES = {rescaled_at_upload: 3, rescaled_by_correction: 3, renamed: 1, flawless: 3}


def check(choices):
    identities = {identity.__name__: identity for identity in IDENTITIES}
    name = choices.pick("identity", identities, list(IDENTITIES.values()))
    yield from identities[name](Case.random(choices))
