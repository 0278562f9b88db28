# What R makes of a model. Each line of input is a call of `answer`, and its reply ends with a line "end".
suppressMessages({library(survival); library(splines)})
options(warn = -1)
Sys.setenv(TZ = "America/New_York")
invisible(Sys.setlocale("LC_COLLATE", "C"))

# Base R loses the class of a date in ifelse, picks a unit for a difference, and takes a time's day in UTC.
ifelse <- function(test, yes, no) {
  chosen <- base::ifelse(test, yes, no)
  if (inherits(yes, c("Date", "POSIXct"))) attributes(chosen) <- attributes(yes)
  chosen
}
`-.POSIXt` <- function(e1, e2) difftime(e1, e2, units = "days")
as.Date <- function(x) base::as.Date(if (inherits(x, "POSIXct")) format(x, "%Y-%m-%d") else x)
as_written <- function(x) {
  if (!inherits(x, "POSIXct")) return(as.numeric(x))
  as.numeric(as.POSIXct(format(x, "%Y-%m-%d %H:%M:%OS3"), tz = "UTC")) / 86400
}
Surv <- function(...) do.call(survival::Surv, lapply(list(...), as_written))

# A figure of the cohort stays the cohort's when the formula is worked out for other values.
figures <- new.env()
remembered <- function(f) function(...) {
  key <- deparse1(sys.call())
  if (is.null(figures[[key]])) figures[[key]] <- f(...)
  figures[[key]]
}
formulas <- list2env(lapply(list(mean = mean, median = median, sd = sd, quantile = quantile), remembered))

say <- function(...) cat(paste(c(...), collapse = "\t"), "\n", sep = "")
digits <- function(x) sprintf("%.15g", x)
value_of <- function(text, data) eval(str2lang(text), data, formulas)

# The rows that R would fit, and their model matrix. The columns that are `indicated` get a term for their gaps.
design <- function(data, response, terms, strata, subset, indicated, drawable) {
  inside <- as.logical(value_of(subset, data)) %in% TRUE & !data$erased
  y <- value_of(response, data)
  stratum <- value_of(sprintf("strata(%s)", if (is.null(strata)) "id > 0" else strata), data)
  frame_of <- function(data, terms) model.frame(reformulate(terms, env = formulas), data, na.action = na.pass)
  whole <- frame_of(replace(data, indicated, lapply(data[indicated], function(x) rep_len(na.omit(x), nrow(data)))), terms)
  complete <- complete.cases(whole) & !is.na(y) & !is.na(stratum)
  rows <- inside & complete
  filling <- complete & as.logical(value_of(drawable, data)) %in% TRUE & !data$erased
  say("lost", sum(inside & !rows))
  say("subjects", sum(rows))
  for (name in indicated[colSums(is.na(data[rows, indicated, drop = FALSE])) > 0]) {
    gaps <- is.na(x <- data[[name]])
    data[gaps, name] <- if (is.numeric(x)) median(x[filling], na.rm = TRUE) else sort(x[rows])[1]
    data[[paste0(name, "_missing")]] <- gaps * 1
  }
  whole <- frame_of(data, terms)
  frame <- droplevels(whole[rows, , drop = FALSE])
  frame[] <- lapply(frame, function(x) if (is.character(x)) factor(x) else x)
  layout <- terms(whole)
  if (is.Surv(y)) attr(layout, "intercept") <- 1
  attr(frame, "terms") <- layout
  arrays <- function(frame, data) {
    x <- cbind(model.matrix(layout, frame), as.matrix(data[grep("_missing$", names(data))]))
    list(x = if (is.Surv(y)) x[, -1, drop = FALSE] else x, offset = numeric(nrow(x)) + rowSums(cbind(0, model.offset(frame))))
  }
  # Other values are worked out below the table's own, so that factor() finds the same levels.
  at <- function(supposed) {
    other <- model.frame(layout, rbind(data, supposed), na.action = na.pass)[-seq_len(nrow(data)), , drop = FALSE]
    other[] <- Map(function(x, fitted) if (is.factor(fitted)) factor(x, levels(fitted)) else x, other, frame)
    stopifnot(complete.cases(other))
    arrays(other, supposed)
  }
  c(arrays(frame, data[rows, ]), list(y = y[rows], stratum = droplevels(stratum[rows]), data = data[rows, ], at = at))
}

