"""One run of a TAO solver on a scaled objective."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fe_opt.assembly.garbage import empty_queue, lasting
from fe_opt.errors import ConvergenceError
from fe_opt.optimize.descent import Descent
from fe_opt.optimize.methods.lbfgs import LBFGSInverse
from fe_opt.optimize.scaled_objective import ScaledObjective
from fe_opt.parallel import Array, Flags, dot
from fe_opt.solvers.callbacks import Callbacks
from fe_opt.solvers.options import Options, PrefixedOptions, reason_name

_REASON = PETSc.TAO.ConvergedReason
_COMMON = {
    "tao_max_it": 10**9,
    # The default guesses which bounds will be active by a distance that has no natural scale.
    "tao_bnk_as_type": "none",
    # Truncated CG copes with negative curvature, so the Hessian need never be shifted.
    **{f"tao_{group}_{limit}": 0.0 for group in ("bnk", "nls") for limit in ("imax", "pmax")},
}
_NEWTON = {
    "tao_bnk_init_type": "direction",
    "tao_bnk_ksp_type": "stcg",
    "tao_bnk_ksp_norm_type": "natural",
    "tao_bnk_ksp_cg_dtype": "preconditioned",
    "tao_bnk_ksp_max_it": 1000,
    "tao_trust0": 1.0,
}
METHODS: dict[str, Options] = {
    "newton": _NEWTON | {"tao_type": "bnls"},
    "trust-region": _NEWTON | {"tao_type": "bntr"},
    # Our inverse takes the place of the preconditioner; TAO keeps the active set and the search.
    "lbfgs": _NEWTON
    | {"tao_type": "bnls", "tao_bnk_ksp_type": "preonly", "tao_bnk_ksp_norm_type": "none"},
}


# What TAO's other types accept. Those left out solve other kinds of problem.
BOUNDED_TYPES = (
    "blmvm",
    "bncg",
    "bnls",
    "bntl",
    "bntr",
    "bqnkls",
    "bqnktl",
    "bqnktr",
    "bqnls",
    "tron",
)
UNBOUNDED_TYPES = ("cg", "lmvm", "nls", "nm", "ntl", "ntr")


def run_tao(method: str, options: Options, scaled: ScaledObjective, descent: Descent) -> str:
    """Run one of `METHODS`, or "tao:<type>", with the user's options. Collective."""
    return _TaoRun(method, options, scaled, descent).run()


