"""Terms on which the prior overrules the likelihood, with the cause and a remedy."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.checks.likelihood import MaximumLikelihood, Test
from bvsjax.design.design import Design
from bvsjax.errors import listed
from bvsjax.estimators.findings import Findings
from bvsjax.formula import formulas
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.search.landscape import Landscape
from bvsjax.search.modes import Search

# A term is plain to the likelihood below this p-value, or in a wide table a smaller one; and is
# nothing to it above the other.
_PLAIN, _WIDE_TERMS, _NOTHING = 1e-6, 100, 0.01
# Log Bayes factors disagree if one is this far below BIC's, or this far above the likelihood ratio,
# which no prior on the term alone could exceed.
_SHORTFALL, _EXCESS = 5.0, 3.0
_CERTAIN, _MOST_SUSPECTS, _RIVAL_MODELS, _MOST_GROUPS = 0.9, 6, 3, 16
# A coefficient is far outside the slab beyond this square of its widths.
_FAR_OUTSIDE = 9.0


class _Conflict(NamedTuple):
    term: int
    model: Models  # in which it was tested
    test: Test
    underrated: bool


class Comparison:
    """Compares a posterior with `search`, which is a search of its likelihood alone."""

    def __init__(
        self, design: Design, findings: Findings, search: Search, standardize: bool
    ) -> None:
        assert isinstance(search.landscape, MaximumLikelihood)
        self._design, self._findings, self._search = design, findings, search
        self._likelihood, self._problem = search.landscape, search.landscape.problem
        self._standardize, self._padding = standardize, self._problem.num_terms - len(design.terms)
        # Any further terms are flat, and so in every model, or are idle, and so in none.
        further = self._problem.space.required[len(design.terms) :]
        self._inclusion: Floats = np.append(findings.inclusion, further)
        self.median = search.prior.closed(self._inclusion > 0.5)
        self._landscape: Landscape | None = None

    def warnings(self) -> list[str]:
        """Return one warning for each cause of conflict."""
        grouped = collections.defaultdict(list)
        for conflict in [*self._underrated(), *self._overrated()]:
            grouped[conflict.underrated, self._diagnosis(conflict)].append(conflict)
        return [
            f"The prior, and not the data, decides {', '.join(map(self._describe, some))}. {why}"
            for (_, why), some in grouped.items()
        ]

    def _underrated(self) -> Iterator[_Conflict]:
        search, inclusion = self._search, self._inclusion
        with_groups = (search.prior.closed(self.median | group) for group in self._groups())
        search.glance([self.median, *with_groups])
        if not search.modes:
            return
        best, limit = search.modes[0], _PLAIN / max(1, inclusion.size / _WIDE_TERMS)
        # The odds of a term that heredity holds in are those of its interaction.
        suspects = best.model & search.prior.movable & (inclusion < _CERTAIN) & (best.chance > 0.99)
        for term in _first(suspects, inclusion - best.chance):
            models, weights = self._findings.weighted()
            lacking = np.flatnonzero(~models[:, term])
            heaviest = lacking[np.argsort(-weights[lacking], kind="stable")[:_RIVAL_MODELS]]
            # In each of those, another term may stand in for it.
            tests = []
            for rival in models[heaviest]:
                model = best.model | np.pad(rival, (0, self._padding))
                if (test := self._likelihood.test(model, term)) is None or test.p_value > limit:
                    break
                tests.append(_Conflict(term, model, test, True))
            if tests and len(tests) == len(heaviest):
                gap = tests[0].test.log_factor - self._log_factor(tests[0].model, term)
                if _SHORTFALL < gap < np.inf and self._log_odds(term) + gap > 0:
                    yield tests[0]

    def _overrated(self) -> Iterator[_Conflict]:
        search, model = self._search, self.median
        gains = np.zeros(model.size)
        if (here := search.climber(model).at(model)) is not None:
            terms = np.arange(model.size)
            with np.errstate(invalid="ignore"):
                gains = here.gains - search.prior.changes(here.swept.model, terms, custom=False)
            gains = np.where(here.swept.model, np.nan_to_num(gains), 0)
        for term in _first(model & search.prior.movable & (gains > -2), -self._inclusion):
            test = self._likelihood.test(model, term)
            if test is not None and test.p_value > _NOTHING:
                factor = self._log_factor(model, term)
                excess, gap = factor - test.log_ratio, factor - test.log_factor
                if _EXCESS < excess < np.inf and self._log_odds(term) - gap < 0:
                    yield _Conflict(term, model, test, False)

    def _groups(self) -> list[Models]:
        """Mark the terms that are made from one variable, for each variable that is in several."""
        terms = {formulas.name_of(term): term for term in self._design.encoding.terms}
        if not any(len(term) > 1 or term[0].is_code for term in terms.values()):
            return []
        members = collections.defaultdict(list)
        for place, name in enumerate(self._design.terms):
            for variable in formulas.variables([terms[name]], self._design.variables):
                members[variable].append(place)
        several = [places for places in members.values() if len(places) > 1][:_MOST_GROUPS]
        return [np.isin(np.arange(self._inclusion.size), places) for places in several]

    def _log_odds(self, term: int) -> float:
        """Return a term's log odds, clipped, as a sampler cannot resolve those near 0 or 1."""
        return float(np.clip(special.logit(self._inclusion[term]), -_SHORTFALL * 2, _SHORTFALL * 2))

    def _log_factor(self, model: Models, term: int) -> float:
        """Return a term's log Bayes factor in a model, under the fit's own prior."""
        self._landscape = self._landscape or Landscape.of(self._problem)
        pair = np.array([model, model & (np.arange(model.size) != term)])
        values = self._landscape.evidence(pair)
        return float(values[0] - values[1]) if np.isfinite(values).all() else np.nan

    def _describe(self, conflict: _Conflict) -> str:
        name, chance = self._design.terms[conflict.term], self._inclusion[conflict.term]
        p_value = max(conflict.test.p_value, 1e-300)
        return f"{name!r} (probability {chance:.2f}, where the likelihood gives p = {p_value:.1g})"

    def _diagnosis(self, conflict: _Conflict) -> str:
        problem, design, fit = self._problem, self._design, self._likelihood.squares(conflict.model)
        squares = fit.coef**2 / (self._likelihood.variance(fit) if problem.slab.scaled else 1)
        strain = np.bincount(problem.term_of_column, problem.precision * squares).astype(float)
        # A term gains what it takes off the others' strain, however many columns share that.
        if conflict.underrated:
            strain /= problem.widths
        far = [j for j in _first(strain > _FAR_OUTSIDE, -strain) if j < len(design.terms)]
        far = [j for j in far if conflict.underrated or j != conflict.term]
        if problem.slab.by_design:
            far = np.flatnonzero(problem.space.log_odds == np.inf).tolist()
        forced = [design.terms[j] for j in far if problem.space.log_odds[j] == np.inf]
        remedy = self._better_prior(squares, conflict.model)
        names = [design.terms[term] for term in (conflict.term, *far)]
        if raw := sorted({name for term in names for name in design.uncentred.get(term, ())}):
            centred = " and ".join(f"center({name})" for name in raw)
            return (
                f"As {listed(raw)} lies far from 0, its powers and products are nearly collinear, "
                f"and need coefficients far outside the slab. Write {centred} in its place, "
                f"or use {remedy}."
            )
        if forced and design.has_rows:
            return (
                f"The prior shrinks the large effects of {listed(forced)}, which distorts the "
                f"others. Use adjust={forced!r} in place of always, which does not shrink them."
            )
        if problem.slab.by_design:
            return f"Its width does not suit the size of the effects. Use {remedy}."
        if far or not conflict.underrated:
            some = listed(design.terms[term] for term in far) or "the model"
            return f"The slab is too narrow for the coefficients of {some}. Use {remedy}."
        cause = "The slab is far wider than the effects, which counts against any term"
        return f"{cause}. Use {remedy}."

    def _better_prior(self, squares: Floats, model: Models) -> str:
        problem, flat = self._problem, self._findings.problem.flat
        if problem.law.linear:
            return "prior=BIC()" if problem.slab.adaptive else "prior=ZellnerSiow()"
        count = len(self._design.columns)
        squares = squares[:count] * (1 if flat is None else flat.spread[:-1] ** 2)
        width = max(squares[problem.to_columns(model)[:count]].mean(), 1e-12)
        return f"prior=Normal({1 / width:.1g})" + " with standardize=True" * (not self._standardize)


def _first(marked: Models, key: Floats) -> list[int]:
    places = np.flatnonzero(marked)
    return places[np.argsort(key[places], kind="stable")][:_MOST_SUSPECTS].tolist()
