import json
import shutil
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest

import skttemu as st
from skttemu.datasets import make_population
from skttemu.mortality.scan._input import Population
from tests.helpers import ROOT, close, quiet, value

WORLD = make_population(8001, n_disorders=5, random_state=0)
SAVED = ROOT / "tests" / "mortality" / "scan_format_1"


def scan(people=WORLD.people, diagnoses=WORLD.diagnoses, **options):
    with quiet(st.FailedFitWarning):
        return st.DisorderScan(**{"n_resamples": 5, "random_state": 0, **options}).fit(people, diagnoses)


def same(first, second):
    pd.testing.assert_frame_equal(first.summary("all"), second.summary("all"))


@pytest.fixture(scope="module")
def whole():
    return scan()


def test_it_equals_the_estimators_used_alone(whole):
    keys = ["measure", "term", "time"]
    ours = whole.summary("all").query("disorder == 'F20'")
    lost = st.Bootstrap(st.LifeYearsLost(match_on="sex"), n_resamples=5, random_state=0)
    with quiet():
        models = [st.DisorderProfile(), st.StandardisedMortalityRatio(match_on="sex"), st.MortalityRateRatio(), lost]
        alone = pd.concat([model.fit(WORLD.data).summary("all") for model in models]).drop_duplicates(keys)
    both = ours.merge(alone, on=keys)
    assert len(both) == len(ours) > 700
    for name in ("estimate", "std_error", "ci_lower", "ci_upper"):
        close(both[f"{name}_x"], both[f"{name}_y"])


def test_first_contact_spelling_and_row_order(whole):
    stop = WORLD.people["stop"].to_numpy()[WORLD.diagnoses["id"]]
    again = WORLD.diagnoses.assign(date=stop, code="d" + WORLD.diagnoses["code"].astype(str).str.lower() + ".9")
    records = pd.concat([again, WORLD.diagnoses, again.assign(code="DZ03")])
    changed = scan(WORLD.people.sample(frac=1, random_state=0), records, danish_prefix=True, n_jobs=2)
    same(changed, whole)
    assert changed.diagnoses_["excluded code"] == len(again)


def test_groups_take_the_first_of_their_codes():
    table = scan(hierarchy={"block": ["F10-F29"], "own": {"../heart": "I21"}}, codes="I").summary()
    assert table["disorder"].unique().tolist() == ["F10-F29", "../heart", "I21"]
    first = WORLD.diagnoses[WORLD.diagnoses["code"].isin(["F10", "F20"])].groupby("id", as_index=False)["date"].min()
    close(
        table.query("level == 'block'")["estimate"],
        scan(diagnoses=first.assign(code="F10"), hierarchy={}).summary()["estimate"],
    )


def test_decimal_years(whole):
    years = WORLD.data.eval("start = birth + start\nstop = birth + stop")
    records = years.dropna(subset="onset").eval("date = birth + onset").assign(code="F20")
    close(
        scan(years, records, hierarchy={}).summary()["estimate"], whole.summary().query("disorder == 'F20'")["estimate"]
    )


@pytest.mark.parametrize(
    ("rule", "withheld", "given"),
    [
        ("min_cases", "age_at_diagnosis", "deaths"),
        ("min_deaths", "mortality_rate_ratio", "incidence_rate"),
        ("min_deaths_for_ages", "age_at_death", "life_years_lost"),
    ],
)
def test_disclosure_rules_at_their_limits(whole, rule, withheld, given):
    what = "cases" if rule == "min_cases" else "deaths"
    count = int(value(whole.summary().query("disorder == 'F20'"), what))
    assert (scan(hierarchy={}, codes="F20", **{rule: count}).summary()["withheld"] == "").all()
    table = scan(hierarchy={}, codes="F20", **{rule: count + 1}).summary("all").set_index("measure")
    assert set(table.loc[[withheld], "withheld"]) == {f"fewer than {count + 1} {what}"}
    assert table.loc[[withheld], "estimate":"p_value"].isna().all(axis=None)
    assert table.loc[[given], "estimate"].notna().any()


def test_the_at_risk_rule_and_small_counts():
    young = WORLD.diagnoses[WORLD.data["stop"].to_numpy()[WORLD.diagnoses["id"]] < 70]
    table = scan(diagnoses=young, hierarchy={}, codes="F20", min_count=5).summary("all")
    assert "at risk after age 69" in value(table, "excess_life_years_lost", column="withheld")
    assert (table["withheld"] == "a count below 5").any()


def test_one_failure_is_reported_and_retried(whole, monkeypatch, tmp_path):
    cases = Population.cases
    monkeypatch.setattr(Population, "cases", lambda self, d: 1 / 0 if d.name == "C34" else cases(self, d))
    with pytest.warns(st.FailedFitWarning) as raised:
        broken = st.DisorderScan(n_resamples=5, random_state=0, folder=tmp_path).fit(WORLD.people, WORLD.diagnoses)
    assert "1 of 9 disorders failed: 'C34'" in str(raised[0].message)
    assert broken.summary().query("disorder == 'C34'")["withheld"].tolist() == [
        "failed: ZeroDivisionError: division by zero"
    ]
    monkeypatch.undo()
    resumed = scan(folder=tmp_path, random_state=None)
    assert resumed.n_resumed_ == 8
    same(resumed, whole)


