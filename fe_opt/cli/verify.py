"""`fe-opt verify`."""

import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from fe_opt.cli.problem_file import ProblemFile, built_in_names
from fe_opt.cli.records import Records, Settings
from fe_opt.cli.reply import FAILURE, FORMAT, SUCCESS, Reply, table
from fe_opt.cli.settings import read_settings
from fe_opt.cli.study import solve_level
from fe_opt.cli.values import to_text
from fe_opt.errors import ConvergenceError, InputError
from fe_opt.markup import show_value
from fe_opt.runs import AnyProblem, Reference, Value
from fe_opt.runs.orders import StudyLevel, observe_orders
from fe_opt.runs.subject import state_magnitude

_ORDER = "order of "


@dataclass
class _Case:
    """One problem with one set of parameters, and after `solve` how it did."""

    file: ProblemFile
    settings: Settings
    records: Records | None

    def __post_init__(self) -> None:
        assignments = (f"{name}={to_text(value)}" for name, value in self.settings.items())
        self.label = " ".join([self.file.name, *assignments])
        self.converged, self.reason = False, ""
        self.found: dict[str, Value] = {}
        self.orders: dict[str, float | None] = {}
        self.references: list[tuple[str, Reference]] = []
        self.seconds = 0.0

    def solve(self, storing: bool) -> None:
        start, problem = time.perf_counter(), self.file.build(self.settings)
        stored = self.records.references(self.settings) if self.records and not storing else None
        self.references = [*problem.references.items(), *(stored or {}).items()]
        self.references += [(_ORDER + name, each) for name, each in problem.orders.items()]
        if not self.references and not storing:
            hint = " Record its quantities with --store." if self.records else ""
            raise InputError(f"{self.label} has no references to compare with.{hint}")
        try:
            outcome = problem.solve(progress=False)
            self.found, self.seconds = problem.measure(outcome), time.perf_counter() - start
            if problem.orders:
                self._observe_orders(problem)
        except ConvergenceError as error:
            self.reason, self.references = str(error), []
            return
        self.converged, self.reason = outcome.converged, outcome.reason

    def _observe_orders(self, problem: AnyProblem) -> None:
        refine = (self.file.defaults | self.settings).get("refine")
        if type(refine) is not int:
            raise InputError(
                f"{self.label} lists `orders`, and so needs a parameter `refine: int`."
            )
        coarser, _ = solve_level(self.file, self.settings | {"refine": refine - 1})
        finer = StudyLevel(self.found, problem.references, state_magnitude(problem.subject))
        observed = observe_orders([coarser, finer])
        self.orders = {_ORDER + name: each.orders[-1] for name, each in observed.items()}

    def value(self, name: str) -> Value | None:
        return self.found.get(name, self.orders.get(name))

    def meets(self, name: str, reference: Reference) -> bool:
        return (value := self.value(name)) is not None and reference.accepts(value)

    @property
    def passed(self) -> bool:
        return self.converged and all(self.meets(*entry) for entry in self.references)


def verify(arguments: Namespace) -> Reply:
    """Solve problems, by default all built-in ones, and compare them with their references."""
    if arguments.store and not arguments.problems:
        raise InputError("--store needs a problem file: fe-opt verify FILE.py --store")
    names = arguments.problems or built_in_names()
    cases = [case for name in names for case in _cases(ProblemFile(name), arguments)]
    notes, stored = [], []
    for case in cases:
        case.solve(arguments.store)
        if not case.converged:
            notes.append(f"{case.label} did not converge: {case.reason}")
        if arguments.store and case.records and case.passed:
            if not case.found:
                raise InputError(f"{case.label} has no quantities to store.")
            case.records.store(case.settings, case.found)
            stored.append(str(case.records.path))
            notes.append(f"Stored {', '.join(case.found)} of {case.label} in {case.records.path}.")
        elif arguments.store:
            notes.append(f"{case.label} failed, so it is not stored.")

    passes = sum(case.passed for case in cases)
    document = {"format": FORMAT, "passed": passes == len(cases), "cases": [*map(_entry, cases)]}
    document["stored"] = sorted(set(stored))
    rows = [row for case in cases for row in _rows(case)]
    header = ("problem", "quantity", "value", "reference", "", "source")
    lines = [table([header, *rows])] if rows else []
    text = "\n".join([*lines, *notes, f"{passes} of {len(cases)} passed."])
    return Reply(SUCCESS if document["passed"] else FAILURE, document, text)


def _cases(file: ProblemFile, arguments: Namespace) -> list[_Case]:
    """The case that the user asks for; without parameters, all that are stored or listed."""
    if arguments.store and not file.path:
        raise InputError(f"--store is for problem files of your own; {file.name} is built in.")
    records = Records(file, file.path) if file.path else None
    settings = read_settings(file, arguments)
    chosen = [settings]
    if not settings:
        chosen = [*(records.settings if records and records.settings else chosen)]
        chosen += file.cases("CASES") + (file.cases("LONG_CASES") if arguments.full else [])
    distinct = {repr(file.parameters(each)): each for each in chosen}
    return [_Case(file, each, records) for each in distinct.values()]


def _rows(case: _Case) -> Iterator[tuple[str, ...]]:
    for position, (name, reference) in enumerate(case.references):
        verdict = "ok" if case.meets(name, reference) else "MISS"
        value, wanted = show_value(case.value(name)), str(reference)
        yield "" if position else case.label, name, value, wanted, verdict, reference.source


def _entry(case: _Case) -> dict[str, Any]:
    return {
        "problem": case.file.name,
        "parameters": case.file.parameters(case.settings),
        "passed": case.passed,
        "converged": case.converged,
        "reason": case.reason,
        "seconds": case.seconds,
        "quantities": case.found,
        "references": [
            {
                "quantity": name,
                "found": case.value(name),
                **asdict(reference),
                "passed": case.meets(name, reference),
            }
            for name, reference in case.references
        ],
    }
