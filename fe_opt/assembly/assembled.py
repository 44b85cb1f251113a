"""Forms as numbers, vectors and matrices that are kept up to date with the least work.

In a problem that is solved many times, the cache says which inputs vary. Then

- a form is a sum of scalars times forms that are assembled once, wherever it can be;
- a vector that is affine in the varying functions is a sum of matrix products;
- a quadratic number follows from its gradient.

Point sources are taken apart by themselves, so that they never keep the integrals from it.

Each of these adds up terms after rounding them. Where they turn out to cancel, as they do for
(x − c)·(u − d) far from the origin, the form is assembled as it stands.
"""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fe_opt import shortcuts
from fe_opt.assembly import placement
from fe_opt.assembly.cached_assembly import CachedAssembly, added, locating_meshes, shared_assembly
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.dofs import owned_size
from fe_opt.assembly.points import is_point_sum
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.assembly.tracking import TrackedArray, Versions, merged, versions
from fe_opt.assembly.variables import as_variable
from fe_opt.assembly.vertices import as_point_sum
from fe_opt.parallel import Array, Indices, Operator, anywhere, largest, local_dot, total
from fe_opt.symbolic.at_rest import with_limits_at_rest
from fe_opt.symbolic.derivatives import differentiate, expand, substitute
from fe_opt.symbolic.numeric import Program, constant_entry
from fe_opt.symbolic.powers import square_without_abs
from fe_opt.symbolic.quadrature import fix_quadrature
from fe_opt.symbolic.separation import separate
from fe_opt.symbolic.structure import arguments, degrees, expressions, find
from fe_opt.symbolic.time_markers import reject_time_derivatives

# The least share of its terms' size that a sum must keep. A solve magnifies a matrix's errors.
_KEPT_BY_NUMBER, _KEPT_BY_MATRIX = 1e-3, 1e-2
# So many random vectors measure the rows of a matrix: that all miss one of a million is unlikely.
_PROBES = 6

type Piece = tuple[Callable[[], float], CachedAssembly]
type Pairs = list[tuple[classes.Expr, ufl.Form]]


def prepare(cache: DependencyCache, form: ufl.Form) -> ufl.Form:
    """Check a user's form, track its inputs, and fix all that its derivatives must share."""
    reject_time_derivatives(form)
    form = expand(form)
    cache.dependencies(form)
    form = ufl.Form([*map(as_point_sum, form.integrals())])
    sums = [each for each in form.integrals() if is_point_sum(each)]
    integrals = fix_quadrature(ufl.Form([i for i in form.integrals() if not is_point_sum(i)]))
    for integral in integrals.integrals():
        placement.check(cache, integral)
    noted = [placement.note_other_meshes(cache, each) for each in integrals.integrals()]
    return square_without_abs(ufl.Form(noted + sums), any_exponent=True)


class _Memoized[T]:
    """The result of `compute`, kept until one of `dependencies` changes."""

    def __init__(self, dependencies: list[TrackedArray], compute: Callable[[], T]) -> None:
        self._dependencies, self._compute = merged(dependencies), compute
        self._kept: tuple[Versions, T] | None = None

    def __call__(self) -> T:
        now = versions(self._dependencies)
        if self._kept is None or self._kept[0] != now or not shortcuts.allowed():
            self._kept = (now, self._compute())
        return self._kept[1]


