import numpy as np
import pytest
from numpy.testing import assert_array_equal

from raykern.kernels.column_loops import column_ranges, rows_outside, standardised


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.uint8])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 1), (50, 3), (1400, 785)])
def test_the_loops_give_what_numpy_does(dtype, order, shape):
    rng = np.random.default_rng(0)
    X = np.array(rng.uniform(0, 255, shape), dtype, order=order)
    assert_array_equal(column_ranges(X), [X.min(axis=0), X.max(axis=0)])
    low, high = X[: len(X) // 2 + 1].min(axis=0) * 1.0, X[len(X) // 2 :].max(axis=0) + 0.1
    low, high = low.astype(float), high.astype(float)
    assert_array_equal(rows_outside(X, low, high), ((low > X) | (high < X)).any(axis=1))
    assert_array_equal(standardised(X, low, high), (X - low) * (1 / high))


def test_numbers_for_other_columns_are_refused():
    for function in rows_outside, standardised:
        with pytest.raises(ValueError, match=r"shape \(4, 2\) met a scaling of 3 columns"):
            function(np.ones((4, 2)), np.ones(3), np.ones(3))
