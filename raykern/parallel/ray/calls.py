"""Calls to actors as futures, with errors that say what happened, and results that last."""

import io
import pickle
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
from ray import ObjectRef, cloudpickle, exceptions

from raykern.parallel.pool import Result, WorkerLostError

_LOSSES = (
    exceptions.RayActorError,
    exceptions.ActorUnschedulableError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
)


def as_future(reference: ObjectRef, on_end: Callable[[bool], None] = lambda _: None) -> Future:
    """A call's result, with the actor's own exception or `WorkerLostError` in place of Ray's.

    `on_end` is first told whether the worker was lost.
    """
    future: Future = Future()

    def settle(done: Future) -> None:
        error = None if (raised := done.exception()) is None else _translated(raised)
        on_end(isinstance(error, WorkerLostError))
        if error is None:
            future.set_result(done.result())
        else:
            future.set_exception(error)

    reference.future().add_done_callback(settle)
    return future


def _translated(error: BaseException) -> BaseException:
    if isinstance(error, exceptions.RayTaskError):
        return error.cause
    if getattr(error, "actor_init_failed", False):
        cause = str(error).strip().splitlines()[-1]
        failure = RuntimeError(
            f"A worker could not start: {cause.rstrip('.')}. Every node needs the driver's "
            "raykern: install it there, or send it with Ray's runtime_env."
        )
        failure.__cause__ = error
        return failure
    return WorkerLostError(str(error)) if isinstance(error, _LOSSES) else error


def out_of_the_store(value: Result) -> Result:
    """A copy that outlasts Ray. `deepcopy` is slow on many objects, and pickle on large arrays."""
    (writer := _ArraysAside(stream := io.BytesIO())).dump(value)
    copies = {key: array.copy("K") for key, array in writer.arrays.items()}
    return _ArraysBack(io.BytesIO(stream.getvalue()), copies).load()


class _ArraysAside(cloudpickle.CloudPickler):
    def __init__(self, stream: io.BytesIO):
        super().__init__(stream)
        self.arrays: dict[int, np.ndarray] = {}

    def persistent_id(self, item: object) -> int | None:
        if type(item) is not np.ndarray:
            return None
        self.arrays[id(item)] = item
        return id(item)


class _ArraysBack(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, arrays: dict[int, np.ndarray]):
        super().__init__(stream)
        self._arrays = arrays

    def persistent_load(self, key: int) -> np.ndarray:
        return self._arrays[key]
