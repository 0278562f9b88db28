"""Invent a truth for a real phase-1 cohort, under assumed errors.

Errors are taken to be unrelated to the other columns, given the truth. The record's regression on those then
says, by Bayes' rule, what the truth is likely to be. Where that regression fits too badly to give the assumed
errors, its probabilities are raked to them. Arrays are in the key order of the study's population.
"""

from collections.abc import Callable

import numpy as np

from multiwave.design import Cohort, Variable
from multiwave.design.imputation.log_scale import scale_of
from multiwave.design.imputation.predictors import positions
from multiwave.errors import InvalidInput, quote
from multiwave.simulation.recorded import Record, other_columns, record_of
from multiwave.simulation.request import AssumedErrors
from multiwave.simulation.world import Rng
from multiwave.stats.arrays import Flags, Floats, Ints, group_sums
from multiwave.stats.glm import LINEAR, class_probabilities, fit_glm, fit_multinomial
from multiwave.stats.newton import ridge

#: A variable's supposed true values -> the subjects for whom the study could not use them.
Unusable = Callable[[Floats], Flags]
#: The share by which an expected rate or size of errors may miss the assumed one.
_TOLERANCE = 0.05
#: Multiples of an error to try in turn, if the study could not use it: first the same size the other way.
_RETRIES = [-1.0, *(sign * 2.0**power for power in [-1, -2, -3, *range(1, 20)] for sign in (1, -1)), 0.0]


def invent_truth(
    cohort: Cohort, variable: Variable, errors: AssumedErrors, unusable: Unusable, rng: Rng
) -> Floats:
    """The variable's true numbers."""
    record = record_of(cohort, variable)
    if record is None:
        raise InvalidInput(f"{quote(variable.name)} has no proxy, so its true values must be in the cohort")
    invent = _levels if variable.numbers else _measurements
    return invent(cohort, variable, errors, record, unusable, rng)


def _levels(
    cohort: Cohort, variable: Variable, errors: AssumedErrors, record: Record, unusable: Unusable, rng: Rng
) -> Floats:
    """P(truth = k | record = c, x) is proportional to P(record = c | truth = k) P(truth = k | x)."""
    numbers, gaps, rows = np.array(variable.numbers), np.isnan(record.values), record.rows
    count, classes = len(numbers), positions(variable, np.where(gaps, numbers[0], record.values))
    recorded, recording = np.bincount(classes[rows], minlength=count), _recording(variable, errors, record)
    if errors.rate is not None and record.is_constant:
        # In a study of the flagged alone, the share that is wrong says all there is to say.
        table, chances = recording * recorded, recording[:, classes]
    else:
        table = np.linalg.solve(recording.T, recorded)[:, None] * recording
        if (table.sum(axis=1) <= 0).any():
            raise _at_odds(variable, errors, record)
        x, weights = other_columns(cohort, variable, record), np.ones(recorded.sum())
        fit = fit_multinomial(
            x[:, rows], classes[rows] * 1.0, count, weights, ridge(x[:, rows], weights, 1.0)
        )
        prior = np.linalg.solve(recording.T, class_probabilities(fit.beta.reshape(count - 1, -1) @ x))
        chances = np.maximum(prior, 1e-3) * np.where(gaps, 1, recording[:, classes])
    barred = np.array([unusable(np.full(len(classes), number)) for number in numbers])
    # A trace is left, for a subject whom no level suits until a later variable has been invented.
    chances = np.where(barred, 1e-100 * (chances + 1e-100), chances)
    if record.is_flag or not _agrees(_expected(chances[:, rows], classes[rows], count), table, errors):
        room = group_sums(1.0 - barred[:, rows], classes[rows], count)
        if (room < (1 - _TOLERANCE) * table - 1e-9).any():
            raise InvalidInput(
                f"the errors assumed of {quote(variable.name)} would give subjects values that the model "
                "cannot use"
            )
        chances[:, rows] = _raked(chances[:, rows], classes[rows], np.minimum(table, room))
        chances = np.where(barred, 1e-100 * (chances + 1e-100), chances)
    posterior = chances.cumsum(axis=0)
    return numbers[(posterior[:-1] < rng.random(len(classes)) * posterior[-1]).sum(axis=0)]


