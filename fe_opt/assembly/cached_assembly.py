"""A form that is assembled by its own kernels, and again only when an input has changed."""

from typing import Any

import numpy as np
import ufl

from fe_opt import shortcuts
from fe_opt.assembly import placement
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.assembly.dependency_cache import Stamp, Watch, Workspace, stamp
from fe_opt.assembly.point_kernel import PointKernel
from fe_opt.assembly.points import is_point_sum
from fe_opt.assembly.sampling import Sampler
from fe_opt.assembly.variables import storage
from fe_opt.parallel import Array, total
from fe_opt.symbolic.derivatives import ConstantSpace
from fe_opt.symbolic.quadrature import lowest_exact_rules, rule_to_keep_apart
from fe_opt.symbolic.structure import arguments, domains, inputs

type Kernel = CellKernel | PointKernel


class Direct:
    """Its `value` is a float, an array of owned entries, or a list of matrices to add up."""

    def __init__(self, workspace: Workspace, form: ufl.Form, rank: int) -> None:
        self._workspace, self._form, self._rank = workspace, form, rank
        self._locating = locating_watches(workspace, form)
        self.watches = workspace.watches(form) + self._locating
        self._kernels: tuple[Stamp, list[Kernel]] | None = None
        self._stamp: Stamp | None = None
        self._value: Any = None

    def compile(self) -> list[Kernel]:
        """Build the kernels, unless that has been done. Collective."""
        geometry = stamp(self._locating)
        if self._kernels is None or self._kernels[0] != geometry:
            self._kernels = (geometry, self._build())
        return self._kernels[1]

    def value(self) -> Any:
        """For the present inputs. It must not be changed. Collective."""
        now = stamp(self.watches)
        if now != self._stamp or not shortcuts.allowed():
            self._stamp = None
            self._value = self._assemble(self.compile())
            self._stamp = now
        return self._value

    def _assemble(self, kernels: list[Kernel]) -> Any:
        if self._rank == 0:
            local = sum(kernel.scalar() for kernel in kernels)
            return float(total(self._workspace.comm, np.array([local], dtype=float))[0])
        if self._rank == 1:
            return added([kernel.vector() for kernel in kernels])
        return [kernel.matrix() for kernel in kernels]

    def _build(self) -> list[Kernel]:
        kernels: list[Kernel] = []
        groups: dict[Any, list[placement.Placed]] = {}
        for integral in self._form.integrals():
            if is_point_sum(integral):
                kernels.append(PointKernel(self._sampler(integral), integral.integrand()))
                continue
            apart = rule_to_keep_apart(integral, self._form)
            for placed in placement.place(self._workspace, integral):
                groups.setdefault((placed.mesh.ufl_domain(), apart), []).append(placed)
        return kernels + [CellKernel(self._workspace, each) for each in groups.values()]

    def _sampler(self, integral: ufl.Integral) -> Sampler:
        points = integral.subdomain_data()
        meshes = [self._workspace.watch_mesh(domain) for domain in points.domains]
        return self._workspace.cached(points, meshes, lambda: Sampler(points))


def shared_direct(workspace: Workspace, form: ufl.Form, rank: int) -> Direct:
    """The one `Direct` of all equal forms in a problem: a mass matrix, say, comes up many times."""
    has_points = any(map(is_point_sum, form.integrals())) or locating_watches(workspace, form)
    if has_points or not shortcuts.allowed():
        return Direct(workspace, form, rank)
    form = lowest_exact_rules(form)
    spaces = [argument.ufl_function_space() for argument in arguments(form)]
    key = (
        form.signature(),
        *(id(storage(variable)) for variable in inputs(form)),
        *(id(v.function_space) for v in inputs(form) if isinstance(v, ufl.Coefficient)),
        *(None if isinstance(space, ConstantSpace) else id(space) for space in spaces),
        *((each.ufl_domain(), id(each.subdomain_data())) for each in form.integrals()),
        *domains(form),
        rank,
    )
    home = workspace.home_of(workspace.watches(form))
    return home.cached(key, (), lambda: Direct(home, form, rank))


def locating_watches(workspace: Workspace, form: ufl.Form) -> list[Watch]:
    """The meshes in which a form's kernels locate points, and so are built again if they move."""
    meshes = []
    for integral in form.integrals():
        others = integral.metadata().get(placement.OTHER_MESHES, ())
        if others or is_point_sum(integral):
            meshes += [*domains(ufl.Form([integral])), *others]
    return [workspace.watch_mesh(mesh) for mesh in meshes]


def added(arrays: list[Array]) -> Array:
    """The sum, with no copy of a single array."""
    return sum(arrays[1:], arrays[0])
