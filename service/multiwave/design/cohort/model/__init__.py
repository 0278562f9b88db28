"""What a study estimates: a regression, or the accuracy of a flag."""

from multiwave.design.cohort.codebook import indicator_name
from multiwave.design.cohort.model.accuracy import MEASURES, Accuracy, Shares
from multiwave.design.cohort.model.data import LIGHT_PENALTY, Data
from multiwave.design.cohort.model.regression import (
    CLUSTER,
    STRATUM,
    Influence,
    Model,
    Supposing,
    condition,
    objections,
    outcome_part,
    time_parts,
)

__all__ = [
    "CLUSTER",
    "LIGHT_PENALTY",
    "MEASURES",
    "STRATUM",
    "Accuracy",
    "Data",
    "Influence",
    "Model",
    "Shares",
    "Supposing",
    "condition",
    "indicator_name",
    "objections",
    "outcome_part",
    "time_parts",
]
