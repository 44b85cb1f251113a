"""Derivatives by what is constant in time, added up over the steps before they are assembled."""

from collections.abc import Sequence

from fe_opt.assembly.correlation import Correlation, correlation
from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.variables import Variable
from fe_opt.parallel import Array
from fe_opt.pde.residual import Residual

type Correlations = list[tuple[slice, Correlation]]


def correlations_of(
    residual: Residual,
    variable: Variable,
    states: Sequence[Variable],
    changing: Sequence[Variable],
    steps: int,
) -> Correlations:
    """The rows and correlation of each equation that holds a variable, if all have one."""
    found = []
    for rows, form in zip(residual.layout.slices, residual.forms, strict=True):
        if jacobian := form.jacobian(variable):
            own = correlation(residual.cache, jacobian.form, states, changing, steps)
            if own is None or residual.prescribes_with(variable):
                return []
            found.append((rows, own))
    return found


class DeferredSum:
    """Σₙ (∂Rₙ/∂x)ᵀ·zₙ for some `variables`, within one sweep. Collective."""

    def __init__(self, residual: Residual, correlations: dict[Variable, Correlations]) -> None:
        self.variables: Sequence[Variable] = [
            variable for variable, own in correlations.items() if own
        ]
        self._residual = residual
        self._sums = [(v, rows, *c.start()) for v, own in correlations.items() for rows, c in own]

    def add(self, z: Array) -> None:
        """Take in the level that is loaded."""
        if not self._sums:
            return
        z = z[: len(self._residual.free)]
        if len(self._residual.fixed):
            z = z.copy()
            z[self._residual.fixed] = 0.0
        z = self._residual.ties.prolong(z)
        for _, rows, add, _ in self._sums:
            add(z[rows])

    def total(self) -> BlockVector:
        """All so far."""
        result: BlockVector = {}
        for variable, _, _, total in self._sums:
            accumulate(result, {variable: total()})
        return result
