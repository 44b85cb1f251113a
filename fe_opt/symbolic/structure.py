"""What a form holds, and how it depends on it."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence

import ufl
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from fe_opt.upstream import reconstruct

type Symbolic = ufl.Form | classes.Expr
type Degrees = tuple[float, float]

_NOT_POLYNOMIAL = (0, math.inf)
_VANISHING = (math.inf, 0)
LINEAR_IN_FIRST_OPERAND = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.CellAvg,
    classes.FacetAvg,
)


class Tabulated:
    """A terminal whose values follow the Constant `time`, which so counts as one of its inputs."""

    time: classes.Terminal

    def at(self, time: classes.Expr) -> classes.Terminal:
        """The same table, read at another time."""
        raise NotImplementedError


def expressions(symbolic: Symbolic) -> list[classes.Expr]:
    """The integrands of a form, or the expression itself."""
    if isinstance(symbolic, ufl.Form):
        return [integral.integrand() for integral in symbolic.integrals()]
    return [symbolic]


def nodes(symbolic: Symbolic) -> list[classes.Expr]:
    """All of them. Equal ones may repeat: UFL's traversals spend most of their time on hashes."""
    found, seen = expressions(symbolic), set()
    for node in found:
        for operand in node.ufl_operands:
            if id(operand) not in seen:
                seen.add(id(operand))
                found.append(operand)
    return found


def find(symbolic: Symbolic, kind: type | tuple[type, ...]) -> set[classes.Expr]:
    """The nodes of a given kind."""
    return {node for node in nodes(symbolic) if isinstance(node, kind)}


def inputs(symbolic: Symbolic) -> list[classes.Terminal]:
    """The coefficients and constants, in an order that all ranks share."""
    found = find(symbolic, (ufl.Coefficient, ufl.Constant))
    found |= {each.time for each in found if isinstance(each, Tabulated)}
    return sorted(found, key=lambda node: (isinstance(node, ufl.Constant), node.count()))


def arguments(symbolic: Symbolic) -> list[ufl.Argument]:
    """The test and trial functions, even where UFL would reject their mix of spaces."""
    found = find(symbolic, ufl.Argument)
    return sorted(found, key=lambda node: (node.number(), node.part() or 0))


def domains(symbolic: Symbolic) -> list[ufl.Mesh]:
    """The meshes of all measures, functions and geometric quantities, but not of constants."""
    found = {
        domain
        for node in find(symbolic, (classes.FormArgument, classes.GeometricQuantity))
        for domain in node.ufl_domains()
    }
    if isinstance(symbolic, ufl.Form):
        found.update(integral.ufl_domain() for integral in symbolic.integrals())
    return sorted(found, key=lambda domain: domain.ufl_id())


def cell_of(domain: ufl.Mesh) -> ufl.Cell:
    """Its `ufl_cell()`, which Basix would build anew with all its sub-entities."""
    return _cell(domain.ufl_coordinate_element().cell_type.name)


_cell = functools.cache(ufl.Cell)


def is_affine(domain: ufl.Mesh) -> bool:
    """Whether its cells are straight simplices."""
    element = domain.ufl_coordinate_element()
    return element.embedded_superdegree <= 1 and element in ufl.H1 and cell_of(domain).is_simplex


def balanced_sum(terms: Sequence[classes.Expr]) -> classes.Expr:
    """A sum of pairs of pairs, which keeps many terms clear of recursion limits."""
    while len(terms) > 1:
        terms = [sum(terms[i + 1 : i + 2], terms[i]) for i in range(0, len(terms), 2)]
    return terms[0]


def rebuilt(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    """A node with other operands; itself, if they are the same."""
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if is_same else reconstruct(node, *operands)


def rewrite(symbolic: Symbolic, rule: Callable[..., classes.Expr]) -> Symbolic:
    """With `rule(node, *new_operands)` for each node; integrals that vanish drop out."""
    return map_integrands(functools.partial(map_expr_dag, rule), symbolic)


def replace(symbolic: Symbolic, mapping: Mapping[classes.Expr, classes.Expr]) -> Symbolic:
    """`ufl.replace`, without the cost of setting up its visitor where a plain rule will do."""
    changes = {old: ufl.as_ufl(new) for old, new in mapping.items() if new is not old}
    if not changes:
        return symbolic
    if any(isinstance(old, ufl.Constant) for old in changes):
        tables = find(symbolic, Tabulated).difference(changes)
        changes |= {each: each.at(changes[each.time]) for each in tables if each.time in changes}
    is_misshapen = any(old.ufl_shape != new.ufl_shape for old, new in changes.items())
    if is_misshapen or find(symbolic, (classes.CoefficientDerivative, classes.BaseFormOperator)):
        return ufl.replace(symbolic, changes)
    return rewrite(
        symbolic,
        lambda node, *operands: changes[node] if node in changes else rebuilt(node, *operands),
    )


def degrees(symbolic: Symbolic, variables: Collection[classes.Terminal]) -> Degrees:
    """Bounds on the lowest and highest polynomial degree, jointly in `variables`.

    Vanishing second derivatives would not prove linearity: think of `abs` or `conditional`.
    Derivatives and compound operators must have been expanded.
    """
    variables = set(variables)
    known: dict[classes.Expr, Degrees] = {}
    roots = expressions(symbolic)
    for root in roots:
        for node in unique_post_traversal(root):
            operands = [known[operand] for operand in node.ufl_operands]
            known[node] = (1, 1) if node in variables else _node_degrees(node, operands)
    return _union([known[root] for root in roots])


def _union(parts: list[Degrees]) -> Degrees:
    lows, highs = zip(_VANISHING, *parts, strict=True)
    return min(lows), max(highs)


def _node_degrees(node: classes.Expr, operands: list[Degrees]) -> Degrees:
    if isinstance(node, classes.Zero):
        return _VANISHING
    if all(high == 0 for _, high in operands):
        return (0, 0)
    if isinstance(node, LINEAR_IN_FIRST_OPERAND):
        return operands[0]
    if isinstance(node, classes.Sum | classes.ListTensor):
        return _union(operands)
    if isinstance(node, classes.Product):
        return operands[0][0] + operands[1][0], operands[0][1] + operands[1][1]
    if isinstance(node, classes.Division) and operands[1][1] == 0:
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[0][1] == 0:
        return _union(operands[1:])
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return operands[0][0] * exponent, operands[0][1] * exponent
    return _NOT_POLYNOMIAL
