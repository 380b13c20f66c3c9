"""Extracts as they really come. No row may be lost or invented."""

import datetime
import gzip
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from skttemu import DataWarning
from skttemu.registers import read_register
from tests.helpers import quiet

TWO = {"id": ["7", "8"], "date": [pd.Timestamp("2007-01-31"), pd.Timestamp("2008-02-01")]}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def read(text, *columns, **options):
    Path("file.txt").write_text(text, encoding="utf-8")
    return read_register("file.txt", *columns, **options)


def dates(column):
    return [None if pd.isna(date) else str(date.date()) for date in column]


@pytest.mark.parametrize(
    "text",
    [
        '"id"\t"date"\n"1"\t7\t2007-01-31\n"2"\t8\t2008-02-01\n',
        '"id" "date"\n"1" 7 2007-01-31\n"5" 8 2008-02-01\n',
        "id date\n1 7 2007-01-31\n2 8 2008-02-01\n",
        "id date\n7 2007-01-31\n8 2008-02-01\n",
        "id   date\n7    2007-01-31\n8    2008-02-01\n",
        "Extract of 2021\n\n   id        date\n----- -----------\n    7  2007-01-31\n    8  2008-02-01\n\n2 rows "
        "selected.\n",
        "id,date\n--,----\n7,2007-01-31\n8,2008-02-01\n\n(2 rows affected)\n\nCompletion time: 2021-01-01T10:00\n",
        " id |    date\n----+------------\n  7 | 2007-01-31\n  8 | 2008-02-01\n(2 rows)\n",
    ],
)
@pytest.mark.parametrize("columns", [None, ["id", "date"]])
def test_tables_as_programs_print_them(text, columns):
    assert cells(read(text, columns)) == TWO


def test_aligned_columns_with_blanks_and_spaces():
    text = "id  place       days  code\n7   Lund              F90\n8   Upper Town    30\n9               1200  F32\n"
    expected = {
        "id": ["7", "8", "9"],
        "place": ["Lund", "Upper Town", None],
        "days": [None, 30, 1200],
        "code": ["F90", None, "F32"],
    }
    assert cells(read(text)) == expected


def test_a_decimal_comma_is_not_taken_for_row_names():
    with pytest.raises(ValueError, match="has 3 cells where the others have 2"):
        read("id,days\n1,30,5\n2,7,5\n")


@pytest.mark.parametrize("last", ["Total,,37", "TOTAL:,,37", ",Sum,37", "Total"])
def test_totals_are_left_out_and_counted(last):
    with pytest.warns(DataWarning, match="1 rows of totals"):
        assert cells(read(f"id,date,days\n7,2007-01-31,30\n8,2008-02-01,7\n{last}\n")) == TWO | {"days": [30, 7]}


def test_total_is_a_value_like_any_other_elsewhere():
    assert (
        len(read("sex,rate\nmale,1\nTotal,2\n"))
        == len(read("id,date,test\n1,2007-01-31,total\n2,2007-01-31,HDL\n"))
        == 2
    )


def test_a_footer_that_counts_more_rows():
    with pytest.warns(DataWarning, match="footer counts 3 rows, but it has 2"):
        read("id,date\n7,2007-01-31\n8,2008-02-01\n(3 rows affected)\n")


@pytest.mark.parametrize("block", [2**24, 1024])
@pytest.mark.parametrize("column", [1, 3])
@pytest.mark.parametrize(
    "odd", [{600: '"1 as needed'}, {600: '"one', 640: 'two"'}, {600: '"one', 601: '"two'}, {1000: '"last'}]
)
def test_a_stray_quote_loses_no_row(odd, column, block, monkeypatch):
    monkeypatch.setattr("skttemu.registers.reading._formats.text_files._BLOCK", block)
    rows = [["id", "a", "code", "b"], *([str(k), "x", "N06BA04", "x"] for k in range(1, 1001))]
    for k, text in odd.items():
        rows[k][column] = text
    with pytest.warns(DataWarning, match="open a quote that they do not close"):
        assert read("\n".join(map("\t".join, rows)), ["id", "code"])["id"].tolist() == [row[0] for row in rows[1:]]


