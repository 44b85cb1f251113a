"""SciPy's optimisers."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fe_opt.errors import ProblemError
from fe_opt.optimize.descent import Descent
from fe_opt.optimize.methods.gathered import GatheredObjective
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array

_MANY = 10**9
_LARGEST_DENSE = 5000


@dataclass(frozen=True)
class Abilities:
    """What a method uses and accepts, and the options that switch its own stopping tests off."""

    derivatives: int
    bounds: bool = False
    constraints: bool = False
    dense: bool = False
    options: dict[str, Any] = field(default_factory=dict)


SCIPY_METHODS = {
    "SLSQP": Abilities(1, True, True, True, {"ftol": 1e-30, "maxiter": _MANY}),
    "L-BFGS-B": Abilities(
        1, True, options={"ftol": 0, "gtol": 0, "maxiter": _MANY, "maxfun": _MANY}
    ),
    "TNC": Abilities(1, True, options={"ftol": 0, "gtol": 0, "xtol": 0, "maxfun": _MANY}),
    "trust-constr": Abilities(
        2, True, options={"gtol": 1e-14, "xtol": 1e-14, "barrier_tol": 1e-14, "maxiter": _MANY}
    ),
    "BFGS": Abilities(1, dense=True, options={"gtol": 0, "maxiter": _MANY}),
    "CG": Abilities(1, options={"gtol": 0, "maxiter": _MANY}),
    "Newton-CG": Abilities(2, options={"xtol": 1e-30, "maxiter": _MANY}),
    "trust-ncg": Abilities(2, options={"gtol": 1e-30, "maxiter": _MANY}),
    "trust-krylov": Abilities(2, options={"gtol": 1e-30, "maxiter": _MANY}),
    "Nelder-Mead": Abilities(0, True, dense=True, options={"xatol": 1e-12, "fatol": 0}),
    "Powell": Abilities(0, True, dense=True, options={"xtol": 1e-10, "ftol": 0}),
}


def run_scipy(name: str, scaled: ScaledObjective, descent: Descent) -> str:
    """Run one of `SCIPY_METHODS` on rank 0. Collective."""
    problem = GatheredObjective(scaled, descent)
    if SCIPY_METHODS[name].dense and problem.size > _LARGEST_DENSE:
        raise ProblemError(
            f"scipy:{name} keeps a dense matrix, and suits at most {_LARGEST_DENSE} unknowns; the "
            f'controls have {problem.size}. Use method="auto".'
        )
    return problem.lead(lambda: _optimise(name, problem))


def _optimise(name: str, problem: GatheredObjective) -> str:
    import scipy.optimize

    abilities = SCIPY_METHODS[name]
    arguments: dict[str, Any] = {"callback": lambda x, *_: problem.accept(x)}
    if abilities.derivatives >= 1:
        arguments["jac"] = problem.gradient
    if abilities.derivatives == 2:
        arguments["hessp"] = problem.hessian_action
    if np.isfinite([problem.lower, problem.upper]).any():
        # Powell's method searches all that lies between the bounds, which may be decades.
        reach = 2.0 if name == "Powell" else np.inf
        limits = np.clip([problem.lower, problem.upper], -reach, reach)
        arguments["bounds"] = scipy.optimize.Bounds(*limits)
    if name == "SLSQP":
        # Its callback sees trial points, but it asks for gradients only at iterates.
        def gradient(x: Array) -> Array:
            problem.accept(x)
            return problem.gradient(x)

        arguments |= {"callback": None, "jac": gradient, "constraints": _constraints(problem)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        found = scipy.optimize.minimize(
            problem.value,
            np.zeros(problem.size),
            method=name,
            options=abilities.options,
            **arguments,
        )
    return str(found.message)


def _constraints(problem: GatheredObjective) -> list[dict[str, Any]]:
    return [
        {
            "type": kind,
            "fun": lambda x, rows=rows: -problem.constraint_values(x)[rows],
            "jac": lambda x, rows=rows: -problem.constraint_jacobian(x)[rows],
        }
        for kind, rows in (("eq", problem.is_equality), ("ineq", ~problem.is_equality))
        if rows.any()
    ]
