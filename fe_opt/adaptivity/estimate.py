"""What every estimator returns."""

from dataclasses import dataclass, field

from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_opt.markup import html_table
from fe_opt.parallel import Array


@dataclass(frozen=True)
class Estimate:
    """How wrong a solution is, and where.

    Attributes:
        value: The goal or the cost on this mesh; None without a goal.
        error: The estimate of (exact value − `value`), with its sign. Without a goal, of a norm.
        parts: The shares of `error` that come from the "state", "adjoint" and "control" equations.
        indicators: For each mesh of the problem, a Function with a size for each cell.
    """

    value: float | None
    error: float
    parts: dict[str, float]
    indicators: list[fem.Function] = field(repr=False)

    def _repr_html_(self) -> str:
        parts = [(f"{name} part", size) for name, size in self.parts.items()]
        return html_table([("value", self.value), ("estimated error", self.error), *parts])


def cell_function(mesh: Mesh, values: Array) -> fem.Function:
    """The Function with one value on each owned cell. Collective."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="indicator")
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function
