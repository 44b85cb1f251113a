"""A stage that is no PDE: one variable as a matrix times another, or as any function of it."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fe_opt.assembly.dependency_cache import DependencyCache, name_nonfinite
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.assembly.tracking import TrackedArray, versions
from fe_opt.assembly.variables import Layout, Variable, as_variable
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, Operator, anywhere, fail_together, largest, total
from fe_opt.pde.base import BasePDE
from fe_opt.pde.stage import Stage
from fe_opt.stopping import calling_user
from fe_opt.symbolic.plain_numbers import as_floats

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

type Matrix = ArrayLike | sparray | spmatrix | PETSc.Mat
type Pullback = Callable[[Array, Array], ArrayLike]


class MapStage(Stage):
    """R = target − f(source), so K is the identity."""

    _meshes: Sequence[TrackedArray] = ()

    def __init__(self, source: Variable, target: Variable, by: Any, vjp: Pullback | None) -> None:
        super().__init__(Layout([target]), DependencyCache(target.comm))
        self._source, self._target = source, target
        self._dependencies = [self.cache.track(source), self.cache.track(target)]
        self.cache.track_mesh(source.space.ufl_domain())  # which checks that it has the same ranks
        self.has_tangent, self._is_distributed = vjp is None, isinstance(by, PETSc.Mat)
        self._by: Operator
        self._vjp: Pullback
        self._by, self._vjp = self._products(by) if vjp is None else (by, vjp)

    @property
    def dependencies(self) -> list[TrackedArray]:
        return self._dependencies

    def follow_meshes(self, new_matrix: Callable[[], PETSc.Mat]) -> None:
        """Make the matrix anew whenever the mesh of the source or of the target has moved."""
        meshes = [self.cache.track_mesh(v.space.ufl_domain()) for v in (self._source, self._target)]
        self._dependencies += meshes
        self._meshes, self._made_for, self._new_matrix = meshes, versions(meshes), new_matrix

    def solve(self, level: int, before: Array | None) -> Array:
        if self._meshes and versions(self._meshes) != self._made_for:
            self._by, self._vjp = self._products(self._new_matrix())
            self._made_for = versions(self._meshes)
        result = self._call("by", self._by, [(self._source, self._source.read())], self._target)
        if not np.isfinite(largest(self._target.comm, result)):
            raise ConvergenceError(
                f"The Map to {self._target.label} gives NaN or infinity."
                + name_nonfinite(self._target.comm, self._dependencies[:1])
            )
        self.cache.assign({self._target: result})
        return result

    def solve_tangent(self, b: Array) -> Array:
        return b

    def solve_adjoint(self, b: Array, variables: Sequence[Variable]) -> Array:
        return b

    def jacobian_action(self, direction: BlockVector) -> Array:
        steps = [step for v, step in direction.items() if v.storage is self._source.storage]
        if not steps:
            return np.zeros(self._target.size)
        return -self._call("by", self._by, [(self._source, steps[0])], self._target)

    def jacobian_transposed_action(self, z: Array, variables: Sequence[Variable]) -> BlockVector:
        arguments = [(self._source, self._source.read()), (self._target, z)]
        wanted = [each for each in variables if each.storage is self._source.storage]
        return {each: -self._call("vjp", self._vjp, arguments, self._source) for each in wanted}

    def hessian_action(self, z: Array, direction: BlockVector) -> BlockVector:
        return {}

    def degree_in(self, variables: Sequence[Variable]) -> float:
        return 1 if self.has_tangent else math.inf

    def _call(
        self,
        name: str,
        function: Callable[..., ArrayLike],
        arguments: list[tuple[Variable, Array]],
        result: Variable,
    ) -> Array:
        """From owned entries to owned entries, through the arrays that users see."""
        if self._is_distributed:
            return np.asarray(function(*(owned for _, owned in arguments)))
        arrays = [np.array(x if v.is_distributed else v.to_user(x)) for v, x in arguments]
        with calling_user(result.comm):
            given = function(*arrays)
        with fail_together(result.comm):
            values = _as_entries(name, given, result)
        if not result.is_distributed and arguments[-1][0].is_distributed:
            values = total(result.comm, values)
        return values[: result.size]

    def _products(self, by: Any) -> tuple[Operator, Pullback]:
        """With a copy of the matrix, and with its transpose."""
        source, target = self._source, self._target
        with fail_together(target.comm):
            if self._is_distributed:
                found, shape = by.getLocalSize(), (target.size, source.size)
            else:
                by = _as_matrix(by)
                found, shape = by.shape, (_length(target), _length(source))
            if tuple(found) != shape:
                raise ProblemError(
                    f"The matrix of a Map from {source.label} to {target.label} must have shape "
                    f"{shape} on rank {target.comm.rank}, not {tuple(found)}. Its rows are the "
                    "target's entries and its columns the source's: all of a Constant's, or those "
                    "of a Function that the rank owns."
                )
        if not self._is_distributed:
            return lambda x: by @ x.ravel(), lambda _, w: by.T @ w.ravel()
        if anywhere(target.comm, by.comm.size != target.comm.size or not by.assembled):
            raise ProblemError("A Map takes a PETSc matrix that is assembled, on the mesh's ranks.")
        matrix = SparseMatrix(by if by.getType() in ("python", "shell") else by.copy())
        return matrix.apply, lambda _, w: matrix.apply_transposed(w)


class Map(BasePDE[MapStage]):
    """The stage `target = by(source)`, for the list of a `ReducedFunctional`. Collective.

    Arrays are a Constant's whole value, or the entries of a Function that this rank owns. Where a
    Constant's value or derivative comes from a Function's entries, the ranks' results are added up.

    Args:
        source: A Function or Constant: a control, the state of another stage, or data.
        target: A Function or Constant, which is the state of this stage.
        by: A NumPy, SciPy or PETSc matrix, which is copied; or a function of an array, whose result
            depends on nothing else.
        vjp: With a function: `vjp(x, w)` is the transpose of its Jacobian at x, times w. There is
            then no Hessian, and `minimize` chooses a method that needs none.

    Raises:
        ProblemError: The statement is faulty.
    """

    @interruptible
    def __init__(
        self,
        source: fem.Function | fem.Constant,
        target: fem.Function | fem.Constant,
        by: Matrix | Callable[[Array], ArrayLike],
        *,
        vjp: Pullback | None = None,
    ) -> None:
        is_function = callable(by) and not (isinstance(by, PETSc.Mat) or hasattr(by, "shape"))
        if is_function != (vjp is not None) or not (vjp is None or callable(vjp)):
            raise ProblemError(
                "A Map takes a matrix alone, or a function together with `vjp`: a function of "
                "(x, w) that gives the transpose of its Jacobian at x, times w."
            )
        super().__init__(MapStage(*ends_of(source, target, "A Map"), by, vjp))

    @interruptible
    def solve(self) -> None:
        """Give the target its value for the present source."""
        self._stage.cache.refresh()
        self._stage.solve(0, None)


def ends_of(source: object, target: object, role: str) -> tuple[Variable, Variable]:
    """The variables between which something maps, once they are seen to make sense."""
    for each in (source, target):
        if not isinstance(each, fem.Function | fem.Constant):
            raise ProblemError(
                f"{role} takes a source and a target that are Functions or Constants, not a "
                f"{type(each).__name__}."
            )
        if isinstance(each, fem.Function) and len(each.function_space.component()):
            raise ProblemError(f"{role} takes whole Functions, but {each.name!r} is a part.")
    ends = as_variable(source), as_variable(target)
    if ends[0].storage is ends[1].storage:
        raise ProblemError(f"{role} needs a target other than its source, {ends[0].label}.")
    return ends


def _length(variable: Variable) -> int:
    return variable.size if variable.is_distributed else variable.values.size


def _as_entries(name: str, given: object, variable: Variable) -> Array:
    try:
        values = np.zeros(0) if given is None else as_floats(given).ravel()
    except (TypeError, ValueError):
        found = f"a {type(given).__name__}"
    else:
        if len(values) == _length(variable) and given is not None:
            return values
        found = "None" if given is None else f"{len(values)}"
    raise ProblemError(
        f"The `{name}` of a Map must return {_length(variable)} numbers for {variable.label} on "
        f"rank {variable.comm.rank}, not {found}."
    )


def _as_matrix(by: Any) -> Any:
    import scipy.sparse

    try:
        if not scipy.sparse.issparse(by):
            return np.array(as_floats(by), ndmin=2)
        if by.dtype.kind != "c":
            return scipy.sparse.csr_array(by, dtype=float, copy=True)
    except (TypeError, ValueError):
        pass
    raise ProblemError(
        f"A Map takes a real NumPy, SciPy or PETSc matrix or a function, not a {type(by).__name__}."
    )
