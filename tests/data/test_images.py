import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import correlate
from scipy.sparse import csr_array

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from raykern.kernels.convolution import pooled_responses
from raykern.serving.json_body import instance_rows


def crosses(n, side=14, seed=0):
    """A red or a green bar, upright or lying, anywhere in noise. The label is the two together."""
    rng = np.random.default_rng(seed)
    images, labels = rng.integers(60, size=(n, side, side, 3), dtype=np.uint8), np.arange(n) % 4
    for image, label, (i, j) in zip(images, labels, rng.integers(side - 5, size=(n, 2))):
        (image if label % 2 else image.transpose(1, 0, 2))[i, j : j + 5, label // 2] = 255
    return images, labels


(X, y), (Z, truth) = crosses(400), crosses(200, seed=1)
OPTIONS = {"image_shape": (14, 14, 3), "effort": "fast", "trees": False, "random_state": 0}


@pytest.fixture(scope="module")
def fitted():
    return MultiscaleClassifier(**OPTIONS).fit(X, y)


@pytest.mark.parametrize(("h", "w", "c", "grid"), [(9, 13, 3, (4, 7)), (28, 6, 1, (7, 1))])
def test_the_loop_is_scipys_correlation_rectified_and_pooled(h, w, c, grid):
    rng = np.random.default_rng(0)
    images, filters, bias = (rng.normal(size=s) for s in [(2, h, w, c), (5, 5, c, 64), 64])
    tents = [
        np.maximum(1 - np.abs((np.arange(n) + 0.5) * g / n - np.arange(g)[:, None] - 0.5), 0)
        for n, g in zip((h, w), grid)
    ]
    down, across = (tent / tent.sum(axis=1, keepdims=True) for tent in tents)
    found = pooled_responses(images, filters, bias, grid)
    for k in 0, 31, 45:
        each = [correlate(images[1, ..., j], filters[..., j, k], mode="nearest") for j in range(c)]
        for at, sign in enumerate([1, -1]):
            expected = down @ np.maximum(sign * (sum(each) + bias[k]), 0) @ across.T
            assert_allclose(found[1, k // 32, :, :, at, k % 32], expected, atol=1e-4)


def test_shapes_and_colours_are_known_wherever_they_lie(fitted):
    plain = MultiscaleClassifier(**OPTIONS | {"image_shape": None}).fit(X.reshape(400, -1), y)
    assert 1 - fitted.score(Z, truth) < (1 - plain.score(Z.reshape(200, -1), truth)) / 2


def test_every_form_of_the_rows_gives_the_same_answers(fitted, tmp_path):
    flat, expected = Z.reshape(200, -1), fitted.predict_proba(Z)
    fitted.save(tmp_path / "model")
    loaded = raykern.load(tmp_path / "model")
    assert (loaded.image_shape, loaded.n_features_in_) == ((14, 14, 3), 588)
    for model, rows in (loaded, flat), (pickle.loads(pickle.dumps(fitted)), csr_array(flat)):
        assert_allclose(model.predict_proba(rows), expected, atol=1e-4)
    assert_allclose(fitted.predict_proba([Z[0]]), expected[:1], atol=1e-4)
    served = instance_rows(Z[:2].tolist(), fitted._result, 9).coordinates
    assert_allclose(served, fitted._result.rows(Z[:2]), atol=1e-4)


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.cluster)])
def test_tables_and_files_are_fitted_and_updated_as_arrays_are(backend, tmp_path, request):
    if backend == "ray":
        request.getfixturevalue("ray")
    frame, new = (pd.DataFrame(a.reshape(len(a), -1)).add_prefix("p") for a in (X, Z))
    frame.assign(y=1.0 * y).to_parquet(tmp_path / "rows.parquet")

    def answers(backend, rows, target, queries):
        model = MultiscaleRegressor(Matern(1.5, 9), 0.1, n_clusters=2, backend=backend, **OPTIONS)
        first = model.fit(rows, target).predict(queries)
        return first, model.refit(-y).partial_fit(queries[:9], -truth[:9]).predict(queries)

    expected = answers("local", X, y, Z)
    assert_allclose(answers(backend, frame, y, new[new.columns[::-1]]), expected, atol=1e-3)
    assert_allclose(answers(backend, tmp_path / "rows.parquet", "y", new), expected, atol=1e-3)


@pytest.mark.parametrize("images", [np.zeros((9, 8, 8)), 1e200 * X[:3, :, :, 0], np.eye(90)[None]])
def test_blank_huge_few_and_large_images_give_finite_answers(images):
    model = MultiscaleRegressor(image_shape=images.shape[1:], effort="fast")
    assert np.isfinite(model.fit(images, np.arange(len(images))).predict(images, True)).all()


def test_mistakes_are_named(fitted):
    for options, message in [
        ({"image_shape": 14}, "must be .height, width."),
        ({"image_shape": (14, 14)}, "makes 196 values, but a row has 588"),
        ({"categorical": [0]}, "cannot take categorical"),
    ]:
        with pytest.raises(ValueError, match=message):
            MultiscaleClassifier(**OPTIONS | options).fit(X.reshape(400, -1), y)
    with pytest.raises(ValueError, match=r"have the shape \(3, 14, 14\)"):
        fitted.predict(Z.transpose(0, 3, 1, 2))
    with pytest.raises(ValueError, match="not offered for images"):
        MultiscaleRegressor(**OPTIONS).fit(X, y).gradient(Z)


def test_the_command_takes_the_shape_from_the_array(command):
    np.savez("train.npz", images=X, label=y)
    np.savez("test.npz", images=Z, label=truth)
    words = shlex.split(
        "fit train.npz --target label --task classification --effort fast --out model"
    )
    code, out, said = command(*words)
    assert (code, "images of 14 × 14 × 3" in out, "--image-shape none" in said) == (0, True, True)
    assert command("predict", "model", "test.npz", "--out", "answers.csv")[0] == 0
    assert (pd.read_csv("answers.csv")["prediction"] == truth).mean() > 0.95
    assert command("evaluate", "model", "test.npz")[0] == 0
    assert command(*words, "--image-shape", "none")[0] == 0
    assert raykern.load("model").image_shape is None
    assert command(*words, "--image-shape", "14x14")[0] == 2
