"""Any bytes give a table or a ValueError. The command turns the latter into one message."""

import gzip
import io
import warnings
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from raykern.columns.kinds import ColumnOptions
from raykern.columns.schema import Schema
from raykern.files.reading import read_table
from tests.support import shops

FRAME = shops(6)[0]


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def stream(file):
    with pa.ipc.new_stream(file, (table := pa.table(FRAME)).schema) as writer:
        writer.write_table(table)


SOUND = {
    "d.csv": FRAME.to_csv(index=False).encode(),
    "d.csv.gz": gzip.compress(FRAME.to_csv(sep=";", decimal=",").encode(), mtime=0),
    "d.json": FRAME.to_json(date_format="iso").encode(),
    "d.jsonl": FRAME.to_json(orient="records", lines=True, date_format="iso").encode(),
    "d.parquet": written(FRAME.to_parquet),
    "d.arrow": written(lambda file: FRAME.to_feather(file, compression="uncompressed")),
    "d.arrows": written(stream),
    "d.xlsx": written(FRAME.to_excel),
    "d.npy": written(lambda file: np.save(file, np.eye(3))),
    "d.npz": written(lambda file: np.savez(file, x=np.eye(3), y=np.ones(3))),
}
PIECES = [
    *'",;\t\n\r {}[]:.-%(\\e0a',
    "1",
    "12,5",
    "kg",
    "\ufeff",
    "sep=",
    '"a"',
    "2024-01-02",
    "null",
]


def read(folder, name, content):
    (path := folder.getbasetemp() / name).write_bytes(content)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        table = read_table(str(path))
        schema = Schema.fitted(table, ColumnOptions().kinds(table, table.names))
        assert len(schema(table)) == len(table)
        return table


@pytest.mark.parametrize("name", SOUND)
@settings(max_examples=60)
@given(
    st.dictionaries(st.integers(0, 9999), st.binary(max_size=2), max_size=4), st.integers(0, 9999)
)
def test_a_damaged_file(tmp_path_factory, name, changes, cut):
    content = bytearray(SOUND[name])
    for place, new in changes.items():
        content[place % len(content) : place % len(content) + 1] = new
    assert read(tmp_path_factory, name, content) or changes
    read(tmp_path_factory, name, content[:cut])


@settings(max_examples=400)
@given(
    st.sampled_from(["d.csv", "d.json"]),
    st.binary(max_size=30)
    | st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode),
)
def test_any_text(tmp_path_factory, name, content):
    read(tmp_path_factory, name, content)
