"""Folders of Parquet files, as several writers leave them."""

import pyarrow as pa
import pytest
from pyarrow import parquet

from raykern import MultiscaleRegressor
from raykern.files.parquet_pieces import list_pieces
from raykern.files.reading import read_table
from raykern.files.table import ReadOptions

WORDS, MOMENTS = ["a", "b"] * 20, [3600 * i for i in range(40)]
COLUMNS = {
    "dictionary and text": (pa.array(WORDS).dictionary_encode(), pa.array(WORDS)),
    "views": (pa.array(WORDS, pa.string_view()),) * 2,
    "a view and text": (pa.array(WORDS, pa.string_view()), pa.array(WORDS)),
    "two names of a zone": tuple(
        pa.array(MOMENTS, pa.timestamp("s", z)) for z in ("UTC", "Etc/UTC")
    ),
    "nothing and text": (pa.nulls(40), pa.array(WORDS)),
    "nothing and a dictionary": (pa.nulls(40), pa.array(WORDS).dictionary_encode()),
    "nothing and numbers": (pa.nulls(40), pa.array(MOMENTS)),
}


def write(path, column):
    path.parent.mkdir(exist_ok=True)
    y = [float(i % 2) for i in range(40)]
    parquet.write_table(pa.table({"c": column, "x": range(40), "y": y}), path)


@pytest.mark.filterwarnings("ignore:Little or nothing")
@pytest.mark.parametrize("cells", [1, 1 << 22], ids=["apart", "together"])
@pytest.mark.parametrize("case", COLUMNS)
def test_files_that_differ_only_in_how_they_store_a_column(tmp_path, monkeypatch, case, cells):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", cells)
    for i, column in enumerate(COLUMNS[case]):
        write(tmp_path / f"{i}.parquet", column)
    expected = [value for column in COLUMNS[case] for value in column.to_pylist()]
    assert read_table(str(tmp_path), ReadOptions()).data["c"].to_pylist() == expected
    model = MultiscaleRegressor("matern32", 0.01, "standard", random_state=0).fit(tmp_path, "y")
    assert "c" in model.feature_names_in_
    assert model.predict(tmp_path).shape == (80,)


def test_a_partitions_key_is_unescaped_and_hadoops_folder_marks_are_no_data(tmp_path):
    write(tmp_path / "sales%20region=New%20York/0.parquet", WORDS)
    (tmp_path / "sales%20region=New%20York_$folder$").touch()
    (piece,) = list_pieces(str(tmp_path))
    assert piece.read().data["sales region"].to_pylist() == ["New York"] * 40


@pytest.mark.parametrize("part", ["", "data", "data/year=2024"])
@pytest.mark.parametrize(
    ("kind", "mark"),
    [
        ("Delta", "_delta_log/00000000000000000001.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/00001-5f1c.metadata.json"),
    ],
)
def test_a_table_that_keeps_its_old_rows_is_refused_with_the_way_round(tmp_path, kind, mark, part):
    for name in mark, "data/year=2024/0":
        (tmp_path / name).parent.mkdir(parents=True)
    write(tmp_path / "data/year=2024/removed.parquet", WORDS)
    (tmp_path / mark).write_text("{}")
    with pytest.raises(ValueError, match=f"{kind} table.*read_{kind.lower()}"):
        MultiscaleRegressor().fit(tmp_path / part, "y")


def test_data_beside_other_metadata_is_a_plain_folder(tmp_path):
    for name in "data", "metadata":
        (tmp_path / name).mkdir()
    (tmp_path / "metadata/about.json").write_text("{}")
    write(tmp_path / "data/0.parquet", WORDS)
    assert len(list_pieces(str(tmp_path / "data"))) == 1
