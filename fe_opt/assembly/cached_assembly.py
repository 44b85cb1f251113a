"""A form that is assembled by its own kernels, and again only when an input has changed."""

from typing import Any

import numpy as np
import ufl

from fe_opt import shortcuts
from fe_opt.assembly import placement
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.point_kernel import PointKernel
from fe_opt.assembly.points import is_point_sum
from fe_opt.assembly.sampling import Sampler
from fe_opt.assembly.tracking import TrackedArray, Versions, versions
from fe_opt.assembly.variables import as_variable
from fe_opt.parallel import Array, total
from fe_opt.symbolic.derivatives import ConstantSpace
from fe_opt.symbolic.quadrature import lowest_exact_rules, rule_to_keep_apart
from fe_opt.symbolic.structure import arguments, domains, inputs

type Kernel = CellKernel | PointKernel


class CachedAssembly:
    """Its `value` is a float, an array of owned entries, or a list of matrices to add up."""

    def __init__(self, cache: DependencyCache, form: ufl.Form, rank: int) -> None:
        self._cache, self._form, self._rank = cache, form, rank
        self._locating = locating_meshes(cache, form)
        self.dependencies = cache.dependencies(form) + self._locating
        self._kernels: tuple[Versions, list[Kernel]] | None = None
        self._versions: Versions | None = None
        self._value: Any = None

    def compile(self) -> list[Kernel]:
        """Build the kernels, unless that has been done. Collective."""
        geometry = versions(self._locating)
        if self._kernels is None or self._kernels[0] != geometry:
            self._kernels = (geometry, self._build())
        return self._kernels[1]

    def value(self) -> Any:
        """For the present inputs. It must not be changed. Collective."""
        now = versions(self.dependencies)
        if now != self._versions or not shortcuts.allowed():
            self._versions = None
            self._value = self._assemble(self.compile())
            self._versions = now
        return self._value

    def _assemble(self, kernels: list[Kernel]) -> Any:
        if self._rank == 0:
            local = sum(kernel.scalar() for kernel in kernels)
            return float(total(self._cache.comm, np.array([local], dtype=float))[0])
        if self._rank == 1:
            return added([kernel.vector() for kernel in kernels])
        return [kernel.matrix() for kernel in kernels]

    def _build(self) -> list[Kernel]:
        kernels: list[Kernel] = []
        groups: dict[Any, list[placement.PlacedIntegral]] = {}
        for integral in self._form.integrals():
            if is_point_sum(integral):
                kernels.append(PointKernel(self._sampler(integral), integral.integrand()))
                continue
            apart = rule_to_keep_apart(integral, self._form)
            for placed in placement.place(self._cache, integral):
                groups.setdefault((placed.mesh.ufl_domain(), apart), []).append(placed)
        return kernels + [CellKernel(self._cache, each) for each in groups.values()]

    def _sampler(self, integral: ufl.Integral) -> Sampler:
        points = integral.subdomain_data()
        meshes = [self._cache.track_mesh(domain) for domain in points.domains]
        return self._cache.lookup(points, meshes, lambda: Sampler(points))


class _Signature:
    """Part of a key. It is worked out only if another key agrees in all other parts."""

    def __init__(self, form: ufl.Form) -> None:
        self.form = form

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Signature) and self.form.signature() == other.form.signature()


def shared_assembly(cache: DependencyCache, form: ufl.Form, rank: int) -> CachedAssembly:
    """The same one for all equal forms in a problem: a mass matrix, say, comes up many times."""
    has_points = any(map(is_point_sum, form.integrals())) or locating_meshes(cache, form)
    if has_points or not shortcuts.allowed():
        return CachedAssembly(cache, form, rank)
    form = lowest_exact_rules(form)
    spaces = [argument.ufl_function_space() for argument in arguments(form)]
    key = (
        _Signature(form),
        *(id(as_variable(variable).storage) for variable in inputs(form)),
        *(id(v.function_space) for v in inputs(form) if isinstance(v, ufl.Coefficient)),
        *(None if isinstance(space, ConstantSpace) else id(space) for space in spaces),
        *((each.ufl_domain(), id(each.subdomain_data())) for each in form.integrals()),
        *domains(form),
        rank,
    )
    home = cache.home_of(cache.dependencies(form))
    return home.lookup(key, (), lambda: CachedAssembly(home, form, rank))


def locating_meshes(cache: DependencyCache, form: ufl.Form) -> list[TrackedArray]:
    """The meshes in which a form's kernels locate points, and so are built again if they move."""
    meshes = []
    for integral in form.integrals():
        others = integral.metadata().get(placement.OTHER_MESHES, ())
        if others or is_point_sum(integral):
            meshes += [*domains(ufl.Form([integral])), *others]
    return [cache.track_mesh(mesh) for mesh in meshes]


def added(arrays: list[Array]) -> Array:
    """The sum, with no copy of a single array."""
    return sum(arrays[1:], arrays[0])
