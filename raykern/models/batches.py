"""Answer data that stays where it is, a piece at a time: on Ray's workers, if the model has any."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import count
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa
from scipy.sparse import issparse

from raykern.data.embedding import Embedding
from raykern.data.inputs import sparse_rows
from raykern.data.sources import is_out_of_core, tables_of
from raykern.files import paths
from raykern.files.parquet_pieces import list_pieces
from raykern.files.result_folders import names_folder, parquet_folder, write_part
from raykern.files.table import Table
from raykern.files.writing import check_output, write_parquet
from raykern.models.fitted import hosted_fits
from raykern.models.model import Answers, Outputs
from raykern.models.predictor import Predictor
from raykern.models.unfamiliar import warn_of_unfamiliar_cells
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.chunks import row_slices
from raykern.parallel.clients import map_as_clients
from raykern.parallel.pool import Pool
from raykern.parallel.ray.datasets import is_dataset

Data = TypeVar("Data", covariant=True)
Result = TypeVar("Result")
Answerer = Callable[[Predictor, Table, int], Result]  # of a piece's rows, and its number


class Readable(Protocol[Data]):
    def read(self) -> Data: ...


def ask(predictor: Predictor, X: Any, wanted: Outputs) -> Answers:
    """The predictor's `answers` for anything that `fit` takes."""
    takes_sparse = isinstance(predictor.inputs.embedding, Embedding)
    if issparse(X) and X.ndim == 2 and X.shape[0] and not takes_sparse:
        X = sparse_rows(X)  # which is made dense a part at a time
        parts = row_slices(X.shape[0], 8 * X.shape[1], 64 << 20)
        pieces = [_answers(wanted, predictor, X[part]) for part in parts]
    elif is_out_of_core(X):
        pieces = list(map_tables(predictor, X, partial(_answers, wanted)))
    else:
        return _answers(wanted, predictor, X)
    return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}


def _answers(wanted: Outputs, predictor: Predictor, X: object, _: int = 0) -> Answers:
    warn_of_unfamiliar_cells(rows := predictor.rows(X), predictor.inputs)
    return predictor.answers(rows, wanted)


def predict_parquet(
    predictor: Predictor, X: Any, out: str | os.PathLike, keep: Sequence[str]
) -> None:
    if not is_out_of_core(X):
        raise ValueError("X must be a Ray Dataset, or the path or URI of Parquet files.")
    check_output(os.fspath(out), [] if is_dataset(X) else [X], [".parquet"], folder=True)
    write_predictions(
        predictor, X, out, lambda lent, table, _: lent.prediction_table(table, keep, Outputs())
    )


def write_predictions(
    predictor: Predictor,
    X: object,
    out: str | os.PathLike,
    answer: Answerer[pa.Table],
    date_order: str | None = None,
) -> None:
    """Into one Parquet file, or a folder with a file for each piece, which workers can write."""
    if not names_folder(out):
        return write_parquet(map_tables(predictor, X, answer, date_order), out)
    with parquet_folder(out) as claim:
        for _ in map_tables(predictor, X, partial(_write_answers, answer, claim), date_order):
            pass


def _write_answers(
    answer: Answerer[pa.Table], claim: str, predictor: Predictor, table: Table, number: int
) -> None:
    write_part(answer(predictor, table, number), claim, number)


def map_tables(
    predictor: Predictor, X: Any, answer: Answerer[Result], date_order: str | None = None
) -> Iterator[Result]:
    """In order, for the pieces of a Ray Dataset or of Parquet files."""
    if is_dataset(X):
        return map(partial(answer, predictor), tables_of(X), count())
    return map_pieces(predictor, list_pieces(paths.absolute(X), date_order), answer)


def map_pieces(
    predictor: Predictor,
    pieces: Sequence[Readable[Data]],
    answer: Callable[[Predictor, Data, int], Result],
) -> Iterator[Result]:
    """answer(the predictor or a worker's copy, a piece's rows, its number), in order."""
    with _remote_pool(predictor, len(pieces)) as pool:
        if pool is None:
            yield from (answer(predictor, piece.read(), i) for i, piece in enumerate(pieces))
            return

        def task() -> Callable[[int], tuple | None]:
            return partial(_on_a_worker, answer, predictor.lent(HostedModel.borrowed), pieces)

        placements = [fit.ensemble.placement for fit in hosted_fits(predictor)]
        with closing(map_as_clients(pool, placements, task, len(pieces), "Predicting")) as outcomes:
            for i, outcome in enumerate(outcomes):
                result, caught = outcome or (answer(predictor, pieces[i].read(), i), [])
                for warning in caught:
                    warnings.warn(warning, stacklevel=2)
                yield result


@contextmanager
def _remote_pool(predictor: Predictor, n_pieces: int) -> Iterator[Pool | None]:
    """Workers that can reach every part of the model, if there are any and they are worth it."""
    pools = [fit.ensemble.placement.pool for fit in hosted_fits(predictor) if n_pieces > 1]
    if pools:
        yield max(pools, key=len) if all(pool.is_remote for pool in pools) else None
    elif n_pieces > 1 and predictor.fits and predictor.fits[0].backend.uses_ray():
        with closing(predictor.fits[0].backend.open_pool(n_pieces)) as pool:
            yield pool
    else:
        yield None


def _on_a_worker(
    answer: Callable[[Predictor, Data, int], Result],
    predictor: Predictor,
    pieces: Sequence[Readable[Data]],
    number: int,
) -> tuple | None:
    """The result and its warnings, or None if only the driver can open the files."""
    try:
        rows = pieces[number].read()
    except OSError:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return answer(predictor, rows, number), [warning.message for warning in caught]