# The fit, on orthogonal columns so that no centre or scale troubles it, and the directions that the data leave open.
fit_of <- function(call, d) {
  cox <- is.Surv(d$y)
  x <- if (cox) cbind(1, d$x) else d$x
  size <- pmax(sqrt(colMeans(x^2)), 1e-300)
  parts <- qr(sweep(x, 2, size, "/"), tol = 1e-11)
  # qr() keeps track of what is left of a column so roughly that it misses year^2 after poly(year, 2).
  if (any(abs(diag(qr.R(parts)))[seq_len(parts$rank)] < 1e-9 * sqrt(nrow(x)))) stop("too close to call")
  kept <- parts$pivot[seq_len(parts$rank)]
  r <- qr.R(parts)[seq_len(parts$rank), order(parts$pivot), drop = FALSE] / sqrt(nrow(x))
  # A row of the model matrix -> its coordinates, and whether it lies outside the span of the rows fitted.
  onto <- function(rows, constant = 1) {
    rows <- sweep(if (cox) cbind(constant, rows) else rows, 2, size, "/")
    z <- t(backsolve(r[, kept, drop = FALSE], t(rows[, kept, drop = FALSE]), transpose = TRUE))
    outside <- apply(abs(z %*% r - rows), 1, max) > 1e-6 * apply(abs(rows), 1, max)
    list(z = if (cox) z[, -1, drop = FALSE] else z, outside = outside)
  }
  data <- list(y = d$y, z = onto(d$x)$z, o = d$offset - if (cox) mean(d$offset) else 0, s = d$stratum)
  formula <- if (cox) y ~ z + offset(o) + strata(s) else y ~ 0 + z + offset(o)
  call <- str2lang(call)
  call$control <- if (cox) coxph.control(eps = 1e-11, iter.max = 60) else glm.control(1e-11, 60)
  fit <- eval(call)
  beta <- replace(coef(fit), is.na(coef(fit)), 0)
  information <- if (cox) {
    each <- coxph.detail(fit)$imat
    matrix(rowSums(matrix(each, length(beta)^2)), length(beta))
  } else crossprod(data$z * sqrt(fit$family$variance(fitted(fit))))
  spectrum <- eigen(information, symmetric = TRUE)
  if (any(spectrum$values > 1e-6 & spectrum$values < 1e-2) || any(spectrum$values < -1e-6)) stop("too close to call")
  # Where hazards differ ten billionfold, risk sets with delayed entry lose their digits, and we give no estimate.
  if (cox && diff(range(fit$linear.predictors)) > 23 && all(spectrum$values > 1e-6)) stop("too close to call")
  flat <- spectrum$values <= 1e-6
  se <- function(z) sqrt(drop((z %*% spectrum$vectors[, !flat, drop = FALSE])^2 %*% (1 / spectrum$values[!flat])))
  open <- function(z, size = 1) sqrt(rowSums((z %*% spectrum$vectors[, flat, drop = FALSE])^2)) > 1e-4 * size
  list(fit = fit, beta = beta, z = data$z, onto = onto, open = open, se = se, kept = kept - cox, diverged = any(flat))
}

