"""OMOP tables, read as the specification says."""

import logging
import re

import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu import DataWarning
from skttemu.datasets import make_omop
from skttemu.registers import CodeList, CohortBuilder, Eligibility, Flag, Latest, Records, Treatment, read_omop
from tests.helpers import value

PERSON = "person_id,year_of_birth,month_of_birth,day_of_birth,birth_datetime\n"
PERIODS = "person_id,observation_period_start_date,observation_period_end_date\n"
DRUGS = "drug_exposure_id,person_id,drug_concept_id,drug_exposure_start_date,drug_exposure_end_date,days_supply\n"
ERAS = "person_id,drug_concept_id,drug_era_start_date,drug_era_end_date\n1,5,2010-03-01,2010-03-10\n"
FILL = DRUGS + "1,1,10,2010-01-01,2010-01-30,30\n"
OTHER_FILL = DRUGS + "2,2,10,2011-01-01,2011-01-30,30\n"


@pytest.fixture
def omop(tmp_path):
    def write(files=(), **tables):
        usual = {
            "person": PERSON + "".join(f"{k},1950,1,2,\n" for k in range(1, 5)),
            "observation_period": PERIODS + "".join(f"{k},2000-01-01,2020-12-31\n" for k in range(1, 5)),
            "death": "person_id,death_date\n",
        }
        for name, text in ({f"{name}.csv": text for name, text in (usual | tables).items()} | dict(files)).items():
            (tmp_path / name).write_text(text)
        return tmp_path

    return write


