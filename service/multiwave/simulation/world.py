"""A cohort whose truth is known, on which a study can be played."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from multiwave import design
from multiwave.design.spec.formula import parse_condition
from multiwave.stats.arrays import Floats

Rng = np.random.Generator


@dataclass(frozen=True)
class World:
    """`charts` holds what a review of each row of `cohort` would find."""

    spec: dict[str, Any]
    cohort: pl.DataFrame
    charts: pl.DataFrame
    #: The coefficients that generated the data. Without them, the whole-cohort fit is the truth.
    truth: dict[str, float] = field(default_factory=dict)
    unobtainable: float = 0.0
    #: The paper's first two tables rake to this one column, in place of plug-in influence functions.
    auxiliary: Floats | None = None

    def amended(self, changes: dict[str, Any]) -> "World":
        """With these changes to its spec. The true coefficients are dropped if they are another model's."""
        spec = self.spec | changes
        holds = "model" not in changes or _has_same_truth(*map(design.parse_spec, (self.spec, spec)))
        return replace(self, spec=spec, truth=self.truth if holds else {})


def _has_same_truth(old: design.StudySpec, new: design.StudySpec) -> bool:
    """Whether the new model only adds terms, strata, clusters or a subset that owe nothing to the outcome."""
    before, after = old.model.parsed, new.model.parsed
    subset = parse_condition(new.model.subset).variables if new.model.subset else []
    added = {name for node in (*after.atoms, *after.strata) for name in node.variables}.union(subset)
    return (
        (old.model.family, before.responses, before.offsets, before.intercept)
        == (new.model.family, after.responses, after.offsets, after.intercept)
        and set(before.terms) <= set(after.terms)
        and not added & {*before.response_variables, *(variable.proxy for variable in old.validated)}
    )


def generated(
    family: str,
    formula: str,
    cohort: dict[str, Any],
    charts: dict[str, Any],
    truth: dict[str, float],
    unobtainable: float = 0.0,
    auxiliary: Floats | None = None,
    **spec: Any,
) -> World:
    """A world from arrays. The proxy of a validated `x` is `x_ehr`, if the cohort has one."""
    size = len(next(iter(cohort.values())))
    ids = {"id": generated_ids(size)}
    validated = [
        {"name": name, "proxy": f"{name}_ehr" if f"{name}_ehr" in cohort else None} for name in charts
    ]
    spec = {
        "model": {"family": family, "formula": formula},
        "validated": validated,
        "targets": list(truth),
    } | spec
    return World(spec, pl.DataFrame(ids | cohort), pl.DataFrame(ids | charts), truth, unobtainable, auxiliary)


@lru_cache(maxsize=1)
def generated_ids(size: int) -> pl.Series:
    return "P" + pl.int_range(1, size + 1, eager=True).cast(pl.String).str.zfill(len(str(size)))


def chance(rng: Rng, probability: Any, size: int | None = None) -> Floats:
    """A 0/1 draw for each subject."""
    return (rng.random(size or len(probability)) < probability) * 1.0
