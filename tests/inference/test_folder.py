"""A bootstrap that keeps its replicates in a folder."""

import json

import pandas as pd
import pytest

import skttemu as st
from skttemu.inference.bootstrap._folder import ReplicateFolder
from tests.helpers import cohort, trial

DATA = cohort(600, n_periods=6)


def run(folder, n_resamples=12, data=DATA, estimator=None, **options):
    options = {"random_state": 0} | options
    return st.Bootstrap(estimator or trial(), n_resamples=n_resamples, folder=folder, **options).fit(data)


@pytest.mark.parametrize("path", ["auto", "general"])
def test_an_interrupted_run_resumes_and_grows_to_the_same_digits(tmp_path, monkeypatch, path):
    save = ReplicateFolder.save

    def interrupted(self, number, result):
        if number == 3:
            raise KeyboardInterrupt
        save(self, number, result)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(ReplicateFolder, "save", interrupted)
        run(tmp_path, 5, path=path, random_state=None)
    assert run(tmp_path, 5, path=path, random_state=None).n_resumed_ == 3
    grown = run(tmp_path, path=path, random_state=None, n_jobs=2 if path == "auto" else 1, ci="normal")
    whole = run(None, path=path, random_state=grown.seed_, ci="normal")
    assert grown.n_resumed_ == 5
    pd.testing.assert_frame_equal(grown.summary("all"), whole.summary("all"), check_exact=True)
    assert grown.replicate_warnings_ == whole.replicate_warnings_


def test_other_data_and_settings_are_refused(tmp_path):
    run(tmp_path, 2)
    assert run(tmp_path, 2, data=DATA.sample(frac=1, random_state=0)).n_resumed_ == 2
    changes = [
        ({"data": DATA.assign(age=DATA["age"] + (DATA["id"] == 5))}, "other data"),
        ({"random_state": 1}, "other settings: 'random_state'"),
        ({"estimator": trial().set_params(ipcweighter__truncate=0.999999)}, "other settings: .*truncate"),
        ({"times": [60]}, "other settings: 'times'"),
    ]
    for change, words in changes:
        with pytest.raises(ValueError, match=words):
            run(tmp_path, 2, **change)


def test_a_change_in_the_users_own_code_is_refused(tmp_path):
    first, second = (lambda fit, k=k: fit[-1].risk_.iloc[-1, k] for k in (0, 1))
    run(tmp_path, 2, statistic=first)
    with pytest.raises(ValueError, match="estimates on the full data were different"):
        run(tmp_path, 2, statistic=second)


def test_foreign_damaged_and_newer_folders(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        run(tmp_path, 2)
    folder = tmp_path / "run"
    run(folder, 2)
    (folder / "replicate-000001.json").write_text("{")
    with pytest.raises(ValueError, match="is damaged.*computed again"):
        run(folder, 2)
    (folder / "replicate-000001.json").unlink()
    assert run(folder, 2).n_resumed_ == 1
    (folder / "bootstrap.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="has format 2"):
        run(folder, 2)


def test_the_folder_belongs_to_the_outermost_wrapper(tmp_path):
    with pytest.raises(ValueError, match="outermost"):
        st.SubgroupAnalysis(st.Bootstrap(trial(), folder=tmp_path), "frail").fit(DATA)
    subgroups = st.SubgroupAnalysis(st.StratifiedCox("treatment"), "frail")
    run(tmp_path, 2, estimator=subgroups)
    assert run(tmp_path, 3, estimator=subgroups).n_resumed_ == 2


def test_a_folder_of_format_1_opens(tmp_path):
    """The manifest is as the first release with folders wrote it."""
    rows = pd.DataFrame({"id": range(6), "stop": [1, 2, 3, 4, 5, 6], "event": 1, "x": [0, 1, 0, 1, 1, 0]})
    manifest = {
        "format": 1,
        "data": "180c4438798286e26d578a10034aacd0",
        "settings": {
            "estimator": "a184ae4dec867d0c549fe9925323abf1",
            "estimator.formula": "4755bd1b01771ffabd88f76b2c68a47c",
            "estimator.ties": "52224ce6f25d372b690a5a5e5d57bd7b",
            "statistic": "dc937b59892604f5a86ac96936cd7ff0",
            "times": "b9e2cc2aa6a53c2f83a8a63999986a06",
            "id_col": "dc937b59892604f5a86ac96936cd7ff0",
            "path": "ba3c74458aae9d95a43c9a7b27b58af9",
        },
        "estimates": [1.2152504370214914],
        "seed": 7,
    }
    (tmp_path / "bootstrap.json").write_text(json.dumps(manifest))
    for number, ratio in enumerate([1.5, 2.5]):
        replicate = {"estimates": [ratio], "error": None, "warnings": []}
        (tmp_path / f"replicate-00000{number}.json").write_text(json.dumps(replicate))
    boot = run(tmp_path, 2, rows, st.StratifiedCox("x", ties="breslow"), random_state=None)
    assert (boot.seed_, boot.replicates_.to_numpy().tolist()) == (7, [[1.5], [2.5]])