@pytest.mark.parametrize("block", [2**24, 1024])
def test_quoted_line_breaks_and_quotes_stay_in_their_cell(block, monkeypatch):
    monkeypatch.setattr("skttemu.registers.reading._formats.text_files._BLOCK", block)
    notes = ['one,\ntwo "quoted"\n\nthree', "plain", '5" tall', "a, b"] * 100
    frame = pd.DataFrame({"id": [str(k) for k in range(400)], "first": notes, "last": notes[::-1]})
    assert cells(read(frame.to_csv(index=False))) == cells(frame)
    assert read('"id","note"\n1,"a \\"b\\", c"\n')["note"].tolist() == ['a "b", c']


def test_an_id_is_the_same_text_from_every_format():
    pq.write_table(pa.table({"id": pa.array([Decimal(100000)], pa.decimal128(38, 10))}), "decimal.parquet")
    pq.write_table(pa.table({"id": [100000.0]}), "float.parquet")
    Path("keys/id=100000").mkdir(parents=True)
    pq.write_table(pa.table({"x": [1]}), "keys/id=100000/part.parquet")
    found = [read_register(name)["id"][0] for name in ("decimal.parquet", "float.parquet", "keys")]
    found += [read(f"id;x\n{text};1\n")["id"][0] for text in ("1e+05", "100000.0", "100000,00", " 100000")]
    assert found == ["100000"] * 7
    assert cells(read("id,code,mother\n1,250.00,1e+05\n", id_columns="mother")) == {
        "id": ["1"],
        "code": ["250.00"],
        "mother": ["100000"],
    }
    for lossy in ("1.23457e+11", "1.2E+07"):
        with pytest.raises(ValueError, match="may have lost digits"):
            read(f"id,x\n{lossy},1\n")


def test_keys_and_stata_integers_keep_their_zeros():
    Path("keys/code=007/year=2007").mkdir(parents=True)
    Path("keys/code=007/year=2007/part.csv").write_text("id,x\n1,1\n")
    Path("keys/_SUCCESS").touch()
    assert cells(read_register("keys")) == {"id": ["1"], "x": [1], "code": ["007"], "year": [2007]}
    frame = pd.DataFrame({"id": pd.array([7, None], dtype="Int32"), "x": [1, 2]})
    pyreadstat.write_dta(frame, "padded.dta", variable_format={"id": "%03.0f"})
    assert cells(read_register("padded.dta"))["id"] == ["007", None]
    pd.DataFrame({"id": np.float32([19500101234])}).to_stata("single.dta", write_index=False)
    with pytest.raises(ValueError, match="may have lost digits"):
        read_register("single.dta")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(kind):
    frame = pd.DataFrame({"id": [1, 2], "code": [1, 2], "region": [2, 1], "age": [40, 99]})
    labels = {"code": {1: "N06BA04", 2: "J01CE02"}, "region": {1: "South", 2: "North"}, "age": {99: "unknown"}}
    getattr(pyreadstat, f"write_{kind}")(frame, f"f.{kind}", variable_value_labels=labels)
    with pytest.warns(DataWarning, match="'age' has labels for only some"):
        rows = read_register(f"f.{kind}")
    assert cells(rows) == {
        "id": ["1", "2"],
        "code": ["N06BA04", "J01CE02"],
        "region": ["North", "South"],
        "age": [40, 99],
    }
    assert list(rows["region"].cat.categories) == ["South", "North"]
    assert cells(read_register(f"f.{kind}", codes="N06", missing={"age": [99]}, numbers="region"))["region"] == [2]
    assert cells(read_register(f"f.{kind}", value_labels=False))["code"] == ["1", "2"]


@pytest.mark.parametrize(
    ("rule", "month", "year"),
    [
        ("first", "2008-02-01", "1950-01-01"),
        ("middle", "2008-02-15", "1950-07-01"),
        ("last", "2008-02-29", "1950-12-31"),
    ],
)
def test_partial_dates(rule, month, year):
    written = [
        "20080200",
        "200802",
        "2008-02",
        "2008-02-00",
        "02/2008",
        "Feb 2008",
        "00.02.2008",
        "20080299",
        "2008-02-XX",
    ]
    written += ["1950", "19500000", "1950-00-00", "31.01.2007"]
    text = "id;date\n" + "".join(f"1;{date}\n" for date in written)
    with pytest.raises(ValueError, match="12 rows have a date that lacks its day or month.*partial_dates="):
        read(text)
    with pytest.warns(DataWarning, match=f"12 of 13 dates lack their day or month, and get the {rule}"):
        assert dates(read(text, partial_dates=rule)["date"]) == [month] * 9 + [year] * 3 + ["2007-01-31"]


