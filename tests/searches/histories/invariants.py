"""What must hold of a study, whatever its history."""

import json
from itertools import product

import numpy as np

from tests.searches.families import FAMILIES
from tests.searches.histories.history import attempt, difference, plain, refused, state_of

_DONE = "already reviewed"


def twins_agree(history):
    """The server that is asked has had no part in the changes, so it answers from what was stored."""
    local, remote = state_of(history.study), state_of(history.servers.other.study(history.client.id))
    for name in local:
        history.compare(name, local[name], remote[name])
    history.read("estimate")


def held(history):
    """By kind and key, the facts that the server holds."""
    client, facts = history.client, {}
    for row in history.servers.api.get(history.path("/records")).json():
        facts["review", row["subject_id"]] = row["review_status"], row["values"]
    waiting = client.disagreements().awaiting_second
    facts |= {("reviewed twice", key): key not in waiting for kind, key in facts}
    for note in client.notes():
        facts["note", (note.subject_id, note.number)] = note.text
        facts["answer", (note.subject_id, note.number)] = note.answer
    facts |= {("reason", amendment.number): amendment.reason for amendment in client.amendments}
    return facts | {("analysis", saved.name): True for saved in history.read("saved_analyses")}


def nothing_acknowledged_is_lost(history):
    facts = held(history)
    for (kind, key), wanted in history.facts.items():
        got = facts.get((kind, key))
        if kind == "review" and got:
            # A second reviewer may have added a variable.
            got = got[0], {name: got[1].get(name, "absent") for name in wanted[1]}
        if got != wanted:
            history.found(f"an acknowledged {kind} is lost or altered", f"{key}: {got} for {wanted}")
    if strays := [key for kind, key in facts if kind == "review" and key not in history.reviews]:
        history.found("a review that nobody sent is stored", str(strays))


def lists_agree(history):
    """The list of studies, the study's own page and the pace tell one story."""
    status, study = history.client.status(), history.study
    listed = next(row for row in history.servers.other.studies() if row["id"] == history.client.id)
    if differs := difference(listed, {name: status[name] for name in listed}):
        history.found(f"the list of studies differs in {differs[0]}", differs[1])
    if (status["subjects"], status["pending"]) != (len(history.subjects), len(study.pending)):
        history.found("the study miscounts its subjects or pending charts", str(status))
    if status["planning_error"]:
        history.found("the server cannot plan the next wave", status["planning_error"])
    if status["status"] == "complete":
        if study.pace().left > len(study.disagreements().awaiting_second):
            history.found("a complete study has charts left in its pace")
        if study.to_complete or refused(attempt(study.estimate)):
            history.found("a study with charts to complete or no estimate is called complete")


def a_list_filled_in_is_accepted(history):
    study, world = history.study, history.world
    # A dose of zero is rightly refused once the model takes its log.
    if history.published is not None or not study.waves or "log(dose)" in study.spec.model.formula:
        return
    for (name, client), pending in zip(history.servers.reviewers.items(), [False, True, False], strict=True):
        reviewer = client.study(history.client.id)
        rows = json.loads(reviewer.sample(len(study.waves), "json", pending=pending))
        for row in (row for row in rows if not row.get(_DONE)):
            row |= world.answers(row["id"], [name for name in history.asked if row[name] is None])
        if rows and refused(reply := attempt(reviewer.record, world.sent(rows), dry_run=True)):
            history.found("a wave's list, filled in as it asks, is refused", f"{name}: {reply}")


def weights_sum_to_the_cohort(history):
    if refused(export := attempt(history.study.export)):
        return
    weights, size = export.table["design_weight"].drop_nulls().to_numpy(), export.table.height
    # Five standard errors of a Poisson sample's total, and the weight that erased reviews took with them.
    slack = 5 * np.sqrt(weights @ np.maximum(weights - 1, 0)) + len(history.erased) * weights.max() + 1
    if abs(weights.sum() - size) > slack and not any(
        "weights" in text for text in history.study.estimate().warnings
    ):
        history.found("the design weights do not sum to the cohort", f"{weights.sum():.0f} for {size}")


def an_erased_id_is_nowhere(history):
    if not history.erased or history.world.has_short_ids:
        return
    places = {"a Study": str(state_of(history.study)).encode(), "the database": history.servers.on_disk()}
    if set(history.erased) & set(history.world.mentions):
        places["the report"] = history.study.report()
    for place, content in places.items():
        content = content.lower()
        for subject in map(str.lower, history.erased):
            if subject.encode() in content or subject.replace("-", "").encode() in content:
                history.found(f"an erased ID stays in {place}", subject)


def verify_passes(history):
    for problem in history.servers.verify(history.client.id):
        kind = problem.rpartition(": ")[2].partition(" of ")[0]
        history.found(f"verify fails: {kind}", problem)


def publish(history, turn, forced):
    """Note some results of a study that has just been locked."""
    study = history.study
    if not forced and (refused(attempt(study.estimate)) or study.to_complete):
        history.found("a study with charts to complete or no estimate is locked")
    fits = product(["raking", "ipw", "naive"], ["default", "plug-in"], ["default", "plain"])
    last = max((w.number for w in study.waves if set(w.subject_ids) & history.reviews.keys()), default=None)
    # Each is a verb, its arguments, and whether it can only be worked out afresh.
    questions = [
        ("estimate", (*fit, turn.one_of([None, last]), turn.one_of(study.spec.named_models)), False)
        for fit in turn.some(fits, 2)
    ]
    others = [("estimate", ("ipw", "default", "plain", 1), True), ("forecast", (20,), True)]
    others += [("agreement", (), False), ("characteristics", (), False), ("reliability", (), True)]
    others += [("analyse", (f"age ~ {history.asked[0]}", "linear"), True)]
    derived = {"marginal": ("age", (50, 60)), "survival": ()}
    others += [(verb, derived[verb], True) for verb in FAMILIES[history.world.family].derived]
    history.published = {
        question: plain(attempt(getattr(study, question[0]), *question[1]))
        for question in [*questions, *turn.some(others, 1)]
    }


def a_locked_estimate_never_moves(history):
    for (verb, arguments, afresh), then in (history.published or {}).items() if history.erased else ():
        now = plain(history.read(verb, *arguments))
        if "refused" in then or (afresh and "refused" in now):
            continue
        told = any("since" in text for text in now.get("warnings", []) if text not in then["warnings"])
        moved = difference(then | {"warnings": []}, now | {"warnings": []})
        if moved and not (afresh and told):
            how = "without a word" if afresh else "at all"
            history.found(f"a locked study's {verb} must not move {how}", f"{arguments}: {moved}")


def analyses_keep_their_subjects(history, before):
    """Across an amendment of the spec, a saved analysis has the same subjects, or says why not."""
    for old, new in zip(before, history.study.saved_analyses(), strict=True):
        fits = [(a, b) for a, b in ((old.estimate, new.estimate), (old.naive, new.naive)) if a and b]
        for was, fit in fits:
            told = any("saved" in text for text in [*was.warnings, *fit.warnings])
            if was.subjects + was.left_out != fit.subjects + fit.left_out and not told:
                detail = f"{was.subjects} became {fit.subjects}"
                history.found("a saved analysis changes its subjects without a word", detail)


INVARIANTS = [
    twins_agree,
    nothing_acknowledged_is_lost,
    lists_agree,
    a_list_filled_in_is_accepted,
    weights_sum_to_the_cohort,
    an_erased_id_is_nowhere,
    a_locked_estimate_never_moves,
    verify_passes,
]
