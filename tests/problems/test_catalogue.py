"""Every built-in problem, found by pattern, against its references and Taylor's formula."""

import pytest

import fe_opt as fo
from fe_opt.cli.problem_file import ProblemFile, built_in_names


@pytest.mark.parametrize("name", built_in_names())
def test_problem_meets_its_references(name):
    file = ProblemFile(name)
    problem = file.build({})
    assert file.description
    assert file.defaults["refine"] == 0
    assert ("method" in file.defaults) == problem.optimises
    assert problem.references
    if problem.optimises:
        assert fo.taylor_test(problem.subject).passed

    outcome = problem.solve(progress=False)
    found = problem.measure(outcome)
    assert outcome.converged
    assert {k: found[k] for k, r in problem.references.items() if not r.accepts(found[k])} == {}
