"""Sums of a functional over the levels of a stage."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from fe_opt.assembly.tracking import TrackedArray, versions
from fe_opt.assembly.variables import StepwiseVariable
from fe_opt.functionals.instantaneous import InstantaneousFunctional
from fe_opt.functionals.scenarios import Scenario
from fe_opt.reduced.solution import Solution
from fe_opt.reduced.time_quadrature import TimeQuadrature


@dataclass(eq=False)
class LevelSum:
    """Σ w·g(uₙ, q) in a `scenario`: over the levels of the solution `along`, or else a single term.

    Attributes:
        dependencies: What users may change in g.
        reads: The other solutions whose last states g holds.
        total: As it was when the `inputs` were `taken_for`.
        first_nonfinite_level: Where that ceased to be finite, if it did.
    """

    summand: InstantaneousFunctional
    quadrature: TimeQuadrature
    series: Sequence[StepwiseVariable]
    dependencies: list[TrackedArray]
    scenario: Scenario | None
    along: Solution | None
    reads: list[Solution]
    total: float = 0.0
    taken_for: Hashable = None
    first_nonfinite_level: int | None = None

    @property
    def solutions(self) -> list[Solution]:
        """All that it holds."""
        return [*self.reads, self.along] if self.along else self.reads

    def inputs(self) -> Hashable:
        """Changes whenever the total may. No scenario may be entered."""
        return versions(self.dependencies), tuple([each.identity for each in self.solutions])

    def where(self) -> str:
        """The start of a message about a total that is not finite."""
        when = self.along.stage.when(self.first_nonfinite_level) if self.along else ""
        return f"In {self.scenario.name}: {when}" if self.scenario else when