@pytest.mark.slow
def test_it_resumes_after_a_kill(whole, tmp_path):
    code = (
        "import sys, time; from tests.mortality.test_scan import Population, scan; cases = Population.cases;"
        "Population.cases = lambda self, d: time.sleep(600) if d.name == 'E11' else cases(self, d);"
        "scan(folder=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], cwd=ROOT) as process:
        while len(list(tmp_path.glob("*.json"))) < 4 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    resumed = scan(folder=tmp_path)
    assert 3 <= resumed.n_resumed_ < 9
    same(resumed, whole)


def test_a_folder_that_is_older_than_a_setting_resumes_under_its_default(tmp_path):
    options = {"folder": tmp_path, "hierarchy": {}, "codes": "F20"}
    scan(**options)
    manifest = json.loads((tmp_path / "scan.json").read_text())
    del manifest["settings"]["tau"]
    (tmp_path / "scan.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="other settings: 'tau'"):
        scan(**options, tau=90)
    assert scan(**options, tau=st.DisorderScan().tau).n_resumed_ == 1


def test_the_folder_refuses_what_is_not_its_own(tmp_path):
    options = {"folder": tmp_path, "hierarchy": {}, "codes": "F20"}
    scan(**options)
    for changes, message in [
        ({"tau": 90}, "other settings: 'tau'"),
        ({"random_state": 1}, "other settings: 'random_state'"),
        ({"diagnoses": WORLD.diagnoses[1:]}, "other data"),
        ({"people": WORLD.people.assign(sex=WORLD.people["sex"][::-1].to_numpy())}, "other data"),
    ]:
        with pytest.raises(ValueError, match=message):
            scan(**options, **changes)
    (tmp_path / "scan.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="has format 2"):
        scan(**options)
    (tmp_path / "scan.json").unlink()
    with pytest.raises(ValueError, match="holds other files"):
        scan(**options)


def small_register():
    """Made without random numbers, so that it is the same in every release."""
    k = np.arange(400)
    birth = np.datetime64("1920-01-01") + k * 7919 % 9000
    people = pd.DataFrame(
        {"id": k, "sex": np.where(k % 2, "m", "f"), "birth": birth, "start": np.datetime64("2000-01-01")}
    )
    people = people.assign(stop=np.datetime64("2001-01-01") + k * 104729 % 6000, event=k % 5 > 0, cause="natural")
    return people, pd.DataFrame({"id": k[::3], "code": np.where(k[::3] < 30, "A00", "F20"), "date": "2000-06-01"})


def test_a_folder_of_format_1_still_opens(tmp_path):
    options = {"hierarchy": {}, "age_breaks": [0, 80], "tau": 85}
    opened = scan(*small_register(), folder=shutil.copytree(SAVED, tmp_path / "scan"), **options)
    assert opened.n_resumed_ == 2
    close(opened.summary("all")["estimate"], scan(*small_register(), **options).summary("all")["estimate"])


@pytest.mark.xdist_group("cluster")
@pytest.mark.slow
def test_on_dask(whole):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        same(scan(), whole)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id": -5}, "an id that is not among the people"),
        ({"date": "1800-01-01"}, "a diagnosis before birth"),
        ({"date": 2005.5}, "not a date"),
        ({"code": "DF20"}, "set danish_prefix=True"),
    ],
)
def test_bad_diagnoses(changes, message):
    with pytest.raises(ValueError, match=message), quiet():
        scan(diagnoses=WORLD.diagnoses.assign(**changes))


def test_plots(whole):
    rows = whole.summary().query("level == 'code' and measure == 'excess_life_years_lost' and term == 'all'")
    close(st.plot_disorders(whole).lines[0].get_xdata(), rows["estimate"].dropna().sort_values(ascending=False))
    with quiet():
        model = st.LifeYearsLost(match_on="sex").fit(WORLD.data)
    ages = st.plot_life_years_by_age(model).lines[0].get_xdata()
    assert [ages[0], ages[-1]] == (WORLD.data["onset"].quantile([0.05, 0.95]) // 1).tolist()
    assert len(st.plot_life_years_by_age(whole, disorder="F20").lines[0].get_xdata()) == pytest.approx(len(ages), abs=1)
    curves = model.curves(40)["diagnosed"]
    close(
        np.diff(curves.index) @ curves["natural"].to_numpy()[:-1],
        value(model.summary(40), "life_years_lost", "natural"),
    )
    assert st.plot_life_years_lost(model, age=40)[1].get_title() == "Reference, from age 40"
