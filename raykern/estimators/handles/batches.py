"""Answer data that stays where it is, a piece at a time: on Ray's workers, if the model has any."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy.sparse import issparse

from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.inputs import sparse_rows
from raykern.files import paths
from raykern.files.parquet_pieces import Piece, list_pieces
from raykern.files.result_folders import names_folder, parquet_folder, write_part
from raykern.files.table import Table
from raykern.files.writing import check_output, write_parquet
from raykern.multiscale.sources import is_out_of_core, tables_of
from raykern.parallel.chunks import row_slices
from raykern.parallel.clients import map_as_clients
from raykern.parallel.ray.datasets import is_dataset

Answerer = Callable[[Any, Table, int], Any]  # of a handle, a piece's rows and its number


def ask(handle: Handle, X: Any, **outputs: Any) -> Answers:
    """The handle's `answers` for anything that `fit` takes."""
    pieces = by_piece(handle, X, partial(type(handle).answers, outputs=Outputs(**outputs)))
    return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}


def by_piece(handle: Handle, X: Any, answer: Callable[[Any, np.ndarray], Any]) -> list[Any]:
    """answer(the handle or a worker's copy, rows), for X whole or a piece at a time."""
    if issparse(X) and X.ndim == 2 and X.shape[0] and handle.inputs.embedding is None:
        X = sparse_rows(X)  # which is made dense a part at a time
        parts = row_slices(X.shape[0], 8 * X.shape[1], 64 << 20)
        return [answer(handle, handle.rows(X[part])) for part in parts]
    if not is_out_of_core(X):
        return [answer(handle, handle.rows(X))]
    return list(map_pieces(handle, X, lambda own, table, _: answer(own, own.rows(table))))


def predict_parquet(handle: Handle, X: Any, out: str | os.PathLike, keep: Sequence[str]) -> None:
    if not is_out_of_core(X):
        raise ValueError("X must be a Ray Dataset, or the path or URI of Parquet files.")
    check_output(os.fspath(out), [] if is_dataset(X) else [X], [".parquet"], folder=True)
    write_predictions(
        handle, X, out, lambda own, table, _: own.prediction_table(table, keep, Outputs())
    )


def write_predictions(handle: Handle, X: Any, out: str | os.PathLike, answer: Answerer) -> None:
    """Into one Parquet file, or a folder with a file for each piece, which workers can write."""
    if not names_folder(out):
        return write_parquet(map_pieces(handle, X, answer), out)
    with parquet_folder(out) as claim:
        for _ in map_pieces(handle, X, partial(_write_answers, answer, claim)):
            pass


def _write_answers(answer: Answerer, claim: str, handle: Handle, table: Table, number: int) -> None:
    write_part(answer(handle, table, number), claim, number)


def map_pieces(handle: Handle, X: Any, answer: Answerer) -> Iterator[Any]:
    """In order, for the pieces of a Ray Dataset or of Parquet files."""
    if is_dataset(X):
        yield from map(partial(answer, handle), tables_of(X), count())
        return
    pieces = list(enumerate(list_pieces(paths.absolute(X))))
    hosted = handle.hosted.get("model") if len(handle.models) == 1 and len(pieces) > 1 else None
    if hosted is None or not (placement := hosted.ensemble.placement).pool.is_remote:
        yield from (answer(handle, piece.read(), number) for number, piece in pieces)
        return
    outcomes = map_as_clients(
        placement,
        lambda borrowed: replace(handle, models={"model": hosted.on(borrowed)}),
        partial(_on_a_worker, answer),
        pieces,
        "Predicting",
    )
    with closing(outcomes):
        for outcome, (number, piece) in zip(outcomes, pieces, strict=True):
            result, caught = outcome or (answer(handle, piece.read(), number), [])
            for warning in caught:
                warnings.warn(warning, stacklevel=2)
            yield result


def _on_a_worker(answer: Answerer, handle: Handle, item: tuple[int, Piece]) -> tuple | None:
    """The result and its warnings, or None if only the driver can open the files."""
    number, piece = item
    try:
        table = piece.read()
    except OSError:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return answer(handle, table, number), [warning.message for warning in caught]
