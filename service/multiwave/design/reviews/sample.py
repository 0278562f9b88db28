"""The reviews so far as one sample. Waves are pooled, and a review's weight is one over its chance."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from multiwave.design.cohort.codebook import Variable, indicator_name, zone_name
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.model import CLUSTER, Data
from multiwave.design.cohort.strata import Members, Strata
from multiwave.design.reviews.chances import counting_waves, learned_weights, made_up, supplied_weights
from multiwave.design.reviews.late_subjects import charts_to_admit, charts_to_catch_up
from multiwave.design.reviews.ledger import APART, EXTERNAL, Ledger
from multiwave.design.reviews.weighting import Weighting, combined
from multiwave.errors import Conflict, quote
from multiwave.lazy import cached_property
from multiwave.stats.arrays import Flags, Floats, Ints, Rows, group_means

FOLDS = 5


def folds_of(cohort: Cohort, rows: Rows, count: int = FOLDS) -> Ints:
    """A random fold for each subject, from digits of its key that have no bearing on its draw."""
    return (cohort.subjects.keys[rows] % np.uint64(count)).astype(np.intp)


@dataclass(frozen=True)
class Sample:
    """Reviewed subjects, in key order. Those `apart` from the strata are a last one, which may be empty.

    `truth` holds the validated variables of the `eligible` subjects alone, with NaN where a review has none.
    It also has their times' zones and, of an optional variable, the indicator of a blank answer.
    """

    cohort: Cohort
    strata: Strata
    rows: Ints
    waves: Ints
    labels: Ints
    eligible: Flags
    truth: dict[str, Floats]
    apart: Flags
    #: One over the stated chance of a chart drawn elsewhere, and 0 for the others.
    supplied: Floats
    #: By learned wave, the weights as of then. Before the first, a chance is n_k / N_k in the final strata.
    by_wave: dict[int, Floats] = field(default_factory=dict)
    #: Whether the study has a wave that was drawn elsewhere.
    has_registered: bool = False
    #: If some reviews lack a variable that it `needs`: their rows, and a weighting that makes up for them.
    needs: tuple[str, ...] = ()
    lacking: tuple[int, ...] = ()
    settled: Weighting | None = None
    #: How many subjects it leaves out, as they joined late and have too few reviews in complete waves.
    left_out: int = 0
    #: The further reviews of theirs that it takes to count them.
    left_out_need: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def through(self, wave: int) -> "Sample":
        """The sample as it stood after a wave."""
        return self.where(self.waves <= wave)

    def where(self, kept: Flags) -> "Sample":
        truth = {name: values[kept[self.eligible]] for name, values in self.truth.items()}
        arrays = ("rows", "waves", "labels", "eligible", "apart", "supplied")
        return replace(
            self,
            truth=truth,
            by_wave={wave: weights[kept] for wave, weights in self.by_wave.items()},
            settled=self.settled and self.settled.at(kept),
            **{name: getattr(self, name)[kept] for name in arrays},
        )

    def with_values_of(self, variables: Sequence[Variable]) -> "Sample":
        """Without the reviews that lack any of these. Their stratum's other eligible ones stand in."""
        gaps = {v.name: np.isnan(self.truth[v.name]) for v in variables}
        # An undocumented date of death is made up for by the other deaths, and not by the living.
        classes = np.zeros(len(self), dtype=np.intp)
        for variable in (v for v in variables if v in self.cohort.optional):
            is_needed = self.cohort.needs(variable, self.values)
            gaps[variable.name] &= is_needed | (self.truth[indicator_name(variable.name)] == 0)
            classes[self.eligible] |= is_needed & gaps[variable.name].any()
        needs = tuple(name for name, flags in gaps.items() if flags.any())
        if not needs:
            return self
        have = np.ones(len(self), dtype=bool)
        have[self.eligible] = ~np.any([gaps[name] for name in needs], axis=0)
        factors = made_up(self.weights * self.eligible, have, self.places + classes * len(self.sizes))
        settled = self.weighting.raised(np.where(self.eligible, factors, 1))
        return replace(self, needs=needs, lacking=tuple(self.rows[~have].tolist()), settled=settled).where(
            have
        )

    @property
    def folds(self) -> Ints:
        return folds_of(self.cohort, self.rows)

    @cached_property
    def learned_wave(self) -> int | None:
        """The last learned wave that the sample reaches, if any."""
        return max((wave for wave in self.by_wave if wave <= self.waves.max(initial=0)), default=None)

    @cached_property
    def groups(self) -> Ints:
        """Within each, the number drawn was fixed: the strata or, if learned, all the random draws."""
        groups = self.labels if self.learned_wave is None else self.apart.astype(np.intp)
        return np.where(self.supplied > 0, len(self.sizes) + self.waves, groups)

    @cached_property
    def places(self) -> Ints:
        """`labels`, but with the charts of known chances in their strata, of which they too tell."""
        return np.where(self.supplied > 0, self.members.labels[self.rows], self.labels)

    def centred(self, values: Floats) -> Floats:
        """Values (any by reviews) whose weighted terms have a mean of zero in each group.

        One review has no spread of its own; its distance from zero, the mean of all, stands in.
        """
        counts = np.bincount(self.groups)
        means = group_means(values * self.weights, self.groups, len(counts)) * (counts > 1)
        return values - means[:, self.groups] / self.weights

    def variance_factors(self, imagined: Floats | float = 0.0) -> Floats:
        """What each review's squared centred value counts for in a phase-2 variance.

        That is (1 - chance) w^2 n / (n - 1), with n its group's reviews and `imagined` errors added to n - 1.
        """
        counts = np.bincount(self.groups)[self.groups]
        freedom = counts - 1 + imagined
        return self.weighting.spread * counts / np.where(freedom > 0, freedom, 1)

    @cached_property
    def errors(self) -> int | None:
        """How many of the reviews that stand for others found the records wrong, if that can be told."""
        cohort, standing = self.cohort, self.weights[self.eligible] > 1
        if not (cohort.uncertain and all(v.proxy for v in cohort.uncertain) and standing.any()):
            return None
        rows, wrong = self.rows[self.eligible], np.zeros_like(standing)
        for variable in cohort.uncertain:
            proxy = cohort.columns[variable.proxy or ""][rows]
            wrong |= ~np.isclose(self.truth[variable.name], proxy, rtol=1e-9, atol=0, equal_nan=True)
        return int((wrong & standing).sum())

    @cached_property
    def members(self) -> Members:
        return self.strata.members(self.cohort)

    @cached_property
    def sizes(self) -> Ints:
        picked = np.bincount(self.members.labels[self.rows[self.apart]], minlength=len(self.members.sizes))
        return np.append(self.members.sizes - picked, picked.sum())

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.labels, minlength=len(self.sizes))

    @cached_property
    def families(self) -> Ints:
        families = [stratum.family for stratum in self.strata.current]
        return np.array([*families, max(families) + 1])

    @cached_property
    def joined_after(self) -> Ints:
        return np.array([*(stratum.joined_after for stratum in self.strata.current), 0])

    @cached_property
    def unvisited(self) -> Flags:
        """The strata of each late batch of subjects that has no review yet."""
        return _unreached(self.joined_after, self.places)

    @property
    def late_shortfall(self) -> int:
        """The reviews that late batches lack, to be known about as well as the other subjects."""
        return sum(charts_to_catch_up(self.joined_after, self.place_sizes, self.places, self.waves).values())

    @property
    def place_sizes(self) -> Ints:
        """`sizes`, to go with `places`."""
        return self.sizes + np.bincount(self.places, minlength=len(self.sizes)) - self.counts

    @cached_property
    def hosts(self) -> Ints:
        """The stratum whose reviews speak for each: itself or, if it has none, the most like it."""
        hosts, strata = np.arange(len(self.sizes)), self.strata.current
        reviewed = np.flatnonzero(self.counts[:-1]).tolist()
        spoken_for = self.joined_after < self.waves[self.supplied > 0].max(initial=0)
        empty = (self.counts == 0) & ~spoken_for & ~self.unvisited
        for k in np.flatnonzero(empty[:-1]).tolist() if reviewed else []:
            rule, family = set(strata[k].conditions), strata[k].family
            likeness = [
                (strata[j].family == family, len(rule.intersection(strata[j].conditions)), -abs(j - k), j)
                for j in reviewed
            ]
            hosts[k] = max(likeness)[-1]
        return hosts

    @cached_property
    def pooled_sizes(self) -> Ints:
        return np.bincount(self.hosts, self.sizes, len(self.sizes)).astype(np.intp)

    @property
    def weights(self) -> Floats:
        return self.weighting.weights

    @cached_property
    def weighting(self) -> Weighting:
        """One over each review's chance, which no erasure or amendment changes."""
        if self.settled:
            return self.settled
        own = Weighting.of(
            self._stratified() if self.learned_wave is None else self.by_wave[self.learned_wave]
        )
        if not self.supplied.any():
            return own
        reached = (self.counts > 0) | (self.sizes == 0) | (self.learned_wave is not None)
        strata = self.members.labels[self.rows]
        designs = [(own, reached[strata])] if (~self.apart).any() else []
        for wave in np.unique(self.waves[self.supplied > 0]):
            weights = np.where(self.waves == wave, self.supplied, self.waves < wave)
            designs.append((Weighting.of(weights), self.joined_after[strata] < wave))
        return combined(designs)

    def _stratified(self) -> Floats:
        erased, reviewed = (np.append(n, 0) for n in self.strata.erased_counts(self.waves.max(initial=0)))
        weights = ((self.pooled_sizes + erased) / np.maximum(self.counts + reviewed, 1))[self.labels]
        if self.strata.is_mixed:
            # The parts of a merged stratum share its total weight as their own N / n do.
            cells, own = self.strata.cells(self.cohort), ~self.apart
            sizes, counts = cells.sizes - cells.count(self.rows[self.apart]), cells.count(self.rows[own])
            relative, labels = (sizes / np.maximum(counts, 1))[cells.labels[self.rows[own]]], self.labels[own]
            weights[own] *= relative / group_means(relative[None], labels, len(self.sizes))[0, labels]
        return weights

    @property
    def is_random(self) -> bool:
        """Whether any review can speak for the subjects that nobody reviewed."""
        return bool(self.counts[:-1].any() or self.supplied.any() or not self.sizes[:-1].any())

    @cached_property
    def has_whole_clusters(self) -> bool:
        """Whether a cluster's charts came together, as those of a wave drawn elsewhere may have.

        Were they drawn one by one, the squared gaps between each cluster's weight and its size would add up
        to about the variance of the weights' total. Whole clusters of m subjects give m times that.
        """
        if CLUSTER not in self.cohort.values or not self.has_registered or not self.is_random:
            return False
        clusters = self.cohort.values[CLUSTER].astype(np.intp)
        sizes, own = np.bincount(clusters), clusters[self.rows]
        weights, expected = (np.bincount(own, x, len(sizes)) for x in (self.weights, self.weighting.spread))
        luck = 4 * np.sqrt(2 * expected @ expected)
        return bool(((weights - sizes) ** 2).sum() > 1.2 * expected.sum() + luck + 1)

    @cached_property
    def working(self) -> tuple[Rows, Floats | None, Ints]:
        """The working sample of the cohort: its rows, weights and strata."""
        rows, weights = self.members.working
        return rows, weights, self.members.labels[rows]

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The model's variables for the eligible subjects, validated where they can be."""
        values = self.cohort.values_at(self.rows[self.eligible])
        for variable in self.cohort.uncertain:
            name, truth = variable.name, self.truth[variable.name]
            values[name] = (
                np.where(np.isnan(truth), values[name], truth) if variable in self.cohort.optional else truth
            )
            values |= {
                key: self.truth[key] for key in (zone_name(name), indicator_name(name)) if key in self.truth
            }
        return values

    @cached_property
    def usable(self) -> Flags:
        """Eligible subjects, less any who prove to be outside the subset, or whose values will not do."""
        usable = self.eligible.copy()
        if (inside := self.cohort.model.inside(self.values)) is not None:
            usable[self.eligible] = inside > 0
        for _, wrong, _ in self.cohort.model.objections(self.values):
            usable[np.flatnonzero(self.eligible)[wrong]] = False
        return usable

    def data(self, weights: Floats) -> Data:
        """The model's arrays for the usable subjects."""
        kept = self.usable[self.eligible]
        values = self.values if kept.all() else {name: array[kept] for name, array in self.values.items()}
        return self.cohort.model.data(values, int(kept.sum()), weights[self.usable])

    def spread_out(self, influence: Floats) -> Floats:
        """Influence of the usable subjects -> of all reviewed ones. An ineligible subject has none."""
        result = np.zeros((len(influence), len(self)))
        result[:, self.usable] = influence
        return result

    def in_cohort(self, values: Floats) -> Floats:
        """Values of the usable subjects -> of the whole cohort, with NaN for the rest."""
        result = np.full(self.cohort.size, np.nan)
        result[self.rows[self.usable]] = values
        return result

    def warnings(self) -> list[str]:
        names, warnings = self.strata.names, []
        if self.is_random and not self.weighting.fits(self.cohort.size):
            warnings.append(
                f"The design weights add up to {self.weights.sum():,.0f}, for {self.cohort.size:,} subjects. "
                "That is more than luck would explain, so some chances of selection are wrong, and so may "
                "these results be."
            )
        if self.has_whole_clusters:
            warnings.append(
                f"Charts with the same {quote(self.cohort.formula.cluster)} seem to have been drawn "
                "together, and not one by one. The SE allows for that, but its phase-2 part does not."
            )
        if short := self.late_shortfall:
            warnings.append(
                "Subjects who were added late rest on few reviews, which widens the intervals. About "
                f"{short:,} more of their charts would mend that, if the budget allows."
            )
        for k, name in enumerate(names if self.learned_wave is None else ()):
            if self.hosts[k] != k and self.sizes[k]:
                host = quote(names[self.hosts[k]])
                warnings.append(
                    f"Stratum {quote(name)} has no reviews, so it is weighted together with {host}."
                )
            elif self.counts[k] == 1 and self.sizes[k] > 1:
                warnings.append(f"Stratum {quote(name)} has only one review, so its variance is a guess.")
        if self.strata.is_mixed and self.learned_wave is None and not self.supplied.any():
            cells, seen = self.strata.cells(self.cohort), np.append(self.rows, self.lacking).astype(np.intp)
            unseen = (cells.count(seen) == 0)[cells.labels] & (self.counts > 0)[self.members.labels]
            warnings += [
                f"Part of stratum {quote(names[k])} has no reviews, so it is weighted together with the rest."
                for k in np.unique(self.members.labels[unseen])
            ]
        return warnings


