"""Moving between a space and its enrichment."""

from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import as_variable
from fe_opt.conditions.interpolant import Interpolant
from fe_opt.parallel import Array


class Interpolation:
    """The matrix that takes owned dofs of one space to those of another. Collective."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._source = as_variable(fem.Function(source))
        self._rows = Interpolant(DependencyCache(source.mesh.comm), target, self._source.terminal)

    def apply(self, values: Array) -> Array:
        """The interpolant."""
        return self._rows.jacobian_action(self._source, values)

    def apply_transposed(self, dual: Array) -> Array:
        """A dual vector of the target, on the functions of the source."""
        return self._rows.jacobian_transposed_action(self._source, dual)
