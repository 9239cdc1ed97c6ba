"""How large a file's text is once every cell has its own copy.

Parquet and Arrow store a repeated value once, in a dictionary, so their headers do not tell.
"""

from contextlib import suppress
from itertools import product

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

_TEXT = pa.string(), pa.large_string(), pa.binary(), pa.large_binary()


def bytes_in_table(table: pa.Table) -> int:
    return sum(_bytes_in_array(chunk) for column in table.columns for chunk in column.chunks)


def bytes_in_parquet(content: bytes, facts: parquet.FileMetaData) -> int:
    """The text is read as dictionaries, a column of a row group at a time."""
    leaves = map(facts.schema.column, range(facts.num_columns))
    paths = {j: leaf.path for j, leaf in enumerate(leaves) if leaf.physical_type == "BYTE_ARRAY"}
    file = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=list(paths))
    total = 0
    for group, path in product(range(facts.num_row_groups), paths.values()):
        with suppress(OSError, pa.ArrowNotImplementedError):  # delta encodings cannot be read so
            total += bytes_in_table(file.read_row_group(group, [path]))
    return total


def _bytes_in_array(array: pa.Array) -> int:
    if isinstance(array, pa.DictionaryArray) and array.dictionary.type in _TEXT:
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if isinstance(array, pa.StructArray):
        return sum(map(_bytes_in_array, array.flatten()))
    if isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return _bytes_in_array(array.values)
    return 0
