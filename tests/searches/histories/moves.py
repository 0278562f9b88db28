"""What a step may do. Each move also notes in `history.facts` what was acknowledged."""

import inspect

import polars as pl

from tests.searches.histories import invariants
from tests.searches.histories.history import attempt, refused
from tests.searches.histories.server import REVIEWERS
from tests.searches.histories.world import IN_PROSE

#: By name, each move, and how often it is made while a study is under way and after its end.
MOVES, EARLY, LATE = {}, {}, {}


def move(early, late=0.3):
    def join(function):
        name = function.__name__
        MOVES[name], EARLY[name], LATE[name] = function, early, late
        return function

    return join


def conclude(history, turn):
    """Review what is open, end any wave that follows, and lock."""
    finish_wave(history, turn)
    if turn.maybe("complete first", 0.7):
        complete(history, turn)
    if history.study.next_wave(draw=False):
        if turn.maybe("one more wave"):
            finish_wave(history, turn)
        history.do("change", auto_advance=False)
        history.do("close_wave")
    invariants.lists_agree(history)
    lock(history, turn)


# Waves


@move(2)
def draw(history, turn):
    ways = {
        "as planned": {},
        "a size": {"size": 20},
        "learned": {"strategy": "if-gr-learned"},
        "simple": {"size": 12, "strategy": "srs"},
        "counts": {"counts": 3},
        "too many": {"size": 100_000},
        "none": {"size": 0},
    }
    history.do("draw", **ways[turn.pick("way", ways, [3, 2, 2, 1, 1, 0.4, 0.4])])


@move(3)
def register(history, turn):
    study, truth = history.study, history.world.truth
    if study.next_wave(draw=False) and turn.maybe("close first", 0.7):
        history.do("change", auto_advance=False)
        history.do("close_wave")
    taken = {*history.drawn, *history.reviews}
    free = [subject for subject in history.subjects if subject not in taken]
    # As sampling tools give it: one stratum after another.
    subjects = sorted(turn.some(free, 24), key=lambda subject: truth[subject]["site"])
    ways = {
        "at random": {},
        "by hand": {"random": False},
        "with chances": {"chances": [len(subjects) / len(free)] * len(subjects)},
        "wrongly": {"chances": [2.0] * len(subjects)},
    }
    wave = history.do("register", subjects, **ways[turn.pick("way", ways, [3, 3, 3, 0.5])])
    if not refused(wave) and wave.subject_ids == subjects:
        history.found("a registered wave's list keeps the sender's order")


@move(1.5)
def close_wave(history, turn):
    history.do("close_wave", turn.pick("number", [None, 1, 9, 0], [8, 1, 0.5, 0.5]))


@move(1)
def split(history, turn):
    ways = [("age", [60]), ("site", None), ("visits", [1]), ("SITE", None), ("nowhere", None)]
    history.do("split", turn.one_of(history.study.strata).name, *turn.pick("by", ways, [3, 2, 2, 1, 0.5]))


@move(1)
def merge(history, turn):
    history.do("merge", [stratum.name for stratum in turn.some(history.study.strata, 2)])


# Reviews


def send(history, rows, reviewer, reason=None, dry_run=False):
    """Record rows. Those of charts that waited for a second review by someone else are just that."""
    waiting = history.study.disagreements().awaiting_second
    if not (
        rows and history.did("record", history.world.sent(rows), reason, reviewer=reviewer, dry_run=dry_run)
    ):
        return
    for row in rows:
        subject, status = row["id"], row.get("review_status", "validated")
        values = {name: row[name] for name in history.asked if name in row}
        if subject in waiting and reviewer != history.first_by[subject]:
            history.facts["reviewed twice", subject] = True
        elif status != "validated" or any(value is not None for value in values.values()):
            earlier = history.reviews.get(subject, ("", {}))[1]
            history.facts["review", subject] = status, (earlier | values if status == "validated" else {})
            history.first_by[subject] = reviewer


def answers(history, subjects):
    return [history.world.answers(subject, history.asked) for subject in subjects]


@move(7)
def finish_wave(history, turn):
    wave = history.do("next_wave")
    if not wave or refused(wave):
        return
    send(history, answers(history, history.study.pending), "ana")
    for reviewer in ("ben", "cy"):
        waiting = history.study.disagreements().awaiting_second
        send(history, answers(history, [s for s in waiting if history.first_by[s] != reviewer]), reviewer)
    for case in history.study.disagreements().disagreements:
        settle(history, case.subject_id, "first", "The letter says so")


