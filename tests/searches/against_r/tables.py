"""Random tables: what they mean, which R is given, and how a user might have written them."""

import datetime as dt
import io
from dataclasses import dataclass

import numpy as np
import polars as pl

from tests.searches.families import FAMILIES

#: R's too. Its clocks change within the table's dates.
ZONE = "America/New_York"
LEVELS = {"site": ["east", "north", "west"], "race": ["asian", "black", "white"], "x": ["low", "mid", "high"]}
_EXPOSURES = {
    "binary": {"type": "binary"},
    "measured": {"type": "continuous"},
    "graded": {"levels": LEVELS["x"]},
}
#: How a two-valued outcome may be written: no event, the event, and any value labels.
_OUTCOMES = [
    (0, 1, {}),
    ("no", "yes", {}),
    (1, 2, {}),
    (1, 2, {"1": "Alive", "2": "Dead"}),
    (2, 1, {"1": "Yes", "2": "No"}),
    (1, 0, {"0": "Died", "1": "Survived"}),
    ("Alive", "Dead", {}),
    ("Living", "Dead", {}),
    ("Normal", "Abnormal", {}),
    ("Control", "Case", {}),
    ("Benign", "Malignant", {}),
    ("Uninfected", "Infected", {}),
]
_DAYS = ["%Y-%m-%d", "%d %b %Y", "%Y/%m/%d", "%Y-%m-%d 00:00:00"]
#: With no spelling, the column keeps its type.
_TIMES = [
    "%Y-%m-%dT%H:%M:%S%:z",
    "%Y-%m-%d %H:%M:%S%:::z",
    "%Y-%m-%d %H:%M:%S%.3f %z",
    "%Y-%m-%d %H:%M:%S.0000000 %:z",
    "%Y-%m-%d %H:%M:%S %Z",
    f"%Y-%m-%d %H:%M:%S%.3f {ZONE}",
    "%d-%b-%Y %I:%M:%S %p %:z",
    None,
]
_DATES = ["start", "end", "died_on", "died_on_ehr"]


@dataclass(frozen=True)
class Table:
    """`meant` has the true values of `x` and `y`. The records have `x_ehr` and `y_ehr`."""

    meant: pl.DataFrame
    exposure: str
    #: The outcome's words, if it has two values.
    outcome: tuple | None
    date_format: str | None
    form: str
    unused_columns: int

    @property
    def declared(self):
        return _EXPOSURES[self.exposure]

    def written(self, columns):
        """These columns, with their words and dates as the user has them."""
        frame = self.meant.select(columns)
        if self.outcome:
            words = dict(enumerate(self.outcome[:2]))
            frame = frame.with_columns(pl.col("^y(_ehr)?$").replace_strict(words))
        if self.date_format:
            frame = frame.with_columns(
                frame[c].dt.to_string(self.date_format) for c in _DATES if c in columns
            )
        return frame.with_columns(pl.col(pl.Enum).cast(pl.String))

    def upload(self, validated):
        frame = self.written([name for name in self.meant.columns if name not in (*validated, "erased")])
        frame = frame.with_columns(pl.lit(k % 7).alias(f"unused_{k}") for k in range(self.unused_columns))
        if self.form == "csv":
            return frame.write_csv().encode()
        if self.form == "pandas":
            import pandas as pd

            return pd.DataFrame(frame.to_dict(as_series=False))
        if self.form == "parquet":
            frame.write_parquet(file := io.BytesIO())
            return file.getvalue()
        return frame


