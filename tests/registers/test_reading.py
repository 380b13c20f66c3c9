import datetime
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from skttemu import DataWarning
from skttemu.registers import read_register

CLEAN = "id,date,code,days,place\n007,2007-01-31,N06BA04,30.5,Malmö\n010,2008-02-01,N05A,1200,\n123,,N06BA09,,Åre\n"
EXPECTED = {
    "id": ["007", "010", "123"],
    "date": [pd.Timestamp("2007-01-31"), pd.Timestamp("2008-02-01"), None],
    "code": ["N06BA04", "N05A", "N06BA09"],
    "days": [30.5, 1200, None],
    "place": ["Malmö", None, "Åre"],
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def dated(first, second):
    return CLEAN.replace("2007-01-31", first).replace("2008-02-01", second)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, *columns, **options):
        (path := tmp_path / "file.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_register(path, *columns, **options)

    return save_and_read


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("1200", "1.200,0"),
    "spaced thousands": SEMICOLONS.replace("1200", "1\xa0200"),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace("id,date,code", " ID , Date,CODE"),
    "title rows": "Dispensings, 2007 to 2008\nExtracted for the study\n\n" + CLEAN,
    "padded title": "Dispensings;;;;\n;;;;\n" + SEMICOLONS,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    "two files joined": CLEAN.replace("123", "\ufeffid,date,code,days,place\n123"),
    "ids as formulas": CLEAN.replace("007,2", '="007",2'),
    "words for missing": CLEAN.replace(",,N06BA09,,", ",NA,N06BA09,.,"),
    "compact dates": dated("20070131", "20080201"),
    "day first": dated("31/01/2007", "1/2/2008"),
    "dotted": dated("31.01.2007", "01.02.2008"),
    "month first": dated("1/31/2007 11:59 PM", "2/1/2008"),
    "as SAS prints": dated("31JAN2007", "01FEB2008:00:00:00"),
    "with times": dated("2007-01-31T23:30:00+01:00", "2008-02-01 00:00:00"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert cells(read(FORMS[form])) == EXPECTED
    assert cells(read(FORMS[form], {"who": "Id", "date": "DATE"}, text="who")) == {
        "who": EXPECTED["id"],
        "date": EXPECTED["date"],
    }


def test_a_code_page_is_never_guessed_in_silence(read):
    with pytest.warns(DataWarning, match="read as Windows-1252.*Malmö.*encoding="):
        assert cells(read(CLEAN.encode("cp1252"))) == EXPECTED
    assert cells(read(CLEAN.encode("cp850"), encoding="cp850")) == EXPECTED
    with pytest.raises(ValueError, match="mostly UTF-8, but not at.*Malmö"):
        read("Åäö éü\n".encode() + CLEAN.encode().replace("Malmö".encode(), "Malmö".encode("cp1252")))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (dated("01/02/2007", "01/02/2008"), "day and month are ambiguous.*dayfirst=True", {"dayfirst": True}),
        (dated("31/01/07", "01/02/08"), "four-digit year.*date_format=", {"date_format": "%d/%m/%y"}),
        (dated("17197", "17563"), "date_origin=", {"date_origin": "1960-01-01"}),
        (SEMICOLONS.replace("30,5", "30").replace("1200", "1.200"), "decimals or thousands", {"decimal": ","}),
        (CLEAN.replace("30.5", "many"), "not a number.*'many', in data row 1.*missing=", {"missing": "many"}),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert cells(read(content, **options).iloc[1:]) == {name: values[1:] for name, values in EXPECTED.items()}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dated("31/01/2007", "02/13/2008"), "both orders occur"),
        (dated("2007-02-30", "2008-02-01"), "not a date"),
        (CLEAN.replace("123", "1.9E+11"), "may have lost digits"),
        (CLEAN + "124,2008-01-01\n", "has 2 cells where the others have 5"),
        ("", "is empty"),
        (b"PK\x03\x04", "spreadsheet or a zip"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_chosen_codes_across_chunks(read, tmp_path, monkeypatch):
    monkeypatch.setattr("skttemu.registers.reading._formats.text_files._BLOCK", 256)
    content = CLEAN + CLEAN.split("\n", 1)[1] * 99
    (tmp_path / "file.csv.gz").write_bytes(gzip.compress(content.encode()))
    assert cells(read_register(tmp_path / "file.csv.gz", ["id", "code"], codes="N06BA"))["id"] == ["007", "123"] * 100
    with pytest.warns(DataWarning, match="No record has the codes A01. Check"):
        assert len(read(content, codes="A01")) == len(read("id,date,code\n")) == 0
    with pytest.raises(ValueError, match="'atc' is not in the header"):
        read(content, {"code": "atc"})


@pytest.mark.parametrize("kind", ["parquet", "dta", "sav", "xpt", "pandas", "polars", "lazy"])
def test_typed_sources(tmp_path, kind):
    frame = pd.DataFrame(EXPECTED | {"place": ["Lund", None, "Kiruna"]}, dtype=object).astype({"days": float})
    frame["date"] = [datetime.date(2007, 1, 31), datetime.date(2008, 2, 1), None]
    source = tmp_path / f"file.{kind}"
    if kind == "parquet":
        frame.to_parquet(source)
    elif kind in ("dta", "sav", "xpt"):
        getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")(frame, str(source))
    else:
        source = (
            frame if kind == "pandas" else pl.from_pandas(frame).lazy() if kind == "lazy" else pl.from_pandas(frame)
        )
    assert cells(read_register(source)) == EXPECTED | {"place": ["Lund", None, "Kiruna"]}


def test_sas_formats_and_numeric_ids(tmp_path):
    frame = pd.DataFrame({"LOPNR": [7.0, 10.0], "EDATUM": [17197.0, np.nan], "TID": [17197 * 86400.0 + 86399, 0.0]})
    formats = {"LOPNR": "Z3.", "EDATUM": "YYMMDDN8.", "TID": "DATETIME20."}
    pyreadstat.write_xport(frame, str(tmp_path / "f.xpt"), variable_format=formats)
    result = cells(read_register(tmp_path / "f.xpt", {"id": "lopnr", "date": "edatum", "death": "tid"}))
    assert result["id"] == ["007", "010"]
    assert result["date"][0] == result["death"][0] == pd.Timestamp("2007-01-31")
    assert cells(read_register(frame, {"id": "lopnr"})) == {"id": ["7", "10"]}
