"""What a time scheme has to say: its unknowns, one level's residual, and its quadrature."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.private import PrivateFunction
from fe_opt.assembly.variables import Layout, Variable
from fe_opt.parallel import Array
from fe_opt.pde.timeline import Timeline
from fe_opt.symbolic.rates import Rates
from fe_opt.symbolic.theta_step import Values


class TimeStepper(ABC):
    """Turns F(u, ∂ₜu, t) = 0 into one residual Rₙ(uₙ; uₙ₋₁) for all levels after the first.

    It writes no derivative: those follow from its forms. It may divide the timeline's steps.

    Args:
        scheme: The name by which the user has chosen it.
        timeline: The user's times.
        unknowns: The user's states. A scheme may append Functions of its own.
        time: The Constant that holds the time of a level.
        cache: Through which it writes.

    Attributes:
        previous: The state that it carries: the unknowns at the level before.
        earlier: What stands for the unknowns, and the time, at that level.
        parameters: The scalar Constants that `enter` sets.
        fingerprint: Numbers that tell this discretisation from others, for checkpoints.
        is_explicit: Whether long steps make it blow up.
    """

    parameters: Sequence[Variable]
    fingerprint: Array
    is_explicit = False

    def __init__(
        self,
        scheme: str,
        timeline: Timeline,
        unknowns: Layout,
        time: Variable,
        cache: DependencyCache,
    ) -> None:
        self.scheme, self.timeline, self.unknowns = scheme, timeline, unknowns
        self.previous = Layout.of([PrivateFunction(V, name="old state") for V in unknowns.spaces])
        self.earlier = dict(zip(unknowns.terminals, self.previous.terminals, strict=True))
        self._time, self._cache = time, cache

    def initial_values(self, values: Sequence[Expr]) -> Sequence[Expr]:
        """One for each unknown, from those of the states."""
        return values

    @property
    def operators(self) -> int:
        """Between how many values a linear operator may take turns, with even steps."""
        return min(self.timeline.substeps, 2)

    @abstractmethod
    def residual(self, forms: Sequence[ufl.Form], rates: Rates, data: Values) -> list[ufl.Form]:
        """One form for each unknown, from one for each state.

        Args:
            forms: F, with a coefficient in the place of each `Dt(e)`.
            rates: For each such coefficient, its e.
            data: What stands for the data in those at the level before.
        """

    @abstractmethod
    def reaction_form(self, form: ufl.Form, rates: Rates) -> tuple[ufl.Form, fem.Constant]:
        """Terms of F integrated over a substep, for reactions; and its length, at level 0 zero."""

    @abstractmethod
    def enter(self, level: int) -> None:
        """Give the parameters their values for a level."""

    @abstractmethod
    def time_weights(self, level: int) -> list[tuple[int | None, float]]:
        """As `Stage.time_weights`, by a rule of the scheme's order."""
