"""An exception at any line of the caches must leave nothing stale or half assembled."""

import sys

import numpy as np
import pytest
import ufl
from cases import scalar_problem
from dolfinx import fem

from fe_opt.assembly import assembled, cached_assembly, cell_kernel, dependency_cache, tracking

FILES = {
    module.__file__
    for module in (assembled, cached_assembly, cell_kernel, dependency_cache, tracking)
}


def is_interrupted(action, lines):
    """Raise KeyboardInterrupt after so many lines of those files, unless `action` ends before."""

    def trace(frame, event, _):
        nonlocal lines
        lines -= event == "line"
        if lines < 0:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename in FILES else None

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


@pytest.mark.serial
@pytest.mark.parametrize("next_value", [1.0, 2.0])
def test_results_are_right_after_an_interrupt_at_any_line(next_value):
    p = scalar_problem(2)
    c, space = fem.Constant(p.mesh, 1.0), dependency_cache.DependencyCache(p.mesh.comm)
    form = c * p.q * ufl.TrialFunction(p.V) * p.v * ufl.dx
    matrix = assembled.AssembledMatrix(space, assembled.prepare(space, form))

    def total(value):
        c.value = p.q.x.array[:] = value
        space.refresh()
        return matrix.apply(np.ones(9)).sum()

    lines = 0
    while total(1.0) and is_interrupted(lambda: total(2.0), lines):
        assert total(next_value) == pytest.approx(next_value**2), lines
        lines += 1
    assert lines > 30
