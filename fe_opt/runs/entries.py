"""Checking and reading what users list by name in a problem."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import numpy as np
import ufl
from dolfinx import fem

from fe_opt.errors import ProblemError
from fe_opt.functionals.functional import Functional, expression_of, placeholders
from fe_opt.functionals.in_time import TimePlaceholder
from fe_opt.functionals.scenarios import Scenario, scenarios_in
from fe_opt.reduced.evaluate import evaluate
from fe_opt.runs.subject import Subject

type Value = float | list[Value]


def check_entries(what: str, entries: Any, expected: str, fits: Callable[[Any], bool]) -> None:
    """Raise unless `entries` is a dict from names to things that fit."""
    if not isinstance(entries, Mapping) or not all(isinstance(name, str) for name in entries):
        raise ProblemError(f"`{what}` must be a dict whose keys are names.")
    for name, entry in entries.items():
        if not fits(entry):
            raise ProblemError(f"In `{what}`, {name!r} must be {expected}, not {kind_of(entry)}.")


def is_readable(entry: Any) -> bool:
    """Whether it is a functional, a form or a Constant."""
    return isinstance(entry, Functional | ufl.Form | fem.Constant)


def is_vector(entry: Any) -> bool:
    """Whether it is a list of things that can be read at any one time."""
    is_list = isinstance(entry, list | tuple) and len(entry) > 0
    return is_list and all(is_readable(each) and not needs_trajectory(each) for each in entry)


def is_function(entry: object) -> TypeGuard[Callable[..., Any]]:
    """Whether it is a Python function. Forms and expressions can be called too."""
    return callable(entry) and not isinstance(entry, ufl.Form | ufl.core.expr.Expr)


def needs_trajectory(entry: object) -> TypeGuard[Functional]:
    """Whether it holds an `at_time` or a `time_integral`, and no scenarios."""
    return (
        isinstance(entry, Functional)
        and not scenarios_of(entry)
        and any(
            isinstance(placeholder, TimePlaceholder)
            for placeholder in placeholders(expression_of(entry))
        )
    )


def scenarios_of(entry: object) -> list[Scenario]:
    """Those in which a functional, or any in a list, takes terms."""
    if isinstance(entry, list | tuple):
        return [scenario for each in entry for scenario in scenarios_of(each)]
    return scenarios_in(entry) if isinstance(entry, Functional) else []


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        pass
    return True


def read(entry: Any, subject: Subject | None = None) -> Any:
    """The present value of what `is_readable` or `is_vector`; anything else as it is."""
    if is_vector(entry):
        return [read(each, subject) for each in entry]
    if isinstance(entry, Functional | ufl.Form):
        return evaluate(entry, along=subject if scenarios_of(entry) else None)
    return entry.value if isinstance(entry, fem.Constant) else entry


def plain(what: str, value: Any) -> Value:
    """A number, or nested lists of numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ProblemError(f"{what} must be a real number or a list of them, not {kind_of(value)}.")
    return array.tolist()


def kind_of(value: object) -> str:
    """How a message names the type of a value."""
    return "None" if value is None else f"an object of type {type(value).__name__}"
