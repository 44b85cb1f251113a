"""Letting PETSc's solvers call Python safely."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Operator
from fe_opt.solvers import memory
from fe_opt.solvers.options import message_of


class Callbacks:
    """The callbacks of one solve, and the PETSc objects that refer to them.

    An exception that passes through PETSc leaves its objects locked and loses its type. So it is
    kept here, later callbacks answer NaN until the solver gives up, and `run` raises it again.
    Leaving the context destroys the objects, collectively.
    """

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self._owned: list[PETSc.Object] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._owned:
            self._owned.pop().destroy()
        self.failure = None

    def own[T: PETSc.Object](self, petsc_object: T) -> T:
        """Have an object destroyed on exit."""
        self._owned.append(petsc_object)
        return petsc_object

    def run(self, solve: Callable[[], None]) -> None:
        """Call a solver, and raise what went wrong in a callback."""
        try:
            with memory.named():
                solve()
        except PETSc.Error as error:
            # petsc4py gives as the cause what an unguarded callback has raised.
            if not isinstance(error.__cause__, PETSc.Error):
                self.failure = self.failure or error.__cause__
            if self.failure is None:
                raise ConvergenceError(f"PETSc stopped: {message_of(error)}") from error
        if self.failure is not None:
            raise self.failure

    def guarded(self, function: Callable[..., Any], fallback: Any = None) -> Callable[..., Any]:
        """`function`, except that it returns `fallback` once anything has failed."""

        def call(*arguments: Any) -> Any:
            if self.failure is None:
                try:
                    return function(*arguments)
                except BaseException as error:
                    self.failure = error
            return fallback

        return call

    def filling(
        self, function: Operator, fallback: float = np.nan
    ) -> Callable[[Any, PETSc.Vec, PETSc.Vec], None]:
        """A callback (caller, x, y) that sets y to `function(x)`."""
        guarded = self.guarded(function, fallback)

        def call(_: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array_w[:] = guarded(x.array_r.copy())

        return call

    def shell(self, like: PETSc.Vec, context: object) -> PETSc.Mat:
        """A square matrix whose operations are the attributes of `context`."""
        mat = PETSc.Mat().createPython((like.getSizes(),) * 2, context, like.comm)
        return self.own(mat.setUp())

    def precondition(self, ksp: PETSc.KSP, apply: Operator) -> None:
        """Make `apply` the preconditioner of a KSP."""
        pc = self.own(ksp.getPC())
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(SimpleNamespace(apply=self.filling(apply)))
