"""Linear trends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from raykern.linalg.least_squares import trend_of


@pytest.mark.parametrize("tilt", [0, 1e-9, 1e-5])
def test_a_trend_has_no_slope_across_a_direction_in_which_the_rows_do_not_vary(tilt):
    """Such as that of a rare level which a sample lacks, after a metric has turned the columns."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 3))
    points = np.column_stack([X, tilt * X[:, 0] + 1e-17 * rng.normal(size=500)])
    y = X @ [[1.0], [2.0], [3.0]] + rng.normal(0, 0.1, (500, 1))
    slopes, _ = trend_of(points, y, np.ones(500))
    assert_allclose(slopes[:, 0], [1, 2, 3, 0], atol=0.02)