class _Assembled:
    """A prepared form, or a derivative of one. It is compiled at first use, which is collective."""

    _rank: int

    def __init__(self, cache: DependencyCache, form: ufl.Form) -> None:
        self.form, self._cache = form, cache
        self._locating = locating_meshes(cache, form)
        self.dependencies = cache.dependencies(form) + self._locating
        self._sources = ufl.Form([each for each in form.integrals() if _is_source(each)])
        self._rest = ufl.Form([each for each in form.integrals() if not _is_source(each)])
        self._stays_whole = bool(locating_meshes(cache, self._rest))

    def compile(self) -> None:
        """Compile now, rather than at first use."""
        for _, piece in self.pieces:
            piece.compile()

    @functools.cached_property
    def pieces(self) -> list[Piece]:
        # Beside a matrix that is assembled anew, more pieces would only have to be probed.
        is_futile = self._rank == 2 and not (self._rest.empty() or self._parts[0][1])
        if is_futile or not any(pairs for _, pairs in self._parts):
            return self._whole
        return [
            (_scalar(self._cache, scalar), shared_assembly(self._cache, form, self._rank))
            for part, pairs in self._parts
            for scalar, form in pairs or [(ufl.as_ufl(1.0), part)]
        ]

    @functools.cached_property
    def _whole(self) -> list[Piece]:
        if self.form.empty():
            return []
        return [(lambda: 1.0, shared_assembly(self._cache, self.form, self._rank))]

    @property
    def separated(self) -> bool:
        """Whether all of it is scalars times forms that hold nothing that varies."""
        return bool(self._parts) and all(pairs for _, pairs in self._parts)

    @functools.cached_property
    def _parts(self) -> list[tuple[ufl.Form, Pairs]]:
        """The rest and the sources, where there are any, each with what it separates into."""
        parts = [part for part in (self._rest, self._sources) if not part.empty()]
        return [(part, self._separate(part)) for part in parts]

    def _separate(self, part: ufl.Form) -> Pairs:
        varying = self._cache.varying_in(part)
        has_functions = any(isinstance(each, fem.Function) for each in varying)
        if has_functions or (part is self._rest and self._stays_whole) or not shortcuts.allowed():
            return []
        pairs = separate(part, varying)
        return [] if any(self._cache.varying_in(form) for _, form in pairs) else pairs

    @functools.cached_property
    def _varying_functions(self) -> list[fem.Function]:
        return [v for v in self._cache.varying_in(self._rest) if isinstance(v, fem.Function)]

    def _is_polynomial(self, degree: int) -> bool:
        """Whether, sources aside, it varies with whole Functions, up to `degree`."""
        functions = self._varying_functions
        has_parts = any(len(each.function_space.component()) for each in functions)
        is_wanted = bool(functions) and shortcuts.allowed() and not (self._stays_whole or has_parts)
        return is_wanted and degrees(self._rest, functions)[1] <= degree

    def _at_zero(self) -> ufl.Form:
        """The sources stay as they are."""
        zeros = {f: ufl.zero(f.ufl_shape) for f in self._varying_functions}
        return substitute(self._rest, zeros) + self._sources


def _is_source(integral: ufl.Integral) -> bool:
    """Whether it is a sum over points that is tested with finite elements."""
    tests = arguments(integral.integrand())[:1] if is_point_sum(integral) else []
    return any(isinstance(test.ufl_function_space(), fem.FunctionSpace) for test in tests)


def _scalar(cache: DependencyCache, expression: classes.Expr) -> Callable[[], float]:
    program = Program(expression)
    return _Memoized(cache.dependencies(expression), lambda: float(program(constant_entry)))


def _owned(function: fem.Function) -> Array:
    return function.x.array[: owned_size(function.function_space)]


