"""What the searches know of each family. A new one joins them all with an entry here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Family:
    #: A generator and a linear predictor -> the outcome's columns. The one that records get wrong is `y`.
    outcome: Callable
    #: The left of the formula.
    response: str
    #: R's fit of `formula` to `data`, if R has one.
    in_r: str | None
    #: The verbs that give quantities which follow from the fit.
    derived: tuple[str, ...] = ()


def _binary(rng, eta):
    return {"y": rng.binomial(1, 1 / (1 + np.exp(1 - eta)))}


def _survival(rng, eta):
    event, end = rng.exponential(12 * np.exp(-eta)), rng.uniform(1, 10, len(eta))
    return {"y": (event <= end) * 1, "time": np.ceil(100 * np.minimum(event, end)) / 100}


FAMILIES = {
    "logistic": Family(_binary, "y", "glm(formula, binomial, data)", ("marginal",)),
    "linear": Family(
        lambda rng, eta: {"y": (5 + eta + rng.normal(size=len(eta))).round(3)},
        "y",
        "glm(formula, gaussian, data)",
        ("marginal",),
    ),
    "poisson": Family(
        lambda rng, eta: {"y": rng.poisson(np.exp(0.6 * eta))},
        "y",
        "glm(formula, poisson, data)",
        ("marginal",),
    ),
    "cox": Family(_survival, "Surv(time, y)", "coxph(formula, data)", ("survival",)),
    "accuracy": Family(_binary, "y", None),
}
