"""Valid input that would give a wrong answer in silence."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_population, make_recurrent_events
from skttemu.registers import CohortBuilder, Eligibility, Flag, Treatment, read_register
from tests.helpers import close, cohort, trial, value

EPISODES = make_recurrent_events(300, random_state=0).data


def registers(n=3000):
    """A drug that does nothing."""
    rng, zero = np.random.default_rng(0), pd.Timestamp("2010-01-01")
    death, start = (zero + pd.to_timedelta(rng.geometric(1 / mean, n) - 1, "D") for mean in (200, 100))
    people = pd.DataFrame({"id": range(n), "birth": "1970-01-01", "death": death})
    drugs = people[["id"]].assign(date=start, code="N06AB06", days=180)[start <= death]
    return {"people": people, "diagnoses": people[["id"]].assign(date=zero, code="F32"), "dispensings": drugs}


def builder(**options):
    return CohortBuilder(Eligibility("F32"), **{"treatment": Treatment("N06AB"), "study_end": "2011-12-31"} | options)


def test_a_caret_is_never_taken_for_exclusive_or():
    with pytest.raises(ValueError, match=r"\^ is not a power. Write \*\*"):
        st.StratifiedCox("I(age^2)").fit(cohort(100))
    close(*(st.StratifiedCox(f"{name}(frail)").fit(cohort(500)).coef_ for name in ("C", "factor")))


@pytest.mark.parametrize(
    "step",
    [
        st.StratifiedCox("treatment"),
        st.PoissonRateRatio("treatment"),
        st.ExtendedKaplanMeier(),
        st.EpisodeSplitter(),
        st.RiskWindowSplitter(),
        st.CaseCrossoverSampler(1, spacing=1e-3),
    ],
)
def test_periods_are_for_trials(step):
    with pytest.warns(st.BiasWarning, match="periods of 30 days.*period_length=None"):
        make_pipeline(builder(), step).fit(registers(100))


def test_exact_rows_find_no_effect():
    model = make_pipeline(builder(period_length=None), st.StratifiedCox("treatment")).fit(registers())[-1]
    assert value(model, "hazard_ratio", column="ci_lower") < 1 < value(model, "hazard_ratio", column="ci_upper")


@pytest.mark.parametrize(
    "step", [st.EpisodeSplitter(), st.RiskWindowSplitter(), st.Bootstrap(st.StratifiedCox("treatment"), n_resamples=1)]
)
def test_an_id_under_another_name(step):
    with pytest.warns(st.BiasWarning, match="Set id_col='pnr'"):
        step.fit(EPISODES.rename(columns={"id": "pnr"}).sample(frac=1, random_state=0))


def test_a_start_under_another_name():
    with pytest.warns(st.BiasWarning, match="Set start_col='tstart'"):
        st.StratifiedCox("treatment").fit(EPISODES.rename(columns={"start": "tstart"}))
    with pytest.warns(st.BiasWarning, match="Set start_col='entry_age'"):
        st.DisorderProfile().fit(make_population(500, random_state=0).data.rename(columns={"start": "entry_age"}))
    assert st.StratifiedCox("treatment", start_col=None).fit(EPISODES.rename(columns={"start": "tstart"})).n_events_


def test_several_causes_on_one_day_keep_the_death():
    tables = registers(50)
    deaths = tables["people"][["id"]].assign(date=tables["people"].pop("death"), code="X70")
    tables["deaths"] = pd.concat([deaths, deaths[:1].assign(code="F32")])
    with pytest.warns(st.DataWarning, match="repeated"):
        assert builder(contradictions="drop_records").fit_transform(tables).query("id == 0")["event"].sum() == 1
    with pytest.warns(st.DataWarning), pytest.raises(ValueError, match="Keep the underlying cause"):
        builder(contradictions="drop_records", causes={"suicide": "X70", "natural": "F32"}).fit(tables)


def test_leaving_and_arriving_on_one_day():
    moves = pd.DataFrame({"id": 0, "date": "2010-01-02", "direction": ["out", "in"]})
    assert builder().fit_transform(registers(50) | {"migrations": moves}).equals(builder().fit_transform(registers(50)))


def test_codes_that_match_nothing():
    with pytest.warns(st.DataWarning, match="No dispensing has the codes of 'typo'"):
        builder(treatment=Treatment({"sertraline": "N06AB06", "typo": "NO6AB04"})).fit(registers(50))
    with pytest.warns(st.DataWarning, match="No record has the codes F1O in 'diagnoses'"):
        builder(covariates={"alcohol": Flag("diagnoses", "F1O")}).fit(registers(50))


@pytest.mark.parametrize(
    "model", [st.PooledLogitHazard("age"), st.StratifiedCox("arm + age"), st.ExtendedKaplanMeier("arm")]
)
def test_a_numerator_that_the_outcome_model_lacks(model):
    with pytest.warns(st.BiasWarning, match="stabilised on .*'frail'"):
        make_pipeline(*trial(weights={"stabilize": "age + frail"})[:2], model).fit(cohort())


def test_a_horizon_between_period_ends():
    with pytest.warns(st.BiasWarning, match="last period of 5, not 30.*horizon of 300"):
        trial({"horizon": 305}).fit(cohort())


def test_within_people_without_a_reset_clock():
    with pytest.warns(st.SparseDataWarning, match="EpisodeSplitter"):
        st.StratifiedCox("treatment", strata="id").fit(EPISODES)


def test_rs_missing_value_in_a_text_column(tmp_path):
    (path := tmp_path / "people.csv").write_text('"id","smoker","bmi"\n"1","yes",20\n"2",NA,NA\n"3","none",30\n')
    with pytest.warns(st.DataWarning, match="'smoker': 'NA' is read as missing"):
        assert read_register(path).isna().sum().tolist() == [0, 1, 1]
    assert read_register(path, missing=[])["smoker"].tolist() == ["yes", "NA", "none"]


@pytest.mark.parametrize("plot", [st.plot_balance, st.plot_weights, st.plot_flow])
def test_a_plot_given_the_wrong_table(plot):
    with pytest.raises(ValueError, match="not another table"):
        plot(trial().fit(cohort())[-1].summary())
