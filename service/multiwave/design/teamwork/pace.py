"""How fast the charts are being reviewed, and when the last one should be."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, timedelta

from pydantic import BaseModel, Field

from multiwave.design.reviews.double_review import doubles
from multiwave.design.reviews.ledger import Ledger

_DAY, _WEEK, _WINDOW = timedelta(days=1), timedelta(weeks=1), timedelta(weeks=4)
_LONGEST_WEEKS = 5_000


class ReviewerPace(BaseModel):
    reviewer: str
    charts: int
    last_week: int = Field(description="Charts in the last seven days.")
    per_week: float
    last_at: datetime


class Pace(BaseModel):
    """A chart counts for each person who read it. Unobtainable ones and corrections do not count."""

    charts: int
    per_week: float = Field(description="Over the last `days`.")
    days: float = Field(description="Since the first review, but at least 1 and at most 28.")
    left: int = Field(description="Reviews that the plan still calls for, with the second ones expected.")
    expected_end: date | None = Field(description="At that pace. Null if nothing is left, or nothing moves.")
    reviewers: list[ReviewerPace]


def pace(ledger: Ledger, entries: Sequence[tuple[str, datetime]], now: datetime) -> Pace:
    """`entries` says who read each chart, and when."""
    span = min(max(now - min((at for _, at in entries), default=now), _DAY), _WINDOW)
    totals, latest = Counter(by for by, _ in entries), dict(sorted(entries, key=lambda entry: entry[1]))
    recent, last_week = (Counter(by for by, at in entries if now - at <= past) for past in (span, _WEEK))
    unread = len(ledger.pending) + ledger.drawable
    owed = sum(double.awaits_second for double in doubles(ledger).values())
    left = 0 if ledger.locked else math.ceil(unread * (1 + ledger.spec.double_review) - 1e-9) + owed
    rate = recent.total() / (span / _WEEK)
    return Pace(
        charts=len(entries),
        per_week=rate,
        days=span / _DAY,
        left=left,
        expected_end=(now + _WEEK * (left / rate)).date() if 0 < left < _LONGEST_WEEKS * rate else None,
        reviewers=[
            ReviewerPace(
                reviewer=name,
                charts=count,
                last_week=last_week[name],
                per_week=recent[name] / (span / _WEEK),
                last_at=latest[name],
            )
            for name, count in sorted(totals.items())
        ],
    )


def readers(ledger: Ledger) -> dict[tuple[str, str], str]:
    """Who has read each chart, by subject and the kind of reading."""
    found = {(s, "first"): r.by or "" for s, r in ledger.reviews.items() if r.status != "unobtainable"}
    later = (reading for reading in ledger.readings if reading.kind in ("second", "repeat"))
    return found | {(r.subject_id, f"{r.kind} {r.review.by}"): r.review.by or "" for r in later}
