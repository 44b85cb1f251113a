"""`fe-opt run`."""

import contextlib
import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

from fe_opt.cli.problem_file import ProblemFile
from fe_opt.cli.profile import Profile
from fe_opt.cli.provenance import provenance
from fe_opt.cli.reply import FAILURE, FORMAT, SUCCESS, Reply, table
from fe_opt.cli.resume import earlier_run
from fe_opt.cli.settings import read_settings
from fe_opt.errors import ConvergenceError
from fe_opt.markup import show_value
from fe_opt.output.run_folder import REPORT, RunFolder
from fe_opt.output.solution import constant_controls
from fe_opt.parallel import fail_together, on_root
from fe_opt.runs import AdaptiveProblem, AnyProblem
from fe_opt.runs.problem import across_of


def run(arguments: Namespace) -> Reply:
    """Solve a problem and write its run folder."""
    with Profile() as profile:
        return _run(arguments, profile)


def _run(arguments: Namespace, profile: Profile) -> Reply:
    file = ProblemFile(arguments.problem)
    settings = read_settings(file, arguments)
    earlier = earlier_run(file, settings, arguments.out) if arguments.resume else None
    if earlier and earlier.summary:
        text = f"{earlier.path} has finished already: {earlier.summary.get('reason')}"
        return Reply(SUCCESS if earlier.summary["converged"] else FAILURE, earlier.summary, text)
    settings, out = (earlier.settings, earlier.path) if earlier else (settings, arguments.out)
    start = time.perf_counter()
    problem = file.build(settings)
    across = MPI.COMM_SELF if isinstance(problem, AdaptiveProblem) else across_of(problem)
    with contextlib.ExitStack() as stack:
        if across.rank:  # Other groups of ranks keep in step, but only the first one's files stay.
            scratch = on_root(problem.comm, lambda: stack.enter_context(TemporaryDirectory()))
            out, earlier = Path(problem.comm.bcast(scratch), "run"), None
        with fail_together(across):
            folder = RunFolder(problem, file.name, out, arguments.every, earlier is not None)
            stack.enter_context(folder)
        statement = {
            "format": FORMAT,
            "problem": file.name,
            "parameters": file.parameters(settings),
        }
        with fail_together(across):
            folder.begin(statement)
        checkpoints = across.bcast(folder.checkpoints) if problem.optimises else folder.checkpoints
        summary: dict[str, Any] = {
            **statement,
            "converged": False,
            "reason": "",
            "quantities": {},
            **provenance(folder.path, arguments, problem.comm),
        }
        try:
            if isinstance(problem, AdaptiveProblem):
                outcome = problem.solve(at_each_level=folder.write_level)
            else:
                outcome = problem.solve(at_each_time=folder.write_time, checkpoints=checkpoints)
        except ConvergenceError as error:
            summary["reason"] = summary["error"] = str(error)
            folder.write_summary(summary)
            return Reply(FAILURE, summary, error=str(error))
        summary |= {"converged": outcome.converged, "reason": outcome.reason}
        summary |= {"seconds": time.perf_counter() - start, "counts": outcome.counts}
        summary["controls"] = constant_controls(problem)

        # The solution is saved first, so that a mistake in a quantity does not cost the solve.
        folder.write_history(outcome.history)
        summary["fields"] = folder.finish_fields()
        summary["quantities"] = found = problem.measure(outcome)
        summary["references"] = {
            name: {**asdict(reference), "passed": reference.accepts(found[name])}
            for name, reference in problem.references.items()
        }

        def finish() -> None:
            summary["profile"] = profile.phases(problem.comm)
            folder.write_summary(summary, outcome.history)

        try:
            folder.draw(outcome.history, outcome.series)
        except Exception:  # An interrupted run stays unfinished, so that --resume draws.
            finish()
            raise
        finish()
    text = _in_words(problem, summary, arguments.profile)
    return Reply(SUCCESS if outcome.converged else FAILURE, summary, text)


def _in_words(problem: AnyProblem, summary: dict[str, Any], with_times: bool) -> str:
    rows = []
    for name, value in {**summary["controls"], **summary["quantities"]}.items():
        comparison = ""
        if reference := problem.references.get(name):
            verdict = "meets" if summary["references"][name]["passed"] else "MISSES"
            comparison = f"{verdict} {reference}"
        rows.append((f"  {name}", show_value(value), comparison))
    state = "converged" if summary["converged"] else "did NOT converge"
    headline = f"{summary['problem']} {state}: {summary['reason']}"
    times = [
        (f"  {each['phase']}", f"{each['seconds']:.2f} s", f"{each['calls'] or ''}")
        for each in summary["profile"]
    ]
    profile = table([("where the time went", "", "calls"), *times]) if with_times else ""
    parts = [headline, table(rows), profile, f"Results are in {summary['folder']}: see {REPORT}"]
    return "\n".join(filter(None, parts))
