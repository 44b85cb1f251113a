"""`fe-opt study`."""

import time
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

from fe_opt.cli.problem_file import ProblemFile
from fe_opt.cli.provenance import provenance
from fe_opt.cli.reply import FAILURE, FORMAT, SUCCESS, Reply
from fe_opt.cli.settings import read_settings
from fe_opt.cli.study_tables import csv_rows, show_study, words_of
from fe_opt.errors import ConvergenceError, InputError, unknown
from fe_opt.output.study_folder import StudyFolder
from fe_opt.runs.orders import StudyLevel, observe_orders
from fe_opt.runs.subject import count_unknowns, state_magnitude

_REFINE = "refine"


def study(arguments: Namespace) -> Reply:
    """Solve a problem at successive sizes, and report its errors and their orders."""
    comm, file = MPI.COMM_WORLD, ProblemFile(arguments.problem)
    settings = read_settings(file, arguments)
    start = _starting_sizes(file, settings, arguments.vary or [_REFINE])
    solved: list[StudyLevel] = []
    with StudyFolder(comm, file.name, arguments.out) as folder:
        document: dict[str, Any] = {
            "format": FORMAT,
            "problem": file.name,
            "parameters": file.parameters(settings),
            "varied": list(start),
            "converged": False,
            "levels": [],
            "quantities": {},
            **provenance(folder.path, arguments, comm),
        }
        for sizes in _refinements(start, arguments.levels):
            label = " ".join(words_of(sizes))
            try:
                level, facts = solve_level(file, settings | sizes)
            except ConvergenceError as error:
                document["error"] = f"{file.name} did not converge at {label}: {error}"
            else:
                solved.append(level)
                document["levels"].append({"sizes": sizes, **facts})
                if comm.rank == 0:
                    print(f"Solved {label} in {facts['seconds']:.1f} s", flush=True)
            found = observe_orders(solved)
            document["quantities"] = {name: asdict(each) for name, each in found.items()}
            document["converged"] = len(solved) == arguments.levels
            # After every level, since the next may be too large to finish.
            folder.write(document, csv_rows(document))
            if "error" in document:
                break
        if solved:
            labels = [
                "\n".join([*words_of(each["sizes"]), f"{each['unknowns']:,}"])
                for each in document["levels"]
            ]
            folder.draw(file.name, labels, found)
    status = SUCCESS if document["converged"] else FAILURE
    return Reply(status, document, show_study(document), document.get("error", ""))


def _starting_sizes(
    file: ProblemFile, settings: Mapping[str, Any], names: Sequence[str]
) -> dict[str, Any]:
    values = {**file.defaults, **settings}
    for name in names:
        if name not in values:
            raise InputError(
                f"A study of {file.name} needs a parameter to vary. "
                f"{unknown('parameter', name, values)} Give `build` a parameter `refine: int = 0`, "
                "the number of times the mesh is halved, or name a count to double with --vary."
            )
        if type(values[name]) is not int or (name != _REFINE and values[name] < 1):
            kind = "a whole number" if name == _REFINE else "a count, which it doubles"
            raise InputError(f"A study needs {name!r} to be {kind}; it is {values[name]!r}.")
    return {name: values[name] for name in names}


def _refinements(start: Mapping[str, int], levels: int) -> Iterator[dict[str, int]]:
    for level in range(levels):
        yield {k: v + level if k == _REFINE else v * 2**level for k, v in start.items()}


def solve_level(
    file: ProblemFile, settings: Mapping[str, Any]
) -> tuple[StudyLevel, dict[str, Any]]:
    """What one size finds, and facts about the solve. Collective."""
    start = time.perf_counter()
    problem = file.build(settings)
    outcome = problem.solve(progress=False)
    if not outcome.converged:
        raise ConvergenceError(outcome.reason)
    seconds = time.perf_counter() - start
    facts = {
        "unknowns": count_unknowns(problem.subject),
        "seconds": seconds,
        "counts": outcome.counts,
    }
    magnitude = state_magnitude(problem.subject)
    if not (quantities := problem.measure(outcome)):
        raise InputError(f"{file.name} has no `quantities` whose convergence could be studied.")
    return StudyLevel(quantities, problem.references, magnitude), facts
