import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.datasets import make_registers
from skttemu.registers import adhd
from tests.helpers import close, cohort, example, quiet, reference, trial, value
from tests.report.reading import Page

further = example("further_designs")
FULL = further.baseline_cohort(3000, 0)
PEOPLE = further.with_missing_values(FULL, 0)
COX = st.StratifiedCox("treatment + age + marker + smoker")
WEIGHTED = make_pipeline(st.PropensityWeighter("age + marker + smoker"), st.PooledLogitHazard(period_length=90))


class Keeping(st.StratifiedCox):
    def fit(self, X, y=None):
        super().fit(X)
        self.table_ = X
        return self


def test_it_pools_as_mice_does():
    data, answers = reference("rubin")
    table, expected = (
        st.MultipleImputation(COX, imputation_col="imputation").fit(data).summary(),
        answers["fits"]["pooled"],
    )
    close(
        np.log(table[["estimate", "ci_lower", "ci_upper"]]).T,
        [expected[name] for name in ("estimate", "lower", "upper")],
    )
    close(
        table[["std_error", "degrees_of_freedom", "missing_information", "p_value"]].T,
        [expected[name] for name in ("se", "df", "fmi", "p")],
    )


@pytest.mark.slow
def test_its_imputations_agree_with_mices():
    data, answers = reference("rubin")
    table = st.MultipleImputation(COX, n_imputations=100, random_state=0).fit(data.query("imputation == 0")).summary()
    expected = answers["fits"]["m100"]
    assert (
        np.abs(np.log(table["estimate"]) - expected["estimate"]) < 3 * np.sqrt(2) * np.array(expected["mc_se"])
    ).all()
    close(table["std_error"], expected["se"], 0.06)


def test_rubins_rules_by_hand_on_each_scale():
    fitted = st.MultipleImputation(WEIGHTED, n_imputations=4, random_state=0).fit(PEOPLE)
    scales = {
        "risk_ratio": (np.log, lambda x: 1, np.exp),
        "risk_difference": (lambda x: x, lambda x: 1, lambda x: x),
        "risk": (lambda x: np.log(-np.log1p(-x)), lambda x: -(1 - x) * np.log1p(-x), lambda x: -np.expm1(-np.exp(x))),
    }
    for measure, (linear, slope, natural) in scales.items():
        estimate, error = (
            np.array([value(each[-1], measure, 1, name) for each in fitted.estimators_])
            for name in ("estimate", "std_error")
        )
        between = 1.25 * linear(estimate).var(ddof=1)
        total = ((error / slope(estimate)) ** 2).mean() + between
        complete = PEOPLE["event"].sum() - 1
        df = 1 / ((between / total) ** 2 / 3 + (complete + 3) / (complete + 1) / complete / (1 - between / total))
        close(
            value(fitted, measure, 1, "ci_upper"),
            natural(linear(estimate).mean() + student.ppf(0.975, df) * np.sqrt(total)),
        )


@pytest.mark.parametrize("imputer", [None, IterativeImputer(sample_posterior=True, max_iter=3)])
def test_it_mends_what_complete_cases_get_wrong(imputer):
    found = st.MultipleImputation(COX, n_imputations=10, imputer=imputer, random_state=0).fit(PEOPLE)
    full, complete = (COX.fit(rows).coef_["treatment"] for rows in (FULL, PEOPLE.dropna()))
    assert abs(np.log(value(found, "hazard_ratio", "treatment")) - full) < 0.08 < 0.4 < full - complete


def test_each_person_gets_one_possible_value_and_keeps_their_own():
    data = cohort(600, n_periods=4)
    kinds = {
        "region": pd.Categorical(np.array(list("cab"))[data["id"] % 3], list("cba")),
        "visits": data["id"] % 4,
        "flag": data["id"] % 2 == 0,
    }
    data = data.assign(**kinds, text=lambda rows: rows["region"].astype(str), lab=np.exp(data["id"] % 47 / 8))
    names = [*kinds, "text", "lab"]
    holed = data.assign(**{name: data[name].mask((data["id"] * 7 + k) % 11 < 2) for k, name in enumerate(names)})
    with quiet():
        fitted = st.MultipleImputation(Keeping(" + ".join(names)), n_imputations=2, random_state=0).fit(
            holed.sample(frac=1, random_state=0)
        )
        again = st.MultipleImputation(Keeping(" + ".join(names)), n_imputations=2, random_state=0, n_jobs=1).fit(holed)
    close(fitted.summary()["estimate"], again.summary()["estimate"])
    table = again.estimators_[0].table_
    assert (table.groupby("id")[names].nunique() == 1).all(axis=None) and table["region"].dtype == data["region"].dtype
    for name in names:
        assert set(table[name]) <= set(data[name]) and (table[name] == data[name])[holed[name].notna()].all()


