"""Which coefficients the design works for."""

from multiwave.design.cohort.expressions.smooths import SMOOTHS
from multiwave.design.cohort.model import Model
from multiwave.design.cohort.terms import INTERCEPT, Column
from multiwave.design.spec.study_spec import StudySpec
from multiwave.errors import InvalidInput, quote


def resolve_targets(spec: StudySpec, model: Model, lenient: bool = False) -> dict[str, float]:
    """Term -> weight. A factor's name stands for all of its levels, and a spline's for all of its columns.

    `lenient` passes over a target that is no term, as its level has gone with an erased subject.
    """
    if not spec.targets and model.family == "accuracy":
        return {"sensitivity": 1.0, "ppv": 1.0}
    if not spec.targets:
        slopes = [j for j, term in enumerate(model.terms) if term != INTERCEPT]
        first = model.columns[(model.varying or slopes or [0])[0]]
        # No one column of a spline means anything by itself.
        smooth = [
            (part.atom,) for part in first.parts if len(first.parts) == 1 and part.atom.is_call(*SMOOTHS)
        ]
        return {c.name: 1.0 for c in model.columns if c is first or tuple(p.atom for p in c.parts) in smooth}
    given = spec.targets if isinstance(spec.targets, dict) else dict.fromkeys(spec.targets, 1.0)
    targets: dict[str, float] = {}
    for name, weight in given.items():
        found = [name] if name in model.terms else terms_called(model, name)
        if not (found or lenient):
            terms = ", ".join(map(quote, model.terms[:30]))
            raise InvalidInput(f"the target {quote(name)} is not a term of the model, which has {terms}")
        targets |= dict.fromkeys(found, weight)
    return targets or resolve_targets(spec.model_copy(update={"targets": None}), model)


def terms_called(model: Model, name: str) -> list[str]:
    """The terms that a factor, a spline or an interaction has."""
    if model.family == "accuracy":
        return [term for term in model.terms if term.startswith(f"{name}[")]
    return [column.name for column in model.columns if _answers_to(column, name)]


def _answers_to(column: Column, name: str) -> bool:
    """Forgiving spaces, backticks and the order of an interaction."""
    pieces = ["".join(piece.split()).replace("`", "") for piece in name.split(":")]
    spellings = []
    for part in column.parts:
        term = "".join(part.name.split())
        spellings.append({term, f"({term})", f"I({term})"})
        if term.endswith("]"):
            atom, variable = ("".join(text.split()) for text in (str(part.atom), part.variables[0]))
            spellings[-1] |= {atom, f"({atom})", variable, f"factor({variable})"}
    return len(pieces) == len(spellings) and all(spelling.intersection(pieces) for spelling in spellings)