# Each figure comes with a verdict: it `must` be given, it `may` be, or there is `none`.
coefficients_of <- function(d, f) {
  unit <- f$onto(diag(ncol(d$x)), 0)
  open <- f$open(unit$z, sqrt(rowSums(unit$z^2)))
  # Beside a year and its square an intercept is so large that a step towards infinity is lost in it.
  unit$outside <- unit$outside | (f$open(unit$z, 1000) & rowSums(unit$z^2) > 1e6)
  for (j in seq_len(ncol(d$x))) {
    verdict <- if (!j %in% f$kept || open[j]) "none" else if (unit$outside[j]) "may" else "must"
    say("coefficient", colnames(d$x)[j], verdict, digits(c(unit$z[j, ] %*% f$beta, f$se(unit$z[j, , drop = FALSE]))))
  }
}

supposing <- function(data, values) {
  for (name in names(values)) {
    data[[name]][] <- values[[name]]
    if (paste0(name, "_missing") %in% names(data)) data[[paste0(name, "_missing")]] <- 0
  }
  data
}

means_of <- function(d, f, exposure, values) for (value in values) {
  supposed <- tryCatch(d$at(supposing(d$data, setNames(list(value), exposure))), error = function(e) NULL)
  if (is.null(supposed) || any((rows <- f$onto(supposed$x))$outside)) {
    say("mean", value, "none", NA)
  } else {
    verdict <- if (any(f$open(rows$z - f$z)) || all(f$open(rows$z))) "may" else "must"
    say("mean", value, verdict, digits(mean(f$fit$family$linkinv(rows$z %*% f$beta + supposed$offset))))
  }
}

say_curve <- function(key, curve, times, last, verdict = "must") {
  risks <- 1 - summary(curve, times = times, extend = TRUE)$surv
  say(key, verdict, digits(base::ifelse(times > last & risks < 1, NA, risks)))
}

exits <- function(y) y[, ncol(y) - 1]

kaplan_meier_of <- function(d, by, times) {
  groups <- if (is.null(by)) rep(1, nrow(d$y)) else value_of(by, d$data)
  for (y in split(d$y, groups, drop = TRUE)) say_curve("curve", survfit(y ~ 1), times, max(exits(y)))
}

profile_of <- function(d, f, strata, profile, times) {
  data <- supposing(d$data, profile)[1:2, ]
  supposed <- tryCatch(d$at(data), error = function(e) NULL)
  own <- rep(TRUE, nrow(d$y))
  if (!is.null(strata)) own <- value_of(strata, d$data) %in% value_of(strata, data)[1]
  if (is.null(supposed) || !any(own) || (row <- f$onto(supposed$x))$outside[1]) return(say("profile", "none"))
  y <- d$y[own]
  from_profile <- sweep(f$z[own, , drop = FALSE], 2, row$z[1, ])
  if (!any(y[, "status"] == 1) || any(f$open(from_profile[y[, "status"] == 1, , drop = FALSE]))) return(say("profile", "may"))
  # Each subject's log hazard against the profile's is an offset, which a coefficient held at 1 stands for.
  eta <- drop(from_profile %*% f$beta) + d$offset[own] - supposed$offset[1]
  held <- coxph(y ~ eta, init = 1, iter.max = 0, model = TRUE)
  say_curve("profile", survfit(held, data.frame(eta = 0), se.fit = FALSE), times, max(exits(y)))
}

answer <- function(data, call, response, terms, strata, subset, indicated, drawable, exposure, values, by, profile) {
  rm(list = ls(figures), envir = figures)
  d <- design(data, response, terms, strata, subset, as.character(indicated), drawable)
  f <- fit_of(call, d)
  coefficients_of(d, f)
  if (!is.Surv(d$y)) return(means_of(d, f, exposure, values))
  # Off any tie, where rounding would decide.
  times <- unique(quantile(exits(d$y), c(0.2, 0.5, 0.9), names = FALSE)) + 1e-4 * sd(exits(d$y))
  say("times", digits(times))
  kaplan_meier_of(d, by, times)
  profile_of(d, f, strata, profile, times)
}

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  tryCatch(eval(str2lang(line)), error = function(e) say("error", gsub("\\s+", " ", conditionMessage(e))))
  say("end")
  flush(stdout())
}
