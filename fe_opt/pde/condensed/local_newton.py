"""Newton's method for the internal variables alone, in all cells at once, each at its own pace."""

from collections.abc import Callable

import numpy as np

from fe_opt.assembly.scales import ratio
from fe_opt.parallel import Array, anywhere, largest
from fe_opt.pde.condensed.internal_variables import InternalVariables

_SMALL = 1e-10  # The last correction, as a share of its scale.
_FALL = 1e-6  # What is left of the residual then, at most.
_MOST_STEPS = 200  # Under a steep power law, each takes away only a small share of the stress.


class LocalNewton:
    """It does its best, and says if that was not good enough. Collective.

    Steps are whole, since a line search creeps up to a kink that one step would cross. But a block
    that turns back has passed its root, and may then go only half as far as it came.
    """

    def __init__(self, internal: InternalVariables) -> None:
        self._internal = internal
        self._loads = np.zeros(internal.fields.count)

    def solve(self, place: Callable[[Array], None], guess: Array) -> tuple[Array, bool]:
        """Their values, which `place` writes to the states; and whether these are a solution."""
        internal, fields, comm = self._internal, self._internal.fields, self._internal.comm
        x, sizes, local = guess, fields.largest(guess), None
        damping, scales = _Damping(internal), np.zeros_like(guess)
        for _ in range(_MOST_STEPS):
            place(x)
            loads = fields.largest(residual := internal.residual())
            if not loads.any():
                return x, True
            self._note(loads)
            if local is not None:  # The old inverse tells whether a new one is needed.
                correction = internal.apply(local.inverse, residual)
                if largest(comm, ratio(correction, scales)) <= _SMALL:
                    return x - correction, self._is_small(loads, place, x, scales)
            local = internal.jacobian()
            correction = internal.apply(local.inverse, residual)
            if internal.is_linear:
                return x - correction, local.is_regular
            ends = np.abs(x) + np.abs(np.nan_to_num(correction, posinf=0, neginf=0))
            reach = fields.spread(np.maximum(sizes, fields.largest(ends)))
            # A component that is zero in the solution has the round-off of those that it meets.
            felt = internal.apply(
                np.abs(local.inverse), internal.apply(np.abs(local.entries), reach)
            )
            scales = np.fmax(felt, reach)
            if (move := damping.move(correction, scales)) is None:
                break
            x = x - move
        return x, False

    def _note(self, loads: Array) -> None:
        self._loads = np.maximum(self._loads, np.where(loads < np.inf, loads, 0.0))

    def _is_small(
        self, loads: Array, place: Callable[[Array], None], x: Array, scales: Array
    ) -> bool:
        """Whether a residual is small beside others. A steep Jacobian hides one that is not."""
        if (loads > _FALL * self._loads).any():
            shares = np.random.default_rng(self._internal.comm.rank).uniform(0, 0.01, len(x))
            place(x + shares * scales)
            self._note(self._internal.fields.largest(self._internal.residual()))
        return bool((loads <= _FALL * self._loads).all())


class _Damping:
    """How much of its correction each block takes."""

    def __init__(self, internal: InternalVariables) -> None:
        self._blocks, self._count, self._comm = internal.blocks, internal.count, internal.comm
        self._step, self._is_wary = np.zeros(len(self._blocks)), np.zeros(self._count, dtype=bool)

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._blocks, values, self._count)

    def move(self, correction: Array, scales: Array) -> Array | None:
        """None if there is no way on. Collective."""
        ahead, behind = ratio(correction, scales), ratio(self._step, scales)
        length, came = np.sqrt(self._sums(ahead**2)), np.sqrt(self._sums(behind**2))
        is_lost, turns = ~np.isfinite(length), self._sums(ahead * behind) < 0
        allowed = np.where(turns, came / 2, np.where(self._is_wary, 1.5 * came, np.inf))
        shares = np.where((length > allowed) & (length > _SMALL), ratio(allowed, length), 1.0)
        self._is_wary = turns | is_lost | (shares < 1)
        # From where the equation is undefined, half of the last step is taken back.
        back = is_lost[self._blocks]
        self._step = np.where(back, self._step / 2, shares[self._blocks] * correction)
        is_moving = anywhere(self._comm, (np.abs(self._step) > 1e-3 * _SMALL * scales).any())
        if not is_moving and largest(self._comm, length) > _SMALL:
            return None
        return np.where(back, -self._step, self._step)
