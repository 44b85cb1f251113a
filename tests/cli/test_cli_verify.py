"""`fe-opt verify`, with declared and with stored references."""

import json
from pathlib import Path

import pytest
from command_helpers import call, call_json, write, write_parabola


def test_a_miss_shows_in_the_table_and_the_status(capfd, shared_path):
    file = write_parabola(
        shared_path, 'extra["references"] = {"area": fo.Reference(0.5, rtol=1e-6, source="exact")}'
    )
    status, out, _ = call(capfd, "verify", file)
    assert status == 0
    assert " ".join(out.splitlines()[1].split()) == "parabola area 0.5 0.5 (rtol 1e-06) ok exact"
    status, out, _ = call(capfd, "verify", file, "--set", "target=6.001", "--store")
    assert status == 1
    assert "MISS" in out
    assert not file.with_suffix(".references.json").exists()


def test_stored_quantities_catch_a_change(capfd, shared_path):
    file = write_parabola(shared_path)
    records = shared_path / "parabola.references.json"
    status, _, err = call(capfd, "verify", file)
    assert status == 2
    assert "no references" in err

    assert call(capfd, "verify", file, "--store")[0] == 0
    assert call(capfd, "verify", file, "--store", "--set", "target=12")[0] == 0
    stored = json.loads(records.read_text())
    assert stored["format"] == 1
    assert [case["parameters"] for case in stored["cases"]] == [{}, {"target": 12}]
    areas = [case["quantities"]["area"] for case in stored["cases"]]
    assert [area["value"] for area in areas] == pytest.approx([0.5, 1])
    assert call(capfd, "verify", file)[1].endswith("2 of 2 passed.\n")

    areas[0]["rtol"] = 0.1
    write(records, json.dumps(stored))
    write_parabola(shared_path, 'extra["quantities"]["area"] = 1.01 * u * ufl.dx')
    status, answer = call_json(capfd, "verify", file)
    assert (status, [case["passed"] for case in answer["cases"]]) == (1, [True, False])

    assert call(capfd, "verify", file, "--store")[0] == 0
    area = json.loads(records.read_text())["cases"][0]["quantities"]["area"]
    assert (area["value"], area["rtol"]) == pytest.approx((0.505, 0.1))

    write_parabola(shared_path, "extra = {}")
    assert call(capfd, "verify", file)[0] == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"format": 2}', "has format 2"),
        ('{"format": 1}', "lacks the key 'cases'"),
        ('{"format": 1, "cas', "Cannot read the stored references"),
    ],
)
def test_unreadable_records_are_left_alone(capfd, shared_path, content, cause):
    records = write(shared_path / "parabola.references.json", content)
    status, _, err = call(capfd, "verify", write_parabola(shared_path), "--store")
    assert (status, records.read_text()) == (2, content)
    assert cause in err


def test_built_in_references_cannot_be_replaced(capfd):
    status, _, err = call(capfd, "verify", "box_control", "--store")
    assert status == 2
    assert "built in" in err


def test_the_problem_file_in_the_manual_passes(capfd, shared_path):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    file = write(shared_path / "string.py", manual.split("```python\n")[1].partition("```")[0])
    status, answer = call_json(capfd, "verify", file, "--set", "weight=3")
    assert (status, answer["cases"][0]["quantities"]) == (0, pytest.approx({"area": 0.25}))