def _unreached(joined_after: Ints, reviewed: Ints) -> Flags:
    """The strata of the late batches that have none of the `reviewed` strata."""
    late = joined_after > 0
    return late & ~np.isin(joined_after, joined_after[reviewed]) if late.any() else late


def _every_review(ledger: Ledger, cohort: Cohort) -> Sample:
    subjects, reviews = list(ledger.reviews), ledger.reviews.values()
    rows, statuses = cohort.rows_of(subjects), [review.status for review in reviews]
    validated = np.array([status == "validated" for status in statuses], dtype=bool)
    # Some of the reviewed subjects may be outside this model.
    kept = np.flatnonzero(
        (rows >= 0) & np.array([status != "unobtainable" for status in statuses], dtype=bool)
    )
    kept = kept[np.argsort(rows[kept])]
    rows, eligible = rows[kept], validated[kept]
    values = [review.values for review in reviews if review.status == "validated"]
    places = (validated.cumsum() - 1)[kept[eligible]]
    waves = np.fromiter(map(counting_waves(ledger).__getitem__, subjects), np.intp, len(subjects))[kept]
    apart = np.array([False, *(wave.strategy in APART for wave in ledger.waves)])[waves]
    members, reviewed = ledger.strata.members(cohort), [subjects[i] for i in kept]
    truth: dict[str, Floats] = {}
    for variable in cohort.variables:
        truth |= variable.arrays([row.get(variable.name) for row in values])
    for variable in cohort.optional:
        truth[indicator_name(variable.name)] = (
            np.array([row.get(variable.name, 0) is None for row in values]) * 1.0
        )
    return Sample(
        cohort,
        ledger.strata,
        rows,
        waves,
        np.where(apart, len(members.sizes), members.labels[rows]),
        eligible,
        {name: column[places] for name, column in truth.items()},
        apart,
        supplied_weights(ledger, cohort.population, reviewed),
        learned_weights(ledger, cohort.population, reviewed),
        any(wave.strategy in (EXTERNAL, *APART) for wave in ledger.waves),
    )


