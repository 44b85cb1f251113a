"""The cantilever against a computation without fe_opt, and sizes that it refuses."""

import independent_cantilever
import pytest

import fe_opt as fo
from fe_opt.problems import cantilever_3d


def test_the_references_and_the_compliance_of_a_design_are_those_of_numpy():
    first, last, design = independent_cantilever.optimum(4)
    assert (first, last) == pytest.approx(cantilever_3d.COMPLIANCE[4], rel=2e-5)

    reduced = cantilever_3d.build(cells=4).subject
    reduced.controls[0].variable.interpolate(lambda x: design[tuple((4 * x).astype(int))])
    assert reduced.value() == pytest.approx(last, rel=1e-6)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"cells": 6}, "multiple of 4"), ({"refine": -4}, "no cell"), ({"refine": 2000}, "32-bit")],
)
def test_an_impossible_cantilever_is_refused(keywords, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        cantilever_3d.build(**keywords)
