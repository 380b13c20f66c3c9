"""Every boundary day, worked by hand."""

import pandas as pd
import pytest

from skttemu import DataWarning
from skttemu.registers import Count, Flag, Latest, Recent, Records, Treatment, follow_population
from tests.registers.timelines import DRUGS, builder, date, one_person, records

# A timeline rarely has both drugs.
pytestmark = pytest.mark.filterwarnings("ignore:No dispensing has the codes")


def moves(*rows):
    return records(*rows, columns=["direction"])


@pytest.mark.parametrize(
    ("person", "options", "last_row"),
    [
        ({"death": 1}, {}, [0, 1, 1, 0]),
        ({"death": 30}, {}, [0, 30, 1, 0]),
        ({"death": 31}, {}, [30, 31, 1, 0]),
        ({"death": 120}, {}, [90, 120, 1, 0]),
        ({"death": 121}, {}, [90, 120, 0, 0]),
        ({"death": 40}, {"study_end": date(40)}, [30, 40, 1, 0]),
        ({"death": 41}, {"study_end": date(40)}, [30, 40, 0, 0]),
        ({"migrations": moves((1, "out"))}, {}, [0, 1, 0, 1]),
        ({"death": 50, "migrations": moves((50, "out"))}, {}, [30, 50, 1, 0]),
        ({"death": 60, "migrations": moves((50, "out"), (55, "in"))}, {}, [30, 50, 0, 1]),
        ({"death": 15}, {"period_length": 14}, [14, 15, 1, 0]),
    ],
)
def test_the_end_of_follow_up(person, options, last_row):
    assert (
        builder(**options).fit_transform(one_person(**person))[["start", "stop", "event", "lost"]].iloc[-1].tolist()
        == last_row
    )


@pytest.mark.parametrize(
    ("day", "days", "treated"),
    [
        (1, 30, [1, 0, 0, 0]),
        (1, 31, [1, 1, 0, 0]),
        (90, 1, [0, 0, 1, 0]),
        (91, 99, [0, 0, 0, 1]),
        (-9, 10, [0] * 4),
        (-9, 11, [1, 0, 0, 0]),
    ],
)
def test_treated_periods(day, days, treated):
    table = builder(treatment=Treatment("N06BA")).fit_transform(one_person(drugs=[(day, "a", days)]))
    assert table["treatment"].tolist() == treated


def test_a_switch_inside_a_period_is_kept():
    table = builder(treatment=Treatment(DRUGS)).fit_transform(one_person(drugs=[(1, "a", 90), (60, "b", 31)]))
    assert table["treatment"][:3].tolist() == ["a", "a", "b"] and table["switched_to"].tolist() == ["", "b", "", ""]


