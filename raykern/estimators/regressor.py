"""Multiscale kernel regression."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from raykern.columns.checks import checked_levels, checked_numbers, draw_seed, require_option
from raykern.columns.target_values import target_matrix
from raykern.columns.targets import column_names, target_columns, target_order
from raykern.data.arguments import FitArguments
from raykern.data.target import numeric_targets
from raykern.estimators.fitting import fit_estimator
from raykern.estimators.mixin import FittedMixin
from raykern.files.frames import as_table, target_names
from raykern.models.batches import ask, predict_parquet
from raykern.models.importance import MOST_COLUMNS
from raykern.models.model import Outputs


@dataclass(eq=False, repr=False)
class MultiscaleRegressor(FittedMixin, RegressorMixin, BaseEstimator):
    """f(x) = coarse(x) + Σⱼ wⱼ(x) K(x, Xⱼ) (K(Xⱼ, Xⱼ) + alpha I)⁻¹ (yⱼ − coarse(Xⱼ)).

    The Xⱼ are balanced, overlapping clusters of the rows, and the weights wⱼ sum to one.
    y may have several columns. The constructor only stores its options; `fit` checks them.

    Parameters
    ----------
    kernel : "auto", a family's name, a kernel of `raykern.kernels` or scikit-learn, or a function
        An object, or a function (X, Y) -> Gram block, is used as given, on the scaled rows. For
        "gaussian", "matern12", "matern32", "matern52" or "l1" the length scale is tuned; "auto"
        picks the family too.
    alpha : "auto" or float
        Added to the Gram diagonal. 0 interpolates.
    scaling : "auto", "standard", "erfinv" or None
        The map applied to each column.
    n_clusters : "auto" or int
        At the default effort, one for every 1000 rows, or 2000 in data of 64 columns or more.
    overlap : "auto" or float
        The size of a cluster's halo, as a share of its own. 0 is a hard partition.
    coarse : "kernel", "polynomial" or None
        The model of all rows whose residuals the clusters fit. None does not even take the mean.
    n_centers, centers
        How many centres the coarse kernel has, and the method of `select_centers` that
        chooses them and the clusters'.
    backend : "auto", "local" or "ray"
        "auto" is Ray if Ray is running or RAY_ADDRESS is set. "ray" starts one if need be.
    n_workers : int or None
        By default one for each CPU.
    device : "cpu", "cuda" or "torch:cpu"
        "cuda" gives each worker a GPU, through PyTorch; "torch:cpu" runs that code without one.
    random_state : int, NumPy generator or None
    effort : "fast", "default" or "best"
        How long tuning takes, and how large the clusters are unless `n_clusters` says.
    trees : "auto", True or False
        Whether boosted trees may be averaged with the kernel. They are only if held-out rows gain.
        "auto" does not try them where that would take long. False gives a smooth model.
    loss : "squared", "huber" or "poisson"
        With "huber", a target that the others contradict has a bounded pull, and a wild one none.
        "poisson" is for counts, and for rates whose `sample_weight` is their exposure. It models
        the logarithm of the mean.
    checkpoint : path or URI
        A folder that keeps finished clusters, from which a killed fit resumes.
    categorical, ignore : a column's name or position, or several
        Columns to read as categories, whatever they look like, and columns to leave out.
    sphere : two columns' names or positions
        The longitude and the latitude, in degrees. The map then has no edges.
    periodic : a dict from columns' names or positions to their periods
        For a direction or an hour, as in {"wind": 360}.
    image_shape : (height, width) or (height, width, channels)
        The rows are images, and the kernel works on a convolution that is learnt from them.
    verbose : bool
        Show the progress of fits and of `predict_parquet`, on a terminal, in a notebook or a log.

    Attributes
    ----------
    kernel_, alpha_, scaling_, n_clusters_, overlap_ : what the fit settled on, for its kernel.
    members_ : a dict of the weights of the models that are averaged, by name.
    target_groups_ : lists of the targets that share a model. The settings above are the first's.
    validation_ : a dict of held-out scores, beside those of a model without features.
    feature_importances_ : each column's share of the change in predictions when it is shuffled.
    """

    __metadata_request__fit = {"groups": False}  # those of a cross-validation are its splitter's

    kernel: Any = "auto"
    alpha: float | str = "auto"
    scaling: str | None = "auto"
    n_clusters: int | str = "auto"
    overlap: float | str = "auto"
    coarse: str | None = "kernel"
    n_centers: int | str = "auto"
    centers: str = "kmeans"
    backend: str = "auto"
    n_workers: int | None = None
    device: str = "cpu"
    random_state: Any = None
    _: KW_ONLY
    checkpoint: str | os.PathLike | None = None
    categorical: Any = None
    ignore: Any = None
    verbose: bool = False
    loss: str = "squared"
    effort: str = "default"
    trees: bool | str = "auto"
    sphere: Any = None
    periodic: Any = None
    image_shape: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit rows X (n, d) to y. If it fails, an earlier fit stands as it was.

        X is a dense or sparse array, or a pandas or Arrow table, which may hold categories,
        booleans, dates and missing values. With a table, y may be a column's name. It must be when
        X is a Ray Dataset, or the path or URI of Parquet files, which only the workers read in
        full. Each of several targets is fitted on the rows that have it.

        `sample_weight` is a number for each row, or the name of a column, which is then no feature.
        A row of weight w counts as w rows, so one of weight zero is dropped.

        `groups` is a label for each row, such as its subject, or the name of a column, which is
        then no feature. Whole groups are held out, to choose and score a model for new groups.
        """
        with self._lock(), self._progress():
            return self._hold(fit_estimator(self, FitArguments(X, y, groups, sample_weight)))

    @cached_property  # which, unlike a property, a subclass may assign to
    def feature_importances_(self) -> np.ndarray:
        if (shares := self._fitted().importance) is None:
            raise AttributeError(
                f"feature_importances_ is measured by fit, on up to {MOST_COLUMNS} columns, and "
                "refit drops it. Use sklearn.inspection.permutation_importance."
            )
        return np.array(shares)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = True  # in a table
        return tags

    def predict(self, X: Any, return_std: bool = False, *, noise: bool = True) -> Any:
        """Predictions, (n,) or (n, t) as y was.

        With `return_std`, also the standard deviation of a new observation about each, noise
        included, scaled so that ± 1.96 of it covers 95% of the held-out errors. It follows noise
        that grows along a column or with the prediction, and the errors that were seen in gaps.
        With `noise=False` it is that of the function itself, which more rows would narrow.
        """
        answers = ask(self._fitted(), X, Outputs(std=bool(return_std), noise=bool(noise)))
        return (answers["predictions"], answers["std"]) if return_std else answers["predictions"]

    def predict_quantiles(self, X: Any, quantiles: ArrayLike) -> np.ndarray:
        """Quantiles of a new observation: (n, q), or (n, t, q) for t targets. One level that is
        not in a list has no axis.

        They follow the held-out errors of rows with a similar prediction, and so skew, heavy tails,
        a mass at zero and whole numbers. They widen with `std`. On few rows they are near Gaussian.
        """
        wanted = Outputs(quantiles=checked_levels("quantiles", quantiles))
        values = ask(self._fitted(), X, wanted)["quantiles"]
        return values if np.ndim(quantiles) else values[..., 0]

    def predict_cdf(self, X: Any, value: ArrayLike) -> np.ndarray:
        """The probability that a new observation is no more than `value`, in `predict`'s shape.

        `value` is a number, or one for each row. With several targets it may also have that shape.
        """
        fitted, values = self._fitted(), checked_numbers("value", value)
        answers = ask(fitted, X, Outputs(std=True))
        means, stds = (
            answers[key].reshape(len(answers[key]), -1) for key in ("predictions", "std")
        )
        if values.shape not in ((), means.shape[:1], means.shape):
            raise ValueError(
                f"value must be a number, or one for each of the {len(means):,} rows; its shape is "
                f"{values.shape}."
            )
        if values.ndim == 2:
            values = values[:, target_order(target_names(value), fitted.target.names)]
        values = np.broadcast_to(values.T, means.T.shape).T
        return fitted.target.shaped(fitted.predictive.cdf(means, stds, values))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², or its mean over several targets, each on the rows that have it.

        Targets that have the fit's names are matched by them. With a table, y may be such names.
        """
        predicted, names = self.predict(X), target_names(y)
        table = as_table(X) if column_names(y) else None
        if table is not None and (named := target_columns(table, y, labels=False)):
            y, names = target_matrix(table, named), named
        order = target_order(names, self._result and self._result.target.names)
        truth = numeric_targets(y, allow_missing=True)[:, order]
        if truth.shape != predicted.shape or (known := ~np.isnan(truth)).all():
            return r2_score(truth, predicted, sample_weight=sample_weight)
        weights = np.ones(len(truth)) if sample_weight is None else np.asarray(sample_weight)
        columns = zip(truth.T, predicted.T, known.T)
        each = [r2_score(t[k], f[k], sample_weight=weights[k]) for t, f, k in columns if k.any()]
        return float(np.mean(each))

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Joint draws of the function, without the noise: (n, n_samples), or (n, t, n_samples).

        They are continuous, and as wide as `std` less its noise. A whole number as `random_state`
        gives the same functions in every call, whatever the rows and `n_samples`.
        """
        require_option("n_samples", n_samples, count_from=1)
        wanted = Outputs(n_samples=n_samples, seed=draw_seed(random_state))
        return ask(self._fitted(), X, wanted)["samples"]

    def gradient(self, X: Any, *, return_std: bool = False) -> Any:
        """The derivatives of `predict` in X's own units: (n, d), or (n, t, d) for t targets.

        They are NaN for a table's categories and dates. With `return_std`, also the standard
        deviation of the true function's derivative about each.
        """
        answers = ask(self._fitted(), X, Outputs(gradient=True, gradient_std=bool(return_std)))
        return (answers["gradient"], answers["gradient_std"]) if return_std else answers["gradient"]

    def error_bound(self, X: Any, norm: ArrayLike | None = None) -> np.ndarray:
        """The largest |f(x) − predict(x)| for noise-free targets of an f of this kernel norm.

        The norm is that of `kernel_` on the scaled rows: one number, or one for each target. The
        default is the norm that the nearby rows show. That is a lower estimate of the true norm,
        so with the default the bound can be exceeded.
        """
        norms, count = None, self._fitted().model.n_targets
        if norm is not None:
            if (given := np.asarray(norm, float)).shape not in ((), (count,)) or not np.all(
                given >= 0
            ):
                raise ValueError("norm must be a number of at least 0, or one for each target.")
            norms = tuple(np.broadcast_to(given, count).tolist())
        return ask(self._fitted(), X, Outputs(bound=True, norms=norms))["bound"]

    def predict_parquet(self, X: Any, out: str | os.PathLike, *, keep: Sequence[str] = ()) -> None:
        """Predict a Ray Dataset, or Parquet files, into Parquet, a piece at a time.

        `out` is one file, or if it ends in "/" a new folder with a file for each piece. Rows stay
        in order. `keep` names input columns to copy beside `prediction`.
        """
        with self._progress():
            predict_parquet(self._fitted(), X, out, keep)

    def refit(self, y: Any, *, target: str | Sequence[str] | None = None) -> Self:
        """Fit new targets for the same rows, with the same weights, kernel, ridge and clusters.

        y may be a Ray Dataset, or the path or URI of Parquet files. `target` then names the columns
        to read, by default those of the fit. It does so for a table too.
        """
        with self._lock(), self._progress():
            return self._hold(self._fitted().refitted(y, target))

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows to the clusters that cover them, and split any that has doubled in size.

        X is anything that `fit` takes. The scaling, kernel, ridge and coarse level stay those of
        the first fit. Calls from several threads take turns.
        """
        with self._lock():
            if self._result is None:
                return self.fit(X, y) if sample_weight is None else self.fit(X, y, sample_weight)
            with self._progress():
                return self._hold(self._result.extended(FitArguments(X, y, weights=sample_weight)))