def _recording(variable: Variable, errors: AssumedErrors, record: Record) -> Floats:
    """P(recorded level | true level), with the true level down the rows."""
    count, given = len(variable.numbers), errors.model_dump(exclude_none=True).keys()
    if given == {"sensitivity", "specificity"} and count == 2:
        is_positive = np.array(variable.numbers) == record.positive
        kept = np.where(is_positive, errors.sensitivity or 0, errors.specificity or 0)
    elif given == {"rate"} and ((errors.rate or 0) < 1 - 1 / count or record.is_constant):
        kept = np.full(count, 1 - (errors.rate or 0))
    else:
        either = "sensitivity and specificity, or else " if count == 2 else ""
        raise InvalidInput(
            f"for {quote(variable.name)}, give {either}an error rate that is better than chance, and no more"
        )
    return np.where(np.eye(count), kept[:, None], (1 - kept[:, None]) / (count - 1))


def _at_odds(variable: Variable, errors: AssumedErrors, record: Record) -> InvalidInput:
    name = quote(record.name)
    if errors.sensitivity is None or errors.specificity is None:
        return InvalidInput(f"under the assumed errors, a level of {name} would be commoner than it is")
    share = (record.values[record.counted] == record.positive).mean()
    advice = "; give the rate of errors among them instead" if record.is_constant else ""
    return InvalidInput(
        f"a sensitivity of {100 * errors.sensitivity:g}% and a specificity of {100 * errors.specificity:g}% "
        f"for {quote(variable.name)} cannot both hold: {name} is positive for {100 * share:.3g}% of "
        f"subjects, and they need it to be commoner than {100 * (1 - errors.specificity):g}% and rarer than "
        f"{100 * errors.sensitivity:g}%{advice}"
    )


def _expected(chances: Floats, classes: Ints, count: int) -> Floats:
    """The expected counts of subjects, by true level and by recorded class."""
    return group_sums(chances / chances.sum(axis=0), classes, count)


def _agrees(found: Floats, wanted: Floats, errors: AssumedErrors) -> bool:
    """Whether two tables have the same assumed shares of errors, within a point and within a tenth."""

    def shares(table: Floats) -> Floats:
        if errors.rate is None:
            return 1 - table.diagonal() / table.sum(axis=1)
        return 1 - table.trace() / table.sum()

    return bool(
        np.all(np.abs(shares(found) - shares(wanted)) <= np.minimum(0.01, shares(wanted) / 10) + 1e-9)
    )


def _raked(chances: Floats, classes: Ints, table: Floats) -> Floats:
    """Probabilities (levels by subjects) with expected counts of `table`, by proportional fitting."""
    for _ in range(1000):
        expected = _expected(chances, classes, table.shape[1])
        if np.allclose(expected, table, rtol=1e-3, atol=1e-3):
            break
        chances = chances / chances.sum(axis=0) * (table / np.maximum(expected, 1e-300))[:, classes] + 1e-300
    return chances / chances.sum(axis=0)


