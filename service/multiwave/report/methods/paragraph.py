"""The methods paragraph, written from what the study's ledger says was done."""

from collections.abc import Iterator

from multiwave import design
from multiwave._version import __version__
from multiwave.design.cohort.model import MEASURES
from multiwave.design.reviews.double_review import doubles, is_chosen
from multiwave.design.reviews.ledger import APART
from multiwave.design.spec.formula import parse_formula
from multiwave.design.spec.functions import FACTORS
from multiwave.design.spec.syntax import Node
from multiwave.report.coefficients import subjects
from multiwave.report.findings import Findings
from multiwave.report.methods.sampling import sampling, waves_named
from multiwave.report.names import Names
from multiwave.report.references import Citations
from multiwave.report.wording import AGREEMENT, MODELS, count, listed


def methods(findings: Findings) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    cite = Citations()
    sentences = [*_cohort(findings), *sampling(findings, cite), *_reviews(findings)]
    sentences += [*_analysis(findings, cite), *_description(findings, cite)]
    sentences.append(f"The study was designed and analysed with Multiwave {__version__}.")
    return " ".join(sentences), cite.references


def _cohort(findings: Findings) -> Iterator[str]:
    flow = findings.flow
    text = f"We did a two-phase validation study. Phase 1 was the records of {count(flow.cohort, 'subject')}"
    yield (
        f"{text}, after excluding {count(flow.excluded)} {findings.why_excluded}."
        if flow.excluded
        else f"{text}."
    )
    if flow.erased:
        yield (
            f"The data of {count(flow.erased, 'subject')} were erased on request, and the others' "
            "probabilities of selection were kept."
        )
    subsets, checked = {given.name: given.subset for given in findings.spec.validated}, []
    for variable in findings.variables:
        remarks = [] if variable.proxy else ["not on record"]
        if subsets[variable.name]:
            remarks.append(f"for subjects with {subsets[variable.name]}")
        if variable.added_after:
            remarks.append(f"added after wave {variable.added_after} was drawn")
        checked.append(
            findings.names.variable(variable.name) + (f" ({'; '.join(remarks)})" if remarks else "")
        )
    done = "was" if findings.ledger.reviewed else "is to be"
    yield f"In phase 2, a sample of charts {done} reviewed to establish {listed(checked)}."


def _reviews(findings: Findings) -> Iterator[str]:
    flow, ledger = findings.flow, findings.ledger
    if not ledger.waves:
        return
    by_stratum = len(ledger.strata.names) > 1 and any(wave.strategy not in APART for wave in ledger.waves)
    within = " within strata" if by_stratum else ""
    yield f"Reviewers validated {count(flow.validated, 'chart')}."
    if flow.ineligible:
        yield f"They found {count(flow.ineligible, 'subject')} ineligible, whom the model leaves out."
    if flow.unobtainable:
        yield (
            f"They could not obtain {count(flow.unobtainable, 'chart')}, taken to be missing at random"
            f"{within}, which led to {count(flow.replaced, 'replacement')}."
        )
    if flow.excluded_reviews:
        yield f"They also reviewed {count(flow.excluded_reviews, 'subject')} whom an amendment excluded."
    if flow.erased_reviews:
        yield f"They also reviewed {count(flow.erased_reviews, 'subject')} whose data were erased."
    yield from _double_review(findings)
    for fit in (model.estimate for model in [findings, *findings.further]):
        if fit and fit.not_documented:
            which = f"the model {fit.model}" if findings.further else "the model"
            yield (
                f"In {count(fit.not_documented, 'chart')} a variable of {which} was not documented, which "
                f"was taken to be at random{within}."
            )
    if ledger.to_complete:
        yield f"A variable added later is still to be read in {count(len(ledger.to_complete), 'chart')}."
    if findings.corrected:
        yield f"Corrections, each with a recorded reason, changed {count(findings.corrected, 'review')}."
    if ledger.open_wave:
        left = (
            f"{count(len(ledger.pending), 'chart')} to review"
            if ledger.pending
            else "double review to finish"
        )
        yield f"The last wave is still open, with {left}."


def _double_review(findings: Findings) -> Iterator[str]:
    ledger, twice = findings.ledger, findings.reliability
    if twice is None:
        return
    chosen, numbers = doubles(ledger), ledger.wave_numbers
    if twice.charts:
        charts, read = (
            count(twice.charts, "randomly chosen chart"),
            ledger.reviews.keys() - ledger.unobtainable,
        )
        # The spec has only today's share, and a chart's key says whether that would have chosen it.
        if any(is_chosen(ledger, subject) != (subject in chosen) for subject in read):
            waves = sorted({numbers[subject] for subject, double in chosen.items() if double.second})
            charts += (
                f", in {waves_named(waves)}, as double review did not take one share of charts throughout"
            )
        settled = twice.disagreements - twice.awaiting_adjudication
        yield (
            f"A second reviewer, blind to the first, read {charts}; the two disagreed on "
            f"{count(twice.disagreements)}, of which {count(settled)} had been adjudicated."
        )
    if unread := twice.awaiting_second + twice.waived:
        yield f"A second review was planned, and not made, for {count(unread, 'chart')}."


