import io

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

import raykern
from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import shops

FRAME, PRICE = shops(80)
FIT = "--target", "price", "--out", "m", "--kernel", "matern32", "--scaling", "standard"


def fitted(frame):
    return MultiscaleRegressor(Matern(1.5, 4.0), 0.01, "standard").fit(frame, PRICE)


EXPECTED = fitted(FRAME).predict(FRAME)


@pytest.mark.parametrize("words", ["Y/N", "t/f", "WAHR/FALSCH", "Oui/Non", "1/0", "Да/Нет"])
def test_a_boolean_is_read_in_any_spelling_and_no_other_word_is(words):
    frame = FRAME.assign(late=np.where(FRAME.late, *words.split("/")))
    assert_allclose(fitted(FRAME).predict(frame), EXPECTED)
    assert_allclose(fitted(frame).predict(FRAME), EXPECTED)
    frame.loc[7, "late"] = "perhaps"
    with pytest.raises(ValueError, match="row 7, column 'late': 'perhaps' is not a boolean"):
        fitted(FRAME).predict(frame)


@pytest.mark.parametrize("form", ["{} m2", "{}m²", "{:,} sq ft", "CHF {}", "{} °C", "comma"])
def test_numbers_with_a_unit_are_numbers_and_the_model_remembers_it(form, tmp_path):
    written = (lambda v: f"{v} kg".replace(".", ",")) if form == "comma" else form.format
    frame = FRAME.assign(area=FRAME.area.map(written))
    with pytest.warns(UserWarning, match="'area' is read as numbers, in"):
        fitted(frame).save(tmp_path)
    model = raykern.load(tmp_path)
    assert_allclose([model.predict(frame), model.predict(FRAME)], [EXPECTED] * 2)
    with pytest.raises(ValueError, match="'12 acres' is not a number in"):
        model.predict(frame[:1].assign(area="12 acres"))


def test_mixed_units_are_refused_and_codes_are_no_numbers():
    with pytest.raises(ValueError, match="several units: 'g', 'kg'"):
        fitted(FRAME.assign(area=[f"{v} {'g' if v > 900 else 'kg'}" for v in FRAME.area]))
    for codes in ["1A", "2A"], ["1st", "21st"], ["007x", "012x"], ["4 Mill Lane", "9 High St"]:
        assert (
            fitted(FRAME.assign(code=codes * 40))._result.inputs.schema.used[-1].kind == "category"
        )


def test_spreadsheet_errors_are_missing_and_an_option_names_other_words(command):
    frame = FRAME.assign(price=PRICE)
    frame.to_csv("clean.csv", index=False)
    command("fit", "clean.csv", *FIT)
    expected = command("predict", "m", "clean.csv")[1]
    for word in "#DIV/0!", "#WERT!":
        frame.to_csv("d.csv", index=False, na_rep=word)
        assert command("predict", "m", "d.csv")[1] == expected
    frame.to_csv("d.csv", index=False, na_rep="Unknown")
    frame.fillna(-9999).to_parquet("d.parquet")
    assert "--na-values" in command("predict", "m", "d.csv")[2]
    for name in "d.csv", "d.parquet":
        assert command("fit", name, *FIT, "--na-values", "unknown,-9999")[0] == 0
        assert command("predict", "m", name, "--na-values", "unknown,-9999")[1] == expected


def test_a_spreadsheets_counts_of_days_are_not_taken_for_dates():
    serials = (FRAME.opened - pd.Timestamp("1899-12-30")).dt.days
    for frame in FRAME.assign(opened=serials), FRAME.assign(opened=serials + 0.5)[:1]:
        with pytest.raises(ValueError, match="not a date. If it is a spreadsheet's count of days"):
            fitted(FRAME).predict(frame)


@pytest.mark.parametrize("orient", ["columns", "records", "index", "split", "table"])
def test_pandas_forms_of_json_are_read(command, orient):
    fitted(FRAME).save("m")
    FRAME.to_json("d.json", orient=orient, date_format="iso", indent=orient == "split")
    found = pd.read_csv(io.StringIO(command("predict", "m", "d.json")[1]))
    assert_allclose(found.prediction, EXPECTED)


def test_polars_frames_are_tables_lazy_or_not():
    frame = polars.from_pandas(FRAME)
    for own in frame, frame.lazy(), frame.with_columns(polars.col("town").cast(polars.Categorical)):
        assert_allclose(fitted(own).predict(own), EXPECTED)
    whole = frame.with_columns(price=PRICE).lazy()
    assert list(MultiscaleRegressor(Matern()).fit(whole, "price").feature_names_in_) == list(FRAME)
    assert list(raykern.Sampler().fit(frame.lazy()).sample(2)) == list(FRAME)


def test_a_condition_is_spelled_as_the_file_spells_it_and_codes_are_pointed_out(command):
    columns = {"area": FRAME.area.map("{} m2".format), "share": ["20%", "60%"] * 40, "zip": "01234"}
    FRAME.assign(**columns).to_csv("d.csv", index=False)
    given = "--given", "area=900 m2", "--given", "share=50%"
    _, out, err = command("sample", "d.csv", "--rows", 1, *given)
    assert pd.read_csv(io.StringIO(out))[["area", "share"]].to_numpy().tolist() == [[900, 0.5]]
    assert (err.count("in 'm2'"), err.count("'01234' looks like a code")) == (1, 1)
