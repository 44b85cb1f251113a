"""The variable interface, and the Functions, Constants and values in time that meet it.

Solvers see a variable as the flat array of the entries that this rank owns.
"""

from __future__ import annotations

import functools
import itertools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from ufl.core.expr import Expr

from fe_opt.assembly.dofs import PointField, comm_of, owned_size, part_of
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.tracking import TrackedArray, TrackedConstant, TrackedFunction, same_bits
from fe_opt.errors import ProblemError
from fe_opt.parallel import Array, anywhere
from fe_opt.symbolic.derivatives import differentiate, space_of, substitute
from fe_opt.symbolic.structure import Symbolic, inputs
from fe_opt.upstream import storage_of


class Variable(ABC):
    """A state, a control or a datum: what forms depend on and are differentiated by.

    Attributes:
        terminal: What stands for it in forms, and is its key in users' dictionaries.
        values: All that this rank holds of it, as users see it: owned entries, then copies.
        storage: What holds those. Variables that are views of one another have the same.
        shape: Its owned entries, as a row for each time step or as a single row.
        is_distributed: If not, every rank holds all entries, and rank 0 owns them.
        is_coefficient: Whether forms hold it only as `terminal`, or as views of that.
    """

    is_distributed = is_coefficient = True

    def __init__(self, terminal: Expr, values: Array, storage: object) -> None:
        self.terminal, self.values, self.storage = terminal, values, storage
        self.space = space_of(terminal)
        self.comm, self.shape = comm_of(self.space), (1, owned_size(self.space))

    def __float__(self) -> float:
        return self.values.item()

    @property
    @abstractmethod
    def label(self) -> str:
        """How a message names it."""

    @property
    def size(self) -> int:
        """How many entries this rank owns."""
        return self.shape[0] * self.shape[1]

    def count(self) -> int:
        """How many entries all ranks own. Collective."""
        return self.comm.allreduce(self.size)

    @functools.cached_property
    def fields(self) -> FieldPartition:
        """Its components, each with its values in all steps."""
        once = FieldPartition.of_space(self.space)
        return FieldPartition(self.comm, np.tile(once.numbers, self.shape[0]), once.count)

    @property
    def in_forms(self) -> Variable:
        """The variable whose values forms read, and by which they are differentiated."""
        return self

    def occurs_in(self, symbolic: Symbolic) -> bool:
        """Whether a form or expression holds it, or a view of it."""
        return bool(self._views_in(symbolic))

    def is_among(self, dependencies: Iterable[TrackedArray]) -> bool:
        """Whether one of them tracks its values."""
        return any(tracked.storage is self.storage for tracked in dependencies)

    def without_views(self, symbolic: Symbolic) -> Symbolic:
        """Write views such as `u.sub(0)` in its terms: UFL would take them for unrelated."""
        views = [view for view in self._views_in(symbolic) if view is not self.terminal]
        return substitute(symbolic, {view: self._as_part(view) for view in views})

    def differentiate(self, symbolic: Symbolic, direction: Expr | None = None) -> Symbolic:
        """The derivative of an expanded form; by default it has one more argument."""
        return differentiate(self.without_views(symbolic), self.terminal, direction)

    def owned(self, values: Array) -> Array:
        """The owned entries of an array that is shaped like `values`."""
        rows, width = self.shape
        return values.reshape(rows, values.size // rows)[:, :width].ravel()

    @abstractmethod
    def with_ghosts(self, rows: Array) -> Array:
        """Rows of owned entries, each with this rank's copies of others. Collective."""

    def to_user(self, owned: Array, name: str | None = None) -> fem.Function | Array:
        """A new object with these entries, such as a gradient. Collective."""
        return self.with_ghosts(owned.reshape(self.shape)).reshape(self.values.shape)

    def read(self) -> Array:
        """The owned entries, which must not be changed."""
        return self.owned(self.values)

    def write(self, owned: Array, tracked: TrackedArray) -> None:
        """Take on other entries, and tell what tracks them. Collective."""
        if anywhere(self.comm, not same_bits(self.read(), owned)):
            self._fill(owned)
            tracked.mark_changed()

    def new_tracker(self) -> TrackedArray:
        """What notices changes to `values`."""
        return TrackedArray(self.storage, self.values)

    def _fill(self, owned: Array) -> None:
        self.values[...] = self.with_ghosts(owned.reshape(self.shape)).reshape(self.values.shape)

    def _views_in(self, symbolic: Symbolic) -> list[Expr]:
        own = self.in_forms.storage
        held = [each for each in inputs(symbolic) if isinstance(each, fem.Function | fem.Constant)]
        return [each for each in held if storage_of(each) is own]

    def _as_part(self, view: Expr) -> Expr:
        part = self.terminal
        if isinstance(view, fem.Function):
            part = part_of(part, view.function_space)
        if part.ufl_shape != view.ufl_shape:
            raise ProblemError(
                f"{as_variable(view).label} shares its values with {self.label}: copy it."
            )
        return part


class FunctionVariable(Variable):
    """A finite element function."""

    def __init__(self, function: fem.Function) -> None:
        super().__init__(function, function.x.array, storage_of(function))

    @property
    def label(self) -> str:
        return f"the Function {self.terminal.name!r}"

    def read(self) -> Array:
        return self.values[: self.shape[1]]

    def with_ghosts(self, rows: Array) -> Array:
        dofmap, count = self.space.dofmap, len(rows)
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs * count)
        by_dof = vector.array.reshape(-1, count)
        by_dof[: rows.shape[1]] = rows.T
        vector.scatter_forward()
        return by_dof.T.copy()

    def to_user(self, owned: Array, name: str | None = None) -> fem.Function:
        function = fem.Function(self.space, name=name or self.terminal.name)
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def new_tracker(self) -> TrackedArray:
        return TrackedFunction(self.terminal, self.values)

    def _fill(self, owned: Array) -> None:
        self.values[: len(owned)] = owned  # The tracker updates the ghosts.


