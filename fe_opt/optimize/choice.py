"""What `method="auto"` stands for."""

from collections.abc import Sequence

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.functionals.functional import Constraint
from fe_opt.optimize.constraints.box import Box
from fe_opt.parallel import anywhere, dot
from fe_opt.reduced.interface import ReducedProblem
from fe_opt.reduced.lagrangian import Lagrangian

# Past this condition number, Newton's CG takes longer than factorising the optimality system.
_ILL_CONDITIONED = 5e4
# The factors of that system take several times the memory of the PDE's.
_MOST_STATE_UNKNOWNS = 300_000


def choose_method(
    problem: ReducedProblem, box: Box, constraints: Sequence[object], has_options: bool
) -> str:
    """`has_options` says that the user has given some for TAO. Collective."""
    if not has_options and _is_topology(problem, box, constraints):
        return "mma"
    is_plain = not (box.is_bounded or constraints or has_options)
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


def _is_topology(problem: ReducedProblem, box: Box, constraints: Sequence[object]) -> bool:
    """Whether a limited amount of material is laid out, with a density between 0 and 1.

    Such a cost is far from convex, and most of the design ends on a bound. Newton's steps are then
    short, and MMA's approximation fits.
    """
    if not (constraints and all(isinstance(each, Constraint) for each in constraints)):
        return False
    is_density = (box.lower >= 0) & (box.upper <= 1)
    return problem.has_controlled_operator and not anywhere(problem.comm, not is_density.all())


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
