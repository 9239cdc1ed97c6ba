import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as theirs

import raykern
from raykern import KernelOperators, KernelRegressor, MultiscaleRegressor
from raykern.kernels import Gaussian, Matern, Stationary
from tests.support import reference_gram, rmse, shops, small_and_large, wave

X, y = wave(150, noise=0.1)
X += [3, 0, -2]  # so that a kernel which is not stationary would notice centred rows
Z = X[:20] + 0.1
LENGTH = np.array([0.5, 1, 2])


class Cauchy(Stationary):
    def profile(self, r):
        return 1 / (1 + r**2)


class OtherProfile(Matern):
    def profile(self, r):
        return 3 * np.exp(-r / 2) * self.length_scale


@dataclass(frozen=True, slots=True)
class Slotted(Stationary):
    length_scale: float = 1.0
    profile = Cauchy.profile


class ByPrecision(Stationary):
    length_scale, profile = property(lambda self: 1 / self.gamma), Cauchy.profile

    def __init__(self, gamma):
        self.gamma = gamma


class OtherCall(Gaussian):
    def __call__(self, X, Y=None):
        return super().__call__(X, Y) ** 2


def quadratic(A, B):
    return (1 + A @ B.T / 10) ** 2


def gaussian(A, B, length=1.0):
    return reference_gram("gaussian", A, B, length)


def cauchy(A, B, length=LENGTH):
    return 1 / (1 + cdist(A / length, B / length, "sqeuclidean"))


WITH_GRADIENT = {
    "subclass": (Cauchy(LENGTH), cauchy),
    "slots": (Slotted(0.5), lambda A, B: cauchy(A, B, 0.5)),
    "property": (ByPrecision(2), lambda A, B: cauchy(A, B, 0.5)),
    "override": (OtherProfile(0.5, 2.0), lambda A, B: 6 * np.exp(-cdist(A, B) / 4)),
    "l1 override": (
        OtherProfile(0.5, 2.0, "manhattan"),
        lambda A, B: 6 * np.exp(-cdist(A, B, "cityblock") / 4),
    ),
    "sum": (
        Gaussian(2.0) + 0.3 * Matern(0.5, 0.2),
        lambda A, B: gaussian(A, B, 2) + 0.3 * reference_gram("matern12", A, B, 0.2),
    ),
    "product": (
        (Cauchy(LENGTH) + Gaussian()) * Matern(0.5, [3, 2, 1], "manhattan") * np.float64(40),
        lambda A, B: (
            40 * (cauchy(A, B) + gaussian(A, B)) * reference_gram("l1", A, B, np.array([3, 2, 1]))
        ),
    ),
}
KERNELS = WITH_GRADIENT | {
    "scikit-learn": (theirs.RationalQuadratic(), theirs.RationalQuadratic()),
    "function": (quadratic, quadratic),
    "call override": (OtherCall(), lambda A, B: gaussian(A, B) ** 2),
    "mixed": (quadratic + Gaussian(0.5), lambda A, B: quadratic(A, B) + gaussian(A, B, 0.5)),
}
every_kernel = pytest.mark.parametrize(("kernel", "gram"), KERNELS.values(), ids=KERNELS)


def dense(gram, alpha=0.05):
    coef = np.linalg.solve(gram(X, X) + alpha * np.eye(len(X)), y)
    return lambda A: gram(A, X) @ coef


@every_kernel
@pytest.mark.parametrize("device", ["cpu", "torch:cpu"])
def test_a_fit_equals_a_dense_solve(kernel, gram, device):
    model = MultiscaleRegressor(kernel, 0.05, None, 1, coarse=None, device=device)
    mean, std = model.fit(X[:140], y[:140]).partial_fit(X[140:], y[140:]).predict(Z, True)
    assert_allclose(mean, dense(gram)(Z), atol=1e-7)
    K, G = gram(Z, X), gram(X, X) + 0.05 * np.eye(len(X))
    ratio = std / np.sqrt(np.diag(gram(Z, Z) - K @ np.linalg.solve(G, K.T)) + 0.05)
    assert_allclose(ratio, ratio[0], rtol=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_match_differences_or_are_refused(name):
    kernel, gram = KERNELS[name]
    model, operators = (
        KernelRegressor(kernel, 0.05, None).fit(X, y),
        KernelOperators(X, kernel, 0.05),
    )
    if name not in WITH_GRADIENT:
        with pytest.raises(ValueError, match="cannot give a gradient"):
            model.gradient(Z)
        return
    f = dense(gram)
    expected = np.column_stack([(f(Z + s) - f(Z - s)) / 2e-6 for s in 1e-6 * np.eye(3)])
    assert_allclose(model.gradient(Z), expected, atol=1e-5)
    assert np.isfinite(model.gradient(X)).all()
    operator = operators.gradient(Z)
    assert_allclose(operator @ y, expected.ravel(), atol=1e-5)
    assert_allclose(operator.T @ np.eye(60), (operator @ np.eye(150)).T, atol=1e-8)


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "function"])
@small_and_large("options", {"effort": "fast", "scaling": None}, {})
def test_clusters_and_a_tuned_ridge_work_with_any_kernel(name, options):
    rows, targets = wave(900, 3, noise=0.1)
    model = MultiscaleRegressor(KERNELS[name][0], n_clusters=4, random_state=0, **options).fit(
        rows, targets
    )
    queries, truth = wave(200, seed=1)
    assert rmse(model.predict(queries), truth) < 0.1
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(queries), model.predict(queries))


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_a_multiple_of_a_kernel_changes_only_the_tuned_ridge(size):
    plain, scaled = (
        MultiscaleRegressor(kernel, n_clusters=2, n_centers=9, random_state=0).fit(X, y)
        for kernel in (Matern(), size * Matern())
    )
    assert_allclose(scaled.alpha_, size * plain.alpha_)
    assert_allclose(scaled.predict(Z, True), plain.predict(Z, True), atol=1e-6)