def test_each_column_has_its_own_options():
    text = "id,birth,death,entry\n1,1985,17197,01/02/07\n"
    with pytest.raises(ValueError, match="may be a year or a count of days"):
        read(text, date_origin="1960-01-01")
    with pytest.warns(DataWarning, match="'birth': 1 of 1 dates"):
        row = read(
            text,
            date_origin={"death": "1960-01-01"},
            partial_dates={"birth": "middle"},
            date_format={"entry": "%d/%m/%y"},
        )
    assert dates(row.iloc[0, 1:]) == ["1985-07-01", "2007-01-31", "2007-02-01"]
    with pytest.raises(ValueError, match="'exit' is not among those read"):
        read(text, dayfirst={"exit": True})


def test_two_digit_births():
    text = "id,birth\n1,02JAN55\n2,03MAR15\n"
    with pytest.warns(DataWarning, match="two-digit years.*latest_year="):
        assert dates(read(text, date_format="%d%b%y")["birth"]) == ["1955-01-02", "2015-03-03"]
    assert dates(read(text, date_format="%d%b%y", latest_year=2000)["birth"]) == ["1955-01-02", "1915-03-03"]


@pytest.mark.parametrize(
    "kind", ["9999-12-31", "31DEC9999", "99991231", "31/12/9999", "99999999", "int96", "date", "xpt", "dta", "xlsx"]
)
def test_an_open_end_in_any_format(kind):
    end = datetime.datetime(9999, 12, 31)
    if kind in ("int96", "date"):
        column = pa.array([end], pa.timestamp("us")) if kind == "int96" else pa.array([end.date()])
        pq.write_table(pa.table({"id": [1], "death": column}), "f", use_deprecated_int96_timestamps=True)
    elif kind in ("xpt", "dta"):
        write = pyreadstat.write_xport if kind == "xpt" else pyreadstat.write_dta
        write(
            pd.DataFrame({"id": [1.0], "death": [2936549.0]}),
            "f",
            variable_format={"death": "DATE9." if kind == "xpt" else "%td"},
        )
    elif kind == "xlsx":
        pd.DataFrame({"id": [1], "death": [end.date()]}).to_excel("f.xlsx", index=False)
        Path("f.xlsx").rename("f")
    else:
        Path("f").write_text(f"id,death\n1,{kind}\n")
    assert dates(read_register("f")["death"]) == ["9999-12-31"]
    assert dates(read_register("f", missing=["9999-12-31"])["death"]) == [None]


def test_missing_numbers_in_text_and_typed_files():
    pd.DataFrame({"id": ["999", "2"], "days": [999.0, 30], "dose": [999, 5]}).to_parquet("f.parquet")
    Path("f.csv").write_text("id,days,dose\n999,999.0,999\n2,30,5\n")
    for name in ("f.parquet", "f.csv"):
        found = read_register(name, missing={"days": [999], "dose": ["999"]})
        assert cells(found) == {"id": ["999", "2"], "days": [None, 30], "dose": [None, 5]}


def test_sas_datetimes_of_any_language():
    frame = pd.DataFrame({"id": [1.0], "date": [17197 * 86400.0], "death": [17197.0]})
    pyreadstat.write_xport(frame, "f.xpt", variable_format={"date": "EURDFDT20.", "death": "EURDFDD10."})
    assert dates(read_register("f.xpt").iloc[0, 1:]) == ["2007-01-31"] * 2


def write_years():
    Path("lmed").mkdir()
    Path("lmed/2007.csv").write_text("ID;Date;ATC;dose\n7;31/01/2007;N06BA04;5\n9;31/01/2007;J01;\n")
    Path("lmed/2008.csv.gz").write_bytes(gzip.compress(b"atc,id,date,dose\nN06BA09,8,01/02/2008,\n"))
    year = {"Id": [7.0], "DATE": [datetime.date(2009, 3, 4)], "atc": ["N06BA04"], "Dose": [2.5]}
    pd.DataFrame(year).to_parquet("lmed/2009.parquet")
    with zipfile.ZipFile("lmed.zip", "w") as archive:
        for path in Path("lmed").iterdir():
            archive.write(path)