@pytest.mark.parametrize(
    ("entry", "inside", "outside"),
    [
        ({"ages": (6, 64)}, {"birth": "2004-03-01"}, {"birth": "2004-03-02"}),
        ({"ages": (6, 64)}, {"birth": "1945-03-02"}, {"birth": "1945-03-01"}),
        ({"between": (date(1), date(9))}, {"diagnoses": [(99, "F90")]}, {"diagnoses": [(0, "F901")]}),
        ({"washout": "18 months"}, {"drugs": [(-546, "a", 9)]}, {"drugs": [(-545, "a", 9)]}),  # 1 September 2008
        ({"washout": 10}, {"drugs": [(1, "a", 9)]}, {"drugs": [(0, "b", 9)]}),
        ({}, {"migrations": moves((1, "in"))}, {"migrations": moves((2, "in"))}),
        ({}, {"migrations": moves((-9, "out"), (-5, "in"))}, {"migrations": moves((0, "out"))}),
        ({"residence": 10}, {"migrations": moves((-9, "in"))}, {"migrations": moves((-8, "in"))}),
        ({"criteria": {"Adult": lambda people: people["age"] >= 18}}, {}, {"birth": "2000-01-01"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Nobody is treated")
def test_eligibility(entry, inside, outside):
    assert builder(entry).fit(one_person(**inside)).attrition_["remaining"].iloc[-1] == 1
    with pytest.raises(ValueError, match="Nobody is eligible"):
        builder(entry).fit(one_person(**outside))


def test_a_referral_is_no_index_and_no_covariate():
    registers = one_person(diagnoses=[(-50, "F90"), (-60, "F32")])
    registers["diagnoses"]["type"] = ["A", "H", "h "]
    table = builder({"exclude_types": "H"}, covariates={"low": Flag("diagnoses", "F32")}).fit_transform(registers)
    assert (table["index_date"][0], table["low"][0]) == (date(1), 0)


@pytest.mark.parametrize(
    ("day", "flag", "recent"),
    [(-365, 0, [0] * 4), (-364, 1, [0] * 4), (-30, 1, [0] * 4), (-29, 1, [1, 0, 0, 0]), (0, 1, [1, 0, 0, 0]),
     (1, 0, [0, 1, 0, 0]), (30, 0, [0, 1, 0, 0]), (31, 0, [0, 0, 1, 0]), (91, 0, [0] * 4)],
)  # fmt: skip
def test_covariate_windows(day, flag, recent):
    covariates = {"flag": Flag("diagnoses", "F32", lookback=365), "recent": Recent("diagnoses", "F32")}
    table = builder(covariates=covariates).fit_transform(one_person(diagnoses=[(day, "F32.1")]))
    assert (table["flag"].tolist(), table["recent"].tolist()) == ([flag] * 4, recent)


def test_counts_and_latest_values():
    tests = records((-5, 1.0), (0, None), (30, 2.0), (61, 3.0), columns=["value"])
    covariates = {"n": Count("tests"), "binned": Count("tests", bins=[0, 1, 3]), "now": Latest("tests")}
    covariates |= {"then": Latest("tests", baseline=True), "later": Latest("tests", where={"value": 3}, default=0)}
    table = builder(covariates=covariates).fit_transform(one_person(tests=tests))
    assert table[["n", "binned", "then"]].iloc[-1].tolist() == [2, "1-2", 1]
    assert (table["now"].tolist(), table["later"].tolist()) == ([1, 2, 2, 3], [0, 0, 0, 3])


def test_other_outcomes():
    crimes = records((0,), (1,), (20,), (20,), (101,), columns=[])
    registers = one_person(death=110, drugs=[(11, "a", 30)], crimes=crimes)
    step = builder(treatment=Treatment("N06BA"), outcome=Records("crimes"), period_length=None)
    assert step.fit_transform(registers)[["stop", "event"]].to_numpy().tolist() == [[1, 1]]
    with pytest.warns(DataWarning, match="1 outcome records share their day"):
        rows = step.set_params(recurrent=True).fit_transform(registers)[["stop", "event", "treatment"]]
    assert rows.to_numpy().tolist() == [[1, 1, 0], [10, 0, 0], [20, 1, 1], [40, 0, 1], [101, 1, 0], [110, 0, 0]]


def with_others(registers):
    """Add person 2, who has no fault."""
    return {
        name: pd.concat([rows, one_person()[name].assign(id=2)]) if name in ("people", "diagnoses") else rows
        for name, rows in registers.items()
    }


@pytest.mark.parametrize(
    ("kind", "registers", "left"),
    [
        ("after_death", one_person(death=10, drugs=[(1, "a", 5), (11, "a", 5)]), [1, 2]),
        ("death_before_index", one_person(death=0), [2]),
        ("before_birth", one_person(diagnoses=[(-9999, "F90")]), [1, 2]),
        ("repeated", one_person(people=pd.DataFrame({"id": [1, 1], "birth": "1990-01-01"})), [1, 2]),
        ("repeated", one_person(people=pd.DataFrame({"id": [1, 1], "birth": ["1990-01-01", "1991-01-01"]})), [2]),
        ("repeated", one_person(deaths=records((5,), (6,), columns=[])), [2]),
    ],
)
@pytest.mark.filterwarnings("ignore:Nobody is treated")
def test_contradictions(kind, registers, left):
    registers, step = with_others(registers), builder(treatment=Treatment(DRUGS))
    with pytest.raises(ValueError, match=rf"{kind} in '\w+': 1 records of 1 ids \(1\)"):
        step.fit(registers)
    for action, ids in [("drop_records", left), ("drop_people", [2])]:
        with pytest.warns(DataWarning, match=kind):
            assert (
                step.set_params(contradictions={kind: action}).fit_transform(registers)["id"].unique().tolist() == ids
            )
        assert step.contradictions_[["kind", "records", "action"]].to_numpy().tolist() == [[kind, 1, action]]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"deaths": records((5,), columns=[]).assign(id=9)}, {}, r"unknown_id in 'deaths': 1 records of 1 ids \(9\)"),
        ({"deaths": records((5,), columns=[]).assign(id="1")}, {}, "of another type than the people's"),
        ({"deaths": records((5,), columns=[]).assign(date="5/3/2010")}, {}, "In the 'deaths' table.*not a date"),
        ({"migration": moves()}, {}, "'migration' would be ignored"),
        ({}, {"covariates": {"age": Flag("diagnoses")}}, "Name clash: 'age'"),
        ({}, {"covariates": {"x": Flag("visits")}}, "'visits' is not among the registers"),
        ({}, {"study_end": None}, "Follow-up needs an end"),
    ],
)
def test_bad_registers(changes, options, message):
    with pytest.raises(ValueError, match=message):
        builder(**options).fit(one_person(**changes))


