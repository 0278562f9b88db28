"""What can be changed in a spec or a table, and the change in words."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import polars as pl
from pydantic import BaseModel, ConfigDict, Field

from multiwave.design.lifecycle import change_spec
from multiwave.design.spec.study_spec import (
    ChartCount,
    Family,
    FormulaText,
    FurtherModel,
    Levels,
    Missing,
    MissingCodes,
    Name,
    Names,
    Strategy,
    StudySpec,
    Subset,
    Targets,
    Validated,
    Waves,
    Width,
)
from multiwave.design.spec.wording import Wording
from multiwave.notes import ColumnNotes
from multiwave.stats.arrays import Flags, Ints

#: These take no reason, and for them null means no change.
SETTINGS = ("budget", "strategy", "auto_advance", "name")
#: These change how the cohort is read, or what is asked of a chart.
_READING = (
    "model", "models", "targets", "predictors", "validated", "levels", "missing", "missing_codes",
    "show_columns",
)  # fmt: skip


class ModelChange(BaseModel):
    """What is left out stays as it is."""

    model_config = ConfigDict(extra="forbid")
    family: Family | None = None
    formula: FormulaText | None = None
    subset: Subset | None = None


class StudyChange(BaseModel):
    """Each field given replaces the spec's, and null restores its default. Waves already drawn stand."""

    model_config = ConfigDict(extra="forbid")
    budget: ChartCount | None = None
    strategy: Strategy | None = None
    auto_advance: bool | None = None
    name: Name | None = None
    waves: Waves | None = Field(None, description="All of them, with those already drawn.")
    stop_at_width: Width | None = None
    double_review: Annotated[float, Field(ge=0, le=1)] | None = Field(None, description="For charts to come.")
    labels: dict[Name, Wording] | None = None
    model: ModelChange | None = None
    models: list[FurtherModel] | None = None
    targets: Targets | None = None
    predictors: Names | None = None
    validated: list[Validated] | None = None
    levels: dict[Name, Levels] | None = None
    missing: Missing | None = None
    missing_codes: MissingCodes | None = None
    show_columns: Names | None = None

    @property
    def given(self) -> dict[str, Any]:
        fields = self.model_dump(exclude_unset=True)
        return {name: value for name, value in fields.items() if value is not None or name not in SETTINGS}


@dataclass(frozen=True)
class Revision:
    """The whole table as it is to be. Its subjects keep their places, and new ones come last."""

    kind: Literal["spec", "columns", "subjects"]
    frame: pl.DataFrame
    #: The table as it was.
    stored: pl.DataFrame
    notes: Mapping[str, ColumnNotes]
    #: Each subject's row in the file that was sent, or 0 if it is not in it.
    rows: Ints
    changes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: By column, the subjects whose value is new.
    touched: Mapping[str, Flags] = field(default_factory=dict)
    #: Whether it replaces any stored value.
    corrects: bool = False
    #: The columns of a file for everyone that changes nothing, which is how doubts about them are settled.
    confirms: Sequence[str] = ()


def differences(old: StudySpec, new: StudySpec) -> list[str]:
    """The fields that differ."""
    return [name for name in StudySpec.model_fields if getattr(old, name) != getattr(new, name)]


def only_settings(old: StudySpec, new: StudySpec) -> bool:
    """Whether nothing differs but the `SETTINGS`, and wave sizes that follow the budget."""
    return new == change_spec(old, **{name: getattr(new, name) for name in SETTINGS})


def reads_anew(old: StudySpec, new: StudySpec) -> bool:
    return any(name in _READING for name in differences(old, new))


def in_words(old: StudySpec, new: StudySpec) -> Iterator[str]:
    """Every difference that bears on the design or the results."""
    before, after = (spec.model_dump(mode="json") for spec in (old, new))
    for key in (name for name in differences(old, new) if name not in ("name", "auto_advance")):
        was, now = before[key], after[key]
        if key in ("models", "validated"):
            was, now = ({item["name"]: item for item in items} for items in (was, now))
            what = "model" if key == "models" else "validated variable"
            yield from (f"Added the {what} {name}: {_own(now[name])}." for name in now if name not in was)
            yield from (f"Removed the {what} {name}." for name in was if name not in now)
            for name in (name for name in now if name in was):
                yield from _by_key(was[name], now[name], f" of {name}")
            if was == now:
                yield f"Changed the order of {key}."
        elif key == "model":
            yield from _by_key(was, now, " of the model")
        else:
            yield from _by_key({key: was}, {key: now}, "")


def _by_key(was: Mapping[str, Any], now: Mapping[str, Any], whose: str) -> Iterator[str]:
    for key in (key for key in now if now[key] != was[key]):
        yield f"Changed the {key}{whose} from {_spelt(was[key])} to {_spelt(now[key])}."


def _own(item: Mapping[str, Any]) -> str:
    stated = (f"{key} {_spelt(value)}" for key, value in item.items() if value and key != "name")
    return ", ".join(stated) or "no proxy"


def _spelt(value: object) -> str:
    if value is None or value in ([], {}):
        return "none"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
