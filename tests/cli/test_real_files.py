import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from raykern import MultiscaleRegressor
from tests.support import shops

FRAME = shops(90)[0].assign(price=shops(90)[1].round(4))
FIT = "--target", "price", "--out", "m", "--kernel", "matern32", "--scaling", "standard"


def european(frame, path):
    text = frame.rename(columns=str.upper).to_csv(
        sep=";", decimal=",", index=False, date_format="%d.%m.%Y", lineterminator="\r\n"
    )
    path.write_bytes(f"Shops;;;;;\r\n\r\n{text};;;;;\r\n".encode("cp1252"))


def american(frame, path):
    frame = frame.assign(
        area=frame.area.map("{:,}".format), late=frame.late.map(["No", "Yes"].__getitem__)
    )
    frame.to_csv(path, index=False, date_format="%m/%d/%Y", na_rep="N/A", encoding="utf-16")


def workbook(frame, path):
    frame.to_excel(path, index=False, startrow=2, startcol=1)
    book = openpyxl.load_workbook(path)
    book.active["B1"] = "Shops"
    for cell in book.active["C"]:
        cell.data_type = "s"
    book.create_sheet()
    book.save(path)


def arrow_stream(frame, path):
    with pa.ipc.new_stream(str(path), (data := pa.table(frame)).schema) as writer:
        writer.write_table(data, 40)


WRITERS = {
    "clean.csv": lambda frame, path: frame.to_csv(path, index=False),
    "packed.tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "packed.csv.zip": lambda frame, path: frame.to_csv(path, index=False),
    "european.csv": european,
    "american.csv": american,
    "data.parquet": pd.DataFrame.to_parquet,
    "data.arrow": pd.DataFrame.to_feather,
    "data.jsonl": lambda f, path: f.to_json(path, orient="records", lines=True, date_format="iso"),
    "list.json": lambda f, path: f.to_json(path, orient="records", date_format="iso"),
    "stream.arrows": arrow_stream,
    "data.xlsx": workbook,
}


def table(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_of_a_table_gives_the_frames_model(command, tmp_path, name):
    WRITERS[name](FRAME, tmp_path / name)
    code, out, _ = command("fit", name, *FIT)
    assert (code, "(3 levels)" in out, "(with missing values)" in out) == (0, True, True)
    model = MultiscaleRegressor("matern32", scaling="standard", random_state=0).fit(FRAME, "price")
    assert_allclose(table(command("predict", "m", name)[1]).prediction, model.predict(FRAME), 1e-7)


def test_a_stray_word_is_named_by_line_and_options_override_guesses(command):
    frame = FRAME.assign(id=range(90), staff=FRAME.staff.astype(object))
    frame.loc[40, "staff"] = "few"
    frame.to_csv("d.csv", index=False)
    code, _, err = command("fit", "d.csv", *FIT)
    assert (code, "line 42, column 'staff': 'few'" in err) == (2, True)
    out = command("fit", "d.csv", *FIT, "--categorical", "staff", "--ignore", "town,late")[1]
    assert "categories: 'staff' (10 levels)\nleft out as identifiers: 'id'" in out
    assert "numbers: 'id', 'area'\n" in command("fit", "d.csv", *FIT, "--features", "id,area")[1]


def test_what_is_left_out_or_unseen_is_counted(command, tmp_path):
    FRAME.assign(price=FRAME.price.mask(FRAME.index < 4)).to_csv("d.csv", index=False, na_rep="NA")
    _, out, err = command("fit", "d.csv", *FIT)
    assert ("4 of 90 rows" in err, "rows: 86" in out) == (True, True)
    assert command("inspect", "m")[1].split("importance of ")[1].startswith("town")
    assert "rows: 86" in command("evaluate", "m", "d.csv", "--plot", "p.svg")[1]
    assert "predicted price" in (tmp_path / "p.svg").read_text()
    FRAME.replace("Zürich", "Bern").to_csv("new.csv", index=False)
    _, out, err = command("predict", "m", "new.csv")
    assert len(table(out)) == 90
    assert f"did not see in {sum(FRAME.town == 'Zürich')} of 90 rows" in err


def test_kept_text_stays_text_in_every_output(command, tmp_path):
    frame = FRAME.assign(code=[f"{i:04}" for i in range(90)])
    frame.to_csv("d.csv", index=False)
    command("fit", "d.csv", "--target", "town", "--ignore", "code", "--out", "m")
    for name in "p.xlsx", "p.jsonl", "p.arrow":
        assert command("predict", "m", "d.csv", "--keep", "code,town", "--out", name)[0] == 0
    cells = list(openpyxl.load_workbook("p.xlsx").active)[1:]
    assert {cell.data_type for row in cells for cell in row} == {"s"}
    expected = frame[["code", "town"]].to_numpy().tolist()
    assert [[cell.value for cell in row[:2]] for row in cells] == expected
    for found in pd.read_json("p.jsonl", lines=True, dtype=False), pd.read_feather("p.arrow"):
        assert found[["code", "town"]].to_numpy().tolist() == expected
    assert command("evaluate", "m", "d.csv", "--plot", "p.svg")[0] == 0
    assert "Köln, Süd" in (tmp_path / "p.svg").read_text()


def test_several_sheets_need_a_choice(command):
    with pd.ExcelWriter("d.xlsx") as book:
        FRAME[:30].to_excel(book, sheet_name="May", index=False)
        FRAME[30:].to_excel(book, sheet_name="June", index=False)
    assert "--sheet" in command("cluster", "d.xlsx", "--clusters", 2)[2]
    assert len(table(command("cluster", "d.xlsx", "--clusters", 2, "--sheet", "june")[1])) == 60


def test_sample_writes_levels_dates_and_missing_values(command):
    FRAME.to_csv("d.csv", index=False)
    for given in [], ["--given", "late=True"]:
        drawn = table(command("sample", "d.csv", "--rows", 200, *given)[1])
        assert list(drawn) == list(FRAME)
        assert set(drawn.town) == {"Zürich", "Köln, Süd", "'=Lyon"}
        assert set(drawn.late) == {True, bool(given)}
        assert drawn.opened.str.fullmatch(r"202\d-\d\d-\d\d").all()
        assert 0 < np.isnan(drawn.staff).sum() < 100
