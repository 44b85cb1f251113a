"""What `method="auto"` stands for."""

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.parallel import dot
from fe_opt.reduced.fixed_point_sweeps import FixedPointSweeps
from fe_opt.reduced.reduced_functional import ReducedFunctional

# Past this condition number, Newton's CG takes longer than factorising the optimality system.
_ILL_CONDITIONED = 5e4
# The factors of that system take several times the memory of the PDE's.
_MOST_STATE_UNKNOWNS = 300_000


def choose_method(reduced: ReducedFunctional, is_plain: bool) -> str:
    """`is_plain` says that there are no bounds, constraints or options. Collective."""
    is_fixed_point = isinstance(reduced._sweeps, FixedPointSweeps)
    # Hessian actions are cheap beside a state solve, unless they have to repeat it.
    if is_fixed_point or not reduced._simulation.trajectory.keeps_all:
        return "lbfgs"
    if is_plain and _suits_one_factorisation(reduced) and _is_barely_regularised(reduced):
        return "kkt"
    return "newton"


def _suits_one_factorisation(reduced: ReducedFunctional) -> bool:
    stage, sweeps = reduced._simulation.stage, reduced._sweeps
    return (
        stage.is_plain_and_steady()
        and sweeps.is_quadratic
        and sweeps.cost.sums[0].summand.is_sum_of_forms
        and all(space.mesh.topology.dim < 3 for space in stage.layout.spaces)
        and reduced.comm.allreduce(stage.layout.size) <= _MOST_STATE_UNKNOWNS
        and all(isinstance(control._inner, str) for control in reduced.controls)
    )


def _is_barely_regularised(reduced: ReducedFunctional) -> bool:
    """Whether the cost holds ½α‖q‖², with α > 0 far below the curvature along the gradient."""
    sweeps, space, comm = reduced._sweeps, reduced._space, reduced.comm
    fields, probe = space.fields, reduced._metric.riesz(sweeps.derivative(), 1e-4)
    weighted, direct = reduced._metric.apply(probe), np.zeros_like(probe)
    # Each field has an α of its own, in its own units.
    for field in range(fields.count):
        own, action = fields.numbers == field, np.zeros_like(probe)
        parts = sweeps.cost.sums[0].summand.hessian_action(space.parts(own * probe, None))
        space.add(action, None, parts)
        direct[own] = action[own]
    alphas = ratio(fields.sums(probe * direct), fields.sums(probe * weighted))
    misfit = fields.largest(direct - fields.spread(alphas) * weighted)
    is_used = fields.largest(probe) > 0
    if not is_used.any() or (alphas[is_used] <= 0).any():
        return False
    if (misfit > 1e-8 * fields.largest(direct)).any():
        return False
    step = ratio(probe, fields.spread(alphas))
    regularisation = dot(comm, step, weighted)
    return dot(comm, step, sweeps.hessian_action(step)) > _ILL_CONDITIONED * regularisation
