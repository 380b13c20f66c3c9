"""Outcomes, entry, enrolment and supply, worked by hand. Day 1 is 1 March 2010."""

import numpy as np
import pandas as pd
import pytest

import skttemu as st
from skttemu import BiasWarning, DataWarning
from skttemu.registers import (
    CohortBuilder,
    Count,
    Eligibility,
    Flag,
    FromParents,
    Latest,
    Recent,
    Records,
    Supply,
    Treatment,
)
from tests.helpers import close, quiet
from tests.registers.timelines import DRUGS, builder, date, one_person, records

pytestmark = pytest.mark.filterwarnings("ignore:No dispensing has the codes")
INFARCTION = Records("diagnoses", "I21")


def last_row(table, *names):
    return table[["stop", "event", *names]].iloc[-1].tolist()


@pytest.mark.parametrize(
    ("infarction", "death", "rule", "expected"),
    [
        (200, 50, "censors", [50, 0, "death"]),
        (200, 50, "competes", [50, 1, "death"]),
        (20, 50, "competes", [20, 1, "outcome"]),
        (50, 50, "competes", [50, 1, "outcome"]),
        (200, 300, "competes", [120, 0, np.nan]),
    ],
)
def test_death_beside_an_outcome(infarction, death, rule, expected):
    person = one_person(death=death, diagnoses=[(infarction if infarction <= death else -5, "I21")])
    assert last_row(builder(outcome=INFARCTION, death=rule).fit_transform(person), "cause") == expected


def test_a_cumulative_incidence_from_registers():
    people = pd.DataFrame({"id": range(4), "birth": "1950-01-01", "death": [date(10), None, None, "9999-12-31"]})
    diagnoses = pd.DataFrame({"id": [0, 1, 2, 3, 1], "date": [date(1)] * 4 + [date(20)], "code": ["F90"] * 4 + ["I21"]})
    table = builder(outcome=INFARCTION, death="competes").fit_transform({"people": people, "diagnoses": diagnoses})
    close(st.ExtendedKaplanMeier(None, by_cause=True).fit(table).cumulative_incidence_.iloc[-1], [0.25, 0.25])


def test_an_outcome_from_several_registers():
    person = one_person(death=90, diagnoses=[(60, "I21")], operations=records((40, "FNG05"), columns=["code"]))
    surgery = Records("operations", "FNG")
    assert last_row(builder(outcome=[INFARCTION, surgery]).fit_transform(person), "cause") == [40, 1, "outcome"]
    assert last_row(builder(outcome=[Records("deaths", "X70")]).fit_transform(person), "cause") == [90, 1, "outcome"]
    step = builder(
        outcome={"infarction": INFARCTION, "surgery": surgery},
        recurrent=True,
        period_length=None,
        death="competes",
        causes={"suicide": "X70"},
    )
    assert step.fit_transform(person)[["stop", "event", "cause"]].to_numpy().tolist() == [
        [40, 1, "surgery"],
        [60, 1, "infarction"],
        [90, 1, "suicide"],
    ]


def new_users(entry, **options):
    eligibility = Eligibility(
        Records("dispensings", "N06BA"), entry=entry, washout=365, between=(date(-100), date(2000))
    )
    return CohortBuilder(
        eligibility, treatment=Treatment("N06BA"), period_length=None, horizon=500, study_end=date(3000), **options
    )


USES = one_person(
    drugs=[(-900, "a", 30), (1, "a", 30), (366, "a", 30), (732, "a", 10), (732, "a", 10), (1200, "a", 30)]
)


def test_new_use_after_use_years_before():
    with pytest.raises(ValueError, match="Nobody is eligible"):
        new_users("first").fit(USES)
    step = new_users("first_eligible")
    assert set(step.fit_transform(USES)["index_date"]) == {date(1)}
    assert step.attrition_["dates"].tolist()[1:] == [5, 4, 4, 3, 1]


def test_every_eligible_date():
    table = new_users(
        "every", covariates={"packs": Count("dispensings"), "lately": Recent("dispensings", window=400)}
    ).fit_transform(USES)
    first = table.groupby("trial").first()
    assert first["index_date"].tolist() == [date(1), date(732), date(1200)]
    assert (first["packs"].tolist(), first["lately"].tolist()) == ([1, 3, 5], [0, 1, 0])
    treated = table.query("treatment == 1").assign(days=lambda rows: rows["stop"] - rows["start"])
    assert treated.groupby("trial")["days"].sum().tolist() == [60, 40, 30]
    assert st.PeriodSplitter(250).fit_transform(table)["stop"].tolist() == [250, 500] * 3