@pytest.mark.parametrize(
    "source", ["lmed", "lmed/20*", "lmed.zip", ["lmed/2007.csv", Path("lmed/2008.csv.gz"), "lmed/*.parquet"]]
)
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_yearly_files_that_differ(source, n_jobs):
    write_years()
    rows = read_register(
        source, {"id": "id", "date": "date", "code": "atc", "dose": "dose"}, codes="N06BA", n_jobs=n_jobs
    )
    assert dates(rows["date"]) == ["2007-01-31", "2008-02-01", "2009-03-04"]
    assert cells(rows.drop(columns="date")) == {
        "id": ["7", "8", "7"],
        "code": ["N06BA04", "N06BA09", "N06BA04"],
        "dose": [5, None, 2.5],
    }


@pytest.mark.slow
def test_files_are_read_in_other_processes():
    write_years()
    with joblib.parallel_config(backend="loky"):
        assert read_register("lmed", ids=[7], n_jobs=2)["id"].tolist() == ["7", "7"]


def test_files_that_cannot_be_joined_in_silence():
    write_years()
    Path("lmed/2010.csv").write_text("id,date,dose\n7,2010-01-01,high\n")
    with pytest.raises(ValueError, match="'atc' is not in the header of 2010.csv"):
        read_register("lmed", ["id", "atc"])
    with pytest.warns(DataWarning) as raised:
        assert cells(read_register("lmed"))["dose"] == ["5", None, None, "2.5", "high"]
    assert [
        "'atc' is not in '2010.csv'" in str(raised[0].message),
        "numbers in some files" in str(raised[1].message),
    ] == [True] * 2
    with pytest.raises(ValueError, match="named twice"):
        read_register(["lmed", "lmed/2007.csv"])


def test_spreadsheets():
    with pd.ExcelWriter("f.xlsx") as book:
        pd.DataFrame({"About": ["An extract"]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame({"ID": [7, 8], "Date": [TWO["date"][0], "2008-02-01"]}).to_excel(
            book, sheet_name="a", index=False, startrow=2
        )
    assert cells(read_register("f.xlsx")) == TWO
    with pd.ExcelWriter("f.xlsx", mode="a") as book:
        pd.DataFrame({"id": [9]}).to_excel(book, sheet_name="b", index=False)
    with pytest.raises(ValueError, match="sheets 'a', 'b'. Choose one with sheet="):
        read_register("f.xlsx")
    assert cells(read_register("f.xlsx", sheet="b")) == {"id": ["9"]}


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "an R data file"),
        (b"SQLite format 3\0", "SQLite"),
        (pickle.dumps([1]), "pickle"),
        (b'[{"id": 1}]', "JSON"),
        (bytes(range(256)), "a binary file"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name):
    Path("f").write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*does not read"):
        read_register("f")


def test_packed_files():
    pyreadstat.write_xport(pd.DataFrame({"id": [7.0, 8.0]}), "f.xpt")
    Path("f.xpt.gz").write_bytes(gzip.compress(Path("f.xpt").read_bytes()))
    assert cells(read_register("f.xpt.gz")) == {"id": TWO["id"]}
    Path("cut.csv.gz").write_bytes(gzip.compress(b"id,x\n" + b"1,2\n" * 5000)[:-20])
    with pytest.raises(ValueError, match="cut short"):
        read_register("cut.csv.gz")


@pytest.mark.parametrize("wide", [["HDIA", "DIA1", "DIA2"], "*dia*", ["hdia", "DIA1-DIA30"]])
def test_codes_in_wide_columns(wide):
    text = "id,HDIA,DIA1,DIA2\n1,F32,,F90\n2,,,\n3,F90,F900,NA\n"
    rows = read(text, {"id": "id", "code": wide})
    assert cells(rows) == {
        "id": list("11233"),
        "code": ["F32", "F90", None, "F90", "F900"],
        "code_column": ["HDIA", "DIA2", "HDIA", "HDIA", "DIA1"],
    }
    assert read(text, {"id": "id", "code": wide}, codes="F90", ids=[1, 2])["code_column"].tolist() == ["DIA2"]


@pytest.mark.parametrize("kind", ["csv", "parquet", "stata", "frame"])
@pytest.mark.parametrize("stored", [int, float, str])
def test_the_filter_by_ids_keeps_what_filtering_afterwards_would(kind, stored, monkeypatch):
    monkeypatch.setattr("skttemu.registers.reading._formats.text_files._BLOCK", 1024)
    monkeypatch.setattr("skttemu.registers.reading._formats.typed_files.ROWS_AT_ONCE", 300)
    frame = pd.DataFrame({"id": np.random.default_rng(0).integers(200, size=1000), "x": np.arange(1000)})
    source = frame.astype({"id": stored})
    if kind != "frame":
        options = {"write_index": False, "version": 118} if kind == "stata" else {"index": False}
        getattr(source.astype({"id": object}) if stored is str else source, f"to_{kind}")(source := "file", **options)
    wanted = pd.Series([0, 10, 100, 199])
    assert read_register(source, ids=wanted)["x"].tolist() == frame["x"][frame["id"].isin(wanted)].tolist()


def test_a_filter_that_misses_says_so():
    text = "id,code\n007,F90\n100,F32\n"
    with pytest.warns(DataWarning, match="only in their leading zeros, such as '007'"):
        assert read(text, ids=[7, 100])["id"].tolist() == ["100"]
    with pytest.warns(DataWarning, match="No record has any of the ids"):
        read(text, ids=["5"])
    with pytest.warns(DataWarning, match="No record has the codes F23. Check"):
        assert len(read(text, codes="F90, F23")) == 1


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("above", "below"),
    [([["", "", "kg"]], []), ([["Serial no. 1", "Date of birth", "Weight"], ["", "YYYY-MM-DD", "kg"]], []),
     ([], [["Source: the register of 2020", "", ""]]), ([], [["", "", "* estimated"]])],
)  # fmt: skip
def test_labels_units_and_notes_are_nobody(tmp_path, suffix, above, below):
    rows = [["1", "1950-01-31", "80.5"], ["2", "1961-02-01", "61"], ["3", "1961-02-01", "70"]]
    frame = pd.DataFrame([*above, *rows, *below], columns=["id", "birth", "weight"])
    (frame.to_csv if suffix == "csv" else frame.to_excel)(tmp_path / f"people.{suffix}", index=False)
    with pytest.warns(DataWarning, match="rows of labels, units or notes are left out"):
        found = read_register(tmp_path / f"people.{suffix}")
    assert found[["id", "weight"]].to_numpy().tolist() == [["1", 80.5], ["2", 61], ["3", 70]]


