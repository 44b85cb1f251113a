"""The data inside `Dt` and `previous`, which users may change between two steps."""

from collections.abc import Collection

import ufl
from dolfinx import fem
from ufl import classes

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.tracking import versions
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.domain.entities import mesh_of
from fe_opt.errors import ProblemError
from fe_opt.symbolic.structure import domains, find, inputs


class RateData:
    """Lets Dt(g·u) see the value that g had in the step before.

    Attributes:
        earlier: What stands for each datum at the old end. Unless the Constant `has_changed` is
            positive that is the datum itself, so a control is differentiated at both ends.
    """

    def __init__(
        self,
        cache: DependencyCache,
        operands: Collection[classes.Expr],
        overwritten: Collection[Variable],
        has_changed: fem.Constant,
    ) -> None:
        held = dict.fromkeys(each for operand in operands for each in inputs(operand))
        held = {each: None for each in held if type(each) is not ufl.Coefficient}  # No rates.
        data = [as_variable(g) for g in held if not any(v.occurs_in(g) for v in overwritten)]
        self._copies = {datum: as_variable(_copy(datum.terminal)) for datum in data}
        self.earlier = {
            g.terminal: ufl.conditional(has_changed > 0, copy.terminal, g.terminal)
            for g, copy in self._copies.items()
        }
        self._cache, self._dependencies = cache, [*map(cache.track, self._copies)]
        positions = [x for e in operands for x in find(e, classes.SpatialCoordinate)]
        meshes = sorted({mesh for x in positions for mesh in domains(x)}, key=ufl.Mesh.ufl_id)
        self._meshes = [*map(cache.track_mesh, meshes)]

    def note(self) -> None:
        """Keep the present values, before the user gets control."""
        self._versions = versions(self._dependencies), versions(self._meshes)
        self._values = [each.values.copy() for each in self._copies]

    def have_changed(self) -> bool:
        """Whether any differs from what was noted, which `earlier` then gets. Collective."""
        if versions(self._meshes) != self._versions[1]:
            raise ProblemError(
                "The mesh has moved between two steps, which a Dt of its coordinates cannot see. "
                "Write the motion as a Function."
            )
        if versions(self._dependencies) == self._versions[0]:
            return False
        for copy, values in zip(self._copies.values(), self._values, strict=True):
            copy.values[...] = values
        self._cache.refresh()
        return True


def _copy(variable: fem.Function | fem.Constant) -> fem.Function | fem.Constant:
    if isinstance(variable, fem.Constant):
        return fem.Constant(mesh_of(variable.ufl_domain()), variable.value.copy())
    return variable.copy()
