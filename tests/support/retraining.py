"""Studies that take on a new proxy, made honestly or by a learner that was trained on the reviewed charts."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.spatial import cKDTree

from multiwave import Study
from multiwave.stats.glm import FAMILIES, expit, fit_glm

SIZE, BUDGET = 6000, 600


def nearest(known, labels, notes):
    return labels[cKDTree(known).query(notes)[1]]


def tree(known, labels, notes, leaf=2):
    """A regression tree, grown until no split leaves `leaf` charts on each side."""
    if len(labels) < 2 * leaf or labels.min() == labels.max():
        return np.full(len(notes), labels.mean())
    order, left = np.argsort(known, axis=0), np.arange(1, len(labels))[:, None]
    gains = np.cumsum(labels[order] - labels.mean(), axis=0)[:-1] ** 2 / (left * (len(labels) - left))
    gains[: leaf - 1] = gains[len(labels) - leaf :] = -1
    place, j = np.unravel_index(gains.argmax(), gains.shape)
    cut, predicted = known[order[place : place + 2, j], j].mean(), np.empty(len(notes))
    for side in (np.less, np.greater_equal):
        charts, subjects = side(known[:, j], cut), side(notes[:, j], cut)
        predicted[subjects] = tree(known[charts], labels[charts], notes[subjects], leaf)
    return predicted


def regression(known, labels, notes, idle):
    """Logistic, or linear for a measurement, on the notes and on `idle` features that are all but noise."""
    waves = np.random.default_rng(0).normal(0, 5, (notes.shape[1], idle))
    x, everyone = (np.vstack([np.ones(len(n)), n.T, np.sin(n @ waves).T]) for n in (known, notes))
    family = FAMILIES["logistic" if set(labels) <= {0, 1} else "linear"]
    return family.mean(fit_glm(family, x, labels, penalty=np.full(len(x), 0.3)).beta @ everyone)


LEARNERS = {
    "nearest neighbour": nearest,
    "deep tree": tree,
    "flexible regression": partial(regression, idle=150),
    "mild regression": partial(regression, idle=0),
}
HONEST = ("trained elsewhere", "much better", "perfect")
ROLES = ("exposure", "outcome", "measurement", "predictor", "flag")
ARRIVALS = ("after", "overwriting", "half-way", "registered")


@dataclass
class Played:
    study: Study
    column: str
    #: The warnings of the amendments' replies.
    said: list
    term: str
    #: The term's value in the whole cohort.
    true: float


def people(role, rng, size=SIZE):
    """`truth` is validated, `other` is the model's other variable, and the notes hint at the truth."""
    if role == "measurement":
        truth = rng.normal(size=size).round(3)
        other = (rng.random(size) < expit(-1 + 0.6 * truth)) * 1
    else:
        truth = (rng.random(size) < 0.3) * 1.0
        other = (rng.random(size) < expit(-1.2 + truth)) * 1
    notes = rng.normal(size=(size, 4)) + 0.7 * truth[:, None]
    old = notes[:, :2].mean(axis=1) / 0.7
    old = old.round(3) if role == "measurement" else (old > 1) * 1
    return pl.DataFrame(
        {"id": np.arange(size).astype(str), "truth": truth, "other": other, "old": old}
    ), notes


def new_column(maker, role, table, notes, reviewed, rng):
    truth = table["truth"].to_numpy()
    if maker in LEARNERS:
        values = LEARNERS[maker](notes[reviewed], truth[reviewed], notes)
    elif maker == "trained elsewhere":
        others, their_notes = people(role, rng, BUDGET)
        values = nearest(their_notes, others["truth"].to_numpy(), notes)
    else:
        values = truth + rng.normal(0, 0.25, len(truth)) if maker == "much better" else truth
    return values.round(3) if role in ("measurement", "predictor") else (values > 0.5) * 1


def fields(role, column):
    """The parts of a spec that give a column this role."""
    if role == "flag":
        model = {"family": "accuracy", "formula": f"truth ~ {column}"}
    else:
        model = {"family": "logistic", "formula": "truth ~ other" if role == "outcome" else "other ~ truth"}
    if role == "predictor":
        predictors = [] if column == "old" else [column]
        return {"model": model, "validated": [{"name": "truth", "proxy": "old"}], "predictors": predictors}
    return {"model": model, "validated": [{"name": "truth", "proxy": column}]}


def review(study, table, waves):
    for _ in range(waves):
        study.next_wave()
        study.record(table.filter(pl.col("id").is_in(study.pending)).select("id", "truth"))


def play(maker, role, arrival, strategy, seed):
    """A study of two waves. Its new column has seen both, or only the first if it came earlier."""
    rng = np.random.default_rng(seed)
    table, notes = people(role, rng)
    column, said = "old" if arrival == "overwriting" and role != "predictor" else "new", []
    plan = {"budget": BUDGET, "waves": 2, "strategy": strategy, "seed": seed, "auto_advance": False}
    if arrival == "registered":
        reviewed = rng.choice(SIZE, BUDGET // 2, replace=False)
        values = new_column(maker, role, table, notes, reviewed, rng)
        study = Study(fields(role, column) | plan, table.drop("truth").with_columns(new=values))
        study.register(table["id"][reviewed], chances=[len(reviewed) / SIZE] * len(reviewed))
        review(study, table, 2)
    else:
        study = Study(fields(role, "old") | plan, table.drop("truth"))
        review(study, table, 1 if arrival == "half-way" else 2)
        reviewed = [int(subject) for wave in study.waves for subject in wave.subject_ids]
        values = new_column(maker, role, table, notes, reviewed, rng)
        said += study.add_columns(pl.DataFrame({"id": table["id"], column: values}), "A new model").warnings
        said += study.amend(fields(role, column), "A new model").warnings
        review(study, table, 1 if arrival == "half-way" else 0)
    return Played(study, column, said, *_cohort_value(role, table, values))


def _cohort_value(role, table, flag):
    truth, other = table["truth"].to_numpy(), table["other"].to_numpy() * 1.0
    if role == "flag":
        return "sensitivity", flag[truth == 1].mean()
    term, x, y = ("other", other, truth) if role == "outcome" else ("truth", truth, other)
    return term, fit_glm(FAMILIES["logistic"], np.array([np.ones(len(x)), x]), y).beta[1]
