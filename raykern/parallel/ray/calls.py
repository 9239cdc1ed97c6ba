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
    arrays: dict[
        int, tuple[np.ndarray, np.ndarray]
    ] = {}  # the original, so that its id stays taken

    class Writer(cloudpickle.CloudPickler):
        def persistent_id(self, item: object) -> int | None:
            if type(item) is not np.ndarray:
                return None
            if id(item) not in arrays:
                arrays[id(item)] = item, item.copy("K")
            return id(item)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> np.ndarray:
            return arrays[key][1]

    Writer(stream := io.BytesIO()).dump(value)
    return Reader(io.BytesIO(stream.getvalue())).load()