def test_white_noise_is_scikit_learns_with_repeated_rows_too():
    rows, kernel = np.vstack([X[:140], X[:10]]), 2 * theirs.RBF() + theirs.WhiteKernel(0.3)
    expected = GaussianProcessRegressor(kernel, alpha=0.1, optimizer=None).fit(rows, y).predict(Z)
    for same in kernel, 2 * (Gaussian() + theirs.WhiteKernel(0.15)):
        model = KernelRegressor(same, 0.1, None).fit(rows, y)
        assert_allclose(model.predict(Z), expected, atol=1e-8)
        assert_allclose(KernelOperators(rows, same, 0.1).projection(Z) @ y, expected, atol=1e-8)


def test_a_function_sees_the_rows_exactly():
    table = np.random.default_rng(0).normal(size=(40, 40))
    table, codes = table @ table.T, np.arange(40)[:, None]

    def look_up(A, B):
        return table[np.ix_(A[:, 0].astype(int), B[:, 0].astype(int))]

    model = MultiscaleRegressor(look_up, 1e-9, None, 3, coarse=None).fit(codes, y[:40])
    assert_allclose(model.predict(codes), y[:40], atol=1e-6)


@every_kernel
def test_discrepancies_centres_and_matchings_use_the_kernel(kernel, gram):
    A, B = X[:40], X[40:80]
    cost = np.diag(gram(A, A))[:, None] + np.diag(gram(B, B)) - 2 * gram(A, B)
    if hasattr(kernel, "discrepancy"):
        assert_allclose(kernel.discrepancy(A, B), cost, atol=1e-10)

    def mmd(A, B):
        return gram(A, A).mean() + gram(B, B).mean() - 2 * gram(A, B).mean()

    assert_allclose(raykern.squared_mmd(A, B, kernel), mmd(A, B), atol=1e-10)
    first, second = raykern.select_centers(A, 2, kernel=kernel).indices
    assert first == np.argmin([mmd(A[[i]], A) for i in range(40)])
    assert second == np.argmin([mmd(A[[first, i]], A) + 9 * (i == first) for i in range(40)])
    best = cost[linear_sum_assignment(cost)].mean()
    for method in "exact", "multiscale":
        assert_allclose(raykern.match(A, B, method, "kernel", kernel=kernel).cost, best, rtol=1e-6)
    clustering = raykern.BalancedClustering(3, "greedy", distance="discrepancy", kernel=kernel).fit(
        X
    )
    assert (pickle.loads(pickle.dumps(clustering)).predict(X) == clustering.labels_).all()


class Undefined(Stationary):
    def profile(self, r):
        return np.sin(r) / r


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: -1 * Gaussian(), "positive number"),
        (lambda: Cauchy(0), "length_scale"),
        (lambda: ByPrecision(-1), "length_scale .* got -1"),
        (lambda: type("K", (Cauchy,), {"metric": "cityblock"})(), "metric must be"),
        (lambda: Cauchy, "kernel object or a function"),
        (Undefined, "Undefined.profile must return a finite number"),
        (lambda: lambda A, B: A @ A.T @ A, "must return a .* block"),
        (lambda: lambda A, B: -gaussian(A, B), "not positive definite"),
    ],
)
def test_a_bad_kernel_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        MultiscaleRegressor(make(), 0.01, None).fit(X, y)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("kind", [MultiscaleRegressor, KernelRegressor])
def test_built_in_kernels_are_saved_and_others_are_handed_back(kind, name, tmp_path, command):
    kernel, path = KERNELS[name][0], tmp_path / "m"
    model = kind(kernel, 0.05, n_centers=20, random_state=0).fit(X, y)
    model.save(path)
    assert command("inspect", path)[0] == 0
    if name == "sum":
        loaded = raykern.load(path)
        assert loaded.kernel == loaded.kernel_ == kernel
        with pytest.raises(ValueError, match="holds its own kernel"):
            raykern.load(path, kernel=kernel)
    else:
        with pytest.raises(ValueError, match=r"holds no code.*kernel="):
            raykern.load(path)
        with pytest.raises(ValueError, match="gives other values"):
            raykern.load(path, kernel=Cauchy(1.1 * LENGTH))
        assert "holds no code" in command("serve", path)[2]
        loaded = raykern.load(path, kernel=kernel)
    assert_allclose(loaded.predict(Z), model.predict(Z), atol=1e-10)


def test_a_users_length_scales_cover_a_tables_levels_after_loading_too(tmp_path):
    (frame, price), kernel = shops(100), Cauchy([3, 1e9, 3, 3, 3]) + Gaussian([9, 1e9, 9, 9, 9])
    model = MultiscaleRegressor(kernel, 0.1, "standard").fit(frame, price)
    model.save(tmp_path)
    for other in raykern.load(tmp_path, kernel=kernel), pickle.loads(pickle.dumps(model)):
        assert_allclose(other.predict(frame.assign(town="Zürich")), model.predict(frame), atol=1e-6)
