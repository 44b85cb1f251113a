"""Something to solve, with what to report about it."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from numpy.typing import ArrayLike

from fe_opt.errors import ProblemError, unknown
from fe_opt.functionals.functional import Constraint, FunctionalLike
from fe_opt.functionals.state_bounds import StateBounds
from fe_opt.interrupts import interruptible, stopping_on_sigterm
from fe_opt.optimize.minimize import minimize
from fe_opt.pde.eigen.eigenproblem import Eigenproblem
from fe_opt.pde.steady import PDE
from fe_opt.reduced.reduced_functional import ReducedFunctional, problem_of
from fe_opt.runs.entries import (
    Value,
    check_entries,
    is_function,
    is_readable,
    is_vector,
    kind_of,
    needs_trajectory,
    plain,
    read,
    scenarios_of,
    takes,
)
from fe_opt.runs.outcome import (
    History,
    Outcome,
    findings_of,
    solve_eigenproblem,
    solve_optimum,
    solve_steady,
    solve_transient,
)
from fe_opt.runs.recorder import TIME, Observer, TimeSeriesRecorder
from fe_opt.runs.reference import Reference
from fe_opt.runs.subject import followed_stage, show_first_scenario
from fe_opt.transient.transient_pde import TransientPDE

type Quantity = FunctionalLike | Sequence[FunctionalLike] | Callable[..., ArrayLike]


@dataclass(frozen=True, eq=False)
class Problem:
    """A PDE to solve or a reduced functional to minimise, with what to report about it.

    Args:
        subject: A `PDE`, a `TransientPDE`, an `Eigenproblem` or a `ReducedFunctional`.
        quantities: By name: a functional, a 0-form or a `Constant`, or a list of them, read after
            the solve; or a function that takes the solve's result and returns a number or a list.
            An optimisation reports `objective` and `initial_objective` by itself, and an
            eigenproblem `eigenvalue`. In a transient problem, a functional that does not say
            when is read at the final time, and a function with a second argument is given the
            series, as a dict of arrays.
        series: By name, the functionals, 0-forms or `Constant`s to read at each time of a
            transient problem. `time`, and per-step controls that are `Constant`s, are added.
        references: By name of a quantity, the `Reference` that `fe-opt verify` holds it to.
        orders: Likewise for the order at which a quantity converges, from `refine` − 1 to `refine`.
            It has to be an error, named `..._error`, or to have an exact reference.
        fields: By name, the `Function`s or UFL expressions to write and draw. By default, the
            states and the controls.
        method: As for `minimize`.
        constraints: As for `minimize`.
        options: Further keywords for `minimize`, such as `rtol`.
        procedure: For continuation or load stepping. It is given a function `solve`, which
            solves once, takes keywords that override `options`, and returns the result. It may
            return a dict of further quantities.
    """

    subject: PDE | TransientPDE | Eigenproblem | ReducedFunctional
    _: KW_ONLY
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    series: Mapping[str, FunctionalLike] = field(default_factory=dict)
    references: Mapping[str, Reference] = field(default_factory=dict)
    orders: Mapping[str, Reference] = field(default_factory=dict)
    fields: Mapping[str, ufl.core.expr.Expr] | None = None
    method: str = "auto"
    constraints: Sequence[Constraint | StateBounds] = ()
    options: Mapping[str, object] = field(default_factory=dict)
    procedure: Callable[..., Mapping[str, Quantity] | None] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.subject, PDE | TransientPDE | Eigenproblem | ReducedFunctional):
            raise ProblemError(
                "A Problem takes a PDE, a TransientPDE or a ReducedFunctional, or else an "
                f"Eigenproblem; not {kind_of(self.subject)}."
            )
        if not self.optimises and (self.method != "auto" or self.constraints):
            raise ProblemError("`method` and `constraints` need a ReducedFunctional, not a PDE.")
        check_entries(
            "quantities",
            self.quantities,
            "a functional, a 0-form, a Constant, a list of those, or a function of the result",
            lambda entry: is_readable(entry) or is_vector(entry) or is_function(entry),
        )
        check_entries("series", self.series, "a functional, a 0-form or a Constant", is_readable)
        for what, entries in (("references", self.references), ("orders", self.orders)):
            check_entries(what, entries, "a Reference", lambda e: isinstance(e, Reference))
        check_entries(
            "fields",
            self.fields or {},
            "a Function or a UFL expression",
            lambda entry: isinstance(entry, ufl.core.expr.Expr),
        )
        self._check_series()
        self._check_quantities()
        self._check_options(self.options)
        if self.procedure is None:
            automatic = ["objective", "initial_objective"] if self.optimises else []
            automatic += ["eigenvalue"] * isinstance(self.subject, Eigenproblem)
            self._check_references([*automatic, *self.quantities])

    @property
    def optimises(self) -> bool:
        """Whether the subject is minimised rather than only solved."""
        return isinstance(self.subject, ReducedFunctional)

    @property
    def _is_transient(self) -> bool:
        return followed_stage(self.subject) is not None

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the subject."""
        return self.subject.comm

    @interruptible
    def solve(
        self,
        *,
        progress: bool = True,
        at_each_time: Observer | None = None,
        checkpoints: Path | None = None,
    ) -> Outcome:
        """Solve or minimise, leaving the solution in the problem's functions. Collective.

        Args:
            progress: As for `minimize`.
            at_each_time: Called on every rank with each row of the series, while states and
                controls hold the solution at that time: in each forward run, or once along the
                optimum. It must not change them.
            checkpoints: A folder in which each optimisation, or a forward run in time without a
                procedure, is saved as it goes. They go on from what is there.
        """
        outcome = Outcome()
        histories: list[History] = []
        if self._is_transient:
            along = {name: q for name, q in self.quantities.items() if needs_trajectory(q)}
            recorder = TimeSeriesRecorder(self.subject, self.series, along)

        def follow() -> None:
            is_saved = checkpoints and not (self.optimises or self.procedure)
            file = checkpoints / "time.zip" if checkpoints and is_saved else None
            with stopping_on_sigterm() if file else contextlib.nullcontext():
                outcome.series, findings_of(outcome).along = recorder.follow(at_each_time, file)

        def solve_once(**overrides: Any) -> Any:
            self._check_options(overrides)
            options = {**self.options, **overrides}
            if isinstance(self.subject, ReducedFunctional):
                options = {"method": self.method, "constraints": self.constraints, **options}
                if checkpoints:
                    options.setdefault(
                        "checkpoint", checkpoints / f"stage-{len(histories) + 1}.zip"
                    )
                histories.append(
                    solve_optimum(self.subject, outcome, {"progress": progress, **options})
                )
            elif isinstance(self.subject, TransientPDE):
                histories.append(solve_transient(self.subject, outcome, follow))
            elif isinstance(self.subject, Eigenproblem):
                histories.append(solve_eigenproblem(self.subject, outcome))
            else:
                histories.append(solve_steady(self.subject, outcome, options))
            return outcome.result

        if self.procedure is None:
            solve_once()
        else:
            extra = self.procedure(solve_once)
            findings_of(outcome).recorded.update(extra if isinstance(extra, Mapping) else {})
        if not histories:
            raise ProblemError("The procedure never called the `solve` that it was given.")
        if isinstance(self.subject, ReducedFunctional):
            show_first_scenario(self.subject)
        if self._is_transient and self.optimises:
            follow()
        outcome.history = [
            {"stage": stage, **row} if len(histories) > 1 else dict(row)
            for stage, history in enumerate(histories, 1)
            for row in history
        ]
        outcome.counts = dict(self.subject.counts)
        return outcome

    def measure(self, outcome: Outcome) -> dict[str, Value]:
        """The quantities, as plain numbers and lists, right after `solve`. Collective."""
        values = dict(findings_of(outcome).recorded)
        for name, quantity in self.quantities.items():
            if not is_function(quantity):
                values[name] = findings_of(outcome).along.get(name, quantity)
            elif takes(quantity, 1):
                values[name] = quantity(outcome.result)
            else:
                values[name] = quantity(outcome.result, outcome.series)
        self._check_references(list(values))
        found = {
            name: plain(f"The quantity {name!r}", read(v, self.subject))
            for name, v in values.items()
        }
        # A user's function may give each rank its own answer; decisions must not differ.
        return across_of(self).bcast(self.comm.bcast(found))

    def _check_series(self) -> None:
        if self.series and not self._is_transient:
            raise ProblemError("`series` needs a TransientPDE, but this PDE is steady.")
        for name, entry in self.series.items():
            if name == TIME:
                raise ProblemError(f"In `series`, the name {TIME!r} is taken by the times.")
            if needs_trajectory(entry) or scenarios_of(entry):
                raise ProblemError(
                    f"In `series`, {name!r} is read at each time, so it cannot hold at_time or "
                    "time_integral, or scenarios. List it in `quantities`."
                )

    def _check_quantities(self) -> None:
        is_transient = self._is_transient
        for name, entry in self.quantities.items():
            where = f"In `quantities`, {name!r}"
            if needs_trajectory(entry) and not is_transient:
                raise ProblemError(f"{where} is taken in time, but the PDE is steady.")
            if is_function(entry) and not (takes(entry, 1) or (is_transient and takes(entry, 2))):
                more = "or the result and the series" if is_transient else "as there are no series"
                raise ProblemError(f"{where} must take the result alone, {more}.")

    def _check_options(self, options: Mapping[str, Any]) -> None:
        solver = (
            minimize if isinstance(self.subject, ReducedFunctional) else type(self.subject).solve
        )
        known = list(inspect.signature(solver).parameters)[1:]
        for name in options:
            if name not in known:
                raise ProblemError(unknown(f"option of {solver.__qualname__}", name, known))

    def _check_references(self, reported: list[str]) -> None:
        for what, names in (("references", self.references), ("orders", self.orders)):
            for name in names:
                if name not in reported:
                    raise ProblemError(f"In `{what}`: {unknown('quantity', name, reported)}")
        for name in self.orders:
            has_limit = name in self.references and self.references[name].is_exact
            if not (has_limit or name.endswith("_error")):
                raise ProblemError(
                    f"In `orders`, {name!r} needs a name that ends in _error, or a reference "
                    'with source="exact".'
                )


def across_of(problem: Problem) -> MPI.Comm:
    """The communicator between the groups of ranks over which its scenarios are spread."""
    entries = [each.function for each in problem.constraints if isinstance(each, Constraint)]
    if isinstance(problem.subject, ReducedFunctional):
        entries.append(problem_of(problem.subject).cost)
    found = [each.across for each in scenarios_of([*entries, *problem.quantities.values()])]
    return max(found, key=MPI.Comm.Get_size, default=MPI.COMM_SELF)
