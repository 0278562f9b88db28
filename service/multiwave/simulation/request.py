"""What to simulate."""

from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator

from multiwave.design.spec.study_spec import ChartCount, Name, Strategy
from multiwave.limits import MAX_WAVES
from multiwave.simulation.scenarios import check_parameters

Oracle = Literal["oracle-if-gr", "oracle-if-ipw"]
#: `raking` is the default estimator; `plug-in` is the paper's, with plain variance.
Method = Literal["raking", "plug-in", "ipw", "naive"]
StrataChoice = Literal["spec", "auto"]
WaveCount = Annotated[int, Field(ge=1, le=MAX_WAVES)]
Share = Annotated[FiniteFloat, Field(ge=0, le=1)]
MAX_RUNS, MAX_DESIGNS = 100_000, 200


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class AssumedErrors(_Request):
    """How wrong a proxy is thought to be, or the flag of an accuracy study."""

    sensitivity: Share | None = Field(None, description="For a binary variable, with `specificity`.")
    specificity: Share | None = None
    rate: Share | None = Field(None, description="The share of values that are wrong.")
    sd: Annotated[FiniteFloat, Field(gt=0)] | None = Field(None, description="SD of a continuous error.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sensitivity is None) != (self.specificity is None):
            raise ValueError("give sensitivity and specificity together")
        if self.sensitivity is not None and self.sensitivity + (self.specificity or 0) <= 1:
            raise ValueError("sensitivity and specificity must add up to more than 1")
        return self


class Design(_Request):
    """One way to run the study. What is left out comes from the spec."""

    strategy: Strategy | Oracle = "if-gr"
    budget: ChartCount | None = None
    waves: WaveCount | None = None
    strata: StrataChoice = "spec"
    estimators: list[Method] = Field(["raking"], min_length=1, max_length=4)

    @property
    def is_oracle(self) -> bool:
        return self.strategy.startswith("oracle")

    def normalised(self, may_stop: bool = False) -> "Design":
        """An oracle has one wave. A random sample has no strata, and waves only if it `may_stop` early."""
        if self.strategy == "srs":
            return self.model_copy(update={"waves": self.waves if may_stop else 1, "strata": "spec"})
        return self.model_copy(update={"waves": 1}) if self.is_oracle else self


class Simulation(_Request):
    """Designs to compare, on a built-in `scenario` or on a cohort with a `spec`.

    A cohort either holds the truth, in columns named like the validated variables or as `truth` says,
    or is a real phase-1 cohort whose `errors` are assumed.
    """

    scenario: Name | None = None
    parameters: dict[Name, FiniteFloat] = {}
    spec: dict[str, Any] | None = Field(None, description="With a scenario, changes to its own spec.")
    truth: dict[Name, Name] = Field({}, description="Validated variable -> the column of its true values.")
    errors: dict[Name, AssumedErrors] = {}
    unobtainable: Annotated[FiniteFloat, Field(ge=0, le=0.9)] | None = None
    strategies: list[Strategy | Oracle] = Field(
        ["if-gr", "if-ipw", "proportional"], min_length=1, max_length=9
    )
    budgets: list[ChartCount] = Field([], max_length=20)
    waves: list[WaveCount] = Field([], max_length=20)
    strata: list[StrataChoice] = Field(["spec"], min_length=1, max_length=2)
    estimators: list[Method] = Field(["raking"], min_length=1, max_length=4)
    designs: list[Design] = Field([], max_length=MAX_DESIGNS, description="In place of the five lists above.")
    baseline: bool = Field(True, description="Also simulate a random sample at each budget.")
    forecast: bool = Field(False, description="Check the forecast made at half the budget.")
    runs: int = Field(500, ge=2, le=MAX_RUNS)
    seed: int = Field(1, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scenario is not None:
            check_parameters(self.scenario, self.parameters)
            if self.errors or self.truth:
                raise ValueError("a built-in scenario has its own truth and errors")
        elif self.parameters:
            raise ValueError("parameters belong to a built-in scenario")
        if len(self.compared()) > MAX_DESIGNS:
            raise ValueError(f"at most {MAX_DESIGNS} designs can be compared at once")
        return self

    @property
    def may_stop(self) -> bool:
        """Whether a study may end before its budget is spent."""
        return bool(self.spec and self.spec.get("stop_at_width"))

    def compared(self) -> list[Design]:
        budgets: list[int | None] = [*self.budgets] or [None]
        waves: list[int | None] = [*self.waves] or [None]
        designs = list(self.designs) or [
            Design(strategy=strategy, budget=budget, waves=count, strata=strata, estimators=self.estimators)
            for budget, strategy, count, strata in product(budgets, self.strategies, waves, self.strata)
        ]
        if self.baseline:
            designs += [design.model_copy(update={"strategy": "srs"}) for design in designs]
        merged: dict[tuple[object, ...], Design] = {}
        for design in (design.normalised(self.may_stop) for design in designs):
            key = design.strategy, design.budget, design.waves, design.strata
            methods = [*(merged[key].estimators if key in merged else []), *design.estimators]
            merged[key] = design.model_copy(update={"estimators": list(dict.fromkeys(methods))})
        return list(merged.values())
