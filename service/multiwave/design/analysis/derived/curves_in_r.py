"""The columns and the R code that reproduce corrected survival curves."""

import numpy as np

from multiwave.design.analysis.derived.curves import Curves
from multiwave.design.analysis.r_script import model_columns, r_vector
from multiwave.design.reviews.sample import Sample
from multiwave.stats.arrays import Floats

_SCRIPT = """\
# Survival. The hazard by the raked reviews gains gamma times the difference between two hazards by the
# records: the whole cohort's, and the same reviews'. The survey package has no SE for it.
seen <- model.frame(raked)
seen$w <- weights(raked)
cohort$w <- 1
profiles <- list({profiles})
if (exists("orthogonal")) profiles <- lapply(profiles, function(p) c(orthogonal(t(head(p, -1))), tail(p, 1)))
gamma <- {gamma}
times <- {times}
subjects <- function(data, prefix, k) {{
  named <- function(name, otherwise) if (is.null(x <- data[[paste0(prefix, name)]])) otherwise else x
  own <- data.frame(w = data$w, time = named("time"), event = named("outcome"), offset = named("offset", 0),
    entry = named("entry", min(named("time")) - 1), stratum = named("stratum", 0),
    member = named(paste0("group", k)) == 1)
  own$x <- as.matrix(data[paste0(prefix, "x", seq_along(coef(fit)))])
  own[named("inside") == 1, ]
}}
increments <- function(own, k, grid) {{
  if (length(profiles)) {{
    beta <- coef(coxph(Surv(entry, time, event) ~ x + offset(offset) + strata(stratum), own, weights = w))
    beta <- c(replace(beta, is.na(beta), 0), 1)
    own$eta <- drop(cbind(own$x, own$offset) %*% beta) - sum(profiles[[k]] * beta)
  }}
  own <- own[own$member, ]
  own$event <- own$event * (own$time > {start})
  if (!any(own$event == 1)) return(0 * grid)
  if (length(profiles)) {{
    # Relative to the profile, each subject's log hazard is eta, whose coefficient is held at 1.
    held <- coxph(Surv(entry, time, event) ~ eta, own, weights = w, init = 1, iter.max = 0, model = TRUE,
      timefix = FALSE)
    curve <- survfit(held, data.frame(eta = 0), se.fit = FALSE)
  }} else curve <- survfit(Surv(entry, time, event) ~ 1, own, weights = w, timefix = FALSE)
  diff(c(0, stepfun(curve$time, c(0, curve$cumhaz))(grid)))
}}
derived <- do.call(rbind, lapply(seq_along(gamma), function(k) {{
  sides <- list(subjects(seen, "model_", k))
  if (gamma[k] > 0) sides <- c(sides, list(subjects(cohort, "record_", k), subjects(seen, "record_", k)))
  grid <- sort(unique(unlist(lapply(sides, with, time[member & event == 1 & time > {start}]))))
  grid <- grid[grid <= with(sides[[1]], max(-Inf, time[member]))]
  risk <- numeric()
  if (length(grid)) {{
    signs <- c(1, gamma[k], -gamma[k])[seq_along(sides)]
    steps <- Reduce(`+`, Map(function(own, sign) sign * increments(own, k, grid), sides, signs))
    risk <- 1 - if (length(profiles)) exp(-cumsum(steps)) else cumprod(1 - pmin(steps, 1))
    risk <- pmax(isoreg(pmax(risk, -1))$yf, 0)
  }}
  data.frame(term = paste("curve", k, "at", times), estimate = 1 - c(0, risk)[findInterval(times, grid) + 1],
    se = NA)
}}))
"""


def export(
    sample: Sample, reviews: Curves, records: Curves, gamma: Floats, times: Floats
) -> tuple[dict[str, Floats], str]:
    def memberships(curves: Curves) -> dict[str, Floats]:
        inside = np.ones(len(curves.events)) if curves.data.inside is None else curves.data.inside > 0.5
        groups = {f"group{k}": curves.members(group) * 1.0 for k, group in enumerate(curves.groups, 1)}
        return {"inside": inside * 1.0} | groups

    columns = {f"model_{name}": sample.in_cohort(values) for name, values in memberships(reviews).items()}
    columns |= {f"record_{name}": values for name, values in memberships(records).items()}
    columns |= {name.replace("model", "record"): x for name, x in model_columns(records.data).items()}
    return columns, _SCRIPT.format(
        profiles=", ".join(r_vector([*g.x, g.offset]) for g in reviews.groups if g.x is not None),
        gamma=r_vector(gamma),
        times=r_vector(times),
        start="-Inf" if reviews.start == -np.inf else repr(float(reviews.start)),
    )
