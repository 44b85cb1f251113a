"""Flow through a porous medium: rigid, in mixed form; or elastic, after Biot."""

import ufl
from ufl import div, dot
from ufl.core.expr import Expr

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion

#: `petsc_options` that solve `mixed_darcy` through the pressure's Schur complement B M⁻¹Bᵀ. It is
#: applied exactly, and preconditioned by multigrid on B diag(M)⁻¹Bᵀ.
SCHUR_COMPLEMENT = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "cg",
    "fieldsplit_0_ksp_rtol": 1e-12,
    "fieldsplit_0_pc_type": "jacobi",
    "fieldsplit_1_ksp_type": "gmres",
    "fieldsplit_1_ksp_rtol": 1e-7,
    "fieldsplit_1_pc_type": "gamg",
}


def mixed_darcy(
    u: Expr, p: Expr, phi: Expr, psi: Expr, permeability: Expr | float = 1, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """The residual of u + K∇p = 0 and div u = 0, for u in H(div). Add ⟨p_D, φ·n⟩ where p = p_D."""
    return (dot(u, phi) / permeability - p * div(phi) + div(u) * psi) * dx


def pore_pressure(
    u: Expr,
    p: Expr,
    phi: Expr,
    chi: Expr,
    *,
    storage: Expr | float,
    mobility: Expr | float,
    coupling: Expr | float = 1,
    dx: ufl.Measure = ufl.dx,
) -> ufl.Form:
    """What Biot's model adds to elasticity: −α(p, div φ), and ∂ₜ(cp + α div u) = div(κ∇p)."""
    content = fo.Dt(storage * p + coupling * div(u))
    return (content * chi - coupling * p * div(phi)) * dx + diffusion(p, chi, mobility, dx)
