import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from raykern import MultiscaleClassifier, MultiscaleRegressor
from tests.support import fixed, wave


@pytest.mark.parametrize("kind", [MultiscaleRegressor, MultiscaleClassifier])
def test_rows_from_several_threads_are_all_kept_the_first_calls_too(kind):
    X, y = wave(400)
    y, model = (y > 0.3) * 1, fixed(kind, scaling=None, coarse=None)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(model.partial_fit, np.split(X, 16), np.split(y, 16)))
    assert model._result.fits[0].model.n_rows == 400
    whole = fixed(kind, scaling=None, coarse=None).fit(X, y)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), whole.predict(X), atol=1e-8)
