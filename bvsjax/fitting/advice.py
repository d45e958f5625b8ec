"""Complete a warning's advice, so that the call which it suggests is one that would be accepted."""

import re

from bvsjax import priors
from bvsjax.errors import listed
from bvsjax.fitting.options import Options
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.prior.stated import CoefficientPrior

_ADVISED = re.compile(r"(?<!\w)(?:family='(\w+)'|prior=(\w+)\(|InverseGamma noise_prior)")


def completed_advice(message: str, options: Options) -> str:
    """Name the options that must be left out to take up any family or prior that is advised."""
    if options.asked is None:
        message = message.replace(" Then method='auto' does better.", "")
    clashes, by_method = set(), False
    for family, name in _ADVISED.findall(message):
        law, noise = FAMILIES[family or options.family], options.noise_prior or not (family or name)
        prior: CoefficientPrior = _example(name) if name else options.prior
        by_method |= options.asked is not None and bool(family or name)
        refused = {
            "prior": not name and (not prior._suits(law) or (noise and prior._on_noise)),
            "noise_prior": options.noise_prior and (prior._on_noise or not law.dispersed),
            "missing": options.missing == "impute" and prior._by_design,
            "weights": options.missing == "impute" and family and options.weights is not None,
        }
        clashes |= {keyword for keyword, clash in refused.items() if clash}
    message += f" For that, leave out {listed(sorted(clashes))} too." * bool(clashes)
    return message + " If your method does not take that, use method='auto' with it." * by_method


def _example(name: str) -> CoefficientPrior:
    """Return a prior of the named class. Those that need an argument are like the normal."""
    try:
        return getattr(priors, name)()
    except (TypeError, ValueError):
        return priors.Normal()
