"""The states and controls of a problem's subject, with names."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from dolfinx import fem

from fe_opt.assembly.variables import as_variable
from fe_opt.controls.control import Control, options_of
from fe_opt.functionals.scenarios import scenarios_in
from fe_opt.parallel import largest
from fe_opt.pde.base import BasePDE, listed_stages, stage_of
from fe_opt.pde.stage import Stage
from fe_opt.reduced.reduced_functional import ReducedFunctional, problem_of, simulation_of

type Subject = BasePDE | ReducedFunctional

_DOLFINX_DEFAULT_NAME = "f"


def named_variables(subject: Subject) -> dict[str, Any]:
    """The states that are Functions, then the Functions and Constants that are controls."""
    states, controls = _fields(subject), [each.variable for each in _controls(subject)]
    names = [_name(u, "state") for u in states] + [_name(q, "control") for q in controls]
    return dict(zip(_numbered(names), [*states, *controls], strict=True))


def stages_of(subject: Subject) -> list[Stage]:
    """That of a PDE, or those under which a cost is minimised, as they were listed."""
    return listed_stages(subject.pde if isinstance(subject, ReducedFunctional) else subject, "")


def followed_stage(subject: Subject) -> Stage | None:
    """The transient stage whose times a run reports: of several, the last."""
    main = (
        simulation_of(subject).workspace.main
        if isinstance(subject, ReducedFunctional)
        else stage_of(subject)
    )
    return main if main and main.timeline else None


def per_step_controls(subject: Subject) -> dict[Any, Control]:
    """The controls that have a value for each time step, by their variables."""
    return {each.variable: each for each in _controls(subject) if options_of(each).per_step}


def count_unknowns(subject: Subject) -> int:
    """The degrees of freedom of the states and controls, on all ranks, at one time."""
    controls = sum(as_variable(each.variable).count() for each in _controls(subject))
    return sum(stage.count_unknowns() for stage in stages_of(subject)) + controls


def state_magnitude(subject: Subject) -> float:
    """The largest magnitude among the states' degrees of freedom. Collective."""
    return max((largest(subject.comm, u.x.array) for u in _fields(subject)), default=0.0)


def show_first_scenario(reduced: ReducedFunctional) -> None:
    """Give data the values that belong to the states, unless the cost reads their own too."""
    problem = problem_of(reduced)
    shown = {solution.scenario for solution in simulation_of(reduced).shown.values()}
    scenarios = list(dict.fromkeys(scenarios_in(problem.cost)))
    # The first group reports, and the others have to keep the same data.
    for index in problem.across.bcast([i for i, each in enumerate(scenarios) if each in shown]):
        scenarios[index].renew()
        for datum, value in scenarios[index].values.items():
            if not datum.is_among(problem.dependencies):
                problem.cache.assign({datum: value.read()})


def _fields(subject: Subject) -> list[fem.Function]:
    states = [u for stage in stages_of(subject) for u in stage.states.terminals]
    return [u for u in states if isinstance(u, fem.Function)]


def _controls(subject: Subject) -> Sequence[Control]:
    return subject.controls if isinstance(subject, ReducedFunctional) else ()


def _name(variable: Any, role: str) -> str:
    name = getattr(variable, "name", _DOLFINX_DEFAULT_NAME)
    return role if name == _DOLFINX_DEFAULT_NAME else name


def _numbered(names: Sequence[str]) -> list[str]:
    """Names that occur more than once get a running number."""
    counts = Counter(names)
    return [
        f"{name}-{names[: i + 1].count(name)}" if counts[name] > 1 else name
        for i, name in enumerate(names)
    ]