def test_a_washout_cannot_pass_for_want_of_data():
    assert new_users("every", register_starts={"dispensings": date(-364)}).fit_transform(USES)["trial"].max() == 2
    step = new_users("every", register_starts={"dispensings": date(-363)})
    assert step.fit_transform(USES)["index_date"].min() == date(732)
    assert step.attrition_["criterion"].str.contains("within the register of dispensings").any()
    people = pd.DataFrame({"id": range(50), "birth": "1950-01-01", "death": None})
    drugs = pd.DataFrame({"id": range(50), "date": pd.date_range(date(1), periods=50), "code": "N06BA04", "days": 9})
    with pytest.warns(BiasWarning, match="washout of 50 people.*register_starts="):
        new_users("first").fit({"people": people, "dispensings": drugs})
    enrolment = pd.DataFrame({"id": range(50), "start": date(-2000), "end": date(2000)})
    new_users("first").fit({"people": people, "dispensings": drugs, "enrolment": enrolment})  # a new drug
    with pytest.warns(BiasWarning, match="For 1 person, the look-back of 'ill'"):
        builder(covariates={"ill": Flag("diagnoses", lookback=100)}, register_starts={"diagnoses": date(-50)}).fit(
            one_person()
        )


def enrolled(*spells):
    dated = [(1, date(start), None if end is None else date(end)) for start, end in spells]
    return one_person(enrolment=pd.DataFrame(dated, columns=["id", "start", "end"]))


@pytest.mark.parametrize(
    ("spells", "gap", "expected"),
    [
        ([(-10, 40)], 0, [40, 0, 1]),
        ([(41, 60), (-10, 40)], 0, [60, 0, 1]),
        ([(-10, 40), (42, 60)], 0, [40, 0, 1]),
        ([(-10, 40), (42, None)], 1, [120, 0, 0]),
        ([(-10, 80), (5, 10), (81, 81)], 0, [81, 0, 1]),
        ([(1, 1)], 0, [1, 0, 1]),
    ],
)
def test_enrolment(spells, gap, expected):
    assert last_row(builder(enrolment_gap=gap).fit_transform(enrolled(*spells)), "lost") == expected


def test_who_is_not_enrolled_is_counted():
    registers = enrolled((-10, 40))
    registers["enrollment"] = registers.pop("enrolment")
    registers["people"] = pd.DataFrame({"id": [1, 2], "birth": "1990-01-01"})
    registers["diagnoses"] = pd.concat([registers["diagnoses"], registers["diagnoses"].assign(id=2)])
    registers["migrations"] = records((30, "out"), columns=["direction"])
    step = builder({"residence": 11})
    assert last_row(step.fit_transform(registers), "id") == [30, 0, 1]
    assert step.attrition_.set_index("criterion")["excluded"]["Ever enrolled"] == 1
    with pytest.raises(ValueError, match="Nobody is eligible"):
        builder({"residence": 12}).fit(registers)
    with pytest.warns(BiasWarning, match="not enrolled for the whole washout"), quiet(DataWarning):
        builder({"washout": 30}).fit(registers)


@pytest.mark.parametrize(
    ("moves", "expected"),
    [
        ([(40, "out"), (41, "in")], [120, 0, 0]),
        ([(-9, "out"), (1, "in"), (1, "out")], [1, 0, 1]),
        ([(1, "out"), (1, "in"), (50, "in")], [1, 0, 1]),
    ],
)
def test_stays_that_touch_or_last_one_day(moves, expected):
    assert (
        last_row(builder().fit_transform(one_person(migrations=records(*moves, columns=["direction"]))), "lost")
        == expected
    )


def days_covered(treatment, **columns):
    rows = pd.DataFrame({"code": "N06BA04", "date": date(1), **columns}).assign(id=lambda rows: rows.index)
    episodes = treatment.episodes(rows)
    return ((episodes["last_day"] - episodes["first_day"]).dt.days + 1).tolist()


def test_supply_in_each_form():
    assert days_covered(Treatment("N06BA", supply=Supply("end")), end=[date(1), date(30)]) == [1, 30]
    by_dose = Supply(quantity=["packs", "size"], per_day="dose")
    assert days_covered(Treatment("N06BA", supply=by_dose), packs=[1, 2], size=[21, 10], dose=[0.7, 3]) == [30, 7]
    by_drug = Treatment(DRUGS, supply={"a": "days", "b": 90})
    assert days_covered(by_drug, code=list(DRUGS.values()), days=[14, None]) == [14, 90]
    with pytest.raises(ValueError, match="supply names 'a', but the drugs are 'a', 'b'"):
        days_covered(Treatment(DRUGS, supply={"a": 30}), days=[1])
    with pytest.raises(ValueError, match="negative"):
        days_covered(Treatment("N06BA", supply=by_dose, fallback=30), packs=[-1], size=-21, dose=1)