def _analysis(findings: Findings, cite: Citations) -> list[str]:
    fits = [model.estimate for model in [findings, *findings.further] if model.estimate]
    sentences = [] if findings.estimate else ["There is no corrected estimate yet."]
    if not fits:
        return sentences
    for fit in fits:
        sentences.append(f"{'We' if fit is fits[0] else 'We also'} {_model(fit, findings.names, cite)}.")
    if raked := {fit.family for fit in fits if fit.estimator == "raking"}:
        flagged = ", and to the numbers flagged" if "accuracy" in raked else ""
        sentences.append(
            f"Errors in the records were corrected by generalized raking {cite['deville breslow']}: the "
            "inverse-probability weights of the reviewed charts were calibrated to the cohort's totals of "
            f"influence functions estimated from imputed values{flagged}."
        )
    for fit in (fit for fit in fits if fit.estimator != "raking"):
        which = f"The model {fit.model}" if findings.further else "The model"
        sentences.append(
            f"{which} was fitted by inverse-probability weighting, as raking had no usable solution."
        )
    sentences.append(
        "Standard errors sum the variances of both phases, the second with a leverage correction and "
        "an allowance for errors not yet seen."
    )
    sentences += dict.fromkeys(_intervals(fit, cite) for fit in fits)
    if any(row.p_value is not None for fit in fits for row in fit.coefficients):
        sentences.append("P values are from two-sided Wald tests, with no adjustment for multiplicity.")
    if any(model.naive for model in [findings, *findings.further]):
        sentences.append(
            "For comparison, naive estimates took the records as true, and have robust standard errors."
        )
    if saved := findings.secondary:
        early = sum(not (result.reviewed or result.after_locking) for result in saved)
        if not early:
            when = "specified after"
        elif early == len(saved):
            when = "specified before"
        else:
            when = f"{early} of them specified before"
        analyses = count(len(saved), "secondary analysis", "secondary analyses")
        # One may be what the model was before an amendment.
        lead = "We also report" if findings.respecified else "The sampling was not designed for"
        sentences.append(f"{lead} {analyses}, {when} chart review began.")
    return sentences


def _intervals(fit: design.Estimate, cite: Citations) -> str:
    text = "Confidence intervals are at 95% and normal."
    if fit.family == "accuracy":
        text = (
            f"The 95% confidence intervals of proportions are those of Clopper and Pearson "
            f"{cite['clopper']}, extended to unequal weights."
        )
    elif fit.clusters:
        text = "Confidence intervals are at 95%."
    if fit.clusters:
        text += (
            f" The variance of the first phase allows for correlation within {fit.clusters:,} clusters "
            f"{cite['liang']}, and intervals use the t distribution, with degrees of freedom from the "
            "clusters' shares of the information."
        )
    return text


def _model(fit: design.Estimate, names: Names, cite: Citations) -> str:
    """Such as "fitted a logistic regression of Stroke on Smoking and Age"."""

    def words(node: Node) -> str:
        is_column = node.kind == "name" or (node.is_call(*FACTORS) and len(node.variables) == 1)
        return names.variable(node.variables[0]) if is_column else str(node)

    formula = parse_formula(fit.formula)
    outcome = ("the time to " if formula.time else "") + words(formula.responses[-1])
    terms = [" \N{MULTIPLICATION SIGN} ".join(map(words, term)) for term in formula.terms]
    text = f"fitted a {MODELS[fit.family]} of {outcome} on {listed(terms) or 'an intercept alone'}"
    if fit.family == "accuracy":
        known = [AGREEMENT[name].lower() for name in MEASURES[:4] if fit[name].estimate is not None]
        text = (
            f"estimated the {listed(known) or 'accuracy'} of {terms[0]} for {outcome}, with chart review "
            "as the reference standard"
        )
        if terms[1:]:
            text += f", overall and by {listed(terms[1:])}"
    if formula.entry:
        text += f", with delayed entry at {words(formula.entry)}"
    if formula.strata:
        text += f", stratified by {listed([*map(words, formula.strata)])}"
    if not formula.intercept and formula.time is None:
        text += ", with no intercept"
    if formula.offsets:
        text += f", with {listed([*map(words, formula.offsets)])} as an offset"
    if fit.subsets:
        text += f", among {'the ' if fit.in_subset is None else ''}{subjects(fit)} with {listed(fit.subsets)}"
    return text + (f", with Efron's method for ties {cite['efron']}" if fit.family == "cox" else "")


def _description(findings: Findings, cite: Citations) -> list[str]:
    sentences, compared = [], findings.proxy_by_truth
    if findings.characteristics and findings.characteristics.reviewed and findings.model.family != "accuracy":
        sentences.append(
            "Corrected percentages and means used weights calibrated to the cohort's totals of each "
            "variable on record."
        )
    if compared and (compared.tables or compared.measurements):
        limits = (
            f", and for measurements is shown by limits of agreement {cite['bland']}"
            if compared.measurements
            else ""
        )
        sentences.append(
            f"Agreement of the records with the reviews was estimated with inverse-probability "
            f"weights{limits}."
        )
    return sentences
