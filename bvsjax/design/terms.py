"""Resolve the user's references to terms: in `always`, in priors and in queries."""

import numpy as np

from bvsjax.design.design import Design
from bvsjax.design.request import Terms, as_list, place_of
from bvsjax.errors import InputError, listed, unknown
from bvsjax.formula import formulas
from bvsjax.model.prior.space import per_term
from bvsjax.model.prior.stated import Bernoulli
from bvsjax.numerics.arrays import Marks


def stated_mask(design: Design, terms: Terms | None) -> Marks:
    """Mark terms, given by name or position, among those that the user stated."""
    mask = np.zeros(len(design.stated_terms), bool)
    position = {name: index for index, name in enumerate(design.stated_terms)}
    for term in as_list(terms):
        place = position.get(term) if isinstance(term, str) else None
        if (place := place_of(term, design.stated_terms) if place is None else place) is not None:
            mask[place] = True
        elif not is_flat(design, term):
            raise unknown("term", term, design.stated_terms)
    return mask


def is_flat(design: Design, term: object) -> bool:
    """Say whether a term, given by name or position, is one of `adjust`."""
    if design.adjusted is None:
        return False
    place = place_of(term, design.stated_terms)
    name = term if place is None else design.stated_terms[place]
    return isinstance(name, str) and place_of(name, design.adjusted.terms) is not None


def in_design(design: Design) -> Marks:
    """Mark the stated terms that are selected among."""
    present = set(design.terms)
    return np.array([name in present for name in design.stated_terms])


def model_mask(design: Design, terms: Terms) -> Marks:
    """Mark terms among those of the design. Any of `adjust` go without saying."""
    mask, present = stated_mask(design, terms), in_design(design)
    for place in np.flatnonzero(mask & ~present & ~_flat(design)):
        name = design.stated_terms[place]
        raise InputError(f"The term {name!r} was left out of the fit, as its warnings say.")
    return mask[present]


def align_prior(design: Design, prior: object, forced: Marks) -> object:
    """Restate one probability for each stated term as one for each term of the design."""
    if not (isinstance(prior, Bernoulli) and isinstance(prior.prob, tuple)):
        return prior
    present, prob, flat = in_design(design), prior.prob, _flat(design)
    if prior.terms is not None:
        unnamed = ~stated_mask(design, prior.terms) & ~forced & present
        if unnamed.any():
            names = listed(np.array(design.stated_terms)[unnamed].tolist())
            raise InputError(f"model_prior gives no probability for {names}. Give every term one.")
        exact = {name: place for place, name in enumerate(design.stated_terms)}
        places = (exact[n] if n in exact else place_of(n, design.stated_terms) for n in prior.terms)
        named = dict(zip(places, prob, strict=True))
        prob = tuple(named.get(place, 1.0) for place in range(len(present)))
    if len(prob) == np.sum(~flat):
        return Bernoulli(per_term(prob, forced[~flat])[present[~flat]])
    return Bernoulli(per_term(prob, forced | flat)[present])


def check_heredity(design: Design) -> None:
    """Refuse an interaction in `adjust`, which is in every model, if its margins are not."""
    for name in design.adjusted.terms if design.adjusted else ():
        whole = formulas.spelling(name)
        if margins := [term for term in design.terms if formulas.spelling(term) < whole]:
            raise InputError(f"Under heredity, {name!r} needs {listed(margins)} in adjust too.")


def _flat(design: Design) -> Marks:
    flat = set(design.adjusted.terms if design.adjusted else ())
    return np.array([name in flat for name in design.stated_terms])
