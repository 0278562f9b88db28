"""Studies whose cohorts an earlier release misread. Run with that release on the path, this stores them.

cd tests/service && PYTHONPATH=<its checkout>/service python misread_studies.py
"""

import io
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

from multiwave import Client, __version__

FIXTURES = Path(__file__).parent / "fixtures"
#: By release. Each is named after its schema.
STORED = {"0.1.0": FIXTURES / "misread-by-0001", "0.2.0": FIXTURES / "misread-by-0004"}
SIZE = 90


def people():
    rng = np.random.RandomState(5)
    x, age = rng.binomial(1, 0.5, SIZE), rng.randint(30, 80, SIZE)
    y, years, entry = (
        rng.binomial(1, 0.3 + 0.4 * x),
        rng.randint(1, 4, SIZE) / 10,
        rng.randint(400, 800, SIZE) / 10,
    )
    noted = np.where(rng.rand(SIZE) < 0.2, 1 - x, x)
    columns = {"id": [f"P{i}" for i in range(SIZE)], "y": y, "y12": 2 - y, "x": x, "x_ehr": noted, "w": 2 - x}
    columns |= {"w_ehr": 2 - noted, "age": age, "bmi": rng.randint(20, 35, SIZE), "entry": entry}
    columns |= {"exit": (entry + years).round(1), "a1c": rng.choice([5.5, 5.7, 6.1], SIZE).astype("float32")}
    columns |= {"z": rng.choice([0, 1, 1, 0, 9], SIZE), "lab": rng.choice(["<5", "<5", "<5", "7", "9"], SIZE)}
    columns |= {"grams": rng.choice(["905", "1.005", "2.345"], SIZE), "smoker": rng.binomial(1, 0.7, SIZE)}
    columns["packs"] = [
        n if smokes else None for n, smokes in zip(rng.randint(1, 30, SIZE), columns["smoker"], strict=True)
    ]
    columns["site"] = ["aest", *rng.choice(["east", "north", "west"], SIZE - 1)]
    for name, month in (("admitted", "06"), ("seen", "06"), ("left", "11")):
        zone = "+01:00" if month == "06" else "Z"
        columns[name] = [f"2021-{month}-{day:02}T00:00:00{zone}" for day in rng.randint(5, 25, SIZE)]
    columns |= {
        "seen_ehr": columns["admitted"],
        "frail": [None if k % 4 == 0 else int(k % 5 == 0) for k in range(SIZE)],
    }
    return pl.DataFrame(columns, strict=False)


def spec(formula, variable="x", family="logistic", **more):
    validated = [{"name": variable, "proxy": f"{variable}_ehr"}]
    plan = {"budget": SIZE, "waves": 3, "seed": 3}
    return {"model": {"family": family, "formula": formula}, "validated": validated, **plan, **more}


BY_FIRST = {
    "untouched": spec("y ~ x + age"),
    "outcome's levels": spec("y12 ~ x + age", levels={"y12": [2, 1]}),
    "exposure's levels": spec("y ~ w + age", "w", levels={"w": [2, 1]}),
    "comparison": spec("y ~ x + (age > 55) + (age > 55):bmi"),
    "offset": spec("y ~ x - offset(age / 100)"),
    "ties": spec("Surv(exit - entry, y) ~ x", family="cox"),
    "short float": spec("y ~ x + (a1c >= 5.7)"),
    "nine": spec("y ~ x + z"),
    "censored": spec("y ~ x + lab"),
    "thousands": spec("y ~ x + grams"),
}


def within(subset, **more):
    return spec("y ~ x + age", **more) | {
        "model": {"family": "logistic", "formula": "y ~ x + age", "subset": subset}
    }


LIGHT = "smoker == 0 | packs < 20"
FRAILTY = [
    {"name": "x", "proxy": "x_ehr"},
    {"name": "frail", "type": "binary", "not_documented": True},
    {"name": "either", "type": "binary", "not_documented": True, "computed": "x == 1 | frail == 1"},
]
BY_SECOND = {
    name: study | {"budget": 30}
    for name, study in {
        "elapsed": spec("Surv(left - admitted, y) ~ x + I(age > 50 | bmi > 30)", family="cox"),
        "subset": within(LIGHT),
        "subset, amended": within(LIGHT, strategy="if-gr-learned"),
        "excluded": spec("y ~ x + ifelse(smoker == 1, packs, 0)", missing="exclude"),
        "indicator": spec("y ~ x + ifelse(smoker == 1, packs, 0)", missing="indicator"),
        "further model": spec("y ~ x + bmi", models=[{"name": "light"} | within(LIGHT)["model"]]),
        "day": spec(
            'y ~ x + I(admitted >= "2021-06-15")', strata=[{"column": "admitted", "quantiles": [0.5]}]
        ),
        "day in a subset": within('admitted < "2021-06-20"'),
        "reviewed time": spec('y ~ I(seen >= "2021-06-15")', "seen"),
        "computed": spec("y ~ either + age", validated=FRAILTY),
        "erased": spec("y ~ x + site"),
    }.items()
}
STUDIES = BY_FIRST | BY_SECOND


def cohort(name):
    wanted = set(re.findall(r"\w+", json.dumps(STUDIES[name]))) - {"x", "w", "seen", "frail"}
    frame = people().select("id", *sorted(wanted.intersection(people().columns)))
    if name != "short float":
        return frame
    import pandas as pd

    pd.DataFrame(frame.to_dict(as_series=False)).astype({"a1c": "float32"}).to_stata(
        file := io.BytesIO(), write_index=False
    )
    return file.getvalue()


def review_wave(study):
    names = [variable.name for variable in study.spec.validated if not variable.computed]
    return study.record(people().filter(pl.col("id").is_in(study.pending)).select("id", *names))


def begun(client, name):
    """Those of the second release have had a wave, and some an amendment or an erasure."""
    study = client.create(STUDIES[name], cohort(name))
    if name in BY_SECOND:
        review_wave(study)
    if name == "subset, amended":
        study.amend({"predictors": ["age"]}, reason="It may predict the errors")
    if name == "erased":
        study.erase("P0")
    return study


def main():
    stored, port = STORED[__version__], os.environ.get("PORT", "8765")
    with tempfile.TemporaryDirectory() as folder:
        database, token = Path(folder, "multiwave.db"), "t" * 40
        command = [sys.executable, "-m", "multiwave", "serve", "--port", port, "--database", database]
        with subprocess.Popen(command, env=os.environ | {"MULTIWAVE_ADMIN_TOKEN": token}) as server:
            try:
                client = Client(f"http://127.0.0.1:{port}", token, retries=8)
                studies = {
                    name: begun(client, name) for name in (BY_FIRST if __version__ == "0.1.0" else BY_SECOND)
                }
                with closing(sqlite3.connect(database)) as connection:
                    stored.with_suffix(".sql").write_text("\n".join(connection.iterdump()) + "\n")
                found = {
                    name: {"id": s.id, f"wave {len(s.waves) + 1}": review_wave(s).next_wave.subject_ids}
                    for name, s in studies.items()
                }
                stored.with_suffix(".json").write_text(json.dumps(found) + "\n")
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