class AssembledMatrix(_Assembled):
    """A form with two arguments."""

    _rank = 2

    def __init__(self, cache: DependencyCache, form: ufl.Form) -> None:
        super().__init__(cache, form)
        self.cancels = _Memoized(self.dependencies, self._cancels)
        self.row_sizes = _Memoized(self.dependencies, self._row_sizes)
        self._actions: dict[int, Operator | None] = {}

    @property
    def geometry(self) -> Versions:
        """Changes when the pattern of entries may have."""
        return *versions(self._locating), self.cancels()

    def parts(self) -> list[tuple[float, SparseMatrix]]:
        """Factors and matrices whose products add up to the whole."""
        pieces = self._whole if len(self.pieces) > 1 and self.cancels() else self.pieces
        return [(factor(), part) for factor, piece in pieces for part in piece.value()]

    def apply(self, x: Array) -> Array:
        """A·x."""
        if action := self._action(1):
            return action(x)
        return added([part.apply(x, factor) for factor, part in self.parts()])

    def apply_transposed(self, y: Array) -> Array:
        """Aᵀ·y."""
        if action := self._action(0):
            return action(y)
        return added([part.apply_transposed(y, factor) for factor, part in self.parts()])

    def _action(self, number: int) -> Operator | None:
        """A product by assembling a vector, which is cheaper than a matrix that is used once."""
        if not (any(each.is_fleeting for each in self.dependencies) and shortcuts.allowed()):
            return None
        if number not in self._actions:
            self._actions[number] = self._new_action(number)
        return self._actions[number]

    def _new_action(self, number: int) -> Operator | None:
        pair = arguments(self.form)
        space, kept = pair[number].ufl_function_space(), pair[1 - number]
        # Only a matrix takes the mean of a limit that depends on the direction.
        has_limits = any(with_limits_at_rest(e) is not e for e in expressions(self.form))
        if (
            has_limits
            or self.separated
            or self._stays_whole
            or not isinstance(space, fem.FunctionSpace)
        ):
            return None
        factor, test = as_variable(fem.Function(space)), ufl.Argument(kept.ufl_function_space(), 0)
        form = ufl.replace(self.form, {pair[number]: factor.terminal, kept: test})
        assembly = CachedAssembly(self._cache, form, 1)

        def action(x: Array) -> Array:
            self._cache.assign({factor: x})
            return assembly.value()

        return action

    def _cancels(self) -> bool:
        """Whether the pieces cancel in some row, within the columns of one field: units differ."""
        if len(self.pieces) < 2:
            return False
        probed = self._probed_pieces()
        is_lost = _norms(added(probed)) < _KEPT_BY_MATRIX * sum(map(_norms, probed))
        return anywhere(self._cache.comm, is_lost.any())

    def _row_sizes(self) -> Array:
        return added([*map(_norms, self._probed_pieces())]).sum(axis=0)

    def _probed_pieces(self) -> list[Array]:
        """Products with the same random vectors: shape (probes, column fields, rows)."""
        return [f() * probed() for (f, _), probed in zip(self.pieces, self._probed, strict=True)]

    @functools.cached_property
    def _probed(self) -> list[Callable[[], Array]]:
        def probe(piece: CachedAssembly) -> Array:
            fields = FieldPartition.of_space(arguments(self.form)[1].ufl_function_space())
            random = np.random.default_rng(self._cache.comm.rank)
            masks = fields.numbers == np.arange(fields.count)[:, None]
            return np.array(
                [
                    [added([part.apply(x * mask) for part in piece.value()]) for mask in masks]
                    for x in random.standard_normal((_PROBES, len(fields.numbers)))
                ]
            )

        return [_Memoized(p.dependencies, functools.partial(probe, p)) for _, p in self.pieces]


def mass_matrix(cache: DependencyCache, space: fem.FunctionSpace) -> AssembledMatrix:
    """That of the L² inner product."""
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
    return AssembledMatrix(cache, prepare(cache, product))


def _norms(probed: Array) -> Array:
    """About the Euclidean norm of each row within each field. Squares might overflow."""
    return np.abs(probed).mean(axis=0)


class AssembledVector(_Assembled):
    """A form with one argument."""

    _rank = 1

    def array(self) -> Array:
        """The owned entries, which must not be changed."""
        return self._sum()

    def compile(self) -> None:
        for product in self.products:
            product.matrix.compile()
        if self.products:
            self.offset.compile()
        else:
            super().compile()

    @functools.cached_property
    def products(self) -> list["_Product"]:
        """One for each function, if the vector is affine and their matrices never change."""
        if self._cache.is_matrix_free or not self._is_polynomial(1):
            return []
        cache, functions = self._cache, self._varying_functions
        derivatives = [(f, differentiate(self._rest, f)) for f in functions]
        products = [
            _Product(cache, AssembledMatrix(cache, d), f) for f, d in derivatives if not d.empty()
        ]
        return products if all(product.matrix.separated for product in products) else []

    @functools.cached_property
    def offset(self) -> "AssembledVector":
        return AssembledVector(self._cache, self._at_zero()) if self._varying_functions else self

    @functools.cached_property
    def _sum(self) -> Callable[[], Array]:
        products = self.products
        if not products:
            return _Memoized(self.dependencies, self._sum_of_pieces())
        parts: list[Callable[[], Array]] = [p.array for p in products]
        parts += [] if self.offset.form.empty() else [self.offset.array]
        sums = [p.matrix for p in products if len(p.matrix.pieces) > 1]

        def compute() -> Array:
            if any(matrix.cancels() for matrix in sums):
                return _scaled_sum(self._whole)
            return added([part() for part in parts])

        return _Memoized(self.dependencies, compute)

    def _sum_of_pieces(self) -> Callable[[], Array]:
        """Sources that are assembled once add their few entries, and no whole vectors."""
        count = 0 if self._sources.empty() else len(self._parts[-1][1])
        if not count:
            return lambda: _scaled_sum(self.pieces)
        dense, size = self.pieces[:-count], owned_size(arguments(self.form)[0].ufl_function_space())
        sparse = [
            (factor, _Memoized(piece.dependencies, functools.partial(_nonzeros, piece)))
            for factor, piece in self.pieces[-count:]
        ]

        def compute() -> Array:
            result = _scaled_sum(dense).copy() if dense else np.zeros(size)
            for factor, nonzeros in sparse:
                positions, entries = nonzeros()
                result[positions] += factor() * entries
            return result

        return compute


