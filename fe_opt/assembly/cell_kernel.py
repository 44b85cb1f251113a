"""Assembling integrals over one mesh with FFCx kernels."""

import functools
import weakref
from collections import defaultdict

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap
from petsc4py import PETSc
from ufl import classes

from fe_opt.assembly import jit
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import owned_size
from fe_opt.assembly.placement import PlacedIntegral, domain_of, relating_map
from fe_opt.assembly.proxy_spaces import ProxySpace, proxy_space
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.domain.submesh import ParentLink, parent_link
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, Indices, anywhere
from fe_opt.symbolic.at_rest import with_limits_at_rest
from fe_opt.symbolic.derivatives import ConstantSpace
from fe_opt.symbolic.powers import multiply_out_powers
from fe_opt.symbolic.quadrature import pinned_rule
from fe_opt.symbolic.structure import arguments, cell_of, find, inputs, replace
from fe_opt.upstream import constant_view, storage_of


class CellKernel:
    """The scalar, vector or matrix of integrals that are placed on the same mesh."""

    def __init__(self, cache: DependencyCache, integrals: list[PlacedIntegral]) -> None:
        self._cache, self._mesh = cache, integrals[0].mesh
        self._entity_maps: list[EntityMap] = []
        self._links: list[ParentLink] = []
        self._argument_maps: dict[int, SparseMatrix] = {}
        self._copies: list[tuple[fem.Function, SparseMatrix, fem.Function]] = []
        self._replacements: dict[classes.Expr, classes.Expr] = {}
        self._proxies: dict[classes.Expr, ProxySpace] = {}
        self._regions: dict[str, list[tuple[int, Indices]]] = defaultdict(list)
        form = ufl.Form([self._moved(placed) for placed in integrals])
        self._spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._form = jit.compile_form(cache, form, self._entity_maps)
        self._assembled: SparseMatrix | None = None
        self._is_in_all_cells = all(
            (each.integral_type(), each.subdomain_id()) == ("cell", "everywhere")
            for each in form.integrals()
        )

    def scalar(self) -> float:
        """This rank's share of the integrals."""
        self._update()
        return fem.assemble_scalar(self._form)

    def vector(self) -> Array:
        """The owned entries."""
        self._update()
        buffer, entries, owned = self._buffer
        entries.fill(0.0)
        fem.assemble_vector(entries, self._form)
        buffer.scatter_reverse(la.InsertMode.add)
        if 0 in self._argument_maps:
            return self._argument_maps[0].apply_transposed(owned)
        return owned.copy()

    def matrix(self) -> SparseMatrix:
        """The matrix, which the next call may overwrite."""
        self._update()
        # PETSc cannot clear a matrix that an interrupt has left half assembled.
        assembled, self._assembled = self._assembled, None
        if assembled is None:
            assembled = SparseMatrix(self._new_matrix())
            assembled.mat.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
        else:
            assembled.mat.zeroEntries()
        mat = assembled.mat
        dolfinx.fem.petsc.assemble_matrix(mat, self._form)
        mat.assemble()
        self._assembled = assembled
        self._alike[:] = [weakref.ref(assembled)]
        if 1 in self._argument_maps:
            mat = mat.matMult(self._argument_maps[1].mat)
        if 0 in self._argument_maps:
            mat = self._argument_maps[0].mat.transposeMatMult(mat)
        return SparseMatrix(mat) if self._argument_maps else assembled

    @functools.cached_property
    def _buffer(self) -> tuple[la.Vector, Array, Array]:
        """A vector that all kernels of the space share, its entries, and the owned ones."""
        space = self._spaces[0]
        _, buffer = self._cache.lookup(
            ("buffer", id(space)), (), lambda: (space, fem.create_vector(space))
        )
        return buffer, buffer.array, buffer.array[: owned_size(space)]

    @functools.cached_property
    def _alike(self) -> list[weakref.ref[SparseMatrix]]:
        """The latest matrix that a kernel with the same pattern has assembled, if any."""
        if not self._is_in_all_cells or self._entity_maps:
            return []
        key = ("pattern", *map(id, self._spaces))
        return self._cache.lookup(key, (), lambda: (self._spaces, []))[1]

    def _new_matrix(self) -> PETSc.Mat:
        """Finding a pattern takes half as long as assembling."""
        known = self._alike[0]() if self._alike else None
        if anywhere(self._mesh.comm, known is None or not known.mat.isAssembled()):
            return dolfinx.fem.petsc.create_matrix(self._form)
        assert known is not None
        return known.mat.duplicate()

    def _update(self) -> None:
        if any(link.is_apart for link in self._links):
            raise ProblemError(
                "A submesh has been moved away from its parent, and an integral holds both. Move "
                "the parent instead; its submeshes follow."
            )
        for source, matrix, copy in self._copies:
            values = matrix.apply(source.x.array[: owned_size(source.function_space)])
            copy.x.array[: len(values)] = values
            copy.x.scatter_forward()

    def _moved(self, placed: PlacedIntegral) -> ufl.Integral:
        """The integral as DOLFINx can take it: on our mesh, and with its entities listed."""
        integral, home = placed.integral, self._mesh.ufl_domain()
        integrand, kind = integral.integrand(), integral.integral_type()
        for terminal in [*arguments(integrand), *inputs(integrand)]:
            if terminal not in self._replacements:
                self._replacements[terminal] = self._replacement(terminal)
            self._check_coverage(terminal, placed)
        geometry = {g: type(g)(home) for g in find(integrand, classes.GeometricQuantity)}
        integrand = replace(integrand, self._replacements | geometry)
        metadata = dict(integral.metadata())
        if cell_of(home).is_simplex and not cell_of(integral.ufl_domain()).is_simplex:
            metadata["quadrature_degree"] *= home.topological_dimension
        moved = ufl.Integral(
            multiply_out_powers(with_limits_at_rest(integrand)),
            kind,
            home,
            self._region_number(kind, placed.entities),
            metadata,
            self._regions[kind],
        )
        rule = {k: v for k, v in pinned_rule(moved).items() if not k.startswith("fe_opt")}
        return moved.reconstruct(metadata=rule)

    def _region_number(self, kind: str, entities: Indices | None) -> int | str:
        if entities is None:
            return "everywhere"
        regions, flat = self._regions[kind], entities.astype(np.int32).ravel()
        for number, listed in regions:
            if not anywhere(self._mesh.comm, not np.array_equal(listed, flat)):
                return number
        regions.append((len(regions), flat))
        return len(regions) - 1

    def _replacement(self, terminal: classes.Terminal) -> classes.Terminal:
        home = self._mesh.ufl_domain()
        if isinstance(terminal, fem.Constant):
            if terminal.ufl_domain() == home:
                return terminal
            # FFCx may not accept a Constant of another mesh.
            return constant_view(self._mesh, storage_of(terminal), terminal.ufl_shape)
        space = terminal.ufl_function_space()
        if not isinstance(space, ConstantSpace):
            if domain_of(terminal) == home:
                return terminal
            if link := relating_map(self._cache, home, domain_of(terminal)):
                self._entity_maps.append(link)
                known = map(parent_link, (home, domain_of(terminal)))
                self._links += [each for each in known if each and each.entity_map is link]
                return terminal
        self._proxies[terminal] = chosen = proxy_space(self._cache, space, self._mesh)
        if isinstance(terminal, ufl.Argument):
            if chosen.matrix is not None:
                self._argument_maps[terminal.number()] = chosen.matrix
            return ufl.Argument(chosen.space, terminal.number())
        assert chosen.matrix is not None
        copy = fem.Function(chosen.space)
        self._copies.append((terminal, chosen.matrix, copy))
        return copy

    def _check_coverage(self, terminal: classes.Terminal, placed: PlacedIntegral) -> None:
        covered = self._proxies[terminal].covered if terminal in self._proxies else None
        if covered is None or placed.entities is None:
            return
        cells = placed.entities[:, ::2]
        if anywhere(self._mesh.comm, not covered[cells[cells < len(covered)]].all()):
            raise ProblemError(
                "An integral holds a function of another mesh, which does not cover the region of "
                "the integral. Restrict the measure; or, for a submesh, make it with "
                "domain.submesh(...) or pass entity_maps."
            )
