"""The cost as a primitive of JAX.

`custom_jvp` with `pure_callback` would not do on several ranks. A slope is a sum over ranks, which
JAX must be told how to transpose; and XLA may drop or reorder pure callbacks, and differently on
each rank.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fe_opt.errors import ProblemError
from fe_opt.jax.flat_cost import FlatCost, Task, require_double, result_shape
from fe_opt.reduced.reduced_functional import ReducedFunctional, problem_of


def function(reduced: ReducedFunctional) -> Callable[..., jax.Array]:
    """Ĵ as a JAX function of one array for each of `reduced.controls`. Its calls are collective.

    An array holds a Constant's whole value, alike on all ranks, or the entries of a Function that
    this rank owns; for a per-step control, one such row a step. Gradients have the same shapes, and
    are partial derivatives rather than Riesz representatives. Second derivatives are exact, and are
    taken forward over reverse.

    A call writes the arrays into the controls, and answers for the present values of all other
    data, also under `jit`. There, errors of the solve come out as JAX's own, with our words.

    Raises:
        ProblemError: In a call, the number or shapes of the arrays are wrong, or they or JAX are
            not in double precision.
    """
    if not isinstance(reduced, ReducedFunctional):
        kind = type(reduced)
        raise ProblemError(
            f"This takes an fe_opt.ReducedFunctional, not a {kind.__module__}.{kind.__name__}."
        )
    cost = FlatCost(problem_of(reduced))

    def reduced_cost(*arrays: jax.typing.ArrayLike) -> jax.Array:
        cost.meet(check=partial(_check, cost, arrays))
        vector = jnp.concatenate([jnp.asarray(array, float).ravel() for array in arrays])
        return _primitive.bind(vector, cost=cost, task="value")

    return reduced_cost


def _check(cost: FlatCost, arrays: Sequence[jax.typing.ArrayLike]) -> None:
    require_double(np.dtype(jax.dtypes.canonicalize_dtype(float)))
    if len(arrays) != len(cost.variables):
        labels = ", ".join(variable.label for variable in cost.variables)
        raise ProblemError(f"Give one array for each control ({labels}), not {len(arrays)} in all.")
    for variable, shape, given in zip(cost.variables, cost.shapes, arrays, strict=True):
        name = f"On rank {cost.comm.rank}, the array for {variable.label}"
        try:
            jax.tree.map(jax.typeof, given)  # NumPy would index a Function for ever.
            array = jnp.asarray(given)
        except (TypeError, ValueError):
            raise ProblemError(f"{name} is a {type(given).__name__}, not numbers.") from None
        if array.shape != shape:
            why = "the entries that it owns" if variable.is_distributed else "the whole value"
            raise ProblemError(f"{name} has shape {array.shape}, and needs {shape}: {why}.")
        if array.dtype != np.float64 and not jnp.issubdtype(array.dtype, jnp.integer):
            raise ProblemError(f"{name} is of {array.dtype}, and needs float64.")


def _directly(*vectors: jax.Array, cost: FlatCost, task: Task) -> jax.Array:
    return jnp.asarray(cost.run(task, *map(np.asarray, vectors)))


def _called_back(*vectors: jax.Array, cost: FlatCost, task: Task) -> jax.Array:
    result = jax.ShapeDtypeStruct(result_shape(task, vectors[0].shape), np.float64)
    return io_callback(
        lambda *given: cost.run(task, *map(np.asarray, given)), result, *vectors, ordered=True
    )


def _abstractly(*vectors: Any, **options: Any) -> tuple[Any, Any]:
    traced = jax.make_jaxpr(partial(_called_back, **options))(*vectors)
    return traced.out_avals[0], traced.effects


def _batched(vectors: Any, axes: Any, **options: Any) -> tuple[jax.Array, int]:
    pairs = zip(vectors, axes, strict=True)
    leading = [each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
    return _primitive.bind(*jnp.broadcast_arrays(*leading), **options), 0


def _forward(vectors: Any, tangents: Any, *, cost: FlatCost, task: Task) -> tuple[Any, Any]:
    do = partial(_primitive.bind, cost=cost)
    if task in ("value", "gradient"):
        both = do(*vectors, task="gradient")
        slope = do(both[..., 1:], *tangents, task="slope")
        if task == "value":
            return both[..., 0], slope
        action = do(*vectors, *tangents, task="Hessian action")
        return both, jnp.concatenate([slope[..., None], action], axis=-1)
    if task == "Hessian action" and not isinstance(tangents[0], ad.Zero):
        raise ProblemError("The cost has first and second derivatives, but no third.")
    terms = [(tangents[0], vectors[1]), (vectors[0], tangents[1])]
    terms = [term for term in terms if not any(isinstance(each, ad.Zero) for each in term)]
    return do(*vectors, task=task), sum(do(*term, task=task) for term in terms)


def _transposed(weight: Any, first: Any, _: Any, *, cost: FlatCost, task: Task) -> list[Any]:
    if task != "slope" or ad.is_undefined_primal(first):
        raise ProblemError(
            "Take second derivatives forward over reverse: jax.hessian, or jax.jvp of jax.grad."
        )
    return [None, ad.instantiate_zeros(weight)[..., None] * first]


_primitive = Primitive("fe_opt")
_primitive.def_impl(_directly)
_primitive.def_effectful_abstract_eval(_abstractly)
mlir.register_lowering(_primitive, mlir.lower_fun(_called_back, multiple_results=False))
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _forward
ad.primitive_transposes[_primitive] = _transposed
