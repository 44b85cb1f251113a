"""Names and numbers survive JSON, CSV and the file system as plain data."""

import csv
import json

import numpy as np
import pytest

from fe_opt.output.folder import numbered_folders
from fe_opt.output.text import file_stems, to_json, write_csv

pytestmark = pytest.mark.serial


def test_json_has_no_nan_tokens():
    text = to_json({"a": np.array([1.5, np.nan]), "b": (-np.inf, np.int32(2)), "c": np.True_})
    assert json.loads(text) == {"a": [1.5, None], "b": [None, 2], "c": True}


def test_csv_holds_no_formula_and_keeps_all_digits(tmp_path):
    write_csv(tmp_path / "h.csv", [{"=1+1": -1 / 3}, {"a,b": 2}])
    rows = list(csv.reader((tmp_path / "h.csv").read_text().splitlines()))
    assert rows == [["'=1+1", "a,b"], [repr(-1 / 3), ""], ["", "2"]]


def test_file_names_stay_in_their_folder_and_apart():
    names = ["../../u", "U", "", "Wärme fluss", "convergence", "x" * 300]
    expected = ["u", "U-2", "unnamed", "Wärme_fluss", "convergence-2", "x" * 48]
    assert file_stems(names, taken=["convergence"]) == expected


def test_file_names_keep_their_vowel_marks_and_older_folders_are_found(tmp_path, monkeypatch):
    assert file_stems(["तापमान", "ताप/मान"]) == ["तापमान", "ताप_मान"]
    monkeypatch.chdir(tmp_path)
    for name in ("त_प-004", "ताप-001"):
        (tmp_path / "runs" / name).mkdir(parents=True)
    assert [folder.name for folder in numbered_folders("ताप")] == ["ताप-001", "त_प-004"]
