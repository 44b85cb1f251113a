"""Forms as numbers, vectors and matrices that are kept up to date with the least work.

In a problem that is solved many times, the workspace says which inputs vary. Then

- a form is a sum of scalars times forms that are assembled once, wherever it can be;
- a vector that is affine in the varying functions is a sum of matrix products;
- a quadratic number follows from its gradient.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fe_opt import shortcuts
from fe_opt.algebra import placement
from fe_opt.algebra.direct import Direct, added, locating_watches, shared_direct
from fe_opt.algebra.points import is_point_sum
from fe_opt.algebra.sparse import Sparse
from fe_opt.algebra.variables import owned_size
from fe_opt.algebra.workspace import Stamp, Watch, Workspace, stamp
from fe_opt.parallel import Array, anywhere, dot
from fe_opt.symbolic.derivatives import differentiate, expand, substitute
from fe_opt.symbolic.numeric import Program
from fe_opt.symbolic.quadrature import fix_quadrature
from fe_opt.symbolic.separation import separate
from fe_opt.symbolic.structure import arguments, degrees, find
from fe_opt.symbolic.time_markers import reject_time_derivatives

# The digits that a quadratic may lose to cancellation, before it is integrated directly.
_CANCELLATION = 1e-3


def prepare(workspace: Workspace, form: ufl.Form) -> ufl.Form:
    """Check a user's form, watch its inputs, and fix all that its derivatives must share."""
    reject_time_derivatives(form)
    form = expand(form)
    workspace.watches(form)
    sums = [each for each in form.integrals() if is_point_sum(each)]
    integrals = fix_quadrature(ufl.Form([i for i in form.integrals() if not is_point_sum(i)]))
    for integral in integrals.integrals():
        placement.check(workspace, integral)
    noted = [placement.note_other_meshes(workspace, each) for each in integrals.integrals()]
    return ufl.Form(noted + sums)


class _Latest[T]:
    """The result of `compute`, kept until one of `watches` changes."""

    def __init__(self, watches: list[Watch], compute: Callable[[], T]) -> None:
        self._watches, self._compute = list(dict.fromkeys(watches)), compute
        self._kept: tuple[Stamp, T] | None = None

    def __call__(self) -> T:
        now = stamp(self._watches)
        if self._kept is None or self._kept[0] != now or not shortcuts.allowed():
            self._kept = (now, self._compute())
        return self._kept[1]


class _Assembled:
    """A prepared form, or a derivative of one. It is compiled at first use, which is collective."""

    _rank: int

    def __init__(self, workspace: Workspace, form: ufl.Form) -> None:
        self.form, self._workspace = form, workspace
        self._locating = locating_watches(workspace, form)
        self.watches = workspace.watches(form) + self._locating

    def compile(self) -> None:
        """Compile now, rather than at first use."""
        for _, piece in self._pieces:
            piece.compile()

    @functools.cached_property
    def _pieces(self) -> list[tuple[Callable[[], float], Direct]]:
        if self.form.empty():
            return []
        workspace, pairs = self._workspace, self._separated or [(ufl.as_ufl(1), self.form)]
        return [(_scalar(workspace, s), shared_direct(workspace, f, self._rank)) for s, f in pairs]

    @functools.cached_property
    def _separated(self) -> list[tuple[classes.Expr, ufl.Form]]:
        """Scalars times forms that hold nothing that varies; empty if there are no such."""
        if self._locating or self._varying_functions or not shortcuts.allowed():
            return []
        pairs = separate(self.form, self._workspace.varying_in(self.form))
        return [] if any(self._workspace.varying_in(form) for _, form in pairs) else pairs

    @functools.cached_property
    def _varying_functions(self) -> list[fem.Function]:
        return [v for v in self._workspace.varying_in(self.form) if isinstance(v, fem.Function)]

    def _is_polynomial(self, degree: int) -> bool:
        """Whether it varies with whole Functions, up to `degree`, and involves no points."""
        functions = self._varying_functions
        is_plain = not self._locating and not any(
            len(f.function_space.component()) for f in functions
        )
        is_wanted = bool(functions) and shortcuts.allowed()
        return is_wanted and is_plain and degrees(self.form, functions)[1] <= degree

    def _at_zero(self) -> ufl.Form:
        return substitute(self.form, {f: ufl.zero(f.ufl_shape) for f in self._varying_functions})


def _scalar(workspace: Workspace, expression: classes.Expr) -> Callable[[], float]:
    program = Program(expression)
    return _Latest(
        workspace.watches(expression),
        lambda: float(program(lambda leaf: leaf.terminal.value[leaf.component])),
    )


def _owned(function: fem.Function) -> Array:
    return function.x.array[: owned_size(function.function_space)]


