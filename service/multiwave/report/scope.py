"""Whom a table or a figure describes, in words."""

from multiwave.design.reviews.result_types import Whom
from multiwave.report.names import Names
from multiwave.report.wording import count, listed, percent

_UNSTATED = (
    "Weighted by the design. They are of the eligible subjects who have a value on record, in the first "
    "model that has the variable."
)


def weighted(whom: Whom | None, names: Names) -> str:
    """Of figures that set the records against the reviews. Those that 0.2.0 stored have no `whom`."""
    if whom is None:
        return _UNSTATED
    subset = f" with {listed(whom.subsets)}" if whom.subsets else ""
    described = count(whom.subjects - whom.no_value, "subject") + subset
    if whom.no_value:
        described += " who have a value on record"
    text = f"Weighted by the design, so these describe the {described}, and not only the charts reviewed."
    return " ".join([text, *omissions(whom, names)])


def omissions(whom: Whom | None, names: Names) -> list[str]:
    """Sentences on those who are left out, if any are."""
    if whom is None:
        return []
    parts, sentences = [], []
    if whom.no_value:
        share = percent(whom.no_value / whom.subjects)
        parts.append(f"{count(whom.no_value, 'subject')} ({share}) with no value on record")
    if whom.excluded:
        share = percent(whom.excluded / (whom.excluded + whom.subjects + whom.left_out))
        reasons = ["outside the subset"] if whom.subsets else []
        if whom.must_have:
            reasons.append(f"with no value of {' or '.join(map(names.variable, whom.must_have))}")
        why = " or ".join(reasons) or "whom the study excludes"
        parts.append(f"{count(whom.excluded, 'subject')} ({share} of the cohort) {why}")
    if whom.left_out:
        parts.append(f"{count(whom.left_out, 'subject')} who joined late, and no completed wave has sampled")
    if whom.ineligible:
        parts.append(f"those who would be found ineligible, as in {count(whom.ineligible, 'review')}")
    if parts:
        sentences.append(f"Left out: {'; '.join(parts)}.")
    if whom.not_documented:
        charts = count(whom.not_documented, "chart")
        sentences.append(f"The other reviews stand in for {charts} in which a value was not documented.")
    return sentences
