import os

import pyarrow as pa
import pytest

from raykern.files.result_folders import parquet_folder, write_part
from raykern.files.writing import check_output

TABLE = pa.table({"a": [1]})


def test_a_failure_removes_only_what_the_work_wrote(tmp_path):
    for name, is_new in ("old", False), ("new", True):
        folder = tmp_path / name
        if not is_new:
            folder.mkdir()
        with pytest.raises(KeyboardInterrupt), parquet_folder(folder) as claim:
            write_part(TABLE, claim, 0)
            if is_new:
                (folder / "notes.tmp").touch()
            raise KeyboardInterrupt
        assert os.listdir(folder) == ["notes.tmp"] * is_new


def test_a_second_job_for_one_folder_is_refused_and_harms_nothing(tmp_path):
    with parquet_folder(tmp_path) as claim:
        with pytest.raises(ValueError, match="not a new or empty"), parquet_folder(tmp_path):
            pass
        write_part(TABLE, claim, 0)
    with pytest.raises(ValueError, match="not a new or empty"), parquet_folder(tmp_path):
        pass
    assert sorted(os.listdir(tmp_path)) == ["_SUCCESS", "part-0000000.parquet"]


def test_a_worker_refuses_a_folder_of_the_same_name_on_its_own_disk(tmp_path):
    with parquet_folder(out := tmp_path / "out") as claim:
        out.rename(tmp_path / "the drivers")
        out.mkdir()
        with pytest.raises(FileNotFoundError, match="storage that every node shares"):
            write_part(TABLE, claim, 0)
        (tmp_path / "the drivers").replace(out)


def test_results_neither_replace_nor_join_the_files_of_an_input_folder(tmp_path):
    for name in "a.parquet", "_old.parquet":
        (tmp_path / name).touch()
    with pytest.raises(ValueError, match="would be lost"):
        check_output(f"{tmp_path}/a.parquet", [str(tmp_path)])
    with pytest.raises(ValueError, match="inside the input"):
        check_output(f"{tmp_path}/results/", [str(tmp_path)], folder=True)
    for allowed in "/_old.parquet", "/_results/", "-results/":
        check_output(f"{tmp_path}{allowed}", [str(tmp_path)], folder=True)