@move(5)
def record_some(history, turn):
    """Some of the open wave, or late reviews of one that was closed."""
    history.do("next_wave")
    rows = answers(history, turn.some(history.study.pending or history.drawn, 14))
    for row, status in zip(
        rows, turn.pick("statuses", [[], ["unobtainable"] * 2, ["ineligible"]]), strict=False
    ):
        row["review_status"] = status
    if rows and turn.maybe("a blank row", 0.2):
        rows[-1] = dict.fromkeys(rows[-1]) | {"id": rows[-1]["id"]}
    if rows and turn.maybe("a note", 0.2):
        rows[0]["review_note"] = history.text(turn)
    rows = [row for row in rows if row["id"] not in history.reviews]
    send(history, rows, turn.pick("by", ["ana", None, "cy"], [4, 1, 1]), dry_run=turn.maybe("dry run", 0.15))


@move(1.5)
def record_badly(history, turn):
    rows, name = answers(history, history.study.pending[:4] or history.subjects[:2]), history.asked[0]
    faults = {
        "a word": {name: "perhaps"},
        "a stranger": {"id": "nobody"},
        "a status": {"review_status": "lost"},
        "a version": {"review_version": -1},
    }
    rows[-1] |= faults[turn.pick("fault", faults)]
    if history.did("record", history.world.sent(rows), reviewer="ana"):
        history.found("a faulty row is accepted", str(rows[-1]))


@move(3)
def correct(history, turn):
    if not history.reviews:
        return
    subject, name = turn.one_of(history.reviews), history.asked[-1]
    changes = {
        "a value": {name: history.world.mistaken(subject, name)},
        "ineligible": {"review_status": "ineligible"},
        "unobtainable": {"review_status": "unobtainable"},
        "the truth": {},
    }
    if history.study.spec.validated[-1].not_documented and len(history.asked) > 1:
        changes["a blank"] = {name: None}
    row = answers(history, [subject])[0] | changes[turn.pick("to", changes)]
    reason = None if turn.maybe("no reason", 0.15) else history.text(turn)
    send(history, [row], history.first_by[subject], reason, turn.maybe("dry run", 0.15))


@move(2.5)
def review_again(history, turn):
    """Second reviews, of which some disagree."""
    waiting = history.study.disagreements().awaiting_second
    rows, name = answers(history, turn.some(waiting, 4)), history.asked[0]
    for row in rows[: turn.pick("disagreeing", [0, 2], [1, 3])]:
        row[name] = history.world.mistaken(row["id"], name)
    send(history, rows, "ben")


def settle(history, subject, keep, reason):
    cases = {case.subject_id: case for case in history.study.disagreements().disagreements}
    if history.did("adjudicate", subject, keep, reason=reason) and keep == "second":
        history.facts["review", subject] = cases[subject].second.review_status, cases[subject].second.values


@move(1.5)
def adjudicate(history, turn):
    found = history.study.disagreements()
    subjects = [case.subject_id for case in found.disagreements] or found.awaiting_second or history.subjects
    settle(history, turn.one_of(subjects), turn.pick("keep", ["first", "second"]), history.text(turn))


@move(1.5)
def complete(history, turn):
    """Give the reviewed charts the variables that have been added since."""
    lacking = history.study.to_complete
    for reviewer in dict.fromkeys(history.first_by[subject] for subject in lacking):
        rows = [
            history.world.answers(subject, set(history.asked) - history.reviews[subject][1].keys())
            for subject in lacking
            if history.first_by[subject] == reviewer
        ]
        send(history, rows, reviewer)


# Amendments


def amended(history, verb, *arguments, **options):
    """Whether an amendment took effect. Notes its reason, and checks the saved analyses across it."""
    before = history.study.saved_analyses() if verb == "amend" else []
    receipt = history.do(verb, *arguments, **options)
    if refused(receipt) or options["dry_run"]:
        return False
    if receipt.number:
        history.facts["reason", receipt.number] = (options["reason"] or "").strip() or None
    if before:
        invariants.analyses_keep_their_subjects(history, before)
    return True


def how(history, turn):
    reasons = [history.text(turn), None, "  Padded "]
    return {
        "reason": reasons[turn.pick("reason", range(3), [8, 1, 1])],
        "dry_run": turn.maybe("dry run", 0.1),
    }


