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
    manual = (Path(__file__).parents[2] / "docs" / "problem-files.md").read_text(encoding="utf-8")
    file = write(shared_path / "string.py", manual.split("```python\n")[1].partition("```")[0])
    status, answer = call_json(capfd, "verify", file, "--set", "weight=3")
    assert (status, answer["cases"][0]["quantities"]) == (0, pytest.approx({"area": 0.25}))


ORDERS = """
import ufl
from dolfinx import fem
import fe_opt as fo
from fe_opt.meshes.box import unit_box

CASES, LONG_CASES = [{"refine": 1}], [{"refine": 2, "order": 3}]

def build(refine: int = 0, order: float = 2):
    V = fem.functionspace(unit_box(1, 4, refine=refine).mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    return fo.Problem(
        fo.PDE((u.dx(0) * v.dx(0) - 2 * v) * ufl.dx, u, [fo.Dirichlet(V, 0.0)]),
        quantities={"areas": [u * ufl.dx, 2 * u * ufl.dx]},
        references={"areas": fo.Reference([1 / 6, 1 / 3], rtol=0.1, source="exact")},
        orders={"areas": fo.Reference(order, atol=1e-6)},
    )
"""


def test_orders_are_checked_and_long_cases_wait_for_full(capfd, shared_path):
    file = write(shared_path / "orders.py", ORDERS)
    status, out, _ = call(capfd, "verify", file)
    assert (status, out.count("order of areas")) == (0, 2)
    status, answer = call_json(capfd, "verify", file, "--full")
    assert (status, [case["passed"] for case in answer["cases"]]) == (1, [True, True, False])
    assert answer["cases"][2]["references"][1]["found"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('[{"refine": 1}]', '[{"refin": 1}]', "Did you mean 'refine'"),
        ('[{"refine": 1}]', '{"refine": 1}', "list of dicts"),
        (', source="exact"', "", "ends in _error"),
        ("refine", "level", "needs a parameter `refine"),
    ],
)
def test_faulty_cases_and_orders_are_named(capfd, shared_path, old, new, cause):
    text = ORDERS.replace(old, new).replace("4, level=", "4, refine=")
    status, _, err = call(capfd, "verify", write(shared_path / "orders.py", text))
    assert (status, cause in err) == (2, True)
