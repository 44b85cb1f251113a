"""Which linear solvers to try for a matrix, in order."""

import math
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

from fe_opt import shortcuts
from fe_opt.errors import ProblemError
from fe_opt.solvers import memory
from fe_opt.solvers.options import Options
from fe_opt.solvers.structured.multigrid import CHEBYSHEV, GAUSS_SEIDEL, INCOMPLETE_FACTORS

_MUMPS: dict[str, Any] = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 2000, "ksp_gmres_restart": 100}
_ON_OLD_FACTORS = {"ksp_type": "gmres", "ksp_max_it": 30, "ksp_rtol": 1e-12}
# In a short time step the mass matrix dominates. If it does not, this gives up at once.
_INCOMPLETE = {"pc_type": "bjacobi", "ksp_max_it": 40, "ksp_rtol": 1e-11}
# Factors in blocks of low rank need less memory, and GMRES makes up for what they leave out.
_COMPRESSED = {
    "ksp_type": "gmres",
    "ksp_max_it": 100,
    "mat_mumps_icntl_35": 2,
    "mat_mumps_icntl_37": 1,
    "mat_mumps_cntl_7": 1e-5,
}
#: By dimension, the number of unknowns above which multigrid is tried before a factorisation.
MULTIGRID_ABOVE = {2: 500_000, 3: 20_000}
#: Likewise for reusing what earlier time steps have left. Below it, that saves only overhead.
LAGGING_ABOVE = 3000
_FACTORISATIONS = ("lu", "cholesky")
# Packages whose LU pivots, with the names under which PETSc is built with them.
_PACKAGES = {
    "mumps": "mumps",
    "umfpack": "suitesparse",
    "superlu": "superlu",
    "superlu_dist": "superlu_dist",
}
# PETSc's own LU does not pivot. The zero pivots of a saddle point are replaced by a number that is
# small in an equilibrated matrix, and refinement makes up for that.
_OWN_LU = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_shift_type": "inblocks",
    "pc_factor_zeropivot": 1e-14,
    "pc_factor_shift_amount": 1e-9,
}
# Endings of options whose values are in the units of the matrix.
_ABSOLUTE = (
    "_atol",
    "_shift_amount",
    "_zeropivot",
    "_richardson_scale",
    "_chebyshev_eigenvalues",
    "_mumps_cntl_3",
    "_mumps_cntl_4",
    "_mumps_cntl_7",
)
# These can test the true residual. A preconditioned one is easily small for the wrong reason.
_TRUE_RESIDUAL_METHODS = ("cg", "gmres", "fgmres", "bcgs")


@dataclass(frozen=True)
class MatrixTraits:
    """What is known of a matrix and of how it will be used."""

    size: int
    ranks: int
    dimension: int
    symmetric: bool
    positive_diagonal: bool
    multigrid_parts: int  # how many parts the unknowns have, or 0 if multigrid cannot serve them
    is_time_step: bool
    is_fleeting: bool  # whether it is large, and changes a little with each step in time
    has_approximation: bool
    has_long_rows: bool
    solves: int  # how many are expected of one factorisation
    matrix_free: bool


def leaves_choice(given: Options) -> bool:
    """Whether a user's options leave the kind of solver to us."""
    return not any(name.startswith(("pc_", "mat_")) or name == "ksp_type" for name in given)


def candidates(traits: MatrixTraits, given: Options) -> list[dict[str, Any]]:
    """Sets of PETSc options. A later set is tried when an earlier one fails."""
    if traits.has_approximation:
        return _on_approximation(traits, given)
    if traits.matrix_free:
        return [_krylov({"pc_type": "jacobi", **given})]
    if given.get("pc_type", "lu") not in _FACTORISATIONS:
        return [_krylov(given)]
    package = given.get("pc_factor_mat_solver_type")
    require_package(package)
    if package is None and not has_package("mumps"):
        rest = {name: value for name, value in given.items() if name != "pc_type"}
        choices = [{"ksp_type": "preonly"} | lu | rest for lu in lu_without_mumps(traits.ranks)]
    else:
        direct = _MUMPS | {"pc_type": "cholesky" if traits.symmetric else "lu"}
        if traits.dimension < 3:
            # Nested dissection takes longer to find than it saves here.
            direct |= {"mat_mumps_icntl_7": 2}
        is_large = traits.size > MULTIGRID_ABOVE.get(traits.dimension, math.inf)
        if is_large:  # With no cap, the system would kill the job rather than let it fail.
            direct |= {"mat_mumps_icntl_23": memory.megabytes_a_rank(traits.ranks)}
        # Pivoting can need far more memory than the analysis predicts.
        margins = (50, 500) if package in (None, "mumps") else (50,)
        choices = [direct | {"mat_mumps_icntl_14": margin} | dict(given) for margin in margins]
        if is_large and leaves_choice(given):
            choices.append(_krylov(choices[0] | _COMPRESSED | dict(given)))
    if leaves_choice(given):
        faster = [*map(_krylov, _iterative(traits)), *_own_cholesky(traits)]
        if traits.is_fleeting and package_of(choices[0]) == "mumps":
            faster.append(_krylov(choices[0] | _ON_OLD_FACTORS))
        choices = [choice | dict(given) for choice in faster] + choices
    return list(map(_krylov, choices)) if given.get("ksp_type", "preonly") != "preonly" else choices


