"""What the members of `bcs` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Layout
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array
from fe_opt.upstream import contains

type Enrich = Callable[[fem.FunctionSpace], fem.FunctionSpace]
type Rewrite = Callable[[Expr], Expr]


class Condition(ABC):
    """A condition on a state's `space`, or on a part of it. The functions below use its hooks."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        if not isinstance(space, fem.FunctionSpace):
            raise ProblemError(
                f"{type(self).__name__} takes the function space first; "
                f"it got a {type(space).__name__}."
            )
        self._space = space

    @abstractmethod
    def _resolve(self, cache: DependencyCache, layout: Layout) -> DofConstraint: ...

    @abstractmethod
    def _restated(self, enrich: Enrich, rewrite: Rewrite) -> "Condition": ...

    def _periods(self, is_local: bool) -> list[Array]:
        return []


def resolve(condition: Condition, cache: DependencyCache, layout: Layout) -> DofConstraint:
    """What a condition says of the states. Collective."""
    return condition._resolve(cache, layout)  # noqa: SLF001


def restate(condition: Condition, enrich: Enrich, rewrite: Rewrite) -> Condition:
    """The same in the space of one degree more that `enrich` gives, with values rewritten."""
    return condition._restated(enrich, rewrite)  # noqa: SLF001


def periods(condition: Condition, is_local: bool) -> list[Array]:
    """The shifts between sides that refinement, local or uniform, has to mesh alike."""
    return condition._periods(is_local)  # noqa: SLF001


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
