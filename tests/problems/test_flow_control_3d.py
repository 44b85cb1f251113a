"""The duct's references against their recipe, and parameters that it refuses."""

import independent_duct
import pytest

import fe_opt as fo
from fe_opt.problems import flow_control_3d


@pytest.mark.serial
def test_the_references_are_those_of_a_hand_written_adjoint():
    assert independent_duct.optimum(2) == pytest.approx(flow_control_3d.COMPUTED[2], rel=2e-6)


@pytest.mark.parametrize(
    ("keywords", "cause"), [({"cells": 1}, "at least 2"), ({"alpha": 0.0}, "must be positive")]
)
def test_an_impossible_duct_is_refused(keywords, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        flow_control_3d.build(**keywords)
