"""Each subject's cluster and Cox stratum, as numbers from 0."""

import numpy as np
import polars as pl

from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.terms import Part
from multiwave.design.spec.study_spec import StudySpec
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_LEVELS
from multiwave.stats.arrays import Floats, Ints


def cluster_numbers(source: Source, spec: StudySpec, name: str, order: Ints) -> Floats:
    """For the subjects at these places in the table. NaN where the cluster is missing."""
    cells = source.without(name, spec.missing_codes_of(name) or []).series(name).gather(order)
    distinct = cells.drop_nulls().unique().sort()
    numbers = pl.int_range(len(distinct), eager=True).cast(pl.Float64)
    return cells.replace_strict(distinct, numbers, default=None, return_dtype=pl.Float64).to_numpy()


def stratum_numbers(strata: list[Part], values: Values) -> Floats:
    numbers: Floats = np.zeros(1)
    for part in strata:
        node, own = part.atom, part(values)
        if np.isnan(own).any():
            raise InvalidInput(f"strata({node}) cannot be calculated for everyone")
        levels = np.unique(own)
        numbers = numbers * len(levels) + np.searchsorted(levels, own)
        present = np.unique(numbers)
        numbers = np.searchsorted(present, numbers) * 1.0
        if len(present) > MAX_LEVELS:
            raise InvalidInput(
                f"with {quote(node)} there are {len(present):,} Cox strata, and the limit is {MAX_LEVELS}: a "
                "sample of charts would leave too few in each to compare"
            )
    return numbers
