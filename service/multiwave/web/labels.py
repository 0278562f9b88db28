"""The pages' plain words for the service's codes."""

import re

from multiwave import design
from multiwave.design.cohort.codebook import label_of
from multiwave.design.teamwork.desk import Chart
from multiwave.design.teamwork.form import Question
from multiwave.report.wording import sentence, tidy
from multiwave.simulation.request import AssumedErrors
from multiwave.workflow.studies.sample_lists import headings

STATUSES = {
    "awaiting-cohort": "Needs a cohort",
    "reviewing": "Reviewing",
    "awaiting-wave": "Between waves",
    "to-complete": "Charts to complete",
    "no-estimate": "No estimate",
    "complete": "Complete",
    "locked": "Locked",
}
ROLES = {
    "coordinator": "Coordinator: enters reviews, and sees no estimates",
    "supervisor": "Supervisor: also manages coordinators and adjudicates, and sees no estimates",
    "viewer": "Viewer: sees results, and no subject IDs",
    "statistician": "Statistician: may do everything",
}
FAMILIES = {
    "accuracy": "A case or not, to test an algorithm (sensitivity, PPV)",
    "": "Work it out from the columns",
    "logistic": "Yes or no (logistic regression)",
    "linear": "A measurement (linear regression)",
    "poisson": "A count (Poisson regression)",
    "cox": "Time to an event (Cox regression)",
}
USES = {
    "": "Not used",
    "id": "Subject ID",
    "flag": "Algorithm to test",
    "outcome": "Outcome",
    "time": "Follow-up time",
    "entry": "Time of entry",
    "exposure": "Main exposure",
    "covariate": "Adjust for it",
    "subgroup": "Subgroups or Cox strata",
    "cluster": "Site (cluster)",
    "predictor": "Hints at the truth",
    "shown": "Shown to reviewers",
}
KINDS = {"binary": "Yes or no", "continuous": "A number", "count": "A count", "categorical": "Categories"}
MISSING = {
    "refuse": "Stop, and tell me where",
    "exclude": "Leave those subjects out",
    "indicator": "Keep them, with a term for missing",
}
REVIEWS = {"validated": "Reviewed", "unobtainable": "Unobtainable", "ineligible": "Ineligible"}
_YES_NO = {
    "no": ("No", ["n", "0"]),
    "yes": ("Yes", ["y", "1"]),
    "0": ("No", ["0", "n"]),
    "1": ("Yes", ["1", "y"]),
}
BLIND = "Hidden for double review"
HISTORY = {"second": "Second review", "settled": "Final decision", "repeat": "Reviewed again, agreeing"}
EVENTS = {
    "wave.drawn": "Wave drawn",
    "replacement.drawn": "Replacement drawn",
    "wave.complete": "Wave complete",
    "study.complete": "Study complete",
}
ACTIONS = {
    "study.create": "Created the study",
    "study.change": "Changed the study",
    "study.lock": "Locked the study",
    "study.restate": "Found the study unfinished",
    "demo.create": "Made it the demo study",
    "cohort.upload": "Uploaded the cohort",
    "study.amend": "Amended the study",
    "cohort.columns": "Added or corrected columns",
    "cohort.subjects": "Added subjects",
    "results.store": "Stored the locked results",
    "wave.judge": "Checked the stopping rule",
    "strata.merge": "Merged strata",
    "strata.split": "Split a stratum",
    "wave.advance": "Started the next wave",
    "wave.draw": "Drew a wave",
    "wave.register": "Registered a wave",
    "wave.close": "Closed a wave early",
    "list.read": "Read a list of charts",
    "records.post": "Entered reviews",
    "records.correct": "Corrected reviews",
    "records.adjudicate": "Adjudicated a chart",
    "chart.hold": "Took the next chart",
    "chart.skip": "Skipped a chart",
    "chart.reserve": "Reserved a worksheet",
    "chart.release": "Released charts",
    "chart.assign": "Assigned charts",
    "note.add": "Wrote a note",
    "note.answer": "Answered a note",
    "notes.read": "Read the notes",
    "records.read": "Read reviews",
    "influence.read": "Viewed the influence plot",
    "analysis.fit": "Fitted another model",
    "analysis.save": "Saved a secondary analysis",
    "analysis.remove": "Removed a secondary analysis",
    "differences.read": "Viewed a Bland-Altman plot",
    "export.read": "Exported the data",
    "member.set": "Gave a role",
    "member.remove": "Removed a member",
    "link.issue": "Made a sign-in link",
    "access.refuse": "Was refused access",
    "audit.read": "Read this log",
    "redcap.connect": "Connected REDCap",
    "redcap.disconnect": "Disconnected REDCap",
    "redcap.map": "Mapped REDCap's fields",
    "fhir.set": "Set the FHIR system",
    "webhook.add": "Added a webhook",
    "webhook.remove": "Removed a webhook",
    "webhook.retry": "Sent a delivery again",
    "simulation.submit": "Started a simulation",
    "simulation.cancel": "Cancelled a simulation",
    "subject.withdraw": "Withdrew a chart, to erase its subject",
    "subject.erase": "Erased a subject",
    "mentions.erase": "Erased mentions of a subject",
    "simulation.delete": "Deleted a simulation",
}
#: Digests and the like, which only `multiwave verify` has a use for.
_TECHNICAL = {
    "revision",
    "seal",
    "notes",
    "intact",
    "amendments",
    "digest",
    "spec",
    "listed",
    "token",
    "simulation",
    "webhook",
    "delivery",
}


