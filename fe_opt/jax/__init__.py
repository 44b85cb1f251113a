"""The bridge to JAX: the cost of a reduced functional, as a function that JAX differentiates."""

from importlib.util import find_spec as _find_spec

if _find_spec("jax") is None:
    raise ModuleNotFoundError("fe_opt.jax needs JAX: pip install 'fe-opt[jax]'.", name="jax")

from fe_opt.jax.primitive import function

__all__ = ["function"]