def _nonzeros(piece: CachedAssembly) -> tuple[Indices, Array]:
    positions = np.flatnonzero(vector := piece.value())
    return positions, vector[positions]


def _scaled_sum(pieces: list[Piece]) -> Array:
    return added([p.value() if (c := factor()) == 1 else c * p.value() for factor, p in pieces])


class _Product:
    """A matrix times a function."""

    def __init__(
        self, cache: DependencyCache, matrix: AssembledMatrix, function: fem.Function
    ) -> None:
        dependencies = [*matrix.dependencies, cache.track(as_variable(function))]
        self.matrix, owned = matrix, _owned(function)
        zero = np.zeros(owned_size(arguments(matrix.form)[0].ufl_function_space()))
        # A linear equation is solved from zero.
        self.array = _Memoized(
            dependencies, lambda: matrix.apply(owned) if largest(cache.comm, owned) else zero
        )


class AssembledScalar(_Assembled):
    """A form with no argument."""

    _rank = 0

    def __init__(self, cache: DependencyCache, form: ufl.Form) -> None:
        super().__init__(cache, form)
        self._quadratic: tuple[AssembledScalar, list[tuple[Array, AssembledVector]]] | None = None
        self._value = _Memoized(self.dependencies, self._compute)

    def value(self) -> float:
        """The value, equal on all ranks."""
        return self._value()

    def _compute(self) -> float:
        if self._quadratic is not None and (value := self._from_gradient()) is not None:
            return value
        return sum(factor() * piece.value() for factor, piece in self.pieces)

    def compile(self) -> None:
        """Compile now. That is asked for ahead of time loops, so prepare for many values too."""
        super().compile()
        # Gradients cancel within the rows of a matrix; jumps even within its entries, unseen.
        differences = find(self.form, (classes.Grad, classes.Restricted))
        is_mass_like = not any(map(self._cache.varying_in, differences))
        if self._quadratic is not None or not (is_mass_like and self._is_polynomial(2)):
            return
        cache, offset = self._cache, AssembledScalar(self._cache, self._at_zero())
        gradients = [
            (_owned(function), AssembledVector(cache, form))
            for function in self._varying_functions
            if not (form := differentiate(self.form, function)).empty()
        ]
        if (offset.form.empty() or offset.separated) and all(
            vector.products or vector.separated for _, vector in gradients
        ):
            for part in (offset, *(vector for _, vector in gradients)):
                part.compile()
            self._quadratic = (offset, gradients)

    def _from_gradient(self) -> float | None:
        """f(x) = f(0) + ½ (f′(0) + f′(x))·x, unless that cancels too many digits."""
        assert self._quadratic is not None
        offset, gradients = self._quadratic
        change = size = 0.0
        for x, gradient in gradients:
            change += local_dot(x, gradient.array()) / 2
            # What xᵀAx would come to, or more, if nothing cancelled within the rows of A.
            size += sum(np.einsum("i,i,i", x, x, p.matrix.row_sizes()) for p in gradient.products)
            if not gradient.offset.form.empty():
                terms = x * gradient.offset.array()
                change, size = change + terms.sum() / 2, size + np.abs(terms).sum()
        change, size = total(self._cache.comm, np.array([change, size]))
        value = offset.value() + float(change)
        return value if abs(value) >= _KEPT_BY_NUMBER * size else None
