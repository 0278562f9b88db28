"""How often ordinary studies get a warning: at upload, with reviews or honest amendments, or in a result.

It uses only the interface of 0.2.0. Run it also with `--release 3f6a153`, to tell new warnings from old ones.
"""

import argparse
import re
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl

from benchmarks.common import NWTS_SPEC, heading, line, outside, pool, rerun_on_release
from multiwave import MultiwaveError, Study
from multiwave.simulation import SCENARIOS
from multiwave.simulation.demo import demo_study
from multiwave.simulation.scenarios import generate

OUTSIDE = {
    "nwts.csv": NWTS_SPEC,
    "matwgt_sim.csv": {
        "model": {"family": "logistic", "formula": "obesity ~ mat_weight_true + race + diabetes"},
        "validated": [{"name": "mat_weight_true", "proxy": "mat_weight_est"}],
        "budget": 400,
    },
    "mock_vccc.csv": {
        "id_column": "ID",
        "model": {
            "family": "logistic",
            "formula": "ADE_val ~ CD4_val + log10(VL_val) + Prior_ART + Sex + Age",
        },
        "validated": [{"name": f"{name}_val", "proxy": f"{name}_unval"} for name in ("ADE", "CD4", "VL")],
        "budget": 400,
    },
}
#: While new subjects wait, every amendment says when they will count.
NOTICE = "The next wave"


def study_of(name, seed):
    """A spec, a cohort, and what reviewers would find."""
    if name in OUTSIDE:
        spec, frame = OUTSIDE[name], pl.read_csv(outside(f"data/{name}"), null_values="NA")
        frame = frame.drop_nulls([variable["name"] for variable in spec["validated"]])
        return spec, frame, frame
    world = demo_study(seed) if name == "demo" else generate(name, {}, np.random.default_rng(seed))
    return world.spec, world.cohort, world.charts


def corrected(cohort, charts, variable, chosen):
    """A variable's proxy, with the truth in its place for the `chosen`."""
    better = pl.when(pl.Series(chosen)).then(charts[variable.name]).otherwise(cohort[variable.proxy])
    return pl.select(better).to_series()


def amend_honestly(study, cohort, charts, first, rng):
    """After wave 1: the rest of the cohort, some corrected records, and a proxy with half of the errors."""
    ids = cohort[study.spec.id_column]
    yield from study.add_subjects(cohort[first:], "A later extract").warnings
    validated = [variable.model_dump(exclude_defaults=True) for variable in study.spec.validated]
    for given, variable in zip(validated, study.spec.validated, strict=True):
        if variable.proxy:
            few = rng.random(len(cohort)) < 0.02
            values = corrected(cohort, charts, variable, few).alias(variable.proxy)
            yield from study.add_columns(pl.DataFrame([ids, values]).filter(few), "Put right").warnings
            given["proxy"] = f"{variable.proxy}_2"
            values = corrected(cohort, charts, variable, rng.random(len(cohort)) < 0.5).alias(given["proxy"])
            yield from study.add_columns(pl.DataFrame([ids, values]), "A better algorithm").warnings
    yield from study.amend({"validated": validated}, "A better algorithm").warnings


def results(study):
    """The warnings of each further result that the study can give."""
    exposure = study.spec.validated[0].name
    asked = study.agreement, study.forecast, study.survival, partial(study.marginal, exposure)
    for result in asked:
        with suppress(MultiwaveError):
            yield from result().warnings


def warnings(name, amended, seed):
    spec, cohort, charts = study_of(name, seed)
    rng, first = np.random.default_rng(seed), len(cohort)
    if amended:
        order, first = rng.permutation(first), 3 * first // 4
        cohort, charts = cohort[order], charts[order]
    study = Study(spec | {"seed": seed}, cohort[:first])
    ids, found = study.spec.id_column, list(study.warnings)
    charts = charts.with_columns(cohort[ids].cast(pl.String)).select(
        ids, *(v.name for v in study.spec.validated)
    )
    while wave := study.next_wave():
        found += study.record(charts.filter(pl.col(ids).is_in(study.pending))).warnings
        if amended and wave.number == 1:
            found += amend_honestly(study, cohort, charts, first, rng)
    found += [*study.estimate().warnings, *results(study)]
    found = [text for text in found if not text.startswith(NOTICE)]
    return {" ".join(re.sub(r"'.*?'|[\d,]+", "", text).split()[:6]) for text in found}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run only these scenarios")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--release", help="a commit")
    asked = parser.parse_args()
    rerun_on_release(asked, __spec__.name)
    workers, seeds = pool(asked.workers), range(1000 * asked.seed, 1000 * asked.seed + asked.runs)
    heading("Study", f"Warnings, and in how many of {asked.runs} runs", "The same, if amended")
    for name in asked.only or ["demo", *SCENARIOS, *OUTSIDE]:
        cells = []
        for amended in (False, True):
            seen = Counter(
                text for found in workers.map(partial(warnings, name, amended), seeds) for text in found
            )
            cells.append("; ".join(f"{text}...: {count}" for text, count in seen.most_common()) or "none")
        line(name, *cells)


if __name__ == "__main__":
    main()
