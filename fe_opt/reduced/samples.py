"""The terms of a sum in time, and the linear maps by which they read between levels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.variables import Variable

#: A sum of factors times variables. A per-step control is taken in the step beside it.
type Combination = Sequence[tuple[float, Variable, int | None]]
type InStep = Callable[[int | None], BlockVector]


@dataclass(frozen=True)
class Sample:
    """One evaluation of a summand, while a level is loaded.

    Attributes:
        step: Whose controls it reads.
        row: That of a time series.
        time: Its own, if that is not the level's.
        combined: The variables that it reads as linear combinations of what the level holds.
    """

    step: int | None
    weight: float
    row: int = 0
    time: float | None = None
    combined: Mapping[Variable, Combination] = field(default_factory=dict)

    def combine(self, given: InStep) -> BlockVector:
        """The `combined` variables, from values or from changes. What is missing is zero."""
        result: BlockVector = {}
        for target, terms in self.combined.items():
            for factor, source, step in terms:
                if (part := given(step).get(source)) is not None:
                    accumulate(result, {target: factor * part})
        return result

    def direction(self, changes: InStep) -> BlockVector:
        """The change of all that the summand reads, from the changes at the level."""
        return changes(self.step) | self.combine(changes)

    def transposed(self, dual: BlockVector) -> Iterator[tuple[int | None, BlockVector]]:
        """The transpose of `direction`: a derivative of the summand, step by step."""
        by_step = {self.step: {v: part for v, part in dual.items() if v not in self.combined}}
        for target, terms in self.combined.items():
            for factor, source, step in terms if target in dual else ():
                accumulate(by_step.setdefault(step, {}), {source: dual[target]}, factor)
        yield from by_step.items()