def _measurements(
    cohort: Cohort, variable: Variable, errors: AssumedErrors, record: Record, unusable: Unusable, rng: Rng
) -> Floats:
    """Given x, the truth is normal with variance `signal`. A share `rate` of records add a normal error."""
    if errors.sd is None or errors.sensitivity is not None:
        raise InvalidInput(
            f"give the sd of the errors in {quote(variable.name)}, and their rate if some are exact, "
            "and no more"
        )
    sd, rate = errors.sd, 1.0 if errors.rate is None else errors.rate
    gaps, rows = np.isnan(record.values), record.rows
    proxy = np.where(gaps, record.values[rows][0], record.values)
    x = other_columns(cohort, variable, record)
    mean = fit_glm(LINEAR, x[:, rows], proxy[rows]).beta @ x
    residual = proxy - mean
    signal = residual[rows].var() - rate * sd**2
    if signal <= 0:
        raise InvalidInput(
            f"the assumed errors in {quote(variable.name)} are larger than its proxy's whole spread, given "
            f"the other columns, which is an SD of {residual[rows].std():.3g}"
        )
    noisy = signal + sd**2
    odds_exact = (1 - rate) * (noisy / signal) ** 0.5 * np.exp(residual**2 * (1 / noisy - 1 / signal) / 2)
    chance = np.maximum(rate / (rate + odds_exact + 1e-300), 1e-300)
    uniform, normal = rng.random(len(proxy)), rng.normal(size=len(proxy))
    drawn = mean + signal / noisy * residual + normal * sd * (signal / noisy) ** 0.5

    def size(error: Floats) -> float:
        return float(np.average(error[rows] ** 2, weights=chance[rows])) ** 0.5

    whole = variable.kind == "count" or (variable.date and not (proxy % 1).any())
    truth = np.round(drawn) if whole else drawn
    if variable in cohort.uncertain and cohort.population is cohort:
        scale = scale_of(cohort, variable)
        truth = scale.back(scale.to(truth))
    # Rounding, bounds and a record that is far from normal can each cost the errors their rate or their size.
    expected_size = np.hypot(size(sd**2 / noisy * residual), sd * (signal / noisy) ** 0.5)
    misses = [expected_size * size(truth - proxy) / size(drawn - proxy) / sd - 1]
    if errors.rate:
        misses.append((chance * ~np.isclose(truth, proxy, rtol=1e-12, atol=0))[rows].mean() / rate - 1)
    exact, error = np.round(proxy) if whole else proxy, drawn - proxy
    if np.abs(misses).max() > _TOLERANCE:
        both, counts = np.array([1 - chance[rows], chance[rows]]), np.array([[1 - rate], [rate]])
        chance[rows] = _raked(both, np.zeros(both.shape[1], np.intp), counts * both.shape[1])[1]
        error = _whole_errors(variable, errors, error, size) if whole else error * sd / size(error)
        truth = exact + error
    truth = np.where(uniform < chance, truth, exact)
    # With no record to go by, the truth is what the other columns say, and all of its spread is unknown.
    exact, error = np.where(gaps, mean, exact), np.where(gaps, normal * signal**0.5, error)
    truth = np.where(gaps, exact + error, truth)
    for factor in _RETRIES:
        truth = _as_written(variable, truth, whole)
        if not (wrong := unusable(truth)).any():
            break
        truth = np.where(wrong, exact + factor * error, truth)
    return _as_written(variable, truth, whole)


def _as_written(variable: Variable, values: Floats, whole: bool) -> Floats:
    """Counts and days are whole, and a time of day is to the second."""
    if whole:
        return np.round(values)
    return np.round(values * 86_400) / 86_400 if variable.date else values


def _whole_errors(
    variable: Variable, errors: AssumedErrors, error: Floats, size: Callable[[Floats], float]
) -> Floats:
    """The errors, stretched so as to have the assumed SD once rounded. With a rate, none rounds to zero."""
    sd, least = errors.sd or 0, 0 if errors.rate is None else 1
    if sd < least:
        raise InvalidInput(
            f"{quote(variable.name)} is in whole numbers, so a value that is wrong is out by 1 or more: the "
            "sd of its errors cannot be less"
        )

    def stretched(factor: float) -> Floats:
        return np.sign(error) * np.maximum(np.round(factor * np.abs(error)), least)

    low, high = 0.0, (sd + 1) / size(error)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if size(stretched(middle)) < sd else (low, middle)
    return stretched(high)
