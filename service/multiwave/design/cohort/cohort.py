"""The phase-1 cohort, checked, coded and sorted by the subjects' random keys.

In that order each stratum's queue is just its rows, the head of any stratum is a random sample of it,
and the order of the uploaded file cannot affect any result.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np
import polars as pl

from multiwave.design.cohort.codebook import EDITION, Codebook, Variable
from multiwave.design.cohort.codings import Use, resolve, use_of
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.blanks import may_be_blank, needed, unfilled
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.computed import computed_in
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.gaps import gaps_of
from multiwave.design.cohort.model import CLUSTER, STRATUM, Accuracy, Model, condition, indicator_name
from multiwave.design.cohort.model.groups import cluster_numbers, stratum_numbers
from multiwave.design.cohort.population import Population
from multiwave.design.cohort.subjects import Subjects
from multiwave.design.cohort.targets import resolve_targets
from multiwave.design.cohort.terms import Terms
from multiwave.design.spec.formula import conditions_of
from multiwave.design.spec.study_spec import MAIN, FurtherModel, StudySpec
from multiwave.design.spec.syntax import Node
from multiwave.errors import Fault, InvalidInput, quote
from multiwave.notes import ColumnNotes
from multiwave.stats.arrays import Flags, Floats, Ints, Rows


class Cohort(Population):
    """The subjects of one model. Threads may share it, as nothing in it changes once it is worked out.

    `values` holds the model's variables as phase 1 knows them: a validated variable is its proxy, and every
    gap is filled, and flagged under its `indicator_name`. A study is handed round as the cohort of its main
    model, which leads to the others.
    """

    #: Whether the cohort is read as the first release read it.
    first_release = False
    _scope = Scope

    def __init__(
        self,
        spec: StudySpec,
        frame: pl.DataFrame,
        rows: Ints | None = None,
        codebook: Codebook | None = None,
        population: Population | None = None,
        notes: Mapping[str, ColumnNotes] | None = None,
        subjects: Subjects | None = None,
    ) -> None:
        """`rows` are the row numbers to blame. What a `codebook` or `subjects` already say is not redone.

        With a `population`, this is another reading of that study's subjects.
        """
        source = Source(frame, rows)
        source.require([spec.id_column, *spec.columns, *spec.show_columns])
        if frame.height == 0:
            raise InvalidInput("the cohort has no rows")
        self.name: str = MAIN
        self.notes = notes or {}
        self.headings = list(dict.fromkeys([*frame.columns, *self.notes]))
        self._stored = codebook or Codebook(variables=[])
        #: Faults of an earlier release that touched this study.
        self.notices = list(self._stored.notices)
        #: The cohort that results come from, if its waves were drawn from a misreading.
        self.corrected: Cohort | None = None
        self._read(source, spec, population.subjects if population else subjects)
        self._population = population
        self.subset_figures = self._stored.subset_figures | (population.subset_figures if population else {})
        self.asked = {v.name: self._asked(v.name, v.subset) for v in spec.validated if v.subset}
        further, joint = [self._for(model) for model in spec.models], Population(spec, self.subjects)
        joint.columns, joint.codings, joint.asked = self.columns, self.codings, self.asked
        joint.zones, joint.subset_figures = self.zones, self.subset_figures
        self._set_up_model(source)
        if further:
            self._join(source, further, joint)

    @property
    def models(self) -> dict[str, "Cohort"]:
        return {self.name: self}

    def of_model(self, name: str | None) -> "Cohort":
        """The cohort of one of the study's models."""
        models = self.population.models
        if name in (None, self.name):
            return self
        if name not in models:
            known = ", ".join(map(quote, models))
            raise InvalidInput(f"there is no model {quote(name)}; the study has {known}")
        return models[name]

    def named(self, term: str) -> str:
        """A term's name among those of all the models."""
        return term if self.name == MAIN else f"{self.name}: {term}"

    def values_at(self, rows: Rows) -> dict[str, Floats]:
        return {name: column[rows] for name, column in self.values.items()}

    def use_of(self, name: str) -> Use:
        return use_of(self.spec, name)

    def only(self, wanted: Flags) -> Self:
        part = super().only(wanted)
        part.values = {name: column[wanted] for name, column in self.values.items()}
        return part

    def _for(self, model: FurtherModel) -> "Cohort":
        other = copy.copy(self)
        other.name, other.spec, other._kept = model.name, self.spec.of_model(model), {}
        other._stored = self._stored.models.get(model.name) or Codebook(variables=[])
        return other

    def _join(self, source: Source, further: list["Cohort"], joint: Population) -> None:
        """Set up the further models, and make `joint` the population of all."""
        for other in further:
            try:
                other._set_up_model(source)
            except InvalidInput as error:
                raise InvalidInput(f"in the model {quote(other.name)}, {error}", error.faults) from None
            own = [warning for warning in other.warnings if warning not in self.warnings]
            self.warnings += [f"Model {quote(other.name)}: {warning}" for warning in own]
            self.codebook.models[other.name] = other.codebook.model_copy(
                update={"variables": [], "columns": {}, "subset_figures": {}}
            )
        self.codebook.subset_figures = dict(self.subset_figures)
        joint._models = {model.name: model for model in (self, *further)}
        inside = [
            joint.taken_from(model, np.ones(model.size, dtype=bool), False) for model in (self, *further)
        ]
        joint._narrow(np.logical_or.reduce(inside))
        for model in joint.models.values():
            model._population = joint

    def _set_up_model(self, source: Source) -> None:
        #: What was done to the cohort, which is said once. See also `doubts`.
        self.warnings: list[str] = []
        self.formula = self.spec.formula_of(self.spec.model)
        self._fills: dict[str, float] = {}
        self.columns = dict(self.columns)
        # As in R, centres and knots come from everyone who has the variable, before anyone is excluded.
        known = {name: name for name in self.columns if name not in self._validated}
        known |= {variable.name: variable.proxy for variable in self.variables if variable.proxy}
        named = {variable.name: variable for variable in self.variables}
        scope = self._scope(self.codings | named, self.observed(known), self._stored.fixed)
        self._fixed = scope.fixed
        self._narrow(self._in_subset())
        gaps = gaps_of(self, self.formula, scope, source)
        self._narrow(~gaps.excluded)
        self.warnings += gaps.warnings
        #: Who is excluded for a gap may depend on the review. These are the conditions of staying.
        self.gap_conditions = gaps.conditions
        if gaps.conditions:
            conditions = tuple(dict.fromkeys([*self.formula.conditions, *gaps.conditions]))
            self.formula = replace(self.formula, conditions=conditions)
        scope.indicated = [name for name, flags in gaps.indicated.items() if flags[~gaps.excluded].any()]
        dropped = self._build_model(source, scope)
        targets = resolve_targets(self.spec, self.model, lenient=bool(self._stored.targets))
        columns = {name: coding for name, coding in self.codings.items() if not isinstance(coding, Variable)}
        self.codebook = Codebook(
            variables=self.variables,
            terms=self.model.terms,
            targets=targets,
            columns=columns,
            fixed=scope.fixed,
            subset_figures=self.subset_figures,
            fills=dict(self._fills),
            dropped=dropped,
            notices=self.notices,
            edition=EDITION,
        )
        self.targets = [self.model.terms.index(term) for term in targets]

    @property
    def subsets(self) -> list[str]:
        """The conditions that its subjects meet: the model's own, and those of its validated variables."""
        parts = (v.subset for v in self.spec.validated if v.name in self.formula.variables)
        return list(dict.fromkeys(filter(None, [self.spec.model.subset, *parts])))

    def _meets(self, subset: str, unsettled: tuple[Node, ...] = ()) -> Floats:
        """1 for each subject in a subset, its `unsettled` conditions apart. NaN where that cannot be told."""
        values, meets = self.observed({name: name for name in self.columns}), np.ones(self.size)
        scope = self._scope(self.codings, values, self.subset_figures)
        for node in (node for node in conditions_of(subset) if node not in unsettled):
            with np.errstate(all="ignore"):
                holds = condition(node, scope).function(values)
            meets = np.where((meets == 0) | (holds == 0), 0, meets * holds)
        self.subset_figures.update(scope.fixed)
        if not (meets == 1).any():
            raise InvalidInput(f"nobody is in the subset {quote(subset)}")
        return meets

    def _asked(self, name: str, subset: str) -> Flags:
        """Another reading of a study's subjects cannot ask more of them than the study did."""
        in_table = np.zeros(len(self.subjects.ids), dtype=bool)
        in_table[self.order] = self._meets(subset) == 1
        return in_table & self._population.asked.get(name, True) if self._population else in_table

    def _in_subset(self) -> Flags:
        inside = np.ones(self.size, dtype=bool)
        for subset in self.subsets:
            inside &= (meets := self._meets(subset, self.formula.conditions)) == 1
            if unknown := np.isnan(meets).sum():
                self.warnings.append(
                    f"Subjects left out, as {quote(subset)} cannot be told of them: {unknown}."
                )
        for name in self.asked.keys() & self.formula.variables:
            inside &= self.asked[name][self.order]
        if not inside.any():
            raise InvalidInput(f"nobody is in all of the subsets {', '.join(map(quote, self.subsets))}")
        return inside

    def _read(self, source: Source, spec: StudySpec, subjects: Subjects | None) -> None:
        """Read the IDs and every column, refusing with the faults of all of them at once."""
        faults = list[Fault]()

        @contextmanager
        def collecting() -> Iterator[None]:
            try:
                yield
            except InvalidInput as error:
                faults.extend(error.faults or [Fault(str(error))])

        with collecting():
            subjects = subjects or Subjects.read(source, spec.id_column, spec.seed)
        # With faulty IDs the columns are still checked, in the table's order.
        places = np.arange(0 if subjects else source.frame.height)
        super().__init__(spec, subjects or Subjects(spec.seed, pl.Series(), places.astype(np.uint64), places))
        self.variables = list(self._stored.variables)
        for given in [] if self.variables else spec.validated:
            with collecting():
                self.variables.append(resolve(source, spec, given))
        with collecting():
            computed_in([] if faults else self.variables)
        proxies = {variable.proxy: variable for variable in self.variables}
        decided = self._stored.columns or {}
        for name in spec.coded_columns:
            if name in proxies or all(given.proxy != name for given in spec.validated):
                with collecting():
                    self._add_column(source, name, proxies.get(name) or decided.get(name), self.use_of(name))
        if faults:
            raise InvalidInput.listing(list(dict.fromkeys(faults)))
        for variable in self.variables:
            if variable.proxy and self.codings[variable.proxy].levels != variable.levels:
                raise InvalidInput(f"{quote(variable.proxy)} is the proxy of two differently coded variables")

    @property
    def _validated(self) -> set[str]:
        return {variable.name for variable in self.variables}

    def _certain(self) -> list[str]:
        return [name for name in self.formula.variables if name not in self._validated]

    def _clusters(self, source: Source) -> Floats:
        name = self.formula.cluster or ""
        return (
            self.columns[name]
            if name in self.columns
            else cluster_numbers(source, self.spec, name, self.order)
        )

    def _build_model(self, source: Source, scope: Scope) -> dict[str, list[str]]:
        """Gives the levels that were dropped when the strata were made."""
        formula, certain = self.formula, self._certain()
        #: The validated variables that are in the model.
        self.uncertain = [variable for variable in self.variables if variable.name in formula.variables]
        proxies = {variable.name: variable.proxy for variable in self.uncertain if variable.proxy}
        self.values = self.observed({name: name for name in certain} | proxies)
        for name in certain:
            if (blank := np.isnan(self.columns[name])).any():
                self.values |= {name: self.filled(name), indicator_name(name): blank * 1.0}
        for name in scope.indicated:
            self.warnings.append(f"Gaps in {quote(name)} are modelled by the term {indicator_name(name)}.")
        known = {key: column for key, column in self.values.items() if key not in proxies}
        terms = drawn = Terms(scope, known, self.first_release, self._stored.dropped)
        self.model = scored = self._model_of(terms)
        if self._stored.dropped not in (None, terms.dropped):
            drawn = Terms(scope, known, self.first_release, self._stored.dropped, as_stored=True)
            scored = self._model_of(drawn)
        #: By name, the columns of the strata's scores: the model's, before any level was emptied.
        self.scored = dict(zip(scored.terms, scored.columns, strict=True))
        if formula.strata:
            self.values[STRATUM] = stratum_numbers(self.model.strata, self.values)
        if formula.cluster:
            distinct = np.unique(clusters := self._clusters(source))
            if len(distinct) < 2:
                raise InvalidInput(f"everyone has the same {quote(formula.cluster)}, so it makes no clusters")
            self.values[CLUSTER] = np.searchsorted(distinct, clusters) * 1.0
        for variable in self.uncertain:
            self.values[variable.name] = self._stand_in(variable)
        #: Those of them that the model can at times do without.
        self.optional = [v for v in self.uncertain if may_be_blank(v, formula.expressions)]
        for variable in (variable for variable in self.optional if variable.proxy):
            self.values[indicator_name(variable.name)] = np.isnan(self.columns[variable.proxy or ""]) * 1.0
        self._check_values(source)
        asked = (v for v in self.variables if v in self.uncertain or v.name not in self.asked)
        for name, variable in {v.proxy: v for v in asked if v.proxy}.items():
            if count := self.lacking_proxy(variable).sum():
                self.warnings.append(f"Subjects with no usable value of the proxy {quote(name)}: {count}.")
        return drawn.dropped

    @property
    def scope(self) -> Scope:
        """What the names in the model's expressions mean."""
        return Scope(self.model.codings, self.values, self._fixed)

    def needs(self, variable: Variable, values: Values) -> Flags:
        """Whether the model would need an `optional` variable of subjects with these values."""
        blank = np.full(len(values[variable.name]), np.nan)
        values = unfilled(values, self.formula.variables) | {variable.name: blank}
        return np.isnan(blank) & needed(self.formula.expressions, self.scope, values, True).get(
            variable.name, False
        )

    def lacking_proxy(self, variable: Variable) -> Flags:
        """The subjects whose record has no value, and should have."""
        blank = np.isnan(self.columns[variable.proxy or ""])
        return blank & self.needs(variable, self.values) if variable in self.optional else blank

    def _model_of(self, terms: Terms) -> Model:
        family, uncertain = self.spec.model.family, {variable.name for variable in self.uncertain}
        if family == "accuracy":
            return Accuracy(self.formula, terms, uncertain)
        return Model(family, self.formula, terms, uncertain, list(terms.scope.indicated))

    def _check_values(self, source: Source) -> None:
        """A proxy that the model cannot use is one more error in the records: it counts as missing."""
        for attempt in range(5):
            objections = list(self.model.objections(self.values))
            if not objections:
                return
            for part, wrong, cause in objections:
                proxied = [v for v in self.uncertain if v.name in part.variables]
                if not proxied or attempt == 4:
                    raise source.refusal_at(part.variables[0], self.order[wrong], cause)
                for variable in proxied:
                    if attempt >= 2:
                        # The median will not do for a subject's exit if it is before that subject's entry.
                        others = [self.values[name] for name in part.variables]
                        extreme = np.max(others) if attempt == 2 else np.min(others)
                        if self.model.entry:
                            extreme += 1 if attempt == 2 else -1
                        usable = extreme if not variable.numbers else variable.numbers[attempt - 3]
                        self.values[variable.name] = np.where(wrong, usable, self.values[variable.name])
                        continue
                    if variable.proxy:
                        self.columns[variable.proxy] = np.where(wrong, np.nan, self.columns[variable.proxy])
                    self.values[variable.name] = self._stand_in(variable)

    def filled(self, name: str) -> Floats:
        """A column with each gap filled by its median or, if it has levels, its commonest."""
        column = self.columns[name]
        gaps = np.isnan(column)
        if not gaps.any():
            return column
        numbers = self.codings[name].numbers
        if gaps.all():
            # A subset, or a late batch, may lack what others have.
            if self.size == len(self.subjects.ids):
                raise InvalidInput.listing([Fault("it has no usable value", column=name)])
            return np.full(self.size, (numbers or [0.0])[0])
        if name in self._stored.fills:
            typical = self._stored.fills[name]
        elif numbers:
            typical = (
                numbers[0] if name in self._certain() else max(numbers, key=lambda n: (column == n).sum())
            )
        else:
            typical = float(np.median(column[~gaps]))
        self._fills[name] = typical
        return np.where(gaps, typical, column)

    def _stand_in(self, variable: Variable) -> Floats:
        """The proxy or, without one, noise: it shows where the variable would matter, and no more."""
        if variable.proxy:
            return self.filled(variable.proxy)
        shift = np.uint64(self.variables.index(variable) % 32)
        noise = ((self.subjects.keys >> shift) & np.uint64(0xFFFF)) / 65536
        if variable.numbers:
            return np.array(variable.numbers)[(noise * len(variable.numbers)).astype(np.intp)]
        if variable.date:
            dates = [np.nanmax(values) for name, values in self.columns.items() if self.codings[name].date]
            return max(dates, default=0.0) + 365 * noise
        low = variable.min if variable.min is not None else min(0, (variable.max or 2) - 2)
        high = variable.max if variable.max is not None else low + 2
        return low + (high - low) * (0.1 + 0.8 * noise)
