"""A time falls on the day that is written, and two zoned times are as far apart as their moments."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from multiwave import MultiwaveError, Study
from tests.design.cohort.census import SIZE, TRUTH, census, same
from tests.design.studies import spec


def as_read(cells):
    """The least and the greatest time of a column."""
    cohort = pl.DataFrame({"id": range(4), "y": [0, 1] * 2, "x_ehr": [0, 0, 1, 1], "at": cells * 2})
    study = Study(
        spec('y ~ x + I(at >= "2021-03-05")', budget=4, waves=1, strata=[]), cohort.write_csv().encode()
    )
    column = next(column for column in study.columns_in_use if column.name == "at")
    return column.low, column.high


@pytest.mark.parametrize(
    "spelling",
    [
        "2021-03-0{} 23:30:00 UTC",
        "2021-03-0{}T23:30:00Z",
        "2021-03-0{} 23:30:00-05",
        "2021-03-0{} 23:30:00+00",
        "2021-03-0{} 23:30:00.000 -0800",
        "2021-03-0{} 23:30:00.0000000 +05:30",
        "2021-03-0{} 23:30 EST",
        "2021-03-0{} 23:30:00 -0500 EST",
        "2021-03-0{} 23:30:00.000 America/New_York",
        "2021-03-0{}T23:30:00-05:00[America/New_York]",
        "2021-03-0{}-23.30.00.000000",
        "2021-03-0{} 11:30:00 PM",
        "0{}-MAR-2021 11.30.00.000000 PM -05:00",
        "Mar  {} 2021 11:30PM",
        "0{}MAR2021:23:30:00",
    ],
)
def test_the_spellings_of_databases_are_read_as_written(spelling):
    assert as_read([spelling.format(4), spelling.format(5)]) == ("2021-03-04T23:30:00", "2021-03-05T23:30:00")


@pytest.mark.parametrize("zone", ["IST", "+25:00", "Mars/Olympus"])
def test_a_zone_that_is_not_known_is_refused_by_row(zone):
    with pytest.raises(MultiwaveError, match=r"row 3, column 'at': .* is not a date"):
        as_read(["2021-03-04 09:30 UTC", f"2021-03-05 09:30 {zone}"])


_rng = np.random.default_rng(4)
_DAYS, _HOURS = _rng.integers(0, 12, SIZE), _rng.integers(1, 200, SIZE)
#: Midnights and later moments, either side of the night on which London's clocks go back.
START = pl.Series(
    [dt.datetime(2021, 10, 24) + dt.timedelta(days=int(n)) for n in _DAYS]
).dt.replace_time_zone("Europe/London")
END = (START + pl.Series([dt.timedelta(hours=int(n)) for n in _HOURS])).dt.convert_time_zone("Asia/Tokyo")
TIMED = TRUTH.with_columns(start=START, end=END, day=_DAYS, hours=_HOURS)


def as_parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        as_parquet,
        lambda frame: pd.DataFrame(frame.to_dict(as_series=False)),
        lambda frame: (
            frame.with_columns(pl.col("start", "end").dt.to_string("%F %T %:z")).write_csv().encode()
        ),
    ],
    ids=["polars", "parquet", "pandas", "csv"],
)
def test_days_are_as_written_and_differences_are_of_moments(form):
    terms = 'difftime(end, start, units = "hours") + I(start >= "2021-10-28") + I(end > start + 3)'
    study = Study(spec(f"y ~ x + {terms}", budget=SIZE, waves=1), form(TIMED))
    study.record(TIMED["id", "x"])
    assert same(
        study.estimate(), census("y ~ x + hours + I(day >= 4) + I(hours > 72)", truth=TIMED).estimate()
    )


def test_a_time_equals_itself_in_a_formula():
    times = [f"2021-03-04 {hour:02}:{minute:02}" for hour in range(12) for minute in range(1, 60, 3)]
    cohort = TRUTH.with_columns(at=pl.Series(times))
    subset = f"at %in% c({', '.join(map(repr, times[:100]))}) & at > '2021-01-01'"
    assert census("y ~ x", truth=cohort, subset=subset).estimate().subjects == 100


def test_a_review_keeps_the_day_that_it_writes():
    seen = pl.Series([f"2021-06-{10 + n}T00:00:00+01:00" for n in _DAYS])
    truth = TIMED.with_columns(seen=seen, seen_ehr=seen.shuffle(1))
    fit = census('y ~ I(seen >= "2021-06-15")', validated=["seen"], truth=truth).estimate()
    assert same(fit, census("y ~ I(day >= 5)", truth=truth).estimate())


def test_entry_and_exit_may_be_dates():
    first = dt.date(2020, 1, 1)
    truth = TIMED.with_columns(left=pl.col("day") + pl.col("time"))
    truth = truth.with_columns(
        entered=first + pl.duration(days="day"), exited=first + pl.duration(days="left")
    )
    study = census("Surv(entered, exited, y) ~ x + age", "cox", truth=truth)
    assert same(study.estimate(), census("Surv(day, left, y) ~ x + age", "cox", truth=truth).estimate())
    with pytest.raises(MultiwaveError, match="one is a date and the other a number"):
        census("Surv(entered, left, y) ~ x", "cox", truth=truth)
    with pytest.raises(MultiwaveError, match="subtract another date"):
        census("Surv(exited, y) ~ x", "cox", truth=truth)
