"""The parts of a problem that make up its solution, with names."""

from typing import Any

from dolfinx import fem

from fe_opt.output.cellwise import split_mixed
from fe_opt.output.text import printable
from fe_opt.runs import AnyProblem
from fe_opt.runs.subject import named_variables, per_step_controls


def named_fields(problem: AnyProblem) -> list[tuple[str, Any]]:
    """The fields to write: those that the problem names, or else its states and controls."""
    fields = problem.fields
    if fields is None:
        variables = named_variables(problem.subject).items()
        fields = {name: f for name, f in variables if isinstance(f, fem.Function)}
    return [(printable(name), field) for name, field in split_mixed(fields)]


def constant_controls(problem: AnyProblem) -> dict[str, Any]:
    """The present values of the controls that neither a field nor a series shows."""
    variables, stepped = named_variables(problem.subject), per_step_controls(problem.subject)
    constants = {name: c for name, c in variables.items() if isinstance(c, fem.Constant)}
    return {name: c.value.tolist() for name, c in constants.items() if c not in stepped}


def meshes_of(problem: AnyProblem) -> list[Any]:
    """The meshes that the states and controls live on."""
    variables = named_variables(problem.subject).values()
    return [f.function_space.mesh for f in variables if isinstance(f, fem.Function)]
