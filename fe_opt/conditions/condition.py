"""What the members of `bcs` have in common."""

from collections.abc import Callable
from typing import Any

from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.errors import ProblemError
from fe_opt.upstream import contains

type Rewrite = Callable[[Any], Any]


class Condition:
    """A condition on a state's `space`, or on a part of it."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        if not isinstance(space, fem.FunctionSpace):
            raise ProblemError(
                f"{type(self).__name__} takes the function space first; "
                f"it got a {type(space).__name__}."
            )
        self._space = space

    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint:
        """What it says of the states. Collective."""
        raise NotImplementedError

    def _restated(self, space: fem.FunctionSpace, rewrite: Rewrite) -> "Condition":
        """The same condition in a space of one degree more, whose functions `rewrite` puts in."""
        raise NotImplementedError


def block_of(space: fem.FunctionSpace, spaces: list[fem.FunctionSpace], role: str) -> int:
    """The number of the state whose space contains `space`."""
    blocks = [i for i, each in enumerate(spaces) if contains(each, space)]
    if not blocks:
        raise ProblemError(
            f"The space of {role} is not the state's space or a part of it. "
            "For a part, use V.sub(i) as it is, without collapsing it."
        )
    if len(blocks) > 1:
        raise ProblemError(
            f"The space of {role} fits several states, as they share it. "
            "Give each state a space of its own, with V.clone()."
        )
    return blocks[0]
