"""Draw from a mixture of two approximations, so that one covers the tails that the other misses."""

import numpy as np

from bvsjax.kernels._jump.independent.surrogate import CoefficientDraws, ModelSurrogate
from bvsjax.numerics.arrays import Floats, Models

_LOOSE_SHARE = 0.3


class Blend:
    """A mixture that stands in for a `ModelSurrogate`. Only the `tight` part weighs models."""

    def __init__(self, tight: ModelSurrogate, loose: ModelSurrogate) -> None:
        self._parts, self.log_evidence = (tight, loose), tight.log_evidence
        self.rare, self.num_variates = tight.rare, tight.num_variates + 1

    def draw(self, models: Models, normals: Floats, uniforms: Floats) -> CoefficientDraws:
        """Return parameters for some models. The last uniform picks the approximation."""
        loosened, parts = uniforms[:, -1] < _LOOSE_SHARE, self._parts
        coef = np.zeros((len(models), self.rare.size + 1))
        log_dispersion, logs = np.zeros(len(models)), np.zeros((2, len(models)))
        for one, some in enumerate((~loosened, loosened)):
            own = parts[one].draw(models[some], normals[some, :-1], uniforms[some, :-1])
            coef[some], log_dispersion[some], logs[one, some] = own
            logs[1 - one, some] = parts[1 - one].log_density(models[some], *own[:2])
        logs += np.log([[1 - _LOOSE_SHARE], [_LOOSE_SHARE]])
        return CoefficientDraws(coef, log_dispersion, np.logaddexp(*logs))