@pytest.mark.parametrize(
    "text", ["id;sex;\n1;f;\n2;m;\n", "id,sex,,\n1,f,,\n2,m, ,\n", "id,sex,Unnamed: 2\n1,f,\n2,m,\n"]
)
def test_a_trailing_separator_adds_no_column(tmp_path, text):
    (tmp_path / "people.csv").write_text(text)
    assert list(read_register(tmp_path / "people.csv")) == ["id", "sex"]


def test_a_spreadsheets_numbers_may_be_stored_as_text(tmp_path):
    frame = pd.DataFrame({"id": [1, 2, 3], "dose": [1.234, "9,5", "40"], "level": [7, "<5", ">90"]})
    frame.to_excel(tmp_path / "labs.xlsx", index=False)
    for source in (tmp_path / "labs.xlsx", frame):
        with pytest.warns(DataWarning, match="'level' is partly numbers, but is kept as text because of '<5'"):
            found = read_register(source)
        assert found[["dose", "level"]].to_numpy().tolist() == [[1.234, "7"], [9.5, "<5"], [40, ">90"]]


@pytest.mark.parametrize(
    ("form", "text", "expected"),
    [("%Y%m%d", "200711", "2007-11-01"), ("%Y%m%d", "2007111", None), ("%d%m%Y", "1112007", "2007-11-01"),
     ("%d%m%Y", "112007", None), ("%y%m%d", "0711", None), ("%Y%m%d %H%M", "200711 1200", None),
     ("%Y%m", "20071", None)],
)  # fmt: skip
def test_fields_that_touch_need_all_their_digits(form, text, expected):
    frame = pd.DataFrame({"date": [text]})
    if expected is None:
        with pytest.raises(ValueError, match="not a date"):
            read_register(frame, date_format=form, partial_dates="first")
    else:
        with quiet(DataWarning):
            assert read_register(frame, date_format=form, partial_dates="first")["date"][0] == pd.Timestamp(expected)
