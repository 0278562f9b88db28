"""What the design reports. None of it identifies a subject."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.cohort.codebook import Fixed
from multiwave.design.reviews.ledger import AllocationRow
from multiwave.design.spec.study_spec import MAIN, Family, Kind, Strategy
from multiwave.errors import Conflict
from multiwave.stats.contrasts import as_results

Estimator = Literal["raking", "ipw", "naive"]
Auxiliary = Literal["default", "plug-in"]
Variance = Literal["default", "plain"]


def coding_sentences(event: str | None, references: dict[str, str]) -> list[str]:
    """Which value is the event and which levels are the references, in words."""
    compared = ", ".join(f"{name} is {level}" for name, level in references.items())
    return [f"The event: {event}."] * bool(event) + [f"Compared with: {compared}."] * bool(references)


class Whom(BaseModel):
    """Whom some figures describe, and whom they leave out."""

    subjects: int
    subsets: list[str] = Field(description="The conditions on the cohort's columns that they meet.")
    excluded: int = Field(description="Further subjects, who fail those or lack a column of `must_have`.")
    must_have: list[str] = Field(description="The model's columns in which a gap excludes a subject.")
    left_out: int = Field(description="Further subjects, who joined late and have not been sampled.")
    no_value: int = Field(description="Those of `subjects` who are left out as the proxy has no value.")
    ineligible: int = Field(description="Reviews that found so. Subjects like theirs are left out.")
    not_documented: int = Field(description="Reviews with no value, for which the others stand in.")


#: What a result says of `Whom` it describes.
Described = Annotated[Whom | None, Field(description="Null if it was stored, at locking, by 0.2.0.")]
#: What a figure says in place of its numbers.
Unavailable = Annotated[str | None, Field(description="Why there is no estimate.")]


class Coefficient(BaseModel):
    """One term's estimate and 95% interval. Its numbers are null when the estimate does not exist."""

    term: str
    estimate: float | None = None
    se: float | None = None
    se_phase2: float | None = Field(None, description="The part of `se` that more charts can remove.")
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = Field(None, description="Two-sided, of the Wald test that the coefficient is 0.")
    df: float | None = Field(default=None, description="With clusters, of the t distribution behind both.")
    unavailable: str | None = Field(default=None, description="Why a measure of accuracy cannot be known.")


class Estimate(BaseModel):
    """A fitted regression. Index it by term: `fit["age"].se`."""

    estimator: Estimator = Field(description="The estimator used: `ipw` if raking had no solution.")
    auxiliary: Auxiliary
    variance: Variance
    family: Family
    formula: str
    model: str = Field(default=MAIN, description="Which of the study's models it is.")
    subsets: list[str] = Field(default=[], description="The conditions that its subjects meet.")
    targets: list[str]
    subjects: int
    in_subset: float | None = Field(
        default=None,
        description="If the subset names a validated variable, about how many of them are in it.",
    )
    clusters: int | None = None
    reviewed: int
    not_documented: int = Field(0, description="Further reviews, left out as a value is not documented.")
    left_out: int = Field(0, description="Further subjects, who were added too late to have been drawn.")
    whom: Described = None
    provisional: bool = Field(
        description="True while it has part of an open wave, or charts are to complete."
    )
    coefficients: list[Coefficient]
    covariance: list[list[float | None]] = Field(
        [], description="Of the estimates, in the order of `coefficients`. Null where one does not exist."
    )
    event: str | None = Field(None, description="What the model counts, if the outcome has two values.")
    positive: dict[str, str] = Field(
        {}, description="The level that counts: of that outcome, then of any flag."
    )
    references: dict[str, str] = Field(
        {}, description="The level that each factor's others are compared with."
    )
    fixed: Fixed = Field(
        {}, description="The centres, breaks and knots that the formula took from the cohort."
    )
    effective_sample_size: float | None = Field(None, description="Kish's, of the weights.")
    warnings: list[str] = Field(description="The most serious first.")

    def __getitem__(self, term: str) -> Coefficient:
        for coefficient in self.coefficients:
            if coefficient.term == term:
                return coefficient
        raise KeyError(f"no term {term!r}; the model has {[c.term for c in self.coefficients]}")

    @property
    def coding(self) -> list[str]:
        return coding_sentences(self.event, self.references)

    def to_statsmodels(self) -> Any:
        """The terms that have an estimate, as statsmodels results: for `t_test`, `wald_test` and `conf_int`.

        fit.to_statsmodels().wald_test("site[north] = 0, site[south] = 0", scalar=True)
        """
        kept = {j: c.estimate for j, c in enumerate(self.coefficients) if c.estimate is not None}
        if not kept:
            raise Conflict("no term has an estimate")
        covariance = [[self.covariance[i][j] for j in kept] for i in kept]
        terms = [self.coefficients[j].term for j in kept]
        return as_results(
            terms, list(kept.values()), covariance, self.clusters - 1 if self.clusters else np.inf
        )


class StratumSummary(BaseModel):
    """How far the review of one stratum has come."""

    name: str
    size: int
    reviewed: int
    pending: int
    unobtainable: int
    ineligible: int
    unobtainable_rate: float | None


class StrategyPreview(BaseModel):
    """What one strategy would draw next."""

    strategy: Strategy
    allocation: list[AllocationRow] = []
    se: dict[str, float] = Field({}, description="Predicted SE of each target after the wave.")
    se_phase2: dict[str, float] = {}
    unavailable: str | None = Field(None, description="Why this study cannot use the strategy.")


class Preview(BaseModel):
    """The strategies side by side."""

    size: int
    strategies: list[StrategyPreview]
    recommended: Strategy = "if-gr"
    warnings: list[str]


class ForecastPoint(BaseModel):
    """The precision to expect after `charts` more reviews."""

    charts: int
    se: float
    se_phase2: float
    width: float = Field(description="Width of the 95% interval.")


class TargetForecast(BaseModel):
    """The forecast for one target."""

    term: str
    se_now: float
    se: float = Field(description="The SE to expect after the forecast's further charts.")
    se_phase2: float
    se_floor: float = Field(description="The SE with every chart reviewed.")
    charts_needed: int | None = Field(description="Further charts for the wanted width, if reachable.")
    curve: list[ForecastPoint]


class Forecast(BaseModel):
    """What further charts would buy."""

    reviewed: int
    charts: int = Field(description="Further charts assumed: by default, the rest of the budget.")
    width: float | None
    targets: list[TargetForecast]
    note: str
    warnings: list[str]


class Measure(BaseModel):
    """A design-weighted measure of agreement, with its 95% interval."""

    name: Literal["agreement", "sensitivity", "specificity", "ppv", "npv", "mean_error", "sd_error"]
    level: str | None = Field(None, description="The level counted as positive.")
    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    unavailable: Unavailable = None


class VariableAgreement(BaseModel):
    """How well one proxy matches the reviews. The error is the proxy minus the truth."""

    name: str
    proxy: str | None
    type: Kind
    reviews: int
    not_documented: int = 0
    whom: Described = None
    measures: list[Measure] = Field(description="Among the subjects whose proxy has a value.")
    among_all: list[Measure] = Field(
        [], description="If some have none: each sensitivity among all true cases, those counting as missed."
    )


class Agreement(BaseModel):
    """Agreement for each validated variable."""

    variables: list[VariableAgreement]
    warnings: list[str]


class InfluencePlot(BaseModel):
    """A target's influence against its auxiliary, one point per review."""

    term: str
    influence: list[float]
    auxiliary: list[float]
    correlation: float
