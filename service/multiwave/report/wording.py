"""Numbers and names as a reader sees them."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, date, datetime, tzinfo
from zoneinfo import ZoneInfo

from multiwave import design
from multiwave.design.analysis.derived.contrasts import Contrast
from multiwave.design.analysis.error_patterns import GroupErrors
from multiwave.design.reviews.result_types import Measure
from multiwave.design.teamwork.reliability import VariableReliability
from multiwave.report import digits
from multiwave.report.digits import NO_FIGURE as NO_FIGURE
from multiwave.report.digits import number as number
from multiwave.report.digits import percent as percent

#: What a coefficient is shown as. Ratios are exponentiated.
MEASURES = {
    "linear": "Coefficient",
    "logistic": "Odds ratio",
    "poisson": "Rate ratio",
    "cox": "Hazard ratio",
    "accuracy": "Estimate",
}
MODELS = {
    "accuracy": "accuracy of an algorithm",
    "logistic": "logistic regression",
    "linear": "linear regression",
    "poisson": "Poisson regression",
    "cox": "Cox regression",
}
STRATEGIES = {
    "if-gr": "Optimal for raking",
    "if-gr-learned": "Learning where errors are",
    "if-ipw": "Optimal for weighting",
    "proportional": "Proportional",
    "balanced": "Balanced",
    "case-control": "Case-control",
    "srs": "Simple random",
}
_OTHER_WAYS = {
    "external": "Drawn elsewhere",
    "hand-picked": "Picked by hand",
    "known-chances": "Drawn elsewhere, with known chances",
    "counts": "Stated counts",
}
AGREEMENT = {
    "agreement": "Agreement",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "ppv": "Positive predictive value",
    "npv": "Negative predictive value",
    "prevalence": "Prevalence",
    "mean_error": "Mean error",
    "sd_error": "SD of the error",
}
RELIABILITY = {"kappa": "Cohen's kappa", "icc": "Intraclass correlation"}
NO_ESTIMATE = "No estimate"
_ZONE: ContextVar[tzinfo] = ContextVar("zone", default=UTC)


def p_value(value: float | None) -> str:
    """Two places, or three below 0.1."""
    if value is None:
        return NO_FIGURE
    return "<0.001" if value < 0.001 else ">0.99" if value > 0.99 else f"{value:.{3 if value < 0.1 else 2}f}"


def model_name(family: str) -> str:
    return sentence(MODELS[family]).removesuffix(".")


def model_names() -> dict[str, str]:
    return {family: model_name(family) for family in MODELS}


def tidy(value: object) -> str:
    """A cell as it was written, less the digits of a calculated number that nobody measured."""
    text = "" if value is None else str(value)
    if re.fullmatch(r"-?[0-9]{1,12}\.[0-9]{7,}", text) and abs(float(text)) >= 1e-4:
        return f"{float(text):.{max(4, len(text.partition('.')[0]) + 2)}g}"
    return text


def is_ratio(family: str) -> bool:
    return family not in ("linear", "accuracy")


def headline(term: str, family: str) -> str:
    """What an estimate is, from its term in words."""
    return term if family == "accuracy" else f"{MEASURES[family]} for {term}"


def figures(row: design.Coefficient | Contrast) -> tuple[float, float, float] | None:
    if row.estimate is None or row.ci_low is None or row.ci_high is None:
        return None
    return row.estimate, row.ci_low, row.ci_high


def effect_figures(row: design.Coefficient | Contrast, family: str) -> list[str]:
    """An estimate and its limits, as ratios where the model has them. Empty if there is no estimate."""
    values = figures(row) or ()
    if is_ratio(family):
        return digits.together([math.exp(value) if value < 700 else math.inf for value in values], "ratio")
    return digits.together(values, "percent" if family == "accuracy" else "number")


def effect(row: design.Coefficient | Contrast, family: str) -> str:
    texts = effect_figures(row, family)
    return "{} ({} to {})".format(*texts) if texts else NO_ESTIMATE


def is_share(measure: Measure) -> bool:
    return not measure.name.endswith("_error")


def measured(measure: Measure) -> str:
    return with_interval(measure, "percent" if is_share(measure) else "number")


def with_interval(measure: Measure | GroupErrors | VariableReliability, scale: digits.Scale) -> str:
    if measure.estimate is None:
        return NO_ESTIMATE
    return digits.interval(measure.estimate, measure.ci_low, measure.ci_high, scale)


def roles(column: design.ColumnInUse) -> str:
    proxy = "checked by review" if column.proxy_of == column.name else f"proxy of {column.proxy_of}"
    return ", ".join(proxy if role == "proxy" else role for role in column.roles)


def span(column: design.ColumnInUse) -> str:
    """The range of a number or a date."""
    if column.low is None or column.high is None:
        return NO_FIGURE
    if isinstance(column.low, str) or isinstance(column.high, str):
        return f"{column.low} to {column.high}"
    width = (column.high - column.low) / 20
    return f"{digits.stated(column.low, width)} to {digits.stated(column.high, width)}"


def strategy(name: str) -> str:
    return (STRATEGIES | _OTHER_WAYS).get(name, name)


def selected(wave: design.Wave) -> int:
    """The charts that were drawn for a wave, some of which may since have left its list."""
    return sum(row.n for row in wave.allocation)


def count(value: int | None, noun: str = "", plural: str = "") -> str:
    if value is None:
        return NO_FIGURE
    return f"{value:,} {noun if value == 1 else plural or noun + 's'}" if noun else f"{value:,}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def sentence(text: object) -> str:
    """A refusal's message, which is written to follow a colon, as a sentence."""
    text = str(text).replace("`", "")
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def zone_named(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name) if re.fullmatch(r"[A-Za-z][\w/+-]{0,63}", name) else None
    except (LookupError, ValueError, OSError):
        return None


@contextmanager
def in_zone(zone: tzinfo | None) -> Iterator[None]:
    """Write days and times as the reader's clock shows them, or else in UTC."""
    token = _ZONE.set(zone or UTC)
    try:
        yield
    finally:
        _ZONE.reset(token)


def day(moment: date | None) -> str:
    local = moment.astimezone(_ZONE.get()) if isinstance(moment, datetime) else moment
    return f"{local.day} {local:%b %Y}" if local else NO_FIGURE


def minute(moment: datetime | None) -> str:
    return f"{day(moment)}, {moment.astimezone(_ZONE.get()):%H:%M %Z}" if moment else NO_FIGURE
