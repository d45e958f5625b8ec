"""The warning for a predicted mean that a few draws decide."""

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs


def test_only_a_row_whose_mean_rests_on_a_few_draws_is_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=50), "y": rng.poisson(2, 50)})
    post = bvs.fit("y ~ x", data=table, family="poisson", always=["x"])
    new = pd.DataFrame({"x": [0.5, 60.0]}, index=["near", "far"])
    for predict in (post.predict, lambda rows: post.predict_interval(rows, kind="mean")):
        with pytest.warns(bvs.ConvergenceWarning, match="rows 'far' rest on a few") as caught:
            predict(new)
        assert [warning.filename for warning in caught] == [__file__]
    assert post.predict(new[:1]) == pytest.approx(table.y.mean(), rel=0.2)
    assert np.isfinite(post.predict(new, scale="link")).all()