def test_what_is_never_imputed():
    imputation = st.MultipleImputation(trial(), n_imputations=2)
    data = cohort(300)
    with pytest.raises(ValueError, match="'sick'.*Only baseline covariates"):
        imputation.fit(data.assign(sick=data["sick"].mask(data.index % 9 == 0)))
    for name in ("stop", "event", "treatment"):
        with pytest.raises(ValueError, match=f"'{name}'.*missing") as error:
            imputation.fit(data.assign(**{name: data[name].mask(data.index == 5)}))
        assert "MultipleImputation" not in str(error.value)
    with pytest.raises(ValueError, match="wrap the analysis in MultipleImputation"):
        COX.fit(PEOPLE)
    with pytest.warns(st.VarianceWarning, match="same values every time"):
        st.MultipleImputation(st.StratifiedCox("marker"), n_imputations=2, imputer=SimpleImputer()).fit(PEOPLE)


@pytest.mark.slow
@pytest.mark.parametrize("min_count", [None, 5])
def test_it_nests_with_the_bootstrap_and_is_reported(min_count):
    inside = st.MultipleImputation(st.Bootstrap(WEIGHTED, n_resamples=20), n_imputations=3, random_state=0).fit(PEOPLE)
    report = st.TrialReport(inside, min_count=min_count)
    missing = report.tables["missing"].set_index("covariate")["missing"].astype(int)
    assert (missing - PEOPLE[missing.index].isna().sum()).abs().max() < (min_count or 1)
    assert "Rubin's rules" in Page(report.to_html()).text
    outside = st.Bootstrap(st.MultipleImputation(WEIGHTED, n_imputations=3, random_state=0), n_resamples=3).fit(PEOPLE)
    close(outside.summary()["estimate"], inside.summary()["estimate"])


def test_from_raw_registers():
    registers = make_registers(1500, samples=["adhd"], random_state=0).registers
    people = registers["people"]
    registers["people"] = people.assign(sex=people["sex"].mask(people.index % 6 == 0))
    builder = adhd.builder().set_params(covariates=None, period_length=None)
    with quiet():
        fitted = st.MultipleImputation(make_pipeline(builder, st.StratifiedCox("age + sex")), n_imputations=2).fit(
            registers
        )
    tables = st.StudyReport(fitted).tables
    assert "eligibility" in tables and tables["missing"]["handling"].tolist()[1] == "Multiple imputation."


@pytest.mark.parametrize("inner_seed", [None, 0])
def test_each_table_has_replicates_of_its_own_and_the_seed_repeats_them(inner_seed):
    boot = st.Bootstrap(st.StratifiedCox("treatment + age"), n_resamples=4, random_state=inner_seed)
    first = st.MultipleImputation(boot, n_imputations=3).fit(FULL[:500])
    assert len({each.summary()["std_error"].iloc[0] for each in first.estimators_}) == 3
    again = st.MultipleImputation(boot, n_imputations=3, random_state=first.seed_).fit(FULL[:500])
    close(again.summary()["std_error"], first.summary()["std_error"])


def test_the_report_names_auxiliary_columns_and_marks_imputed_values():
    steps = make_pipeline(st.PropensityWeighter("marker + smoker"), st.PooledLogitHazard(period_length=90))
    fitted = st.MultipleImputation(steps, n_imputations=2, auxiliary="age", random_state=0).fit(PEOPLE)
    text = Page(st.TrialReport(fitted).to_html()).text
    assert "The predictors also included age." in text and "Imputed values are included" in text
