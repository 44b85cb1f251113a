"""Orders from made-up sequences, and their picture."""

import math

import pytest

import fe_opt as fo
from fe_opt.output.pictures import study_figure
from fe_opt.runs.orders import StudyLevel, observe_orders

pytestmark = pytest.mark.serial


def observe(name, values, exact=None, magnitude=1.0):
    references = {} if exact is None else {name: fo.Reference(exact, source="exact")}
    return observe_orders([StudyLevel({name: v}, references, magnitude) for v in values])[name]


@pytest.mark.parametrize(
    ("name", "values", "exact", "magnitude", "orders"),
    [
        ("a_error", [8e-10, 1e-10, 3e-14], None, 1.0, [None, 3, None]),
        ("a_error", [4e-10, 1e-10, 2e-10], None, 1.0, [None, 2, None]),  # amplified round-off
        ("a_error", [4e-3, 1e-3, 2e-3], None, 1.0, [None, 2, -1]),  # divergence
        ("a_error", [4e-15, 1e-15], None, 1e-9, [None, 2]),  # small units
        ("a_error", [1.0, math.nan, 0.0], None, 1.0, [None] * 3),
        ("zero", [4e-17, -1e-17, 1e-18], None, 1.0, [None] * 3),
        ("large", [1e9 + 4e-6, 1e9 + 1e-6], 1e9, 1.0, [None] * 2),
        ("pair", [[4.0, 6.0], [1.0, 3.25]], [1.0, 2.0], 1.0, [None, 2]),
        ("growing", [[1.0], [1.0, 2.0], [1.0, 2.0, 3.0]], None, 1.0, [None] * 3),
    ],
)
def test_an_order_needs_two_errors_above_round_off(name, values, exact, magnitude, orders):
    assert observe(name, values, exact, magnitude).orders == pytest.approx(orders)


def test_the_picture_is_logarithmic_and_leaves_out_round_off():
    found = {
        "_$a$_error": observe("a_error", [16.0, 4.0, 1.0]),
        "flat": observe("flat", [1.0, 1.0, 1.0]),
    }
    (ax,) = study_figure("title", ["a", "b", "c"], found).axes
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[1, 16], [2, 4], [4, 1]]]
    (caption,) = ax.get_legend().get_texts()
    assert (caption.get_text(), caption.get_parse_math()) == ("_$a$_error, order 2.00", False)
