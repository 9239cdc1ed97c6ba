"""Files that are small on disk and huge in memory are refused within a small address space."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import polars
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import feather, parquet

from raykern import MultiscaleRegressor
from raykern.files.limits import is_nested_beyond
from raykern.files.reading import read_table

ROWS = b"0,0\n" * (1 << 22)  # 16 MB
# Reads each file that it is given, with 700 MB more than it takes to start.
READER = """
import resource, sys, psutil, pyarrow as pa, openpyxl
from raykern.files.reading import read_table
room = psutil.Process().memory_info().data + 700 * 10**6
resource.setrlimit(resource.RLIMIT_DATA, (room, room))
for name in sys.argv[1:]:
    try:
        read_table(name)
        print("read")
    except ValueError as error:
        print(error)
"""
needs_the_cap = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")


def read_under_a_cap(folder, names):
    """What is said of each file."""
    words = [sys.executable, "-c", READER, *names]
    done = subprocess.run(words, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def workbook_with(path, parts):
    """The sheet's XML comes from `parts`."""
    openpyxl.Workbook().save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            with new.open(name, "w") as file:
                file.writelines(parts if name.endswith("sheet1.xml") else [old.read(name)])


def false_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**4)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue() + bytes(80)


@needs_the_cap
def test_each_limit_is_stated_in_a_refusal_under_a_cap_on_memory(tmp_path):
    files = {
        "a.csv.gz": (gzip.compress(ROWS) * 500, "500 times its size"),
        "a.csv.bz2": (bz2.compress(bytes(1 << 24)) * 500, "500 times its size"),
        "a.csv.xz": (lzma.compress(ROWS, preset=0) * 500, "500 times its size"),
        "a.csv.zst": (pa.compress(ROWS, "zstd", asbytes=True) * 500, "500 times its size"),
        "wide.csv": (
            (b",".join(b"c%d" % j for j in range(200_000)) + b"\n") * 3,
            "limit is 100,000",
        ),
        "line.csv": (b"a,b\n1," + b"x" * 10**8 + b"\n", "line 2, is beyond the limit of 16 MB"),
        "cell.csv": (b"a,b\n1," + b"x" * 5 * 10**6 + b"\n", "cell beyond the limit of 4 MB"),
        "deep.json": (b"[" * 10**6, "limit of 64 levels"),
        "mixed.json": (b"[1," * 65 + b"1" + b"]" * 65, "limit of 64 levels"),
        "late.jsonl": (
            b'{"a": 1}\n' * 10**4 + b'{"a":%s1%s}' % (b"[1," * 64, b"]" * 64),
            "64 levels",
        ),
        "keys.jsonl": (b"".join(b'{"k%d": 1}\n' % j for j in range(50_000)), "50,000,000 cells"),
        "false.npy": (false_npy(), "header claims the shape (1000000, 10000)"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    causes = {name: cause for name, (_, cause) in files.items()}
    with zipfile.ZipFile(tmp_path / "false.npz", "w") as archive:
        archive.writestr("x.npy", false_npy())
    for name, dtype, shape in ("big", "f8", (12 * 10**6, 100)), ("fields", "u1,u1", (6 * 10**8,)):
        np.lib.format.open_memmap(tmp_path / f"{name}.npy", "w+", dtype, shape)  # takes no room
        causes[f"{name}.npy"] = "limit of 1,000,000,000 cells"
    workbook_with(tmp_path / "cell.xlsx", [b"x" * (1 << 24)] * 17)
    rows = pa.table({f"c{j}": pa.nulls(10**7) for j in range(101)})
    parquet.write_table(rows, tmp_path / "empty.parquet")
    causes |= {"false.npz": "header claims", "cell.xlsx": "500 times", "empty.parquet": "cells"}
    zeros, packed = pa.table({"a": np.zeros(10**8)}), pa.ipc.IpcWriteOptions(compression="zstd")
    for name, opened in ("zeros.arrow", pa.ipc.new_file), ("zeros.arrows", pa.ipc.new_stream):
        with opened(str(tmp_path / name), zeros.schema, options=packed) as writer:
            writer.write_table(zeros)
        causes[name] = "500 times"
    groups = {"row_group_size": 10**7, "use_dictionary": False, "compression": "zstd"}
    parquet.write_table(zeros, tmp_path / "groups.parquet", **groups)
    causes["groups.parquet"] = "500 times"
    for cause, line in zip(causes.values(), read_under_a_cap(tmp_path, causes), strict=True):
        assert cause in line


@given(
    st.recursive(st.text('[]{}"\\a'), lambda v: st.lists(v) | st.dictionaries(st.text('[{"\\'), v))
)
def test_the_depth_of_json_is_that_of_its_values(value):
    def depth(own):
        parts = own.values() if isinstance(own, dict) else own
        return 0 if isinstance(own, str) else 1 + max(map(depth, parts), default=0)

    text, deepest = json.dumps([value]).encode(), depth([value])
    assert is_nested_beyond(text, deepest - 1) and not is_nested_beyond(text, deepest)


@needs_the_cap
def test_an_arrow_file_is_measured_by_the_batches_that_its_footer_lists(tmp_path):
    zeros = pa.table({"a": np.zeros(10**8)})
    feather.write_feather(zeros, file := io.BytesIO(), "zstd")
    content = file.getvalue()
    (tmp_path / "d.arrow").write_bytes(content[:8] + bytes(8) + content[16:])  # no stream is left
    assert "500 times" in read_under_a_cap(tmp_path, ["d.arrow"])[0]


@needs_the_cap
def test_text_that_a_dictionary_repeats_counts_for_each_cell(tmp_path):
    cells = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["x" * 10**5])  # 10 GB
    lists = pa.ListArray.from_arrays(np.arange(len(cells) + 1, dtype=np.int32), cells)
    columns = {"flat": cells, "list": lists, "struct": pa.StructArray.from_arrays([cells], ["b"])}
    for name, column in columns.items():
        table = pa.table({"a": column})
        parquet.write_table(table, tmp_path / f"{name}.parquet", store_schema=False)
        feather.write_feather(table, tmp_path / f"{name}.arrow")
    said = read_under_a_cap(tmp_path, [path.name for path in tmp_path.iterdir()])
    assert ["500 times" in line for line in said] == [True] * 6


@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_text_within_the_limits_is_read_whatever_its_encoding(tmp_path, encoding):
    table = pa.table({"town.name": ["Bern", None, "Köln"] * 100})
    options = {"use_dictionary": not encoding, "column_encoding": encoding, "row_group_size": 128}
    parquet.write_table(table, tmp_path / "d.parquet", **options)
    assert read_table(str(tmp_path / "d.parquet")).data.equals(table)


def test_too_many_workers_are_refused_before_any_starts(command):
    np.save("d.npy", rows := np.random.default_rng(0).random((20, 3)))
    code, _, err = command("fit", "d.npy", "--target", "-1", "--out", "m", "--n-workers", 10**6)
    assert (code, "limit is 10,000" in err) == (2, True)
    with pytest.raises(ValueError, match="limit is 10,000"):
        MultiscaleRegressor().fit(rows, rows.sum(axis=1)).resize(10**6)


@pytest.mark.parametrize("words", ["fit d.npy --target -1 --out", "sample d.npy --rows 1 --out"])
def test_an_output_that_cannot_be_written_is_named_before_the_work(command, tmp_path, words):
    import resource

    (tmp_path / "d.npy").write_text("not even read")
    code, _, err = command(*words.split(), "d.npy/out.csv")
    assert (code, "Cannot write" in err, "d.npy/out.csv" in err) == (1, True, True)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))  # as a disk that is all but full
    try:
        code, _, err = command(*words.split(), "out.csv")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (code, "Cannot write" in err, "out.csv" in err) == (1, True, True)


