"""The states and controls of a problem's subject, with names."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from fe_opt.assembly.variables import as_variable
from fe_opt.controls.control import Control, options_of
from fe_opt.parallel import largest
from fe_opt.pde.base import BasePDE
from fe_opt.reduced.reduced_functional import ReducedFunctional

type Subject = BasePDE | ReducedFunctional

_DOLFINX_DEFAULT_NAME = "f"


def named_variables(subject: Subject) -> dict[str, Any]:
    """The states, then the Functions and Constants that are controls."""
    states, controls = pde_of(subject).states, [each.variable for each in _controls(subject)]
    names = [_name(u, "state") for u in states] + [_name(q, "control") for q in controls]
    return dict(zip(_numbered(names), [*states, *controls], strict=True))


def pde_of(subject: Subject) -> BasePDE:
    """The subject, or the PDE under which it is minimised."""
    return subject.pde if isinstance(subject, ReducedFunctional) else subject


def per_step_controls(subject: Subject) -> dict[Any, Control]:
    """The controls that have a value for each time step, by their variables."""
    return {each.variable: each for each in _controls(subject) if options_of(each).per_step}


def count_unknowns(subject: Subject) -> int:
    """The degrees of freedom of the states and controls, on all ranks, at one time."""
    controls = sum(as_variable(each.variable).count() for each in _controls(subject))
    return pde_of(subject).unknowns + controls


def state_magnitude(subject: Subject) -> float:
    """The largest magnitude among the states' degrees of freedom. Collective."""
    return max(largest(subject.comm, u.x.array) for u in pde_of(subject).states)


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
