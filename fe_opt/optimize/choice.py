"""What `method="auto"` stands for."""

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.parallel import dot
from fe_opt.reduced.interface import ReducedProblem
from fe_opt.reduced.lagrangian import Lagrangian

# Past this condition number, Newton's CG takes longer than factorising the optimality system.
_ILL_CONDITIONED = 5e4
# The factors of that system take several times the memory of the PDE's.
_MOST_STATE_UNKNOWNS = 300_000


def choose_method(problem: ReducedProblem, is_plain: bool) -> str:
    """`is_plain` says that there are no bounds, constraints or options. Collective."""
    if not problem.has_cheap_hessian:
        return "lbfgs"
    lagrangian = problem.lagrangian() if is_plain and problem.is_quadratic else None
    suits_one_factorisation = (
        lagrangian is not None
        and lagrangian.has_default_solver
        and lagrangian.is_explicit
        and lagrangian.dimension < 3
        and problem.comm.allreduce(len(lagrangian.free)) <= _MOST_STATE_UNKNOWNS
        and not problem.controls.has_given_metric
    )
    if lagrangian and suits_one_factorisation and _is_barely_regularised(problem, lagrangian):
        return "kkt"
    return "newton"


def _is_barely_regularised(problem: ReducedProblem, lagrangian: Lagrangian) -> bool:
    """Whether the cost holds ½α‖q‖², with α > 0 far below the curvature along the gradient."""
    fields, metric, comm = problem.controls.fields, problem.controls.metric, problem.comm
    probe, no_state = metric.riesz(problem.derivative(), 1e-4), np.zeros(len(lagrangian.free))
    weighted, direct = metric.apply(probe), np.zeros_like(probe)
    # Each field has an α of its own, in its own units.
    for field in range(fields.count):
        own = fields.numbers == field
        action = lagrangian.hessian_action(None, np.append(no_state, own * probe))
        direct[own] = action[len(no_state) :][own]
    alphas = ratio(fields.sums(probe * direct), fields.sums(probe * weighted))
    misfit = fields.largest(direct - fields.spread(alphas) * weighted)
    is_used = fields.largest(probe) > 0
    if not is_used.any() or (alphas[is_used] <= 0).any():
        return False
    if (misfit > 1e-8 * fields.largest(direct)).any():
        return False
    step = ratio(probe, fields.spread(alphas))
    regularisation = dot(comm, step, weighted)
    return dot(comm, step, problem.hessian_action(step)) > _ILL_CONDITIONED * regularisation