def choices(question: Question) -> list[tuple[str, str, list[str]]]:
    """Each answer, its words and the keys that pick it, the one to show first."""
    pairs = list(question.choices.items())
    if set(pairs) in ({("no", "no"), ("yes", "yes")}, {("0", "0"), ("1", "1")}):
        found = [(level, *_YES_NO[level]) for level, _ in pairs]
    else:
        # A digit is a level's own if any answer looks like a number, and else its place in the list. Where
        # a level is 12, typing that must not pick 1 here and 2 in the next question.
        numbers = [text for pair in pairs for text in pair if re.match(r"[-.\d]", text)]
        is_long = any(re.match(r"[-.\d]{2}", level) for level, _ in pairs) or len(pairs) > 10
        initials, found = [words[0].lower() for _, words in pairs], []
        for place, ((level, words), initial) in enumerate(zip(pairs, initials, strict=True), 1):
            digit = level if numbers else str(place)
            keys = [digit] * (bool(re.fullmatch("[0-9]", digit)) and not is_long)
            found.append(
                (level, words, keys + [initial] * (initial.isalpha() and initials.count(initial) == 1))
            )
    return found + [(design.NOT_DOCUMENTED, "Not documented", ["?"])] * question.not_documented


def answer(question: Question, values: dict[str, design.Answer], *, exact: bool = False) -> str:
    """A stored value in words."""
    if question.name not in values:
        return ""
    words = question.worded(values[question.name])
    return words if exact and not question.computed else tidy(words)


def shown(spec: design.StudySpec, name: str) -> str:
    """What reviewers see above a column of the cohort."""
    stated = spec.labels.get(name)
    return stated.label if stated and stated.label else headings(spec)[name]


def holder(chart: Chart) -> str:
    return chart.held_by or ", ".join(chart.assigned_to) or "Nobody yet"


def wanted(question: Question) -> str:
    """What a question that has no choices takes."""
    if question.type == "date":
        return ""
    limits = [
        f"at {side} {label_of(end)}"
        for side, end in (("least", question.min), ("most", question.max))
        if end is not None
    ]
    return ", ".join(["A whole number" if question.type == "count" else "A number", *limits])


def assumed(errors: AssumedErrors) -> str:
    shares = {
        "sensitivity {}": errors.sensitivity,
        "specificity {}": errors.specificity,
        "{} of values are wrong": errors.rate,
    }
    parts = [words.format(f"{100 * share:g}%") for words, share in shares.items() if share is not None]
    return ", ".join([*parts, *([f"errors have an SD of {errors.sd:g}"] if errors.sd else [])])


def facts(value: object) -> str:
    """An audit entry's details on one line."""
    if isinstance(value, list):
        return ", ".join(map(facts, value[:10])) + (f" and {len(value) - 10} more" if len(value) > 10 else "")
    if not isinstance(value, dict):
        return str(value)
    if value.keys() == {"from", "to"}:
        return f"from {value['from']} to {value['to']}"
    if value.keys() == {"kind", "wave"}:
        return str(value["kind"]).replace(".", " ")
    shown = ((key, item) for key, item in value.items() if key not in _TECHNICAL and item)
    return "; ".join(f"{key.replace('_', ' ')}: {facts(item)}" for key, item in shown)


def cause(refusal: object) -> str:
    """A refusal as a sentence, with its advice to scripts turned into advice about the forms."""
    text = str(refusal).partition('; set "missing" to')
    advice = "; fill it in, or change the choice under “If a value is missing”" if text[1] else ""
    return sentence(re.sub(r"set `(\w+)`", r"under “How to read the file”, set \1", text[0]) + advice)


LEARNING_HELPS = (
    "We recommend the strategy “Learning where errors are”. This study has columns that hint at the truth, "
    "and enough charts to find out which of them mark the errors."
)
