"""Where the time of a run went."""

import time
from collections.abc import Callable
from sys import monitoring
from types import CodeType
from typing import Any, Self

from mpi4py import MPI

from fe_opt.assembly import jit
from fe_opt.assembly.assembled import prepare
from fe_opt.assembly.cached_assembly import CachedAssembly
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.cli.problem_file import ProblemFile
from fe_opt.controls.inner_product import MassIteration
from fe_opt.output.run_folder import RunFolder
from fe_opt.pde.state_operator import AssembledOperator
from fe_opt.solvers.candidate import Candidate
from fe_opt.solvers.fallback import FallbackSolver
from fe_opt.solvers.linear_solver import LinearSolver
from fe_opt.symbolic.derivatives import differentiate

_TOOL, _EVENTS = 4, monitoring.events  # an id that debuggers, coverage and cProfile leave free
_REST = "everything else"

# Each moment is charged to the innermost of these functions that is running.
_PHASES: dict[str, list[Callable[..., Any]]] = {
    "building the problem": [ProblemFile.build],
    "deriving forms": [differentiate, prepare, CachedAssembly.compile],
    "compiling and loading forms": [jit.through_cache],
    "assembling matrices": [CellKernel.matrix],
    "assembling vectors and numbers": [CellKernel.vector, CellKernel.scalar],
    "joining and scaling matrices": [AssembledOperator.constrained, LinearSolver.update],
    "factorising": [Candidate.set_up],
    "linear solves": [Candidate.run],
    "checking solutions": [FallbackSolver.solve],
    "matrix products": [SparseMatrix.apply, SparseMatrix.apply_transposed],
    "L² Riesz maps": [MassIteration.__call__],
    "writing and drawing": [RunFolder.write_time, RunFolder.finish_fields, RunFolder.draw],
}


class Profile:
    """A context that times the phases above, and leaves all other code at full speed."""

    def __init__(self) -> None:
        self._phase_of = {
            function.__code__: phase
            for phase, functions in _PHASES.items()
            for function in functions
        }
        self._seconds = dict.fromkeys([*_PHASES, _REST], 0.0)
        self._calls = dict.fromkeys(self._seconds, 0)
        self._running = [_REST]

    def __enter__(self) -> Self:
        monitoring.use_tool_id(_TOOL, "fe-opt")
        monitoring.register_callback(_TOOL, _EVENTS.PY_START, self._start)
        for event in (_EVENTS.PY_RETURN, _EVENTS.PY_UNWIND):
            monitoring.register_callback(_TOOL, event, self._end)
        monitoring.set_events(_TOOL, _EVENTS.PY_UNWIND)
        for code in self._phase_of:
            monitoring.set_local_events(_TOOL, code, _EVENTS.PY_START | _EVENTS.PY_RETURN)
        self._since = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        monitoring.set_events(_TOOL, 0)
        for code in self._phase_of:
            monitoring.set_local_events(_TOOL, code, 0)
        monitoring.free_tool_id(_TOOL)

    def phases(self, comm: MPI.Comm) -> list[dict[str, Any]]:
        """The phases so far, longest first, with the seconds of the slowest rank. Collective."""
        self._charge()
        ranks = comm.allgather(self._seconds)
        rows: list[dict[str, Any]] = [
            {"phase": phase, "seconds": max(each[phase] for each in ranks), "calls": calls}
            for phase, calls in self._calls.items()
        ]
        return comm.bcast(sorted((r for r in rows if r["seconds"]), key=lambda r: -r["seconds"]))

    def _start(self, code: CodeType, *_: object) -> None:
        self._charge()
        self._running.append(self._phase_of[code])
        self._calls[self._running[-1]] += 1

    def _end(self, code: CodeType, *_: object) -> None:
        if code in self._phase_of:
            self._charge()
            self._running.pop()

    def _charge(self) -> None:
        now = time.perf_counter()
        self._seconds[self._running[-1]] += now - self._since
        self._since = now
