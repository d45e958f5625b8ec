"""Resolve the user's references to terms: in `always`, in priors and in queries."""

import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bvsjax.data.design import Design
from bvsjax.errors import InputError, check_count, listed, unknown
from bvsjax.model.priors import Bernoulli
from bvsjax.model.space import per_term

Terms = str | int | Iterable[str | int]


def stated_mask(design: Design, terms: Terms) -> NDArray[np.bool_]:
    """Mark terms, given by name or position, among those that the user stated."""
    mask = np.zeros(len(design.stated_terms), bool)
    position = {name: index for index, name in enumerate(design.stated_terms)}
    for term in [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms:
        if isinstance(term, numbers.Integral):
            mask[check_count("A term's position", term, 0, mask.size - 1)] = True
        elif isinstance(term, str) and term in position:
            mask[position[term]] = True
        else:
            alike = [_factors(name) == _factors(str(term)) for name in design.stated_terms]
            if sum(alike) != 1:
                raise unknown("term", term, design.stated_terms)
            mask |= alike
    return mask


def in_design(design: Design) -> NDArray[np.bool_]:
    """Which of the stated terms were not left out."""
    present = set(design.terms)
    return np.array([name in present for name in design.stated_terms])


def model_mask(design: Design, terms: Terms) -> NDArray[np.bool_]:
    """Mark terms among those of the design."""
    mask, present = stated_mask(design, terms), in_design(design)
    if np.any(mask & ~present):
        name = design.stated_terms[np.argmax(mask & ~present)]
        raise InputError(f"The term {name!r} was left out of the fit, as its warnings say.")
    return mask[present]


def align_prior(design: Design, prior: Any, forced: NDArray[np.bool_]) -> Any:
    """Restate one probability for each stated term as one for each term of the design."""
    if not (isinstance(prior, Bernoulli) and isinstance(prior.prob, tuple)):
        return prior
    present, prob = in_design(design), prior.prob
    if prior.terms is not None:
        unnamed = ~stated_mask(design, prior.terms) & ~forced & present
        if unnamed.any():
            names = listed(np.array(design.stated_terms)[unnamed].tolist())
            raise InputError(f"model_prior gives no probability for {names}. Give every term one.")
        named = dict(zip(prior.terms, prob, strict=True))
        prob = tuple(named.get(name, 1.0) for name in design.stated_terms)
    return Bernoulli(per_term(prob, forced)[present])


def _factors(term: str) -> set[str]:
    """A term without its spacing or the order of its factors, both of which formulaic changes."""
    return set(re.sub(r"[\s`]", "", term).split(":"))
