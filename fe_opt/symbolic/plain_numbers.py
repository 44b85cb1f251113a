"""Users' numbers as arrays, where they may have given UFL by mistake."""

from typing import Any

import numpy as np
from ufl.core.expr import Expr

from fe_opt.parallel import Array


def as_floats(given: Any) -> Array:
    """A new array. Left to NumPy, a Constant would be frozen, and a Function would never return.

    Raises:
        TypeError, ValueError: These are no real numbers.
    """
    array = np.asarray(given)
    if array.dtype == object and any(isinstance(entry, Expr) for entry in array.flat):
        raise TypeError("it holds UFL, where only plain numbers will do")
    if array.dtype.kind == "c":
        raise TypeError("it holds complex numbers")
    return array.astype(float)
