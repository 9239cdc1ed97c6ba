""".npy and .npz files as tables whose features have positions and no names."""

import io
import math
import zipfile
from collections.abc import Sequence
from tokenize import TokenError
from typing import IO

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from raykern.files import limits, paths
from raykern.files.compression import DAMAGE, ZIP
from raykern.files.table import Table, listing

HEADER_BYTES = 1 << 14  # NumPy refuses a header of over 10,000
_FAULTS = (*DAMAGE, SyntaxError, TokenError, TypeError)


def read_numpy(
    content: bytes, source: str, features: Sequence[str], targets: Sequence[str], required: bool
) -> Table:
    """A matrix's columns are "0", "1", …; further axes, as of images, are flattened.

    In an archive, `features` and `targets` name arrays. Targets keep their names, and need
    not be there unless `required`.
    """
    try:
        _check_headers(content, source)
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        arrays = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except limits.LimitError:
        raise
    except _FAULTS as error:
        reason = "it is cut short, damaged, or holds Python objects"
        raise ValueError(f"{source} cannot be read as NumPy arrays: {reason}.") from error
    if isinstance(arrays, dict) and {"data", "format", "shape"} <= arrays.keys():
        raise ValueError(
            f"{source} holds a SciPy sparse matrix, which the command does not read. "
            "In Python, pass scipy.sparse.load_npz(path) to fit or predict."
        )
    try:
        if isinstance(arrays, dict):
            return _from_archive(arrays, source, features, targets, required)
        if arrays.dtype.names:
            return Table(pa.table({name: arrays[name] for name in arrays.dtype.names}), source)
        return Table(pa.table(_numbered([arrays], source)), source, named=False)
    except pa.ArrowException as error:
        raise ValueError(f"{source} holds an array that is no table's: {error}") from None


def require_small_npy(location: str, source: str) -> None:
    """From its header, before a file is read whole. Any other fault is left to `read_numpy`."""
    if size := paths.stamp(location)[0]:  # a pipe has none, and can be read only once
        try:
            _check_header(io.BytesIO(paths.read_range(location, 0, HEADER_BYTES)), size, source)
        except limits.LimitError:
            raise
        except _FAULTS:
            return


def _check_headers(content: bytes, source: str) -> None:
    if not content.startswith(ZIP):
        return _check_header(io.BytesIO(content), len(content), source)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                _check_header(file, member.file_size, source)


def _check_header(file: IO[bytes], size: int, source: str) -> None:
    """NumPy makes room for the shape that a header claims, before it looks at the data."""
    is_first = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise limits.LimitError(
            f"{source} is cut short or damaged: its header claims the shape {shape}, which "
            f"{size:,} bytes cannot hold."
        )
    limits.require_shape(source, math.prod(shape), len(dtype.names or ()) or 1)


def _from_archive(
    arrays: dict[str, np.ndarray],
    source: str,
    features: Sequence[str],
    targets: Sequence[str],
    required: bool,
) -> Table:
    for name in [*features, *(targets if required else ())]:
        if name not in arrays and (name in features or not name.lstrip("-").isdecimal()):
            raise ValueError(f"{source} has no array {name!r}. It has {listing(list(arrays))}.")
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    wanted = {name: arrays[name] for name in targets if name in arrays}
    if features and not required:  # the fitted target may belong to another split of the data
        wanted = {}
    lengths = {len(array) for array in wanted.values()}
    if not features:
        rest = [n for n in arrays if n not in wanted and (not lengths or len(arrays[n]) in lengths)]
        features = [name for name in rest if arrays[name].ndim > 1]
        if not features and len({len(arrays[name]) for name in rest}) == 1:
            return Table(_table({name: arrays[name] for name in rest} | wanted, source), source)
        if len(features) != 1:
            raise ValueError(
                f"{source} has the arrays {listing(list(arrays))}. "
                "Name the one that holds the rows with --features."
            )
    if len(lengths | {len(arrays[name]) for name in features}) > 1:
        raise ValueError(f"{source}: {listing([*features, *wanted])} differ in length.")
    columns = _numbered([arrays[name] for name in features], source) | wanted
    shape = arrays[features[0]].shape[1:] if len(features) == 1 else ()
    return Table(_table(columns, source), source, named=False, row_shape=shape)


def _table(columns: dict[str, np.ndarray], source: str) -> pa.Table:
    for name, array in columns.items():
        if array.size != len(array):
            raise ValueError(f"{source}: {name!r} has shape {array.shape}; a target is one column.")
    return pa.table({name: array.ravel() for name, array in columns.items()})


def _numbered(arrays: list[np.ndarray], source: str) -> dict[str, np.ndarray]:
    if any(array.ndim == 0 or array.size == 0 for array in arrays):
        raise ValueError(f"{source} has no rows.")
    if any(array.dtype.kind == "c" for array in arrays):
        raise ValueError(f"{source} holds complex numbers.")
    limits.require_shape(source, len(arrays[0]), sum(array[0:1].size for array in arrays))
    native = [array.astype(array.dtype.newbyteorder("="), copy=False) for array in arrays]
    columns = [column for array in native for column in array.reshape(len(array), -1).T.copy()]
    return {str(position): column for position, column in enumerate(columns)}
