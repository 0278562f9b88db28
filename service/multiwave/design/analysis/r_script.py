"""An R script that reproduces an estimate from its exported table, with the survey package.

It reads only columns of our own naming, so that no name of the user's ever becomes R code.
"""

import re
from collections.abc import Iterable

import numpy as np

from multiwave._version import __version__
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import Data, Shares
from multiwave.design.reviews.result_types import Auxiliary, coding_sentences
from multiwave.stats.arrays import Floats

_R_FAMILIES = {"linear": "gaussian()", "logistic": "quasibinomial()", "poisson": "quasipoisson()"}


def model_columns(data: Data) -> dict[str, Floats]:
    exit, entry, stratum = data.follow_up or (None, None, None)
    arrays = {"outcome": data.y, "time": exit, "entry": entry, "stratum": stratum, "offset": data.offset}
    arrays |= {f"x{j}": row for j, row in enumerate(data.x, 1)}
    arrays |= {f"hit{j}": row for j, row in enumerate(data.hits if isinstance(data, Shares) else [], 1)}
    return {f"model_{name}": values for name, values in arrays.items() if values is not None}


def _r_text(text: str) -> str:
    """An R string literal in plain ASCII."""
    safe = (c if " " <= c <= "~" and c not in '"\\' else f"\\U{{{ord(c):08x}}}" for c in text)
    return f'"{"".join(safe)}"'


_SCRIPT = """\
# Reproduces the raked estimate of Multiwave {version} (auxiliary={auxiliary}, variance=plain).
# The model is {formula}. Run this file with Rscript, beside analysis.csv.
{coding}suppressMessages(library(survey))
script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
folder <- if (length(script)) dirname(gsub("~+~", " ", script, fixed = TRUE)) else "."
cohort <- read.csv(file.path(folder, "analysis.csv"), check.names = FALSE)
wanted <- "^(weighting_stratum|reviewed|design_weight|auxiliary_[0-9]+|{columns})$"
cohort <- cohort[grep(wanted, names(cohort), useBytes = TRUE)]
{basis}
# A subject who is ineligible, or outside the subset, is calibrated but has no influence: its terms are 0,
# and it is never at risk.
ineligible <- cohort$reviewed == 1 & is.na(cohort$model_outcome)
before <- min(0, cohort$model_entry, na.rm = TRUE) - 1
for (name in grep("^model_", names(cohort), value = TRUE))
  cohort[ineligible, name] <- switch(name, model_time = before, model_entry = before - 1, 0)

# Auxiliaries total about 0, which a relative tolerance cannot meet. Shifting them changes no weight.
{legend}for (name in grep("^auxiliary_", names(cohort), value = TRUE))
  cohort[[name]] <- 1 + as.vector(scale(cohort[[name]]))
design <- twophase(list(~1, ~1), strata = list(NULL, ~weighting_stratum),{chances}
  subset = ~I(reviewed == 1), data = cohort)
raked <- calibrate(design, ~{margins},
  phase = 2, calfun = "raking", epsilon = 1e-10, maxit = 200)
{fit}

term <- c({terms})
{derived}result <- {result}
{clusters}write.csv(result, row.names = FALSE)
"""
#: For when the table's own counts do not give the chances.
_CHANCES = " probs = list(NULL, ~I(1 / design_weight)),"
_COX = """\
fit <- svycoxph(Surv({}model_time, model_outcome) ~ {}, raked,
  control = coxph.control(timefix = FALSE))"""
_GLM = (
    "fit <- svyglm(model_outcome ~ 0 + {}, raked,\n  family = {}, control = glm.control(1e-12, maxit = 100))"
)
_SHARES = """\
fit <- lapply(1:{}, function(j)
  svyratio(reformulate(paste0("model_hit", j)), reformulate(paste0("model_x", j)), raked))"""
