"""A cohort of ordinary clinical columns, the slips that a later extract may have, and honest differences."""

from datetime import date

import numpy as np
import polars as pl
from polars import col

from multiwave import Study
from multiwave.stats.glm import expit

SPEC = {
    "model": {
        "family": "cox",
        "formula": "Surv(time, died) ~ x + age + sex + smoker + frail + factor(stage)",
    },
    "validated": [{"name": "x", "proxy": "x_ehr"}],
    "predictors": [
        *("weight", "height", "glucose", "adherence", "temperature", "crp", "score", "insured", "race"),
        *("site", "born", "seen", "year", "visits"),
    ],
    "strata": ["died", "x_ehr"],
    "budget": 300,
    "waves": 3,
    "seed": 1,
    "auto_advance": False,
}


def patients(rng, size, prefix="P", sicker=0.0):
    """`sicker` moves each measurement by that many SDs, and the log odds of each condition by as much."""

    def normal(mean, sd):
        return mean + sd * (rng.normal(size=size) + sicker)

    def chance(log_odds):
        return (rng.random(size) < expit(log_odds + sicker)) * 1

    age, x, smoker = normal(60, 11), chance(-0.9), chance(-1.5)
    frail = chance((age - 60 - 22 * sicker) / 8)
    lived, followed = rng.exponential(6, size) / np.exp(0.6 * x + (age - 60) / 30), rng.uniform(1, 5, size)
    seen = np.datetime64("2019-01-01") + rng.integers(730, size=size)
    columns = {
        "id": [f"{prefix}{i}" for i in range(size)],
        "x": x,
        "x_ehr": x ^ (rng.random(size) < 0.1),
        "time": np.minimum(lived, followed).round(3) + 0.003,
        "died": (lived < followed) * 1,
        "age": age.round(),
        "sex": rng.choice(["F", "M"], size),
        "smoker": smoker,
        "frail": frail,
        "stage": np.searchsorted([-0.5, 0.4, 1.1], normal(0, 1)),
        "weight": np.exp(normal(4.3, 0.22)).round(1),
        "height": rng.normal(170, 9, size).round(),
        "glucose": np.exp(normal(1.8, 0.3)).round(1),
        "adherence": rng.beta(5, 2 + sicker, size).round(2),
        "temperature": normal(37, 0.6).round(1),
        "crp": pl.Series(
            np.where(rng.random(size) < 0.1, np.nan, np.exp(normal(1.5, 1.1)).round(2))
        ).fill_nan(None),
        "score": (x + normal(0, 0.7)).round(3),
        "insured": 1 + chance(1),
        "race": rng.choice(["White", "Black", "Asian"], size, p=[0.6, 0.3, 0.1]),
        "site": rng.choice(["east", "north", "west"], size),
        "born": seen - (365.25 * age).astype(int),
        "seen": seen,
        "year": seen.astype("datetime64[Y]").astype(int) + 1970,
        "visits": rng.poisson(rng.gamma(1, np.exp(sicker), size)),
    }
    return pl.DataFrame(columns)


def _swapped(day):
    turned = pl.date(day.dt.year(), day.dt.day().clip(1, 12), day.dt.month())
    return pl.when(day.dt.day() <= 12).then(turned).otherwise(day)


def _sometimes(name, value):
    return pl.when(pl.int_range(pl.len()) % 5 == 0).then(value).otherwise(name).alias(name)


#: Each is named for the column that it spoils.
SLIPS = {
    "pounds": (col("weight") * 2.2046).round(1),
    "inches": (col("height") / 2.54).round(),
    "metres": col("height") / 100,
    "age in days": col("age") * 365,
    "age centred": col("age") - 60,
    "follow-up in days": (col("time") * 365.25).round(),
    "follow-up in months": col("time") * 12,
    "mg/dL": (col("glucose") * 18).round(),
    "percent": col("adherence") * 100,
    "Fahrenheit": (col("temperature") * 1.8 + 32).round(1),
    "log scale": col("crp").log().round(2),
    "score out of 100": col("score") * 100,
    "longer words": col("sex").replace({"F": "female", "M": "male"}),
    "another language": col("sex").replace({"F": "vrouw", "M": "heer"}),
    "one level renamed": col("race").replace({"Black": "African American"}),
    "0/1 for 1/2": col("insured") - 1,
    "stages from 1": col("stage") + 1,
    "flipped": col("smoker") ^ 1,
    "flipped near a half": col("frail") ^ 1,
    "flipped proxy": col("x_ehr") ^ 1,
    "zero for missing": _sometimes("weight", 0),
    "-9 for missing": col("crp").fill_null(-9),
    "all blank": pl.lit(None, pl.Float64).alias("glucose"),
    "two-digit years": pl.when(col("born") < date(1969, 1, 1))
    .then(col("born").dt.offset_by("100y"))
    .otherwise("born"),
    "day and month": _swapped(
        pl.lit(date(2021, 1, 1)) + pl.duration(days=col("seen").dt.ordinal_day() // 3)
    ).alias("seen"),
}
#: A second hospital's patients are also `sicker`.
HONEST = {
    "the same kind": [],
    "a new site": [pl.lit("south").alias("site")],
    "two new sites": [col("site").replace({"east": "harbour", "north": "hill", "west": "hill"})],
    "later dates": [col("seen").dt.offset_by("3y"), col("born").dt.offset_by("3y"), col("year") + 3],
    "a rare level": [
        pl.when(pl.int_range(pl.len()) % 40 == 0).then(pl.lit("Other")).otherwise("race").alias("race")
    ],
    "shorter follow-up": [col("time").clip(upper_bound=0.75), col("died") * (col("time") < 0.75)],
}


def with_slip(table, slip, share=1.0):
    """The table with the slip in its first rows."""
    count = round(share * len(table))
    return pl.concat([table[:count].with_columns(SLIPS[slip]), table[count:]], how="vertical_relaxed")


def column_of(slip):
    return SLIPS[slip].meta.output_name()


def reviewed(study, *tables, waves=1):
    for _ in range(waves):
        study.next_wave()
        for table in tables:
            if len(charts := table.filter(col("id").is_in(study.pending))):
                study.record(charts.select("id", "x"))
    return study


def running_study(table, **changes):
    """After its first wave."""
    return reviewed(Study(SPEC | changes, table.drop("x")), table)


def doubts(warnings):
    return [text for text in warnings if text.startswith("New values of")]