def _on_approximation(traits: MatrixTraits, given: Options) -> list[dict[str, Any]]:
    """Krylov methods, whose preconditioner comes from another matrix; then the usual factors."""
    plain = replace(traits, has_approximation=False, matrix_free=False, is_fleeting=False)
    factorised = candidates(replace(plain, symmetric=False), {"ksp_type": "gmres", **given})
    if not leaves_choice(given):
        return factorised
    direct = [each for each in candidates(plain, given) if each["ksp_type"] == "preonly"]
    cycles = [_krylov(each) | dict(given) for each in _iterative(plain)]
    return [*cycles, factorised[0] | {"ksp_max_it": 500} | dict(given)] + direct * (
        not traits.matrix_free
    )


def price_of_factors(traits: MatrixTraits) -> float:
    """In iterations with multigrid, as measured in 3D; infinite if they would take gigabytes."""
    is_moderate = traits.dimension == 3 and traits.size < 150_000
    is_free = not (traits.has_approximation or traits.is_fleeting)
    return max(traits.size, 20_000) / 100 if is_moderate and is_free else math.inf


def is_worth_lagging(size: int) -> bool:
    """Whether time steps with so many unknowns should reuse what earlier ones have left."""
    return size > LAGGING_ABOVE and shortcuts.allowed()


def has_package(solver: str) -> bool:
    """Whether this PETSc can factorise with one of `_PACKAGES`."""
    return bool(PETSc.Sys.hasExternalPackage(_PACKAGES[solver]))


def require_package(solver: object) -> None:
    """Refuse a package that the user names and PETSc lacks."""
    if isinstance(solver, str) and solver in _PACKAGES and not has_package(solver):
        present = ", ".join([*filter(has_package, _PACKAGES), "petsc"])
        raise ProblemError(
            f"This PETSc was built without {solver}. Leave out pc_factor_mat_solver_type, or "
            f"choose from: {present}."
        )


def lu_without_mumps(ranks: int) -> list[dict[str, Any]]:
    """Other LU factorisations, the best first. A serial one is repeated on each rank."""
    choices: list[dict[str, Any]] = [
        {"pc_type": "lu", "pc_factor_mat_solver_type": name}
        for name in _PACKAGES
        if name != "mumps" and has_package(name)
    ]
    choices.append(_OWN_LU)
    if ranks == 1:
        return choices
    shared = [each for each in choices if each["pc_factor_mat_solver_type"] == "superlu_dist"]
    return shared + [
        {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in each.items()}
        for each in choices
        if each not in shared
    ]


def is_factorisation(options: Options) -> bool:
    """Whether the preconditioner is exact."""
    return _of_serial(options, "pc_type") in _FACTORISATIONS


def package_of(options: Options) -> object:
    """The package that factorises."""
    return _of_serial(options, "pc_factor_mat_solver_type")


def _of_serial(options: Options, name: str) -> object:
    return options.get(f"redundant_{name}" if options.get("pc_type") == "redundant" else name)


def only_saves_memory(options: Options) -> bool:
    """Whether a candidate is of no use unless the one before it has run out of memory."""
    return all(options.get(name) == value for name, value in _COMPRESSED.items())


def is_absolute(options: Options) -> bool:
    """Whether a user speaks in the units of the matrix, which then must not be scaled."""
    return any(name.endswith(_ABSOLUTE) for name in options)


def _iterative(traits: MatrixTraits) -> list[dict[str, Any]]:
    """Those that beat a factorisation where they work."""
    choices: list[dict[str, Any]] = []
    if traits.is_fleeting and traits.positive_diagonal and traits.dimension > 1:
        choices.append(_INCOMPLETE)
    if traits.multigrid_parts and traits.size > MULTIGRID_ABOVE.get(traits.dimension, math.inf):
        is_single = traits.multigrid_parts == 1
        is_definite = is_single and traits.symmetric and traits.positive_diagonal
        cycle: dict[str, Any] = {
            "ksp_gmres_restart": 60,
            "ksp_type": "cg" if is_definite else "gmres",
            "pc_type": "mg" if is_single else "fieldsplit",
            # Errors add up over many steps; and those before give a good start.
            "ksp_rtol": 1e-12 if traits.is_time_step else 1e-10,
            "ksp_max_it": int(min(300 if is_single else 600, price := price_of_factors(traits))),
        }
        pair = (GAUSS_SEIDEL, CHEBYSHEV) if traits.symmetric else (CHEBYSHEV, INCOMPLETE_FACTORS)
        # Sweeps gain on short rows, where the polynomial's work on vectors counts.
        pair = pair[::-1] if traits.symmetric and traits.has_long_rows else pair
        choices += [cycle | smoother for smoother in pair[: 1 + (price > 500)]]
    return choices


def _own_cholesky(traits: MatrixTraits) -> list[dict[str, Any]]:
    if not traits.positive_diagonal:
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
                "pc_factor_zeropivot": 1e-300,  # This test is absolute; we have our own.
            }
        ]
    return []


def _krylov(given: Options) -> dict[str, Any]:
    options = _KRYLOV | dict(given)
    if options["ksp_type"] in _TRUE_RESIDUAL_METHODS and "ksp_pc_side" not in options:
        options.setdefault("ksp_norm_type", "unpreconditioned")
    return options