class Matrix(_Assembled):
    """A form with two arguments."""

    _rank = 2

    @property
    def geometry(self) -> Stamp:
        """Changes when the pattern of entries may have."""
        return stamp(self._locating)

    def parts(self) -> list[tuple[float, Sparse]]:
        """Factors and matrices whose products add up to the whole."""
        return [(factor(), part) for factor, piece in self._pieces for part in piece.value()]

    def apply(self, x: Array) -> Array:
        """A·x."""
        return added([part.apply(x, factor) for factor, part in self.parts()])

    def apply_transposed(self, y: Array) -> Array:
        """Aᵀ·y."""
        return added([part.apply_transposed(y, factor) for factor, part in self.parts()])


class Vector(_Assembled):
    """A form with one argument."""

    _rank = 1

    def array(self) -> Array:
        """The owned entries, which must not be changed."""
        return self._sum()

    def compile(self) -> None:
        for part in self._affine or [super()]:
            part.compile()

    @functools.cached_property
    def _affine(self) -> list[Any]:
        """The vector at zero and a product for each function, if their matrices never change."""
        if self._workspace.is_matrix_free or not self._is_polynomial(1):
            return []
        workspace, functions = self._workspace, self._varying_functions
        derivatives = [(f, differentiate(self.form, f)) for f in functions]
        products = [
            _Product(workspace, Matrix(workspace, d), f) for f, d in derivatives if not d.empty()
        ]
        if not all(product.matrix._separated for product in products):
            return []
        offset = self._at_zero()
        return products if offset.empty() else [Vector(workspace, offset), *products]

    @functools.cached_property
    def _sum(self) -> Callable[[], Array]:
        parts, pieces = self._affine, [] if self._affine else self._pieces

        def compute() -> Array:
            scaled = [p.value() if (c := factor()) == 1 else c * p.value() for factor, p in pieces]
            return added(scaled + [part.array() for part in parts])

        return _Latest(self.watches, compute)


class _Product:
    """A matrix times a function."""

    def __init__(self, workspace: Workspace, matrix: Matrix, function: fem.Function) -> None:
        self.matrix, self.compile = matrix, matrix.compile
        watches, owned = [*matrix.watches, workspace.watch(function)], _owned(function)
        zero = np.zeros(owned_size(arguments(matrix.form)[0].ufl_function_space()))
        # A linear equation is solved from zero.
        self.array = _Latest(
            watches, lambda: matrix.apply(owned) if anywhere(workspace.comm, owned.any()) else zero
        )


class Number(_Assembled):
    """A form with no argument."""

    _rank = 0

    def __init__(self, workspace: Workspace, form: ufl.Form) -> None:
        super().__init__(workspace, form)
        self._quadratic: tuple[Number, list[tuple[Array, Vector, Vector | None]]] | None = None

    def value(self) -> float:
        """The value, equal on all ranks."""
        if self._quadratic is not None and (value := self._from_gradient()) is not None:
            return value
        return sum(factor() * piece.value() for factor, piece in self._pieces)

    def compile(self) -> None:
        """Compile now. That is asked for ahead of time loops, so prepare for many values too."""
        super().compile()
        gradients = find(self.form, classes.Grad)
        # A stiffness matrix cancels digits within each row, where we could not see it.
        is_mass_like = not any(self._workspace.varying_in(gradient) for gradient in gradients)
        if self._quadratic is not None or not (is_mass_like and self._is_polynomial(2)):
            return
        workspace, slopes = self._workspace, []
        for function in self._varying_functions:
            if not (form := differentiate(self.form, function)).empty():
                gradient = Vector(workspace, form)
                at_zero = gradient._at_zero()
                slopes.append(
                    (
                        _owned(function),
                        gradient,
                        None if at_zero.empty() else Vector(workspace, at_zero),
                    )
                )
        offset = Number(workspace, self._at_zero())
        vectors = [vector for _, *pair in slopes for vector in pair if vector is not None]
        if (offset.form.empty() or offset._separated) and all(
            v._affine or v._separated for v in vectors
        ):
            self._quadratic = (offset, slopes)
            for part in (offset, *vectors):
                part.compile()

    def _from_gradient(self) -> float | None:
        """f(x) = f(0) + ½ (f′(0) + f′(x))·x, unless that cancels too many digits."""
        assert self._quadratic is not None
        offset, slopes = self._quadratic
        terms = [offset.value()] + [
            dot(self._workspace.comm, x, vector.array()) / 2
            for x, *pair in slopes
            for vector in pair
            if vector is not None
        ]
        value = sum(terms)
        return value if abs(value) >= _CANCELLATION * sum(map(abs, terms)) else None
