"""A reduced problem on plain arrays, in which every rank holds a Constant whole."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, dot, fail_together
from fe_opt.reduced.interface import SymbolicProblem

#: Ĵ of (q); Ĵ followed by Ĵ′, of (q); Ĵ′·δq of (Ĵ′, δq); Ĵ″·δq of (q, δq).
type Task = Literal["value", "gradient", "slope", "Hessian action"]


class FlatCost:
    """Its vectors hold an array of each of `shapes`, one after the other. Collective."""

    def __init__(self, problem: SymbolicProblem) -> None:
        self._problem, self.comm, self.shapes = problem, problem.comm, []
        self.variables = problem.controls.variables
        for each in self.variables:
            steps = () if each.in_forms is each else each.shape[:1]
            self.shapes.append(
                (*steps, each.shape[1]) if each.is_distributed else each.values.shape
            )

    def meet(self, work: object = None, check: Callable[[], None] = lambda: None) -> None:
        """Raise on all ranks if `check` does on any, or if they are about to do unlike `work`.

        `jit` may trace again on some ranks only. Those come without work, and the others wait.
        """
        while True:
            with fail_together(self.comm):
                check()
            works = self.comm.allgather(work)
            if work is None or len(set(works)) == 1:
                return
            if None not in works:
                raise ProblemError(
                    f"The ranks ask for different things: {'; '.join(dict.fromkeys(works))}. Each "
                    "must make the same calls, with the same sizes under vmap, jacfwd or hessian."
                )

    @interruptible
    def run(self, task: Task, *batches: Array) -> Array:
        """Do a task for each vector along the leading axes, in turn."""
        *axes, size = batches[0].shape
        work = f"the {task}" + (f" for a batch of shape {tuple(axes)}" if axes else "")
        # A callback may run in a thread that `with jax.enable_x64()` does not reach.
        self.meet(work, lambda: require_double(batches[0].dtype))
        if task in ("slope", "Hessian action") and axes:
            self._refuse_unit_directions(batches[1].reshape(-1, size))
        results = np.empty(result_shape(task, (*axes, size)))
        for index in np.ndindex(*axes):
            results[index] = self._do(task, *(self._owned(batch[index]) for batch in batches))
        return results

    def _do(self, task: Task, first: Array, *direction: Array) -> Array | float:
        if task == "slope":
            return dot(self.comm, first, *direction)
        self._problem.refresh()
        self._problem.controls.write(first)
        if task == "value":
            return self._problem.value()
        if task == "gradient":
            return np.append(self._problem.value(), self._whole(self._problem.derivative()))
        return self._whole(self._problem.hessian_action(*direction))

    def _refuse_unit_directions(self, directions: Array) -> None:
        """With those, `jacfwd` would move an entry of a Function on each rank at once."""
        parts = _split(directions, [int(np.prod(shape)) for shape in self.shapes])
        for variable, part in zip(self.variables, parts, strict=True):
            moved = part != 0
            is_basis = moved.any() and moved.sum(axis=1).max() == 1 == moved.sum(axis=0).max()
            if variable.is_distributed and self.comm.allreduce(int(is_basis)) > 1:
                raise ProblemError(
                    f"On several ranks, jax.hessian and jacfwd by the array of {variable.label} "
                    "would move an entry on each rank at once. Take jax.jvp of jax.grad instead."
                )

    def _owned(self, whole: Array) -> Array:
        parts = _split(whole, [int(np.prod(shape)) for shape in self.shapes])
        for variable, part in zip(self.variables, parts, strict=True):
            if not variable.is_distributed:
                roots = self.comm.bcast(part)
                with fail_together(self.comm):
                    if not np.allclose(part, roots, rtol=1e-10, atol=0, equal_nan=True):
                        raise ProblemError(
                            f"The array or direction for {variable.label} differs between ranks. "
                            "Was the gradient by shared weights summed over them?"
                        )
        pairs = zip(self.variables, parts, strict=True)
        return np.concatenate([p if v.is_distributed else v.owned(p) for v, p in pairs])

    def _whole(self, owned: Array) -> Array:
        pairs = zip(self.variables, _split(owned, [v.size for v in self.variables]), strict=True)
        return np.concatenate([p if v.is_distributed else np.ravel(v.to_user(p)) for v, p in pairs])


def require_double(dtype: np.dtype) -> None:
    """Refuse this as JAX's type for floats, unless it is float64."""
    if dtype != np.float64:
        raise ProblemError(
            "JAX is in single precision, and would round the controls and the cost. Call "
            "jax.config.update('jax_enable_x64', True) before making any array."
        )


def result_shape(task: Task, shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of a task's result, for vectors or batches of this shape."""
    *axes, size = shape
    return (*axes, *{"gradient": [1 + size], "Hessian action": [size]}.get(task, []))


def _split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    return np.split(vector, np.cumsum(sizes)[:-1], axis=-1)
