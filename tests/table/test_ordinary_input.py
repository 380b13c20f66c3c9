"""Tables and formulas as they really come: each gives the right answer, or says why not."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.pipeline import make_pipeline

import skttemu as st
from skttemu.registers import CohortBuilder, Eligibility, follow_population
from tests.helpers import FORMULA, close, cohort, quiet, tied_rows, trial, value

ROWS = tied_rows().assign(
    age=lambda d: 30 + d["id"], g=lambda d: np.array(list("abc"))[d.index % 3], sick=lambda d: d["z"] > 0
)
with quiet():
    CLONES = st.CloneCensorTransformer(grace_period=90).fit_transform(cohort(600))


def matrix(formula, rows=ROWS):
    return st.to_xy(rows, formula)[0].drop(columns="start")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(sick + (x == 1))", lambda d: d["sick"] * 1 + d["x"]),
        ("I((age > 50) - (z > 0))", lambda d: (d["age"] > 50) * 1 - d["sick"]),
        ("I(-sick)", lambda d: -1 * d["sick"]),
        ("I(~x)", lambda d: 1 - d["x"]),
        ("I(x & sick | (age > 70))", lambda d: (d["x"] == 1) & d["sick"] | (d["age"] > 70)),
        ("I(age**-1)", lambda d: 1 / d["age"]),
        ("I(age**12)", lambda d: (1.0 * d["age"]) ** 12),
        ("np.power(age, 12)", lambda d: (1.0 * d["age"]) ** 12),
        ("np.add(sick, z > 0)", lambda d: 2 * d["sick"]),
        ("np.exp(sick)", lambda d: np.exp(d["sick"] * 1.0)),
        ("I(age.pow(12))", lambda d: (1.0 * d["age"]) ** 12),
        ("I(sick.add(z > 0))", lambda d: 2 * d["sick"]),
        ("np.cbrt(age.astype('int8'))", lambda d: d["age"] ** (1 / 3)),
        ("I(z - z[sick].mean())", lambda d: d["z"] - d["z"][d["sick"]].mean()),
        ("I(z - z[x].mean())", lambda d: d["z"] - d["z"][d["x"] == 1].mean()),
        ("I(age.astype(str) == '31')", lambda d: d["age"] == 31),
        ("I(z.where(sick, 0))", lambda d: d["z"].clip(0)),
        ("np.select([sick], [z], 0)", lambda d: d["z"].clip(0)),
        ("np.invert(sick)", lambda d: ~d["sick"]),
        ("np.where(sick, age, 0)", lambda d: d["sick"] * d["age"]),
        ("I(g == 'b')", lambda d: d["g"] == "b"),
        ("I(g.isin(['a', 'b']))", lambda d: d["g"] != "c"),
        ("C(g, [[1], [0], [-1]])", lambda d: d["g"].map({"a": 1, "b": 0, "c": -1})),
        ("C(g, {'trend': [0, 1, 2]})", lambda d: d["g"].map({"a": 0, "b": 1, "c": 2})),
    ],
)
def test_arithmetic_is_that_of_numbers(formula, expected):
    close(matrix(formula).iloc[:, 0], expected(ROWS), 1e-12)


def test_levels_made_by_arithmetic_keep_their_names():
    assert list(matrix("C(age // 40) + C(sick)")) == ["C(age // 40)[T.1]", "C(sick)[T.True]"]


CONTRASTS = [
    "contr.sum",
    "contr.helmert",
    "contr.diff",
    "contr.poly",
    "contr.SAS",
    "contr.treatment('b')",
    "Sum",
    "Helmert",
    "Diff",
    "Poly",
    "Treatment(reference='c')",
    "contr.custom([[1, 0], [0, 1], [-1, -1]])",
]


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_every_contrast_gives_one_fit(contrast):
    rows = ROWS.assign(Sum=1, Diff=2)
    close(
        st.StratifiedCox(f"C(g, {contrast})").fit(rows).log_likelihood_, st.StratifiedCox("g").fit(rows).log_likelihood_
    )


TRANSFORMS = [
    "center(V)",
    "scale(V)",
    "standardize(V)",
    "poly(V, 2)",
    "bs(V, df=4)",
    "cr(V, df=3)",
    "cs(V, df=3)",
    "cc(V, df=3)",
    "ns(V, df=2)",
    "log(V + 1)",
    "log2(V + 1)",
    "log10(V + 1)",
    "exp(V / 400)",
    "exp2(V / 400)",
    "exp10(V / 400)",
    "Q('V')",
    "I(V - V.mean())",
    "I(V / np.max(V))",
    "ns(V, knots=np.quantile(V, [0.5]))",
]


@pytest.mark.parametrize("term", TRANSFORMS)
def test_every_transform_keeps_what_it_learnt_and_suits_a_single_period(term):
    model = st.StratifiedCox(term.replace("V", "age")).fit(ROWS)
    close(model.predict(ROWS[-1:]), model.predict(ROWS)[-1:])
    deadline = [
        st.IPCWeighter(formula).fit(CLONES).weight_summary_.query("arm == 'initiate' and time == 90")["sum"]
        for formula in ("age", "age + " + term.replace("V", "start"))
    ]
    close(*deadline)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("lag(age)", r"cannot use lag\(\)"),
        ("hashed(age, levels=3)", r"cannot use hashed\(\)"),
        ("C(g, spans_intercept=False)", "spans_intercept=False"),
        ("C(g, [[1], [0]])", "contrasts of .* do not suit"),
        ("I(age & x)", "need True/False or 0/1"),
        ("x + age-grp", "'grp' is not in the table"),
        ("np.log(class)", "backticks"),
        ("C(z + id)", None),
    ],
)
def test_refused_by_name(formula, words):
    rows = pd.concat([ROWS.assign(id=ROWS["id"] + 50 * k) for k in range(4)])
    with pytest.raises(ValueError, match=words or "has 600 levels, and the limit is 500"):
        st.StratifiedCox(formula).fit(rows)


@pytest.mark.parametrize(
    "name",
    [
        "ph.ecog",
        "z.max",
        "dose_\u00b5g",
        "ålder",
        "a\u030alder",
        "class",
        "x-z",
        "x/z",
        "two words",
        "scale",
        "np",
        "1st",
    ],
)
def test_any_name(name):
    rows, expected = ROWS.rename(columns={"age": name}), st.StratifiedCox("np.log(age) + age").fit(ROWS).coef_
    close(st.StratifiedCox(f"np.log(`{name}`) + `{name}`").fit(rows).coef_, expected)
    try:
        bare = st.StratifiedCox(f"np.log({name}) + {name}").fit(rows).coef_
    except ValueError as error:
        assert ("backticks" in str(error) and not name.replace(".", "").isidentifier()) or name == "class"
    else:
        close(bare, expected)


@pytest.mark.parametrize("model", [st.StratifiedCox, st.PoissonRateRatio])
def test_a_column_keeps_its_kind(model):
    codes, new = ROWS.assign(k=ROWS["id"] % 3 + 1), pd.DataFrame({"k": [1, 2, 3]})
    as_category, as_number = model("k").fit(codes.astype({"k": "category"})), model("k").fit(codes)
    close(as_category.predict(new), model("C(k)").fit(codes).predict(new * 1.0))
    close(as_number.predict(new.astype("category")), as_number.predict(new))
    with pytest.raises(ValueError, match="held text in the fit"):
        model("I(g == 'a')").fit(ROWS).predict(pd.DataFrame({"g": [1]}))
    with pytest.raises(ValueError, match="not a number"):
        as_number.predict(pd.DataFrame({"k": ["one"]}))


def test_a_term_of_categories_is_balanced_by_level():
    weighter = st.IPCWeighter("C(sick) + C(age // 50) + frail").fit(CLONES)
    names = ["sick[0]", "sick[1]", "age", "C(age // 50)[0]", "C(age // 50)[1]", "frail"]
    assert weighter.balance_["covariate"].tolist() == weighter.baseline_["covariate"].tolist() == names
    close(weighter.baseline_["people"][4], (CLONES.drop_duplicates("id")["age"] >= 50).sum())


@pytest.mark.parametrize("kind", [pd.ArrowDtype, "Float64"])
def test_a_nan_that_is_not_null_is_missing(kind):
    stop = pl.Series(np.r_[np.nan, ROWS["stop"][1:]]).to_pandas(use_pyarrow_extension_array=True)
    if kind == "Float64":
        stop = pd.arrays.FloatingArray(np.r_[np.nan, ROWS["stop"][1:]], np.zeros(len(ROWS), bool))
    with pytest.raises(ValueError, match="'stop': 1 row has a missing value"):
        st.StratifiedCox("x").fit(ROWS.assign(stop=stop))


@pytest.mark.parametrize(
    "store", [np.float32, lambda t: t.round(4), lambda t: t.round(3), lambda t: np.float32(t) + np.float32(0)]
)
def test_months_as_years(store):
    months = np.arange(40)
    rows = pd.DataFrame({"id": 1, "start": store(months / 12), "stop": store((months + 1) / 12), "event": months == 39})
    rows["treatment"] = months >= 25
    periods = st.PeriodSplitter(1 / 12).fit_transform(rows)
    assert (len(periods), periods["treatment"].argmax(), periods["event"].argmax()) == (40, 25, 39)
    assert st.CloneCensorTransformer(grace_period=1).fit(periods).order_ == "deviation_first"
    clones = st.CloneCensorTransformer({"never": st.Never()}, period_length=1 / 12).fit_transform(rows)
    assert len(clones) == 26


def test_single_precision_times_fall_in_the_right_window():
    rows = pd.DataFrame(
        {
            "id": 1,
            "start": np.float32([0, 1 / 12]),
            "stop": np.float32([1 / 12, 3 / 12]),
            "event": [0, 1],
            "treatment": [0, 1],
        }
    )
    assert st.RiskWindowSplitter([2 / 12]).fit_transform(rows)["window"].cat.codes.tolist() == [5, 0]
    deaths = pd.DataFrame({"stop": np.float32([1 / 12, 1]), "event": [1, 0]})
    assert value(st.ExtendedKaplanMeier(None).fit(deaths).summary(1 / 12), "risk") == 0.5


def test_the_advice_on_calendar_months_gives_the_right_answer():
    data = cohort(500)
    edges = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    months = data.assign(start=edges[data["start"] // 30], stop=edges[data["stop"] // 30])
    with pytest.raises(ValueError, match="number them in a column.*stop_col=None"):
        trial().fit(months)
    with pytest.warns(st.DataWarning, match="nearly periods of 30.*stop_col=None"):
        st.PeriodSplitter(30).fit(months)
    numbered = months.assign(month=months.groupby("id").cumcount()).drop(columns=["start", "stop"])
    ours = trial({"grace_period": 3, "start_col": "month", "stop_col": None}).fit(numbered)[-1]
    close(ours.risk_, trial().fit(data)[-1].risk_)


@pytest.mark.parametrize(
    "step",
    [
        st.PeriodSplitter(2),
        st.EpisodeSplitter(),
        st.RiskWindowSplitter([1], off=[1]),
        st.LexisSplitter({"band": 2}),
        st.CaseCrossoverSampler(1, spacing=1),
        st.CloneCensorTransformer(grace_period=2, period_length=2),
        st.StratifiedCox("treatment"),
        st.ExtendedKaplanMeier(),
        st.PoissonRateRatio("treatment"),
        st.PooledLogitHazard(arm_col="frail"),
    ],
)
@pytest.mark.parametrize("first", [0, 1])
def test_a_counter_of_periods(step, first):
    data = cohort(300).assign(start=lambda d: d["start"] // 30, stop=lambda d: d["stop"] // 30)
    counted = data.assign(month=data["start"] + first).drop(columns=["start", "stop"])

    def result(step, rows):
        if hasattr(step, "summary"):
            return step.fit(rows).summary()["estimate"]
        return step.fit_transform(rows)[["id", "start", "stop", "event"]]

    with quiet(st.DataWarning):
        close(
            result(type(step)(**step.get_params() | {"start_col": "month", "stop_col": None}), counted),
            result(step, data),
        )


@pytest.mark.parametrize(
    "times",
    [
        np.timedelta64(2, "W"),
        pd.Timedelta(days=2),
        [pd.Timedelta(days=2)],
        pd.to_timedelta([2], "D"),
        np.array([2], "m8[ns]"),
        pd.Timestamp("2020-01-01"),
    ],
)
def test_a_duration_is_not_a_time(times):
    with pytest.raises(ValueError, match="times must be numbers in the table's own unit"):
        st.ExtendedKaplanMeier(None).fit(ROWS).summary(times)
    with pytest.raises(ValueError, match="length must be a positive number"):
        st.PeriodSplitter(times).fit(cohort(10))


def test_an_id_of_another_name_in_the_index():
    rows = cohort(100).rename(columns={"id": "pnr"}).set_index("pnr")
    with pytest.warns(st.BiasWarning, match="'pnr' in the index looks like one"):
        st.RiskWindowSplitter().fit(rows)
    assert (
        st.RiskWindowSplitter(id_col="pnr")
        .fit_transform(rows)
        .equals(st.RiskWindowSplitter().fit_transform(cohort(100)))
    )


@pytest.mark.parametrize(
    "fit",
    [
        st.StratifiedCox("x").fit,
        st.ExtendedKaplanMeier("x").fit,
        st.PoissonRateRatio("x").fit,
        lambda rows: st.rate_table(rows, units_per_year=1),
    ],
)
def test_repeated_rows(fit):
    with pytest.warns(st.DataWarning, match=r"3 rows repeat another row of the same person.*id 1\b"):
        fit(pd.concat([ROWS, ROWS[4:7]]))


@pytest.mark.parametrize("note", [np.nan, np.inf, -0.0, True, "text"])
def test_repeated_rows_are_found_whatever_the_most_changeable_column_holds_later(note):
    rows = tied_rows(6000).assign(z=0, w=1, note=np.arange(6000.0))
    late = rows[-2:].assign(note=note)
    with pytest.warns(st.DataWarning, match=r"2 rows repeat another row of the same person.*id 1999\b"):
        st.StratifiedCox("x").fit(pd.concat([rows, late, late.assign(note=0.0) if note == 0 else late]))


@pytest.mark.parametrize("labels", [("N", "Y"), ("n", "J"), ("F", "T"), ("0.0", "1.0"), (" ", "drug"), ("0", "1")])
def test_words_for_untreated(labels):
    data = cohort(300)
    close(trial().fit(data.assign(treatment=np.take(labels, data["treatment"])))[-1].risk_, trial().fit(data)[-1].risk_)


def test_a_third_answer_beside_yes_and_no():
    with pytest.raises(ValueError, match="neither yes nor no"):
        st.RiskWindowSplitter().fit(pd.DataFrame({"stop": [1, 2, 3], "event": 0, "treatment": ["Y", "N", "U"]}))


@pytest.mark.parametrize(
    "model",
    [st.PooledLogitHazard(cause="cancer", competing="total", df=1), st.ExtendedKaplanMeier(None, by_cause=True)],
)
def test_a_cause_without_an_event(model):
    rows = pd.DataFrame({"stop": [1, 1, 2, 2, 2], "event": [1, 0, 1, 0, 0]})
    for causes in (["other", "other", None], ["other death"] * 3):
        with pytest.warns(st.BiasWarning, match="rows have the cause 'other.*but no event"):
            model.fit(rows.assign(cause=["cancer", causes[0], "cancer", *causes[1:]]))
    for causes in (["censored", None, "alive"], ["well"] * 3):
        assert model.fit(rows.assign(cause=["cancer", causes[0], "cancer", *causes[1:]])).summary().size


def test_periods_then_cox():
    rows = pd.DataFrame(
        {
            "id": np.repeat(range(30), 2),
            "start": [0, 40] * 30,
            "stop": [40, 70] * 30,
            "event": [0, 1] * 30,
            "treatment": [0, 1] * 30,
        }
    )
    with pytest.warns(st.BiasWarning, match="by periods of 30, but events by their dates"):
        make_pipeline(st.PeriodSplitter(30), st.StratifiedCox("treatment")).fit(rows)
    assert st.StratifiedCox("treatment").fit(cohort(200)).n_events_  # its events come as periods end


def test_id_col_is_enough_for_case_crossover():
    sets = ROWS.assign(event=ROWS.index % 3 == 0)
    ours = st.CaseCrossoverCLR("x", id_col="pnr", cluster="id").fit(sets.rename(columns={"id": "pnr"}))
    assert ours.summary().equals(st.CaseCrossoverCLR("x", cluster="id").fit(sets).summary())


@pytest.mark.parametrize("unit", [1e-7, 1e18])
@pytest.mark.parametrize("model", [st.StratifiedCox, st.PoissonRateRatio, st.CaseCrossoverCLR])
def test_p_values_do_not_depend_on_the_unit(model, unit):
    rescaled = ROWS.assign(z=ROWS["z"] * unit)
    close(model("z").fit(rescaled).summary()["p_value"], model("z").fit(ROWS).summary()["p_value"])
    with pytest.warns(st.VarianceWarning, match="Rescale the column"):
        st.Bootstrap(model("z"), n_resamples=2, random_state=0).fit(rescaled)


@pytest.mark.parametrize("ci", ["percentile", "basic", "normal"])
def test_bootstrap_p_values_do_not_depend_on_the_unit(ci):
    def p_value(unit):
        boot = st.Bootstrap(st.StratifiedCox("z"), n_resamples=30, ci=ci, random_state=0)
        return boot.fit(ROWS.assign(z=ROWS["z"] * unit)).summary()["p_value"]

    np.testing.assert_allclose(p_value(1e-3), p_value(100), rtol=1e-5)
    with pytest.warns(st.VarianceWarning, match="Rescale the column"):
        p_value(2e-4)


@pytest.mark.parametrize("term", ["I(z.clip(*z.quantile([0.2, 0.8])))", "I(z - g.map(z.groupby(g).mean()))"])
def test_a_summary_with_several_values_is_that_of_the_fit(term):
    model = st.StratifiedCox(term).fit(ROWS)
    close(model.predict(ROWS[:4]), model.predict(ROWS)[:4])


def test_a_term_that_depends_on_other_rows_says_so():
    model = st.StratifiedCox("I(z.rank(pct=True))").fit(ROWS)
    model.predict(ROWS[::-1])
    with pytest.warns(st.DataWarning, match=r"rank\(\) depends on the other rows"):
        model.predict(ROWS[:4])


def test_nothing_has_happened_before_the_first_time():
    model = st.StratifiedCox("x").fit(ROWS)
    (alive,), (hazard,) = (
        pickle.loads(pickle.dumps(predict(ROWS[:1])))
        for predict in (model.predict_survival_function, model.predict_cumulative_hazard_function)
    )
    assert (alive(0), alive(0.5), hazard([0, 0.5]).tolist()) == (1, 1, [0, 0])
    close(alive([1, 2.5]), model.predict_survival_function(ROWS[:1], True)[0, :2])
    with pytest.raises(ValueError, match="no coefficient"):
        st.StratifiedCox("1").fit(ROWS).proportional_hazards_test(ROWS)


@pytest.mark.parametrize("names", [("never", "initiate"), (1, 0)])
@pytest.mark.parametrize("form", ["csv", "parquet", "polars"])
def test_a_saved_weighted_table_keeps_its_reference_and_numerator(names, form):
    steps = trial(
        {"strategies": dict(zip(names, [st.Never(), st.Initiate()], strict=True))},
        {"formula": FORMULA, "stabilize": "age + frail"},
    )
    rows = steps[:2].fit_transform(cohort(600))
    saved = {
        "csv": lambda: pd.read_csv(io.StringIO(rows[::-1].to_csv(index=False))),
        "parquet": lambda: pd.read_parquet(io.BytesIO(rows.to_parquet())),
        "polars": lambda: pl.from_pandas(rows[::-1].astype({"arm": int} if 1 in names else {})),
    }[form]()
    ours, expected = (st.PooledLogitHazard("age + frail").fit(each).summary() for each in (saved, rows))
    pd.testing.assert_frame_equal(ours, expected)
    with pytest.warns(st.BiasWarning, match="stabilised on 'frail'"):
        st.PooledLogitHazard("age").fit(saved)


REGISTERS = {
    "people": pd.DataFrame({"id": [1], "birth": "1990-01-01", "death": None}),
    "diagnoses": pd.DataFrame({"id": [1], "date": "2010-01-01", "code": "F90"}),
}
LONG = pd.DataFrame(
    {"id": range(3000), "start": 0.0, "stop": 720.0, "event": [0, 1] * 1500, "treatment": 0, "onset": 1.0}
)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: st.PeriodSplitter(1e-6).fit(LONG), "length=1e-06"),
        (lambda: st.CloneCensorTransformer(grace_period=1, period_length=1e-12).fit(LONG), "period_length=1e-12"),
        (lambda: st.PooledLogitHazard(period_length=1e-6).fit(LONG.drop(columns="start")), "period_length=1e-06"),
        (lambda: st.PooledLogitHazard(period_length=0.05).fit(LONG.drop(columns="start")[:9]), "longer period_length"),
        (lambda: st.LexisSplitter({"age": 1e-9}).fit(LONG), "In breaks, the width 1e-09"),
        (lambda: st.CaseCrossoverSampler(10**9).fit(LONG), "n_controls=1000000000"),
        (lambda: st.DisorderProfile(1e-9).fit(LONG), "age_breaks=1e-09"),
        (lambda: st.LifeYearsLost(1e12).fit(LONG), "tau=1e"),
        (lambda: st.StratifiedCox("name").fit(LONG.assign(name=LONG["id"].astype(str))), "3,000 levels"),
        (lambda: st.StratifiedCox("C(id % 59):C(id % 61)").fit(LONG), "the limit is 2,500"),
        (lambda: st.StratifiedCox("ns(id, df=100000)").fit(LONG), "df=100000"),
        (lambda: CohortBuilder(Eligibility("F90"), study_end="2202-12-31").fit(REGISTERS), "study_end='2202-12-31'"),
        (lambda: follow_population(REGISTERS, between=("2000-01-01", "9018-12-31")), "between="),
    ],
)
def test_a_mistyped_size_is_refused_by_name(run, words):
    with pytest.raises(ValueError, match=words):
        run()
