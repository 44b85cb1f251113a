"""Writing out indices. UFL's `expand_indices` visits a shared node again for each of its uses."""

import functools

from ufl import classes

from fe_opt.upstream import reconstruct

type Component = tuple[int, ...]
type Bindings = frozenset[tuple[int, int]]


def index_free(expression: classes.Expr) -> classes.Expr:
    """An expanded scalar in which only terminals and their gradients are indexed or restricted."""

    def entry(node: classes.Expr, at: Component, values: dict[int, int], side: str) -> classes.Expr:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        return written_out(node, at, frozenset((i, values[i]) for i in free), side)

    @functools.cache
    def written_out(node: classes.Expr, at: Component, bound: Bindings, side: str) -> classes.Expr:
        operands, values = node.ufl_operands, dict(bound)
        match node:
            case classes.Zero():
                return classes.Zero()
            case classes.Variable():
                return entry(operands[0], at, values, side)
            case classes.Restricted():
                return entry(operands[0], at, values, node.side())
            case classes.ListTensor():
                return entry(operands[at[0]], at[1:], values, side)
            case classes.Indexed():
                return entry(operands[0], picked(operands[1], values), values, side)
            case classes.ComponentTensor():
                values |= {i.count(): n for i, n in zip(operands[1], at, strict=True)}
                return entry(operands[0], (), values, side)
            case classes.IndexSum():
                terms = [values | {node.index().count(): n} for n in range(node.dimension())]
                return sum(entry(operands[0], at, term, side) for term in terms)
            case classes.Terminal() | classes.Grad() | classes.CellAvg() | classes.FacetAvg():
                is_uniform = isinstance(node, classes.ConstantValue | classes.Constant)
                leaf = node(side) if side and not is_uniform else node
                return leaf[at] if at else leaf
        return reconstruct(
            node, *(entry(each, at if has_shape(each) else (), values, side) for each in operands)
        )

    return entry(expression, (), {}, "")


def picked(indices: classes.MultiIndex, values: dict[int, int]) -> Component:
    """The component that some indices select, given the values of the free ones by their counts."""
    return tuple(
        int(i) if isinstance(i, classes.FixedIndex) else values[i.count()] for i in indices
    )


def has_shape(node: classes.Expr) -> bool:
    """Whether it is a tensor. A condition raises if asked."""
    return not isinstance(node, classes.Condition) and node.ufl_shape != ()
