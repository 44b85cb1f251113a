"""Which linear solvers to try for a matrix, in order."""

from dataclasses import dataclass
from typing import Any

from fe_opt.algebra.options import Options

_MUMPS: dict[str, Any] = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 2000, "ksp_gmres_restart": 100}
# The threshold keeps entries that are zero but for round-off out of the aggregates.
_MULTIGRID = {
    "ksp_type": "cg",
    "pc_type": "gamg",
    "ksp_max_it": 300,
    "ksp_rtol": 1e-10,
    "pc_gamg_threshold": 1e-6,
}
_FACTORISATIONS = ("lu", "cholesky")
# These can test the true residual. A preconditioned one is easily small for the wrong reason.
_TRUE_RESIDUAL_METHODS = ("cg", "gmres", "fgmres", "bcgs")


@dataclass(frozen=True)
class Traits:
    """What is known of a matrix and of how it will be used."""

    size: int
    ranks: int
    dimension: int
    symmetric: bool
    positive_diagonal: bool
    single_lagrange_field: bool
    solves: int  # how many are expected of one factorisation
    matrix_free: bool


def candidates(traits: Traits, given: Options) -> list[dict[str, Any]]:
    """Sets of PETSc options. A later set is tried when an earlier one fails."""
    if traits.matrix_free:
        return [_krylov({"pc_type": "jacobi", **given})]
    if given.get("pc_type", "lu") not in _FACTORISATIONS:
        return [_krylov(given)]
    direct = _MUMPS | {"pc_type": "cholesky" if traits.symmetric else "lu"}
    if traits.dimension < 3:
        # Nested dissection takes longer to find than it saves here.
        direct |= {"mat_mumps_icntl_7": 2}
    # Pivoting can need far more memory than the analysis predicts.
    choices = [direct | {"mat_mumps_icntl_14": margin} for margin in (50, 500)]
    if not any(name.startswith(("pc_", "mat_")) or name == "ksp_type" for name in given):
        choices = _shortcuts(traits) + choices
    if given.get("pc_factor_mat_solver_type", "mumps") != "mumps":
        choices = choices[:1]
    if given.get("ksp_type", "preonly") != "preonly":
        return [_krylov(choice | dict(given)) for choice in choices]
    return [choice | dict(given) for choice in choices]


def _shortcuts(traits: Traits) -> list[dict[str, Any]]:
    """Solvers that beat MUMPS where they work."""
    if not traits.positive_diagonal:
        return []
    if traits.dimension == 3 and traits.size > 50_000:
        if traits.symmetric and traits.single_lagrange_field:
            return [_krylov(_MULTIGRID)]
        return []
    # PETSc's own factors are applied three or four times faster. In 2D they pay after some 50
    # solves, as long as they fit in memory; in 3D their cost grows steeply.
    limit = 100_000 if traits.solves > 50 else 3000 + 250 * traits.solves
    limit = 2000 if traits.dimension == 3 else limit
    if traits.ranks == 1 and traits.symmetric and traits.size <= limit:
        return [
            {
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "petsc",
                "pc_factor_mat_ordering_type": "nd",
            }
        ]
    return []


def _krylov(given: Options) -> dict[str, Any]:
    options = _KRYLOV | dict(given)
    if options["ksp_type"] in _TRUE_RESIDUAL_METHODS and "ksp_pc_side" not in options:
        options.setdefault("ksp_norm_type", "unpreconditioned")
    return options