def sample_of(ledger: Ledger, cohort: Cohort) -> Sample:
    """The reviews that a model can use, to plan by."""
    return _every_review(ledger, cohort).with_values_of(cohort.uncertain)


def analysed_sample(
    ledger: Ledger, cohort: Cohort, through_wave: int | None = None, variable: Variable | None = None
) -> Sample:
    """The sample that results come from: those of the model or, in its place, those of one `variable`.

    It is in the corrected cohort, if the waves came from a misreading.
    """
    cohort, last = cohort.corrected or cohort, through_wave or len(ledger.waves)
    if variable and variable.name in cohort.asked and variable not in cohort.uncertain:
        cohort = _part(cohort, ("asked", variable.name), cohort.asked[variable.name][cohort.order])
    sample = _every_review(ledger, cohort).through(last)
    waiting, need = _waiting(ledger, sample)
    if waiting.any():
        key = ("caught up", ledger.strata.key, waiting.tobytes())
        caught_up = _part(cohort, key, ~waiting[sample.members.labels])
        sample = _every_review(ledger, caught_up).through(last)
        sample = replace(sample, left_out=cohort.size - caught_up.size, left_out_need=need)
    return sample.with_values_of([variable] if variable else cohort.uncertain)


def _part(cohort: Cohort, key: Hashable, wanted: Flags) -> Cohort:
    if not wanted.any():
        raise Conflict("no wave has yet been completed that could have drawn any of these subjects")
    return cohort.kept(key, lambda: cohort.only(wanted))


def _waiting(ledger: Ledger, sample: Sample) -> tuple[Flags, int]:
    """The strata of late subjects until complete waves have drawn enough, and the reviews that they lack."""
    settled = sample.waves <= len(ledger.waves) - bool(ledger.open_wave)
    # One who left the study and came back may have a review from before.
    since = sample.waves > sample.joined_after[sample.places]
    waiting = _unreached(sample.joined_after, sample.places[settled & since])
    if waiting.any():
        # A learned wave gave everyone a chance, even if it drew none of a small batch.
        of_all = np.isin(sample.waves, list(sample.by_wave)) | (sample.supplied > 0)
        waiting &= sample.joined_after >= sample.waves[settled & of_all].max(initial=0)
    places, waves = sample.places[settled], sample.waves[settled]
    lacking = charts_to_admit(sample.joined_after, sample.place_sizes, places, waves)
    waiting |= np.isin(sample.joined_after, list(lacking))
    return waiting & (sample.sizes > np.bincount(places, minlength=len(waiting))), sum(lacking.values())