class ConstantVariable(Variable):
    """A Constant of any shape."""

    is_distributed = False

    def __init__(self, constant: fem.Constant) -> None:
        super().__init__(constant, constant.value, storage_of(constant))

    @property
    def label(self) -> str:
        return f"the Constant {np.array2string(self.values, threshold=6, separator=', ')}"

    def with_ghosts(self, rows: Array) -> Array:
        return np.array(self.comm.bcast(rows))

    def write(self, owned: Array, tracked: TrackedArray) -> None:
        assert isinstance(tracked, TrackedConstant)
        tracked.set(self.comm.bcast(owned) if self.comm.size > 1 else owned)

    def new_tracker(self) -> TrackedArray:
        return TrackedConstant(self.terminal, self.values.reshape(-1), self.comm)


class PointVariable(Variable):
    """A value at each of some points, such as the data of observations."""

    def __init__(self, field: PointField) -> None:
        super().__init__(field, field.array, field)

    @property
    def label(self) -> str:
        return "values at points"

    def with_ghosts(self, rows: Array) -> Array:
        return rows.copy()


class StepwiseVariable(Variable):
    """A row of `values` for each time step. Forms read one row at a time, from `in_forms`."""

    def __init__(self, in_forms: Variable, values: Array) -> None:
        super().__init__(in_forms.terminal, values, values)
        self._in_forms, self.is_distributed = in_forms, in_forms.is_distributed
        self.shape = (len(values), in_forms.size)

    @property
    def label(self) -> str:
        return self._in_forms.label

    @property
    def in_forms(self) -> Variable:
        return self._in_forms

    def row(self, index: int) -> dict[Variable, Array]:
        """What to assign so that forms read one row."""
        return {self._in_forms: self.values[index].reshape(-1)[: self.shape[1]]}

    def with_ghosts(self, rows: Array) -> Array:
        return self._in_forms.with_ghosts(rows)


#: The kind of variable for each type that forms may hold. A subclass may have its own.
KINDS: dict[type, type] = {
    fem.Function: FunctionVariable,
    fem.Constant: ConstantVariable,
    PointField: PointVariable,
}
_known: weakref.WeakValueDictionary[int, Variable] = weakref.WeakValueDictionary()


def as_variable(terminal: Expr) -> Variable:
    """The one variable of a Function or Constant, so that it can be a key."""
    if (variable := _known.get(id(terminal))) is not None:
        return variable
    for users in type(terminal).__mro__:
        if users in KINDS:
            _known[id(terminal)] = variable = KINDS[users](terminal)
            return variable
    raise ProblemError(
        f"A form holds a {type(terminal).__name__} that has no values. "
        "Use the Function and Constant of dolfinx.fem."
    )


def without_views(symbolic: Symbolic, variables: Iterable[Variable]) -> Symbolic:
    """As `Variable.without_views`, for several."""
    for variable in variables:
        symbolic = variable.without_views(symbolic)
    return symbolic


class Layout:
    """The owned entries of several variables, one after the other in a single array."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = tuple(variables)
        self.terminals = tuple(variable.terminal for variable in self.variables)
        self.spaces = [variable.space for variable in self.variables]
        ends = np.cumsum([0, *(variable.size for variable in self.variables)]).tolist()
        self.slices = [slice(a, b) for a, b in itertools.pairwise(ends)]
        self.size: int = ends[-1]

    @classmethod
    def of(cls, terminals: Sequence[Expr]) -> Layout:
        """That of some Functions and Constants."""
        return cls(map(as_variable, terminals))

    @property
    def comm(self) -> MPI.Comm:
        """That of the first variable."""
        return self.variables[0].comm

    @property
    def fields(self) -> FieldPartition:
        """The components of all."""
        return FieldPartition.joined([variable.fields for variable in self.variables])

    def read(self) -> Array:
        """A copy of the variables' present values."""
        return np.concatenate([variable.read() for variable in self.variables])

    def split(self, array: Array) -> dict[Variable, Array]:
        """A view of each variable's part."""
        return {v: array[part] for v, part in zip(self.variables, self.slices, strict=True)}

    def join(self, parts: Mapping[Variable, Array]) -> Array:
        """The opposite of `split`. A missing variable is zero, and others are passed over."""
        array = np.zeros(self.size)
        for variable, part in zip(self.variables, self.slices, strict=True):
            if variable in parts:
                array[part] = parts[variable]
        return array
