"""Systematic resampling."""

import numpy as np
import pytest

from bvsjax.numerics.weights import systematic


@pytest.mark.parametrize("offset", [1e-9, 0.5, 1 - 1e-9])
def test_each_place_is_picked_as_often_as_its_weight_says_to_within_one(offset):
    weights = np.array([[0, 3, 0.2], [0, 7.5, 0]])
    counts = np.bincount(systematic(weights, 50, offset), minlength=6)
    assert np.abs(counts - 50 * weights.ravel() / weights.sum()).max() < 1
    assert not counts[weights.ravel() == 0].any()
    np.testing.assert_array_equal(systematic(np.ones(7), 7, offset), np.arange(7))
