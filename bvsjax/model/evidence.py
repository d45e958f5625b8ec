"""The marginal likelihood of given models under the Normal slab, on the host."""

import numpy as np
from numpy.typing import NDArray

from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Floats

_CHUNK_ELEMENTS = 2**21


def log_evidence(problem: Problem, models: NDArray[np.bool_]) -> Floats:
    """½ log|Λ| − ½ log|A| − ((n − 1)/2 + shape) · log(R + 2·scale), for each row of `models`."""
    bordered, rounding = problem.data.bordered, np.finfo(float).eps * problem.data.num_rows
    power = (problem.data.num_rows - 1) / 2 + problem.noise_shape
    masks = models[:, problem.term_of_column]
    sizes, result = masks.sum(axis=1), np.empty(len(models))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for rows in np.array_split(alike, 1 + len(alike) * size**2 // _CHUNK_ELEMENTS):
            columns = np.nonzero(masks[rows])[1].reshape(len(rows), size)
            precision, cross = problem.precision[columns], problem.cross[columns]
            ridge = np.maximum(precision, 8 * size * rounding)[:, :, None] * np.eye(size)
            system = bordered[columns[:, :, None], columns[:, None, :]] + ridge
            explained = np.sum(cross * np.linalg.solve(system, cross[:, :, None])[:, :, 0], axis=1)
            remainder = np.maximum(bordered[-1, -1] - explained, rounding) + 2 * problem.noise_scale
            log_ratio = np.log(precision).sum(axis=1) - np.linalg.slogdet(system)[1]
            result[rows] = log_ratio / 2 - power * np.log(remainder)
    return result
