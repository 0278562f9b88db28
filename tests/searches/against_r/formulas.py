"""Random formulas and subsets, from a grammar in the part of R's language that a spec may use."""

import re

from tests.searches.families import FAMILIES

#: Each <symbol> is replaced by one of its forms, of which the first is the plainest and names no other.
GRAMMAR = {
    "measure": ["age", "year", "bmi", "sbp", "packs", "amount"],
    "small": ["age", "bmi", "sbp", "packs"],
    "number": [
        "age",
        "<measure>",
        "log(<small>)",
        "sqrt(<small>)",
        "round(<small> / 7, 1)",
        "(<small> %% 7)",
        "(<number> - <number> / 2)",
        "(<small> * <condition>)",
        "(<measure> - mean(<measure>, na.rm = TRUE))",
        "ifelse(<condition>, <small>, <number>)",
        "ifelse(smoker == 1, packs, 0)",
        "ifelse(is.na(bmi), 27, bmi)",
        "ifelse(<condition>, <small>, NA)",
        "<extreme>(<small>, 2 * <small>)",
        "<extreme>(<small>, 2 * <small>, na.rm = TRUE)",
        "as.numeric(end - start)",
        'as.numeric(difftime(end, start, units = "hours"))',
        'as.numeric(as.Date(start) - as.Date("2021-01-01"))',
    ],
    "extreme": ["pmax", "pmin"],
    "comparison": [">", "<=", ">=", "<"],
    "condition": [
        "(age > 55)",
        "(bmi <comparison> 27)",
        "(sbp <comparison> 140)",
        "(packs <comparison> 20)",
        "(smoker == 0)",
        "(insured == 1)",
        "old",
        '(site != "east")',
        '(ward == "icu")',
        '(ward %in% c("icu", "surgical"))',
        "(stage %in% 2:3)",
        "(insured %in% c(0, NA))",
        "is.na(<blank>)",
        '(start <comparison> "2021-03-15")',
        '(as.Date(start) == "2021-03-12" | as.Date(end) > "2021-08-01")',
        "(log(stage - 1) < 1)",
        "(<small> > median(<small>, na.rm = TRUE) | stage == 1)",
        "(!<condition>)",
        "(<condition> & <condition>)",
        "(<condition> | <condition>)",
        "(<condition> | <condition>)",
        "ifelse(<condition>, <condition>, <condition>)",
    ],
    "blank": ["bmi", "packs", "ward", "died_on", "bmi + sbp"],
    "factor": [
        "site",
        "ward",
        "factor(stage)",
        'relevel(factor(site), ref = "north")',
        "factor(stage, levels = 4:0)",
        "cut(age, c(0, 20, 50, 65, 120))",
        "cut(bmi, c(-Inf, 25, 30, Inf), right = FALSE)",
        'ifelse(<condition>, "any", site)',
        'ifelse(is.na(ward), "none", ward)',
    ],
    "atom": ["age", "<measure>", "I(<number>)", "<factor>", "I(<condition>)", "I(<condition>)", "insured"],
    "term": [
        "age",
        "<atom>",
        "<atom>",
        "<atom>",
        "<factor>",
        "x:<atom>",
        "<atom> * <atom>",
        "<factor> / <small>",
        "year + I(year^2)",
        "poly(year, 2)",
        "scale(<measure>)",
        "ns(<small>, 2)",
        "offset(<small> / 100)",
        "lab",
        "race",
    ],
    "follow-up": [
        "time",
        "entry, entry + time",
        "end - start",
        "start, end",
        "ifelse(is.na(to_event), time, to_event)",
        "pmin(died_on, end, na.rm = TRUE) - start",
        "ifelse(<had event>, died_on, end) - start",
        "start, ifelse(<had event>, died_on, end)",
    ],
    "subset": ["age > 35", "<condition>", "<condition> | <condition>", "<exposed> | <condition>"],
    "stratum": ["site", "old", "ward", "<condition>"],
    "grouping": ["x", "site", "stage", "ward", "smoker", "<condition>"],
}
_DEEPEST = 4


def derive(choices, symbol, known, path=""):
    """`known` has the forms of the symbols that depend on the table."""
    if symbol in known:
        return known[symbol]
    path, forms = f"{path}/{symbol}", GRAMMAR[symbol]
    form = forms[0] if path.count("/") > _DEEPEST else choices.pick(path, forms)
    return re.sub(r"<([a-z -]+)>", lambda m: derive(choices, m[1], known, f"{path} {m.start()}"), form)


def random_model(choices, family, known):
    """The response, the terms, and any Cox stratum and subset."""
    response, stratum = FAMILIES[family].response, None
    terms = ["x", *(derive(choices, "term", known, str(k)) for k in range(choices.pick("terms", [1, 2, 3])))]
    if response.startswith("Surv"):
        response = f"Surv({derive(choices, 'follow-up', known)}, y)"
        stratum = derive(choices, "stratum", known) if choices.maybe("stratified", 0.25) else None
    elif choices.maybe("no intercept", 0.05):
        terms.insert(0, "0")
    subset = derive(choices, "subset", known) if choices.maybe("has subset", 0.4) else None
    return response, terms, stratum, subset