_NO_CLUSTERS = (
    "# twophase() would ignore the clusters of phase 1, so it has no SE to give.\nresult$se <- NA\n"
)
_RESULT = "data.frame(term, estimate = coef(fit), se = SE(fit))"
_BASIS = """
# Some terms are collinear, or have numbers so large or small that R would lose digits. So the model is
# fitted to orthogonal combinations of them, and its coefficients are turned back at the end.
basis <- rbind(
  {rows})
centre <- {centre}
absent <- {absent}
orthogonal <- function(x) sweep(x, 2, centre) %*% t(basis)
for (prefix in sub("1$", "", grep("_x1$", names(cohort), value = TRUE))) {{
  columns <- paste0(prefix, seq_along(centre))
  cohort[head(columns, nrow(basis))] <- orthogonal(as.matrix(cohort[columns]))
}}
"""
_TURNED_BACK = """\
data.frame(term, estimate = replace(drop(coef(fit) %*% basis), absent, NA),
  se = replace(sqrt(colSums(basis * vcov(fit) %*% basis)), absent, NA))"""
#: Terms whose largest value is further than this from 1, either way, are rescaled for R.
_ORDINARY = 1e3


def r_vector(numbers: Iterable[float]) -> str:
    return f"c({', '.join(repr(float(number)) for number in numbers)})"


def _basis(data: Data) -> str:
    """Code that makes the model's columns orthogonal, if R needs that."""
    if isinstance(data, Shares) or data.basis.collinear.all():
        return ""
    basis, largest = data.basis, np.abs(data.x).max(axis=1)
    if not (
        basis.is_needed
        or basis.collinear.any()
        or (largest > _ORDINARY).any()
        or (largest < 1 / _ORDINARY).any()
    ):
        return ""
    return _BASIS.format(
        rows=",\n  ".join(map(r_vector, basis.forward[~basis.collinear])),
        centre=r_vector(data.x.mean(axis=1) if data.family == "cox" else np.zeros(len(data.x))),
        absent=r_vector(np.flatnonzero(~data.fit().exists) + 1),
    )


def script(
    cohort: Cohort,
    data: Data,
    columns: list[str],
    auxiliaries: list[str],
    auxiliary: Auxiliary,
    own_chances: bool,
    derived: str,
) -> str:
    """`columns` are the model's. `derived` is code that works out further quantities, if any."""
    model, terms, basis = cohort.model, cohort.model.terms, _basis(data)
    result, count = (_TURNED_BACK, (~data.basis.collinear).sum()) if basis else (_RESULT, len(terms))
    right = [f"model_x{j}" for j in range(1, count + 1)]
    right += [
        f"{call}(model_{name})"
        for call, name in (("offset", "offset"), ("strata", "stratum"))
        if f"model_{name}" in columns
    ]
    if model.family == "accuracy":
        fit, result = (
            _SHARES.format(len(terms)),
            "data.frame(term, estimate = sapply(fit, coef), se = sapply(fit, SE))",
        )
    elif model.family == "cox":
        fit = _COX.format("model_entry, " * bool(model.entry), " + ".join(right))
    else:
        fit = _GLM.format(" + ".join(right), _R_FAMILIES[model.family])
    kinds = dict.fromkeys(re.sub("[0-9]+", "[0-9]+", name) for name in columns)
    return _SCRIPT.format(
        version=__version__,
        auxiliary=auxiliary,
        formula=_r_text(cohort.spec.model.formula),
        coding="".join(f"# {_r_text(line)}\n" for line in coding_sentences(model.event, model.references)),
        columns="|".join(kinds),
        basis=basis,
        chances=_CHANCES * own_chances,
        legend="".join(f"# auxiliary_{j}: {_r_text(name)}\n" for j, name in enumerate(auxiliaries, 1)),
        margins=" + ".join(f"auxiliary_{j}" for j in range(1, len(auxiliaries) + 1)) or "1",
        fit=fit,
        terms=", ".join(map(_r_text, terms)),
        derived=derived,
        clusters=_NO_CLUSTERS * bool(model.formula.cluster),
        result=f"rbind({result}, derived)" if derived else result,
    )
