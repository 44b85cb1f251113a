"""Moving between a space and its enrichment."""

from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.conditions.dof_constraint import DofConstraint
from fe_opt.conditions.dof_selection import whole_space
from fe_opt.parallel import Array
from fe_opt.pde.residual import Residual


class Interpolation:
    """The matrix that takes owned dofs of one space to those of another. Collective."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._source = fem.Function(source)
        constraint = DofConstraint(0, target, self._source, whole_space(target))
        self._rows = Residual(
            DependencyCache(source.mesh.comm), [fem.Function(target)], (), [constraint]
        )

    def apply(self, values: Array) -> Array:
        """The interpolant."""
        return -self._rows.apply({self._source: values})

    def apply_transposed(self, dual: Array) -> Array:
        """A dual vector of the target, on the functions of the source."""
        return -self._rows.apply_transposed(dual, [self._source])[self._source]