class _TaoRun:
    def __init__(
        self, method: str, options: Options, scaled: ScaledObjective, descent: Descent
    ) -> None:
        self._scaled, self._objective, self._method = scaled, scaled.objective, method
        self._given, self._descent = options, descent
        self._callbacks = Callbacks()
        self._free = np.ones(len(scaled.scaling), dtype=bool)
        self._restore_pc: Callable[[], None] = lambda: None
        self._last_move = 0
        self._forcing = self._first_size = self._rtol = 0.0
        if method == "lbfgs":
            descent.allow_rough_states()
        self._comm = lasting(scaled.objective.comm)
        self._lbfgs = LBFGSInverse(scaled.objective.comm) if method == "lbfgs" else None

    def run(self) -> str:
        defaults = METHODS.get(self._method) or {"tao_type": self._method.removeprefix("tao:")}
        options = PrefixedOptions({**_COMMON, **defaults, **self._given})
        for comm in (self._comm, self._objective.comm):
            empty_queue(comm)  # What earlier runs on this problem have dropped.
        with self._callbacks as callbacks:
            tao = callbacks.own(PETSc.TAO().create(self._comm))
            self._configure(tao, options)
            options.warn_of_unused(name for name in self._given if "view" not in name)
            try:
                callbacks.run(tao.solve)
            except ConvergenceError as error:
                # At a jump of the cost, Moré and Thuente's search may fail one of its own checks.
                if callbacks.failure or "TaoLineSearchApply" not in str(error.__cause__):
                    raise
                tao.setConvergedReason(_REASON.DIVERGED_LS_FAILURE)
            return reason_name(_REASON, tao.getConvergedReason())

    def _configure(self, tao: PETSc.TAO, options: PrefixedOptions) -> None:
        callbacks, scaled = self._callbacks, self._scaled
        x = self._vector(np.zeros_like(scaled.scaling))
        tao.setSolution(x)
        tao.setObjective(callbacks.guarded(lambda _, x: scaled.value(x.array_r.copy()), np.nan))
        evaluate = callbacks.guarded(self._value_and_gradient, np.nan)
        tao.setObjectiveGradient(evaluate, None)
        tao.setGradient(evaluate, None)
        if self._objective.box.is_bounded:
            limits = (
                np.clip(b, PETSc.NINFINITY, PETSc.INFINITY) for b in (scaled.lower, scaled.upper)
            )
            tao.setVariableBounds(*map(self._vector, limits))
        tao.setHessian(callbacks.guarded(self._new_hessian), self._hessian(x, None))
        options.configure(tao)
        tao.setConvergenceTest(self._test)
        if tao.getType() == PETSc.TAO.Type.NTL:
            self._lend_bfgs(callbacks.own(tao.getKSP()))
        if self._method in METHODS:
            callbacks.precondition(callbacks.own(tao.getKSP()), self._precondition)

    def _lend_bfgs(self, ksp: PETSc.KSP) -> None:
        """After a failed line search, ntl crashes unless it has a BFGS matrix (PETSc 3.25).

        It takes that from an "lmvm" preconditioner as it starts. So lend it one until then.
        """
        chosen = self._callbacks.own(ksp.getPC())
        if chosen.getType() != PETSc.PC.Type.LMVM:
            lent = self._callbacks.own(PETSc.PC().create(self._comm))
            lent.setType(PETSc.PC.Type.LMVM)
            ksp.setPC(lent)
            self._restore_pc = lambda: ksp.setPC(chosen)

    def _vector(self, array: Array) -> PETSc.Vec:
        return self._callbacks.own(PETSc.Vec().createWithArray(array, comm=self._comm))

    def _value_and_gradient(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array_w[:] = self._scaled.value_and_gradient(x.array_r.copy())
        return value

    def _test(self, tao: PETSc.TAO) -> None:
        self._callbacks.guarded(self._accept)(tao, tao.getSolution())
        # Some types would try the same step for ever. A simplex moves one vertex at a time.
        is_simplex = tao.getType() == PETSc.TAO.Type.NM
        patience = 100 * (tao.getSolution().size + 1) if is_simplex else 3
        if self._callbacks.failure is not None:
            tao.setConvergedReason(_REASON.DIVERGED_USER)
        elif tao.getIterationNumber() > self._last_move + patience:
            tao.setConvergedReason(_REASON.DIVERGED_LS_FAILURE)

    def _accept(self, tao: PETSc.TAO, x: PETSc.Vec) -> None:
        old = self._objective.current
        if self._scaled.accept(x.array_r.copy()):
            self._last_move = tao.getIterationNumber()
            if self._lbfgs:
                self._lbfgs.add(old, self._objective.current)
            self._descent.report_iterate()

    def _new_hessian(self, tao: PETSc.TAO, x: PETSc.Vec, *_: object) -> None:
        self._restore_pc()
        self._accept(tao, x)
        self._free = np.ones_like(self._free)
        if self._method in METHODS and "tao_bnk_ksp_rtol" not in self._given:
            tao.getKSP().setTolerances(rtol=(forcing := self._descent.forcing()))
            self._forcing, self._first_size = forcing, 0.0

    def _hessian(self, like: PETSc.Vec, free: Flags | None) -> PETSc.Mat:
        """The Hessian as a shell. By asking for a part of it, TAO tells us its active set."""

        def multiply(x: Array) -> Array:
            step = self._scaled.scaling * (x if free is None else self._extended(x))
            self._objective.restore()
            action = self._scaled.dual(
                self._objective.problem.rough_hessian_action(step, self._rtol)
            )
            return action if free is None else action[free]

        def part(mat: PETSc.Mat, rows: PETSc.IS, *_: object) -> PETSc.Mat:
            self._free = np.zeros_like(self._free)
            self._free[rows.indices - mat.getOwnershipRange()[0]] = True
            return self._hessian(self._vector(np.zeros(rows.getLocalSize())), self._free)

        product = self._callbacks.filling(multiply)
        context = SimpleNamespace(mult=product, multTranspose=product, createSubMatrix=part)
        return self._callbacks.shell(like, context)

    def _extended(self, x: Array) -> Array:
        full = np.zeros(len(self._free))
        full[self._free] = x
        return full

    def _precondition(self, residual: Array) -> Array:
        scaled, free = self._scaled, self._free
        derivative = self._extended(residual) * scaled.unit / scaled.scaling
        riesz = self._objective.metric.preconditioner(free)
        first_length = scaled.length**2 / scaled.unit
        if self._lbfgs:
            step = self._lbfgs.solve(derivative, free, riesz, first_length)
        else:
            if self._method == "newton":
                self._objective.restore()
                riesz = self._objective.problem.hessian_preconditioner(riesz, free)
            step = first_length * riesz(derivative)
            self._relax(abs(dot(self._objective.comm, step, derivative)) ** 0.5)
        return (step / scaled.scaling)[free]

    def _relax(self, size: float) -> None:
        """As the residual of CG shrinks, so does the harm that an inexact product can do."""
        self._first_size = self._first_size or size
        self._rtol = min(0.3 * self._forcing * self._first_size / size, 1e-2) if size else 0.0