def test_omop_tables(tmp_path):
    exposures = "person_id,drug_concept_id,drug_exposure_start_date,days_supply\n"
    tables = {
        "PERSON.csv": "PERSON_ID,gender_concept_id,year_of_birth,month_of_birth,day_of_birth\n"
        "1,8532,1950,4,12\n2,0,1960,,\n",
        "observation_period.csv": "person_id,observation_period_start_date,observation_period_end_date\n"
        "1,2009-01-01,2010-04-09\n",
        "death.csv": "person_id,death_date,cause_concept_id\n",
        "drug_exposure_1.csv": exposures + "1,433195,2010-03-01,10\n",
        "drug_exposure_2.csv": exposures + "1,4331953,2010-02-01,10\n",
        "drug_era.csv": "person_id,drug_concept_id,drug_era_start_date,drug_era_end_date\n1,5,2010-03-01,2010-03-10\n",
        "drug_strength.csv": "drug_concept_id\n1\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    with pytest.warns(DataWarning, match="1 of 2 dates lack their day or month"):
        registers = read_omop(tmp_path)
    assert set(registers) == {"people", "enrolment", "deaths", "dispensings", "drug_era"}
    assert registers["people"].astype(str).to_numpy().tolist() == [
        ["1", "1950-04-12", "female"],
        ["2", "1960-07-01", "unknown"],
    ]
    drug = CodeList([433195], exact=True)
    step = CohortBuilder(
        Eligibility(Records("dispensings", drug)), treatment=Treatment(drug), period_length=None, study_end="2020-01-01"
    )
    assert step.fit_transform(registers)[["stop", "treatment", "lost"]].to_numpy().tolist() == [[10, 1, 0], [40, 0, 1]]


def test_births_use_all_that_is_known_and_precede_observation(omop):
    people = ["1950,,,1950-11-20 08:00:00", "2005,,,", "2005,9,,", "1950,3,,1950-11-20", "1950,,7,", "2005,3,20,"]
    starts = ["2000-01-01", "2005-02-10", "2005-09-03", "2000-01-01", "2000-01-01", "2005-03-01"]
    folder = omop(
        person=PERSON + "".join(f"{k},{row}\n" for k, row in enumerate(people)),
        observation_period=PERIODS + "".join(f"{k},{day},2020-01-01\n" for k, day in enumerate(starts)),
    )
    with pytest.warns(DataWarning) as raised:
        registers = read_omop(folder)
    births = ["1950-11-20", "2005-02-10", "2005-09-03", "1950-03-15", "1950-07-01", "2005-03-20"]
    assert registers["people"]["birth"].astype(str).tolist() == births
    assert (registers["people"]["birth"] <= registers["enrolment"]["start"]).all()
    said = " ".join(str(each.message) for each in raised)
    assert re.search("For 1 people birth_datetime contradicts.*4 of 6 dates lack.*1 observation periods", said)


def test_exposure_ends_on_its_end_date(omop):
    rows = ["2010-01-10,90", "2010-03-31,", ",30", "2009-12-01,14"]
    folder = omop(drug_exposure=DRUGS + "".join(f"{k},{k},10,2010-01-01,{row}\n" for k, row in enumerate(rows, 1)))
    with pytest.warns(DataWarning, match="1 records of 'drug_exposure' end before they start"):
        assert read_omop(folder)["dispensings"]["days"].tolist() == [10, 90, 30, 14]


def test_an_end_date_that_stands_for_none_warns_and_its_remedy_works(omop):
    with pytest.warns(DataWarning, match="supply='days_supply'"):
        registers = read_omop(omop(drug_exposure=DRUGS + "1,1,10,2010-01-01,2010-01-01,30\n"))
    spells = Treatment(CodeList([10], exact=True), supply="days_supply").episodes(registers)
    assert spells["last_day"].item() == pd.Timestamp("2010-01-30")


def test_units_results_and_status_can_be_chosen(omop):
    folder = omop(
        measurement="person_id,measurement_concept_id,measurement_date,value_as_number,unit_concept_id,"
        "value_as_concept_id,operator_concept_id\n1,7,2009-01-01,5.5,8753,,\n2,7,2009-01-01,99,8840,9191,4171756\n",
        condition_occurrence="person_id,condition_concept_id,condition_start_date,condition_status_concept_id\n"
        "1,3,2010-01-01,32902\n2,3,2010-01-01,32902\n3,3,2010-01-01,32899\n",
    )

    def cohort(**covariates):
        index = Eligibility(Records("diagnoses", where={"status": 32902}))
        builder = CohortBuilder(index, covariates=covariates, period_length=None, study_end="2020-01-01")
        return builder.fit_transform(read_omop(folder))

    with pytest.warns(DataWarning, match="several units, '8753', '8840'"):
        cohort(glucose=Latest("measurements"))
    table = cohort(
        glucose=Latest("measurements", where={"unit": 8753}, default=0),
        positive=Flag("measurements", where={"result": 9191}),
    )
    assert table[["glucose", "positive"]].to_numpy().tolist() == [[5.5, 0], [0, 1]]


@pytest.mark.parametrize(
    ("files", "n_rows", "words"),
    [
        ({"drug_exposure_part2.csv": OTHER_FILL}, 2, "joined from .*part2"),
        ({"drug_exposure_20240101_old.csv": FILL}, 1, "20240101_old.csv' is not read"),
        ({"drug_exposure_2024-01-01.csv": FILL}, 1, "01.csv' is not read"),
        ({"drug_exposure (1).csv": FILL}, 1, "is not read"),
        ({"drug_exposure.csv.bak": FILL}, 1, "is not read"),
        ({"site_drug_exposure.csv": OTHER_FILL}, 1, "is not read"),
        ({"drug_exposure_2.csv": FILL}, 1, "joined from|repeated in its files"),
    ],
)
def test_files_that_are_skipped_or_joined_are_named(omop, files, n_rows, words):
    with pytest.warns(DataWarning, match=words):
        assert len(read_omop(omop(files, drug_exposure=FILL))["dispensings"]) == n_rows


def test_numbered_files_are_logged_and_a_gap_is_warned_of(omop, caplog):
    with caplog.at_level(logging.INFO, "skttemu"):
        read_omop(omop(drug_exposure_1=FILL, drug_exposure_2=OTHER_FILL))
    assert "drug_exposure_2.csv" in caplog.text
    with pytest.warns(DataWarning, match="have a gap"):
        read_omop(omop(drug_exposure_4=DRUGS))


def test_only_an_empty_table_gives_way_to_its_eras(omop):
    assert read_omop(omop(drug_exposure=DRUGS, drug_era=ERAS))["dispensings"]["days"].tolist() == [10]
    assert read_omop(omop(drug_exposure=OTHER_FILL), ids=[1])["dispensings"].empty


@pytest.mark.parametrize(
    ("row", "words", "remedy"),
    [
        ("01-JAN-10,30-JAN-10", "date_format=", {"date_format": "%d-%b-%y"}),
        ("01/02/2010,02/03/2010", "dayfirst=", {"dayfirst": True}),
        ("201001,201002", "Correct it, or set date_origin=", None),
    ],
)
def test_errors_name_the_table_and_advice_that_can_be_followed(omop, row, words, remedy):
    folder = omop(drug_era=ERAS.replace("2010-03-01,2010-03-10", row))
    with pytest.raises(ValueError, match=f"OMOP table 'drug_era'.*{words}"):
        read_omop(folder)
    if remedy:
        assert read_omop(folder, **remedy)["dispensings"]["days"].item() == 30


@pytest.fixture
def products(omop):
    """The ingredient 10 has the products 11 and 12, and 13 is a pack of 12."""
    pairs = [(10, 10), (10, 11), (10, 12), (10, 13), (12, 12), (12, 13), (20, 21)]
    return omop(
        concept_ancestor="ancestor_concept_id\tdescendant_concept_id\n" + "".join(f"{a}\t{b}\n" for a, b in pairs),
        drug_exposure=DRUGS + "".join(f"{k},{k},{9 + k},2010-01-01,2010-01-30,30\n" for k in range(1, 5)),
    )


def users(folder, codes, on_reading):
    if on_reading:
        return read_omop(folder, codes={"drug_exposure": codes})["dispensings"]["id"].astype(int).tolist()
    builder = CohortBuilder(Eligibility(Records("dispensings", codes)), period_length=None, study_end="2019-12-31")
    return builder.fit_transform(read_omop(folder))["id"].astype(int).tolist()


@pytest.mark.parametrize("on_reading", [False, True])
def test_descendants_come_with_a_concept_and_go_with_an_exclusion(products, on_reading):
    assert users(products, CodeList([10], descendants=True), on_reading) == [1, 2, 3, 4]
    assert users(products, CodeList("10 excl. 12", descendants=True), on_reading) == [1, 2]
    assert users(products, CodeList([10], descendants=False), on_reading) == [1]
    assert users(products, CodeList([12, 13], exact=True), on_reading) == [3, 4]
    with pytest.warns(DataWarning, match="Concept 10 has descendants.*descendants=True"):
        assert users(products, CodeList([10], exact=True), on_reading) == [1]
    (products / "concept_ancestor.csv").unlink()
    with pytest.raises(ValueError, match="needs OMOP's table concept_ancestor"):
        users(products, CodeList([10], descendants=True), on_reading)


@pytest.mark.slow
def test_a_simulated_database_gives_its_truth_and_a_report(tmp_path):
    world = make_omop(30_000, random_state=0)
    for name, table in world.tables.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    lists = {name: CodeList([concept], descendants=True) for name, concept in world.concepts.items()}
    drugs = {name: lists[name] for name in ("old drug", "new drug")}
    builder = CohortBuilder(
        Eligibility(Records("dispensings", list(drugs.values()))), treatment=Treatment(drugs),
        outcome=Records("diagnoses", lists["bleeding"]), covariates={"ulcer": Flag("diagnoses", lists["ulcer"])},
        period_length=None, horizon=360, study_end="2022-12-31",
    )  # fmt: skip
    steps = make_pipeline(builder, st.PropensityWeighter("age + ulcer", period_length=90), st.PooledLogitHazard(df=1))
    boot = st.Bootstrap(steps, n_resamples=5, random_state=0).fit(read_omop(tmp_path))
    assert [value(boot, "risk", name) for name in drugs] == pytest.approx(list(world.truth), abs=0.007)
    assert "2000000400 with descendants" in st.TrialReport(boot).to_html()
