"""Proxies on the mesh of an integral, for spaces that DOLFINx cannot use there."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import owned_size
from fe_opt.assembly.point_kernel import PointKernel
from fe_opt.assembly.points import nodes_of
from fe_opt.assembly.sampling import Sampler
from fe_opt.assembly.sparse import SparseMatrix, from_entries
from fe_opt.domain.entities import everywhere
from fe_opt.parallel import Flags, anywhere
from fe_opt.symbolic.derivatives import ConstantSpace, expand
from fe_opt.symbolic.quadrature import is_macro


@dataclass(frozen=True)
class ProxySpace:
    """A `space` on the integral's mesh, and the `matrix` that takes arrays of `source` there.

    The matrix is None if it is the identity. `covered` tells the owned cells on which the source
    is defined.
    """

    source: ufl.FunctionSpace
    space: fem.FunctionSpace
    matrix: SparseMatrix | None
    covered: Flags | None = None


def proxy_space(cache: DependencyCache, source: ufl.FunctionSpace, mesh: Mesh) -> ProxySpace:
    """The proxy for the space of a constant, or for a space on another mesh. Collective."""
    domain = mesh.ufl_domain()
    if isinstance(source, ConstantSpace):
        return cache.lookup(("real", source.value_shape, domain), (), lambda: _real(source, mesh))
    dependencies = [cache.track_mesh(domain), cache.track_mesh(source.ufl_domain())]
    return cache.lookup(("broken", id(source), domain), dependencies, lambda: _broken(source, mesh))


def _real(source: ConstantSpace, mesh: Mesh) -> ProxySpace:
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), source.value_shape))
    shape = (owned_size(space), owned_size(source))
    # The dofs belong to the first rank that has a cell, which need not be rank 0.
    if not anywhere(mesh.comm, shape[0] != shape[1]):
        return ProxySpace(source, space, None)
    diagonal = np.arange(shape[0])
    return ProxySpace(source, space, from_entries(mesh.comm, shape, diagonal, diagonal, 1.0))


def _broken(source: fem.FunctionSpace, mesh: Mesh) -> ProxySpace:
    """Interpolation into a discontinuous space: exact on cells that lie within one of `source`."""
    degree = source.ufl_element().embedded_superdegree
    if mesh.ufl_cell().is_simplex and not source.mesh.ufl_cell().is_simplex:
        degree *= mesh.topology.dim
    # Basix has macro elements with point values up to this degree.
    is_divided = is_macro(source.ufl_element()) and degree <= (1 if mesh.topology.dim == 3 else 2)
    family, shape = "iso" if is_divided else "DG", source.value_shape
    element = basix.ufl.element(family, mesh.basix_cell(), degree, shape=shape, discontinuous=True)
    space = fem.functionspace(mesh, element)
    points = nodes_of(space)
    sampler = Sampler(points, points.find_in)
    test = ufl.TestFunction(points.space(source.value_shape))
    values = expand(ufl.inner(ufl.TrialFunction(source), test))
    dofs = space.dofmap.list[everywhere(mesh, mesh.topology.dim, ghosts=False)]
    covered = sampler.location(source.ufl_domain()).found[dofs].all(axis=1)
    return ProxySpace(source, space, PointKernel(sampler, values).matrix(), covered)
