"""Taking numbers and constants out of a form, so that what remains is assembled only once.

Two sums are never multiplied out. In (x − c)·y, the errors of x·y and c·y are those of moving x by
its round-off; but x² − 2cx + c² has lost the digits of x twice.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms.renumbering import renumber_indices
from ufl.sorting import sorted_expr

from fe_opt.symbolic.structure import inputs
from fe_opt.upstream import reconstruct

_MOST_TERMS = 8
_ONE = ufl.as_ufl(1)


class _Term(NamedTuple):
    """steady × Π varying × Π fields, of which the first two are the same everywhere."""

    steady: classes.Expr
    varying: tuple[classes.Expr, ...]
    fields: tuple[classes.Expr, ...]


def separate(
    form: ufl.Form, varying: Collection[classes.Terminal]
) -> list[tuple[classes.Expr, ufl.Form]]:
    """Pairs (scalar, form) whose products add up to an expanded form.

    There is one pair for each different way in which the `varying` constants multiply its terms.
    A factor that all terms of a pair share goes into the scalar as well, so that multiples of one
    form are recognised as such. A constant inside a function such as sin(t·x) stays in the form.
    """
    splitter = _Splitter(set(varying))
    groups: dict[tuple[classes.Expr, ...], list[tuple[ufl.Integral, _Term]]] = {}
    for integral in form.integrals():
        for term in splitter.terms(integral.integrand()):
            groups.setdefault(term.varying, []).append((integral, term))
    pairs = []
    for factors, members in groups.items():
        is_shared = all(term.steady == members[0][1].steady for _, term in members)
        integrals = [
            integral.reconstruct(_product(*(() if is_shared else [term.steady]), *term.fields))
            for integral, term in members
        ]
        pairs.append(
            (_product(members[0][1].steady if is_shared else _ONE, *factors), ufl.Form(integrals))
        )
    return pairs


def _product(*factors: classes.Expr) -> classes.Expr:
    # The * operator would sum over indices that two factors share.
    return functools.reduce(classes.Product, factors, _ONE)


class _Splitter:
    def __init__(self, varying: set[classes.Terminal]) -> None:
        self._varying = varying
        self.terms = functools.cache(self._terms)
        self._is_scalar = functools.cache(self._holds_only_constants)

    def _terms(self, node: classes.Expr) -> list[_Term]:
        terms = self._split(node)
        return terms if 0 < len(terms) <= _MOST_TERMS else [_Term(_ONE, (), (node,))]

    def _split(self, node: classes.Expr) -> list[_Term]:
        if self._is_scalar(node) and not (node.ufl_shape or node.ufl_free_indices):
            is_varying = any(each in self._varying for each in inputs(node))
            if not (is_varying and isinstance(node, classes.Product)):
                return [_Term(_ONE, (node,), ()) if is_varying else _Term(node, (), ())]
        operands = node.ufl_operands
        match node:
            case classes.Sum():
                return _collected([term for operand in operands for term in self.terms(operand)])
            case classes.Product():
                return _multiplied(*map(self.terms, operands))
            case classes.Division():
                return _multiplied(self.terms(operands[0]), self._reciprocal(operands[1]))
            case classes.Power() if operands[1] == ufl.as_ufl(2):
                base = self.terms(operands[0])
                return _multiplied(base, base) if any(term.varying for term in base) else []
            case (
                classes.Indexed()
                | classes.IndexSum()
                | classes.ComponentTensor()
                | classes.Restricted()
            ):
                return [
                    term._replace(fields=(reconstruct(node, _joined(term), *operands[1:]),))
                    for term in self.terms(operands[0])
                ]
        return []

    def _reciprocal(self, node: classes.Expr) -> list[_Term]:
        inverse = classes.Division(ufl.as_ufl(1.0), node)
        return self.terms(inverse) if self._is_scalar(node) else [_Term(_ONE, (), (inverse,))]

    def _holds_only_constants(self, node: classes.Expr) -> bool:
        if isinstance(node, classes.Terminal):
            return isinstance(node, ufl.Constant | classes.ConstantValue | classes.MultiIndex)
        return not isinstance(node, classes.Restricted) and all(
            map(self._is_scalar, node.ufl_operands)
        )


def _joined(term: _Term) -> classes.Expr:
    return term.fields[0] if len(term.fields) == 1 else _product(*term.fields)


def _multiplied(left: list[_Term], right: list[_Term]) -> list[_Term]:
    if len(left) > 1 and len(right) > 1:
        return []
    return _collected(
        [
            _Term(
                _product(a.steady, b.steady),
                tuple(sorted_expr(a.varying + b.varying)),
                tuple(sorted_expr(a.fields + b.fields)),
            )
            for a in left
            for b in right
        ]
    )


def _collected(terms: list[_Term]) -> list[_Term]:
    """One term for each varying factor."""
    groups: dict[tuple[classes.Expr, ...], _Term] = {}
    for term in terms:
        known = groups.get(term.varying)
        groups[term.varying] = term if known is None else _sum(known, term)
    return list(groups.values())


def _sum(a: _Term, b: _Term) -> _Term:
    left, right = _joined(a), _joined(b)
    if left == right or (
        not left.ufl_free_indices and renumber_indices(left) == renumber_indices(right)
    ):
        return a._replace(steady=a.steady + b.steady)
    if a.steady == b.steady:
        return a._replace(fields=(left + right,))
    return _Term(_ONE, a.varying, (_scaled(a.steady, left) + _scaled(b.steady, right),))


def _scaled(factor: classes.Expr, field: classes.Expr) -> classes.Expr:
    return factor * field if field.ufl_shape else _product(factor, field)
