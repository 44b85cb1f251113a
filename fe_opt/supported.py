"""Naming an unsupported DOLFINx or PETSc, before any other module of ours trips over it."""

import re
import warnings

from mpi4py import MPI  # noqa: F401  (loads libmpi, which DOLFINx and PETSc need first)

import numpy as np

_NEEDS = (
    "fe_opt needs DOLFINx 0.11, built with PETSc and petsc4py 3.25 for real numbers in double "
    "precision; see docs/installing.md."
)


def check_build() -> None:
    """Refuse what cannot work, and warn of later releases, which might."""
    try:
        import dolfinx
        import petsc4py
        from petsc4py import PETSc
    except ImportError as error:
        raise ImportError(f"{error}. {_NEEDS}", name=error.name) from error
    if not dolfinx.has_petsc4py:
        raise ImportError(f"This DOLFINx was built without petsc4py. {_NEEDS}")
    for name, scalar in (("PETSc", PETSc.ScalarType), ("DOLFINx", dolfinx.default_scalar_type)):
        if (kind := np.dtype(scalar)) != np.float64:
            precision = "single" if kind == np.float32 else "another"
            words = "complex numbers" if kind.kind == "c" else f"{precision} precision"
            raise ImportError(f"This {name} was built for {words} ({kind}). {_NEEDS}")
    later = []
    for name, version, needed in (
        ("DOLFINx", dolfinx.__version__, (0, 11)),
        ("PETSc", ".".join(map(str, PETSc.Sys.getVersion())), (3, 25)),
        ("petsc4py", petsc4py.__version__, (3, 25)),
    ):
        release = tuple(map(int, re.findall(r"\d+", version)[:2]))
        if release < needed:
            raise ImportError(f"{name} {version} is too old. {_NEEDS}")
        if release > needed:
            later.append(f"{name} {version}")
    if later:
        warnings.warn(f"Untested, and may fail: {', '.join(later)}. {_NEEDS}", stacklevel=1)


check_build()