def random_table(choices, family):
    rng, size = choices.rng("table"), choices.pick("size", [150, 60, 300])

    def with_blanks(values, rate=0.12):
        return pl.Series(values).set(pl.Series(rng.random(size) < rate), None)

    age, smoker = rng.integers(25, 90, size), rng.binomial(1, 0.4, size)
    exposure = choices.pick("exposure", _EXPOSURES, [3, 1, 1])
    x, effect = _exposure(choices, rng, exposure, size)
    site = rng.choice(LEVELS["site"], size)
    outcome = FAMILIES[family].outcome(rng, 0.5 + 0.6 * effect + (age - 55) / 40 + 0.3 * (site == "north"))
    if eventless := choices.pick("eventless site", [None, "west", "east"], [6, 1, 1]):
        outcome["y"] = np.where(site == eventless, 0, outcome["y"])
    erased = np.zeros(size, dtype=bool)
    if stray := choices.pick("erased subject's site", [None, "east", "aest", "wset"], [12, 1, 1, 1]):
        site[0], erased[0] = stray, True
    centre, spread = choices.pick("scale", [(0, 1), (0, 1e9), (0, 1e-9), (2015, 4), (1e6, 50), (1.6e9, 3e6)])
    is_event = outcome["y"] > np.median(outcome["y"]) if family == "linear" else outcome["y"] > 0
    columns = {
        "id": np.arange(1, size + 1),
        "erased": erased,
        "x": x,
        "x_ehr": np.where(rng.random(size) < 0.2, rng.permutation(x), x),
        "y_ehr": np.where(rng.random(size) < 0.2, rng.permutation(outcome["y"]), outcome["y"]),
        "age": age,
        "year": rng.integers(2008, 2023, size),
        "amount": centre + spread * rng.normal(size=size).round(3),
        "site": site,
        "stage": rng.integers(1, 5, size),
        "old": age > 60,
        "smoker": smoker,
        "packs": pl.Series(rng.integers(1, 45, size)).set(pl.Series(smoker == 0), None),
        "bmi": with_blanks(rng.normal(27, 4, size).round(1)),
        "sbp": with_blanks(rng.integers(95, 180, size)),
        "ward": with_blanks(rng.choice(["icu", "medical", "surgical"], size)),
        "insured": with_blanks(rng.binomial(1, 0.6, size)),
        "lab": with_blanks(rng.lognormal(0, 0.5, size).round(2)),
        "race": with_blanks(rng.choice(LEVELS["race"], size)),
        "entry": rng.uniform(0, 3, size).round(2),
    }
    time = outcome.get("time", rng.uniform(1, 10, size).round(2))
    columns |= {"time": time, "to_event": pl.Series(time).set(pl.Series(~is_event), None)}
    zoned = choices.maybe("zoned", 0.4)
    meant = pl.DataFrame(columns | outcome | _dates(choices, rng, time, is_event, zoned))
    on_record = pl.when(pl.col("y_ehr") > 0)
    meant = meant.with_columns(died_on_ehr=on_record.then("end"), to_event_ehr=on_record.then("time"))
    if exposure == "graded":
        meant = meant.with_columns(pl.col("x").cast(pl.Enum(LEVELS["x"])))
    two_valued = family in ("logistic", "cox")
    return Table(
        meant,
        exposure,
        choices.pick("outcome's words", _OUTCOMES, [len(_OUTCOMES)] + [1] * (len(_OUTCOMES) - 1))
        if two_valued
        else None,
        choices.pick("time format", _TIMES) if zoned else choices.pick("date format", [*_DAYS, None]),
        choices.pick("form", ["polars", "csv", "pandas", "parquet"], [10, 10, 5, 1]),
        choices.pick("unused columns", [0, 1200], [50, 1]),
    )


def _exposure(choices, rng, kind, size):
    """Its values, and what each adds to the linear predictor."""
    latent = rng.normal(size=size)
    if kind == "measured":
        return (10 + 2 * latent).round(2), 0.6 * latent
    if kind == "binary":
        return (latent > 0.3) * 1, latent > 0.3
    cuts = choices.pick("grades", [(-0.3, 0.6), (0.2, 0.2), (-9, 0.2)], [6, 1, 1])
    grade = np.searchsorted(cuts, latent)
    return np.array(LEVELS["x"])[grade], 0.5 * grade


def _dates(choices, rng, time, is_event, zoned):
    """Follow-up runs from `start` to `end`. `died_on` is blank for those with no event."""
    start = np.datetime64("2021-03-08") + rng.integers(0, 14, len(time))
    dates = {"start": start, "end": start + 1 + np.ceil(40 * time).astype(int)}
    columns = {name: pl.Series(days) for name, days in dates.items()}
    if zoned:
        hours = choices.pick("hours", [[0], [0, 9, 21, 23]])
        for name, days in columns.items():
            clock = pl.Series([dt.timedelta(hours=int(hour)) for hour in rng.choice(hours, len(time))])
            columns[name] = (days.cast(pl.Datetime) + clock).dt.replace_time_zone(ZONE)
    return columns | {"died_on": columns["end"].clone().scatter(np.flatnonzero(~is_event), None)}
