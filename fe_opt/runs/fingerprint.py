"""What a run in time was computed from, in terms that other processes and partitions share.

UFL's signature will not do: it depends on how many objects a process had made before.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fe_opt.assembly.dofs import owned_size
from fe_opt.assembly.points import Stations
from fe_opt.assembly.scales import FieldPartition
from fe_opt.assembly.series import Series
from fe_opt.assembly.variables import as_variable
from fe_opt.files.archive import Archive, Rows
from fe_opt.functionals.functional import FormPlaceholder, placeholders
from fe_opt.functionals.in_time import TimePlaceholder
from fe_opt.symbolic.structure import Symbolic, arguments, expressions, inputs
from fe_opt.transient.stage import TransientStage

# Data may themselves have been computed, by another number of ranks.
_NUMBERS, _FIELDS = 1e-10, 1e-6


class Fingerprint:
    """The times, terms and present data of a stage and of what it `reports`. Collective.

    Attributes:
        facts: For the JSON of an archive.
        entries: For its arrays.
    """

    def __init__(self, stage: TransientStage, reports: Iterable[classes.Expr]) -> None:
        parts = [*stage.expressions, *(part for each in reports for part in _unfolded(each))]
        nodes = [node for p in parts for e in expressions(p) for node in unique_pre_traversal(e)]
        terms = Counter(type(node).__name__ for node in nodes if node.ufl_operands)
        terms.update(_measure(i) for p in parts if isinstance(p, ufl.Form) for i in p.integrals())
        literals = [o for n in nodes for o in n.ufl_operands if isinstance(o, classes.RealValue)]
        literals += [part for part in parts if isinstance(part, classes.RealValue)]
        held = dict.fromkeys(each for part in parts for each in inputs(part))
        series = [each for each in held if isinstance(each, Series)]
        data = [
            each
            for each in held
            if isinstance(each, fem.Function | fem.Constant)
            and not any(variable.occurs_in(each) for variable in stage.overwritten)
        ]
        self.facts = {"start": float(stage.timeline.points[0]), "terms": dict(terms)}
        self._names = {f"datum {index}": as_variable(each).label for index, each in enumerate(data)}
        self.entries = dict(zip(self._names, map(_values, data), strict=True))
        for index, each in enumerate(series):
            tables = {
                f"table {index}": _table(each),
                f"times {index}": Rows(None, each.times[None]),
            }
            self.entries |= tables
            self._names |= dict.fromkeys(tables, "a TimeSeries")
        self._names |= {"steps": "`times` or `scheme`", "numbers": "a number in a form or value"}
        self.entries["steps"] = Rows(None, stage.stepper.fingerprint)
        self.entries["numbers"] = Rows(None, np.sort([*map(float, literals)])[None])
        self.facts["sizes"] = [len(data), len(literals), *(len(each.times) for each in series)]
        self._comm = stage.layout.comm

    def difference(self, facts: object, archive: Archive) -> str | None:
        """What is not as it was when `facts` and the archive were written."""
        if facts != self.facts:
            return "the initial time or a term"
        for name, rows in self.entries.items():
            now, then = rows.values, archive.rows(name, rows)
            if rows.space is None:
                is_same = self._comm.bcast(np.allclose(now, then, _NUMBERS, 0, equal_nan=True))
            else:
                fields = FieldPartition.of_space(rows.space)
                is_same = all(fields.largest(now[0] - then[0]) <= _FIELDS * fields.largest(now[0]))
            if not is_same:
                return self._names[name]
        return None


def _unfolded(expression: classes.Expr) -> Iterator[Symbolic]:
    yield expression
    for placeholder in placeholders(expression):
        if isinstance(placeholder, FormPlaceholder):
            yield placeholder.form
        elif isinstance(placeholder, TimePlaceholder):
            yield from _unfolded(placeholder.expression)
            yield from map(
                ufl.as_ufl, [] if placeholder.times is None else placeholder.times.tolist()
            )


def _measure(integral: ufl.Integral) -> str:
    degree = integral.metadata().get("quadrature_degree")
    text, points = (
        f"{integral.integral_type()} {integral.subdomain_id()} {degree}",
        integral.subdomain_data(),
    )
    if isinstance(points, Stations) and arguments(integral.integrand()):
        return f"{text} {hashlib.sha256(points.everyones.tobytes()).hexdigest()}"
    return text


def _table(series: Series) -> Rows:
    """Of Functions only a weighted sum, as checkpoints are written often."""
    if not series.samples:
        return Rows(None, np.reshape(series.rows, (1, -1)))
    space = series.samples[0].function_space
    total = sum((2 + np.sin(index)) * row for index, row in enumerate(series.rows))
    return Rows(space, total[None, : owned_size(space)])


def _values(datum: fem.Function | fem.Constant) -> Rows:
    if isinstance(datum, fem.Constant):
        return Rows(None, datum.value.reshape(1, -1).copy())
    whole = datum.collapse() if len(datum.function_space.component()) else datum
    return Rows(
        whole.function_space, whole.x.array[None, : owned_size(whole.function_space)].copy()
    )