def test_a_population_is_followed_while_resident():
    people = pd.DataFrame({"id": [1, 2, 3, 4], "birth": ["1950-01-01", "2005-06-01", "1970-01-01", "1930-01-01"]})
    people = people.assign(death=["2018-12-31", None, "2012-01-01", "1999-12-31"], cause=["I21", None, "X70", "I21"])
    people = people.assign(immigration=[None, None, "2003-01-01", None], emigration=[None, None, "2010-01-01", None])
    diagnoses = pd.DataFrame({"id": [1, 4], "date": "1995-01-01", "code": "F20"})
    with pytest.warns(DataWarning, match="1 people are never alive and resident"):
        followed, kept = follow_population(
            {"people": people, "diagnoses": diagnoses},
            between=("2000-01-01", "2018-12-31"),
            residence="1 year",
            causes={"natural": "A-R"},
        )
    assert followed["start"].astype(str).tolist() == ["2000-01-01", "2006-06-01", "2004-01-01"]
    assert followed["stop"].astype(str).tolist() == ["2018-12-31", "2018-12-31", "2010-01-01"]
    assert (followed["event"].tolist(), followed["cause"][0], kept["id"].tolist()) == ([1, 0, 0], "natural", [1])


@pytest.mark.parametrize("kind", ["Int64", "boolean", "category", float])
def test_where_on_any_type_of_column_in_a_long_register(kind, monkeypatch):
    monkeypatch.setattr("skttemu._common.compiling._WORTH_COMPILING", 0)
    visits = records((-9, 1), (-8, 0), (-7, None), (-6, 1), columns=["acute"]).astype({"acute": kind})
    table = builder(covariates={"acute": Count("visits", where={"acute": 1})}).fit_transform(one_person(visits=visits))
    assert set(table["acute"]) == {2}


def test_the_people_file_has_no_records_to_flag():
    with pytest.raises(ValueError, match="'people' holds no dated records.*in the cohort already"):
        builder(covariates={"first": Flag("people", where={"id": 1})}).fit(one_person())


def test_columns_that_the_builder_has_coded_can_be_read_again():
    tests = records((-9, "HB", "g/L", 130.0), (-5, "HB", "mmol/L", 8.0), columns=["code", "unit", "value"])
    registers = one_person(tests=tests.set_axis([7, 3]))
    given = {name: rows.copy() for name, rows in registers.items()}
    covariates = {
        "grams": Latest("tests", "HB", where={"unit": "g/L"}),
        "any": Latest("tests", "HB"),
        "unit": Latest("tests", column="unit"),
        "code": Latest("tests", column="code"),
    }
    with pytest.warns(DataWarning, match="several units, 'g/L', 'mmol/L'"):
        table = builder(covariates=covariates).fit_transform(registers)
    assert table[list(covariates)].iloc[0].tolist() == [130, 8, "mmol/L", "HB"]
    for name, rows in given.items():
        pd.testing.assert_frame_equal(registers[name], rows)
    with pytest.raises(ValueError, match=r"'tests' table: Column 'id': 1 row has a missing value \(first: row 1\)"):
        builder(covariates=covariates).fit(registers | {"tests": tests.assign(id=[1, None])})