@move(1.5)
def change(history, turn):
    spec = history.study.spec
    changes = {
        "more charts": {"budget": spec.budget + 30},
        "on request": {"auto_advance": not spec.auto_advance},
        "learned": {"strategy": "if-gr-learned"},
        "proportional": {"strategy": "proportional"},
        "fewer charts": {"budget": spec.budget // 2},
        "nothing": {},
    }
    history.do("change", **changes[turn.pick("what", changes)])


@move(7)
def amend(history, turn):
    spec = history.study.spec.model_dump(exclude_defaults=True)
    formula, validated, first = spec["model"]["formula"], spec["validated"], history.asked[0]
    z, dose = {"name": "z", "type": "binary"}, {"name": "dose", "type": "continuous"}
    further = {"name": "more", "family": "linear", "formula": f"age ~ {first}"}
    changes = {
        "a term": {"model": {"formula": f"{formula} + visits"}},
        "a subset": {"model": {"subset": "age > 56"}},
        "a subset beside a model of all": {"model": {"subset": "age > 56"}, "models": [further]},
        "no subset": {"model": {"subset": None}},
        "a term with gaps": {"model": {"formula": f"{formula} + weight"}, "missing": "exclude"},
        "gaps modelled": {"missing": "indicator"},
        "a variable": {"validated": [*validated, z]},
        "a variable that may be blank": {"validated": [*validated, z | {"not_documented": True}]},
        "a variable in the model": {"validated": [*validated, z], "model": {"formula": f"{formula} + z"}},
        "a dose": {"validated": [*validated, dose]},
        "the log of a dose": {"model": {"formula": f"{formula} + log(dose)"}},
        "a variable less": {"validated": validated[:-1]},
        "a label": {"validated": [validated[0] | {"label": "As the chart has it"}, *validated[1:]]},
        "a model": {"models": [further]},
        "no further model": {"models": []},
        "predictors": {"predictors": ["score", "stage"]},
        "shown columns": {"show_columns": ["site", "visits"]},
        "double review": {"double_review": 0 if spec.get("double_review") else 0.4},
        "a width": {"stop_at_width": None if spec.get("stop_at_width") else 4},
        "waves": {"waves": 5},
        "an unknown column": {"predictors": ["nowhere"]},
    }
    amended(history, "amend", changes[turn.pick("what", changes)], **how(history, turn))


@move(1.5)
def add_columns(history, turn):
    ids, rng = history.subjects, turn.rng
    tables = {
        "a new column": {"id": ids, "lab": rng.normal(size=len(ids)).round(2)},
        "some ages": {"id": turn.some(ids, 3), "age": [49.5, 57.0, 71.5]},
        "a new site": {"id": turn.some(ids, 2), "site": ["south"] * 2},
        "a blank": {"id": turn.some(ids, 2), "age": [None, 60.0]},
        "a stranger": {"id": ["nobody"], "age": [60.0]},
    }
    table = pl.DataFrame(tables[turn.pick("what", tables, [2, 3, 1, 1, 0.5])])
    amended(history, "add_columns", history.world.sent(table), **how(history, turn))


@move(1.5)
def add_subjects(history, turn):
    late = history.world.late.filter(~pl.col("id").is_in([*history.subjects, *history.erased]))
    batch = late[: turn.pick("count", [30, 2])]
    if amended(history, "add_subjects", history.world.sent(batch), **how(history, turn)):
        history.subjects += batch["id"].to_list()


# Analyses, the end and erasure


@move(3, late=1)
def save_analysis(history, turn):
    name, first = history.text(turn), history.asked[0]
    options = {
        "plain": {"formula": f"age ~ {first}"},
        "a subset": {"formula": f"age ~ {first}", "subset": "stage > 1"},
        "gaps": {"formula": f"weight ~ {first}", "missing": "exclude"},
        "the study's rule for gaps": {"formula": f"age ~ {first} + weight"},
    }
    if history.did(
        "save_analysis", name, family="linear", **options[turn.pick("what", options, [3, 2, 1, 1])]
    ):
        history.facts["analysis", name] = True


@move(0.5)
def remove_analysis(history, turn):
    name = turn.one_of([key for kind, key in history.facts if kind == "analysis"] or ["None such"])
    if history.did("remove_analysis", name):
        del history.facts["analysis", name]


@move(3, late=2)
def read_a_result(history, turn):
    verbs = ["agreement", "preview", "forecast", "characteristics", "proxy_by_truth", "error_patterns"]
    verbs += ["influential_reviews", "reliability", "export", "report_parts"]
    history.read(turn.pick("which", verbs))


@move(0.7, late=1)
def lock(history, turn):
    can_force = "force" in inspect.signature(history.study.lock).parameters
    options = {"force": True} if can_force and turn.maybe("force", 0.2) else {}
    if history.did("lock", **options) and history.published is None:
        invariants.publish(history, turn, forced=bool(options))


@move(3, late=8)
def erase(history, turn):
    world, study = history.world, history.study
    kinds = {
        "reviewed": list(history.reviews),
        "mentioned": [subject for subject in world.mentions if subject in history.subjects],
        "in prose": [subject for subject in IN_PROSE if subject in history.subjects],
        "pending": study.pending,
        "in double review": study.disagreements().awaiting_second,
        "anyone": history.subjects,
        "nobody": ["nobody"],
    }
    subject = turn.one_of(kinds[turn.pick("whom", kinds, [3, 4, 2, 2, 1, 1, 0.3])] or history.subjects)
    # A server also keeps reasons, and so may have more mentions to show.
    if not history.did("erase", subject, f"A letter from {subject}", alike=lambda _: None):
        return
    history.subjects.remove(subject)
    history.erased.append(subject)
    texts, facts = world.mentions.get(subject, {}), {}
    for (kind, key), fact in history.facts.items():
        of_their_chart = subject == key or (isinstance(key, tuple) and subject in key)
        if not of_their_chart:
            facts[kind, texts.get(key, key)] = texts.get(fact, fact) if isinstance(fact, str) else fact
    history.facts = facts


@move(0.5, late=1)
def erase_mentions(history, turn):
    """Decide that all the doubtful mentions of an erased subject are of them."""
    if not (history.erased and hasattr(history.study, "erase_mentions")):
        return
    subject = turn.one_of(history.erased)
    history.verbs.add("erase_mentions")
    for twin in (history.study, history.client):
        keys = [mention.key for mention in twin.erase_mentions(subject).doubtful]
        if left := attempt(lambda twin=twin, keys=keys: twin.erase_mentions(subject, keys).doubtful):
            history.found("a mention that was chosen stays", str(left))
    texts = {
        text: " ".join("(erased)" if word == subject else word for word in text.split())
        for text in [*history.facts.values(), *(key for _, key in history.facts)]
        if isinstance(text, str)
    }
    history.facts = {
        (kind, texts[key] if kind == "analysis" else key): texts[fact] if isinstance(fact, str) else fact
        for (kind, key), fact in history.facts.items()
    }


# The team


@move(3, late=1)
def write_note(history, turn):
    subject, text = turn.one_of(history.drawn or history.subjects), history.text(turn)
    note = history.do("add_note", subject, text, flag=turn.maybe("flag"), reviewer=turn.one_of(REVIEWERS))
    if not refused(note):
        history.facts["note", (subject, note.number)] = text


@move(1)
def answer_flag(history, turn):
    numbers = [note.number for note in history.study.notes()]
    note = history.do("answer_flag", turn.one_of(numbers or [1]), history.text(turn))
    if not refused(note):
        history.facts["answer", (note.subject_id, note.number)] = note.answer


@move(2)
def work_at_a_desk(history, turn):
    who = turn.pick("who", REVIEWERS)
    chart = history.do("next_chart", who)
    if chart and turn.maybe("a draft"):
        draft = {history.asked[0]: "2", "review_note": history.text(turn)}
        history.do("save_draft", chart.subject_id, draft, chart.version, who)
    if turn.maybe("skip"):
        history.do("skip_chart", reviewer=who)


@move(1)
def use_a_worksheet(history, turn):
    who = turn.pick("who", REVIEWERS)
    # With no count it is an even share, and only a server knows how many coordinators there are.
    held = history.do("reserve_charts", turn.pick("count", [5, 200]), who)
    if turn.maybe("release"):
        history.do("release_charts", [chart.subject_id for chart in held[:2]], who)


@move(1)
def assign(history, turn):
    ways = {
        "all": {},
        "some": {"subject_ids": history.drawn[-5:]},
        "a site": {"column": "site", "value": "North"},
    }
    history.do("assign", turn.some(REVIEWERS, turn.pick("count", [2, 0, 1])), **ways[turn.pick("way", ways)])