def test_so_is_a_checkpoint_that_cannot_be_written(command, tmp_path):
    (tmp_path / "d.npy").write_text("not even read")
    words = "fit d.npy --target -1 --out m --checkpoint d.npy/work"
    code, _, err = command(*words.split())
    assert (code, "Cannot write" in err, "d.npy/work" in err) == (1, True, True)


@pytest.mark.parametrize("codec", ["lz4", "zstd", None])
def test_an_arrow_file_within_the_limits_is_read_whatever_its_compression(tmp_path, codec):
    rng = np.random.default_rng(0)
    towns = pa.array(rng.choice(["Bern", "Köln", None], 500)).dictionary_encode()
    table = pa.table({"town": towns, "size": rng.random(500)})
    feather.write_feather(table, tmp_path / "d.arrow", codec or "uncompressed", chunksize=128)
    assert read_table(str(tmp_path / "d.arrow")).data.equals(table)


def test_an_arrow_file_from_polars_is_read(tmp_path):
    columns = {"town": ["Bern", "Köln", "Bern"], "size": [1.5, 2.0, None]}
    frame = polars.DataFrame(columns, schema_overrides={"town": polars.Categorical})
    frame.write_ipc(tmp_path / "d.arrow", compression="zstd")
    assert read_table(str(tmp_path / "d.arrow")).data.to_pydict() == columns
