"""What an optimisation returns."""

from dataclasses import dataclass, field

from dolfinx import fem

from fe_opt.markup import html_history, html_table
from fe_opt.parallel import Array

type Multiplier = float | fem.Function | Array


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize`, equal on all ranks. The optimum is in the controls and states.

    Attributes:
        value: The cost.
        converged: Whether the point reached is a minimum, for each control, or `ftol` was met.
        reason: Why it stopped, in words.
        iterations: How many steps were taken.
        history: One dictionary for each iterate, the start included, with its `iteration`,
            `objective`, `gradient_norm` and the `linear_solves` so far; under constraints also
            its `infeasibility`.
        counts: The work of this call, named as in `ReducedFunctional.counts`.
        multipliers: One for each constraint, in order. For a constraint on a functional it is the
            rate at which the cost falls as the bound is relaxed (or, for an equality, raised).
        method: The method that ran, which `auto` has chosen.
    """

    value: float
    converged: bool
    reason: str
    iterations: int
    history: list[dict[str, float]] = field(repr=False)
    counts: dict[str, int]
    multipliers: list[Multiplier]
    method: str

    def _repr_html_(self) -> str:
        names = ("value", "converged", "reason", "method", "iterations")
        rows = [(name, getattr(self, name)) for name in names]
        if self.multipliers:
            numbers = [m if isinstance(m, float) else "a field" for m in self.multipliers]
            rows.append(("multipliers", numbers))
        rows += [(name.replace("_", " "), count) for name, count in self.counts.items() if count]
        return html_table(rows) + html_history(self.history)
