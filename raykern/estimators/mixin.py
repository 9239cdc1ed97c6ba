"""The one mixin of ours: the life of what a fitted estimator holds."""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from inspect import signature
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from raykern.columns.checks import require_option
from raykern.data.inputs import public_class, public_name
from raykern.estimators.parameters import as_json, saved_parameters
from raykern.files.credentials import SecretUri, hiding_secrets
from raykern.models.fitted import Fitted, close, hosted_fits
from raykern.models.saving import from_pickle, save_fitted, to_pickle
from raykern.parallel.backend import Backend
from raykern.parallel.progress_bars import progress_bar
from raykern.store.old_pickles import upgrade_state


class FittedMixin:
    _result: Any = None
    _is_clone = False

    def __setattr__(self, name: str, value: Any) -> None:
        """An estimator's options are printed with it, and a checkpoint's URI may hold a secret."""
        super().__setattr__(name, hiding_secrets(value) if name == "checkpoint" else value)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to a folder, at a path or a URI. A model there is replaced atomically."""
        with self._lock():
            save_fitted(self._fitted(), path, saved_parameters(self))

    def resize(self, n_workers: int) -> Self:
        """Spread the clusters over this many workers. Other threads may go on predicting."""
        require_option("n_workers", n_workers, count_from=1)
        Backend(n_workers=n_workers)  # which refuses too many
        with self._lock():
            for fit in hosted_fits(self._fitted()):
                fit.resize(n_workers)
        return self

    def close(self) -> None:
        """Release the workers. The model goes on working, in this process."""
        if self._result is not None:
            close(self._result)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __sklearn_is_fitted__(self) -> bool:
        return self._result is not None

    def __sklearn_clone__(self) -> Self:
        """Clones fit other data, as in cross-validation, so they cannot share one checkpoint."""
        clone = super().__sklearn_clone__()  # type: ignore[misc]
        if getattr(self, "checkpoint", None) is not None:
            clone._is_clone = True
        return clone

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())  # type: ignore[call-overload]
        state.pop("_changes", None)
        if (fitted := state.pop("_result", None)) is not None:
            state["_saved"] = to_pickle(fitted)
        if isinstance(uri := state.get("checkpoint"), SecretUri):
            # An unfitted one may be on its way to another process, which will need the secret.
            state["checkpoint"] = uri.whole if fitted is None else str(uri)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = self._defaults() | upgrade_state(state)  # older pickles lack the newer options
        saved = state.pop("_saved", None)
        if "checkpoint" in state:
            state["checkpoint"] = hiding_secrets(state["checkpoint"])
        super().__setstate__(state)  # type: ignore[misc]
        if saved is not None:
            parameters = {"random_state": as_json(state.get("random_state"))}
            self._hold(from_pickle(saved, public_name(self), parameters))

    def _defaults(self) -> dict[str, Any]:
        options = signature(public_class(self)).parameters.values()
        return {o.name: o.default for o in options if o.default is not o.empty}

    def _lock(self) -> AbstractContextManager:
        """For a call that builds on the fit, which another thread must not replace meanwhile."""
        return vars(self).setdefault("_changes", threading.RLock())

    def _progress(self) -> AbstractContextManager:
        verbose = getattr(self, "verbose", False)
        return progress_bar(every_stage=True) if verbose else nullcontext()

    def _fitted(self) -> Any:
        if self._result is None:
            check_is_fitted(self)
        return self._result

    def _hold(self, fitted: Fitted) -> Self:
        if self._result is not None:
            vars(self).pop("feature_importances_", None)
        fitted.inputs.record_on(self)
        vars(self).update(fitted.attributes(), _result=fitted)
        return self