def test_a_fallback_is_explicit_and_counted():
    days = [10, 0, None, 99999]
    with pytest.raises(ValueError, match="2 rows have a supply that is missing.*fallback="):
        days_covered(Treatment("N06BA"), days=days)
    with pytest.warns(DataWarning, match="3 of 4 dispensings.*get the fallback"):
        assert days_covered(Treatment("N06BA", fallback=30, longest_supply=365), days=days) == [10, 30, 30, 30]
    with pytest.warns(DataWarning, match="1 dispensings last 999 days or more"):
        days_covered(Treatment("N06BA"), days=[30, 999])


def test_the_index_day_in_the_baseline():
    person = one_person(death=31, diagnoses=[(1, "F32")], drugs=[(1, "a", 10)])
    options = {"covariates": {"depressed": Flag("diagnoses", "F32")}, "period_length": None}
    columns = ["stop", "event", "depressed", "treatment"]
    usual = builder({"washout": 30}, **options).fit_transform(person)
    later = builder({"washout": 30}, index_day="baseline", **options).fit_transform(person)
    assert usual[columns].fillna({"treatment": "b"}).to_numpy().tolist() == [[10, 0, 0, "a"], [31, 1, 0, "b"]]
    assert later[columns].fillna({"treatment": "b"}).to_numpy().tolist() == [[9, 0, 1, "a"], [30, 1, 1, "b"]]
    assert set(later["index_date"]) == {date(1)}
    with pytest.raises(ValueError, match="Followed on the next day"):
        builder(index_day="baseline").fit(one_person(death=1))


def test_the_parents_education_for_the_young():
    people = pd.DataFrame(
        {
            "id": [1, 2, 3, 4],
            "birth": ["1985-03-02", "1985-03-01", "2000-01-01", "2000-01-01"],
            "death": None,
            "mother": [11, 11, 11, None],
            "father": [12, 12, None, None],
        }
    )
    levels = [(1, -9, "low"), (2, -9, "low"), (11, -900, "low"), (11, -9, "middle"), (11, 1, "high"), (12, -9, "high")]
    education = pd.DataFrame([(who, date(day), level) for who, day, level in levels], columns=["id", "date", "level"])
    value = FromParents(Latest("education", column="level", default="unknown"), order=["low", "middle", "high"])
    registers = {"people": people, "education": education, "diagnoses": people[["id"]].assign(date=date(1), code="F90")}
    table = builder(covariates={"education": value}, horizon=1).fit_transform(registers)
    assert table["education"].tolist() == ["high", "low", "middle", "unknown"]
    with pytest.raises(ValueError, match="'high'|not in order="):
        builder(covariates={"education": value.set_params(order=["low"])}).fit(registers)


def test_a_window_of_for_ever_stays_with_its_person():
    people = pd.DataFrame({"id": [1, 2], "birth": "1950-01-01", "death": None})
    diagnoses = pd.DataFrame({"id": [1, 2, 1], "date": [date(1), date(1), date(10)], "code": ["F90", "F90", "I21"]})
    ever = {"ever": Recent("diagnoses", "I21", window=10**9), "before": Flag("diagnoses", "I21", lookback=10**9)}
    table = builder(covariates=ever, horizon=60).fit_transform({"people": people, "diagnoses": diagnoses})
    assert (table["ever"].tolist(), table["before"].sum()) == ([0, 1, 0, 0], 0)


def test_each_item_that_matches_nothing_is_reported():
    with pytest.warns(DataWarning, match="No record has the codes F23 in 'diagnoses'"):
        builder(covariates={"ill": Flag("diagnoses", "F32, F23")}).fit(one_person(diagnoses=[(-5, "I10 F32.1")]))


def test_a_stay_of_one_day_lasts_one_day():
    people = pd.DataFrame(
        {"id": [1], "birth": "1950-01-01", "death": None, "immigration": date(1), "emigration": date(1)}
    )
    diagnoses = pd.DataFrame({"id": [1], "date": date(1), "code": "F90"})
    table = builder(treatment=None, period_length=None).fit_transform({"people": people, "diagnoses": diagnoses})
    assert table[["stop", "lost"]].to_numpy().tolist() == [[1, 1]]
