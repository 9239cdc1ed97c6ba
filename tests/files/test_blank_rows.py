import openpyxl
import pytest

from raykern.files.reading import read_table
from tests.support import fixed, wave


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("area\n62\n\n74\n80\n", "line 3"),
        ("area\r\n\r\n62\r\n \r\n74\r\n80", "lines 2, 4"),
        ('area\n62\n74\n80\n""\n', "line 5"),
        ("area,floor\n62,1\n,\n74,2\n80,\n,\n", "lines 3, 6"),
        ('area,note\n62,"two\n\nlines"\n\n74,a\n80,b\n', "line 5"),
        (",\n62,1\n74,2\n80,3\n", "line 1"),
        ("sep=;\narea;floor\n62;1\n74;2\n80;3\n\n\n", None),
        ("Flats\n\narea,floor\n62,1\n74,2\n80,3\n", None),
    ],
)
def test_a_blank_row_is_skipped_with_a_note_of_its_line(tmp_path, text, lines):
    (path := tmp_path / "d.csv").write_bytes(text.encode())
    table = read_table(str(path))
    assert table.data[0].to_pylist() == ["62", "74", "80"]
    said = [note.rpartition(": ")[2] for note in table.notes if "as blank" in note]
    assert said == [f"{lines}."] * bool(lines)


def test_predict_says_so_of_a_workbook_too(command):
    fixed().fit(*wave(20, 1)).save("m")
    book = openpyxl.Workbook()
    for row in ["area"], [0.62], [], [0.74], [0.8]:
        book.active.append(row)
    book.save("d.xlsx")
    code, out, err = command("predict", "m", "d.xlsx")
    assert (code, len(out.splitlines()), "blank, and given no result: row 3." in err) == (
        0,
        4,
        True,
    )
