"""The inner product in which optimisers work: each control's own, over the square of its scale."""

from collections.abc import Sequence

import numpy as np

from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.controls.space import ControlSpace
from fe_opt.optimize.constraints.box import Box
from fe_opt.parallel import Array, Flags, Operator

# The scale of a control on which nothing depends as yet. It stays put until something does.
_DORMANT = 1e-80
# Scales that are right within this factor are not worth a restart.
_DRIFT = 3.0
_FAR = 30.0


class ScaledMetric:
    """D⁻¹·M·D⁻¹, with one number in D for each field. Collective.

    D makes the cost equally curved along all controls, so their units drop out. Only the ratios
    within D count, and a single control keeps D = 1.

    Attributes:
        plain: M.
        groups: The fields that share a scale, once `fit` has been called.
        shares: Likewise, each entry's share of its group's volume.
    """

    groups: FieldPartition
    shares: Array

    def __init__(self, space: ControlSpace) -> None:
        self.plain, self._space, self.fields = space.metric, space, space.fields
        self.is_fitted = False
        self._set(np.ones(self.fields.count))

    def norm(self, x: Array) -> float:
        """The norm of a control."""
        return self.plain.norm(x / self._scaling)

    def dual_norm(self, dual: Array) -> float:
        """The norm of the gradient that belongs to a derivative."""
        return self.joined(self.plain.dual_norms(dual))

    def joined(self, dual_norms: Array) -> float:
        """`dual_norm`, from the plain one of each field."""
        return float(np.linalg.norm(self.scales * dual_norms))

    def riesz(self, dual: Array) -> Array:
        """The gradient that belongs to a derivative."""
        return self._scaling * self.plain.riesz(self._scaling * dual)

    def diagonal(self) -> Array:
        """The diagonal of the matrix."""
        return self.plain.diagonal() / self._scaling**2

    def preconditioner(self, free: Flags) -> Operator:
        """Nearly the inverse between the `free` entries, and zero on the others."""
        inverse, scaling = self.plain.preconditioner(free), self._scaling
        return lambda dual: scaling * inverse(scaling * dual)

    def sizes(self, x: Array) -> Array:
        """The root mean square of each group."""
        return self.groups.sums(self.shares * x**2) ** 0.5

    def has_shrunk(self, old: Array, new: Array) -> bool:
        """Whether a group has lost most of its size, and so has left its start far behind."""
        return bool((self.sizes(old) > _FAR * self.sizes(new)).any())

    def has_grown(self, old: Array, new: Array) -> bool:
        """Whether one has gained as much, unless from zero."""
        before = self.sizes(old)
        return bool(((before > 0) & (self.sizes(new) > _FAR * before)).any())

    def given_sizes(self) -> Array:
        """The user's scale of each group, or zero."""
        return self.groups.largest(self.fields.spread(self._space.scales()))

    def fit(
        self,
        control: Array,
        value: float,
        derivative: Array,
        hessian: Operator,
        box: Box,
        violations: Sequence[tuple[float, Array]],
    ) -> bool:
        """Find the scales at a point, and return whether they have changed.

        Args:
            control: The point.
            value: The cost there.
            derivative: Under constraints, with the magnitudes of their forces added.
            hessian: The action of its Hessian, or the Lagrangian's.
            box: The bounds.
            violations: For each constraint, its size and its derivative.
        """
        is_first, self.is_fitted = not self.is_fitted, True
        if is_first:
            self.groups = self._space.groups(*map(self.fields.largest, (derivative, control)))
            self._probe, diagonal = np.zeros_like(control), self.plain.diagonal()
            self.shares = diagonal / self.groups.spread(self.groups.sums(diagonal))
        if self.groups.count == 1:
            return False
        # Lengths are taken in the plain norm, in which a typical entry counts with this factor.
        roots = self._roots()
        scales = self.given_sizes() * roots
        if not scales.all():
            widths = self.groups.largest(box.upper - box.lower) * roots
            sizes = self.sizes(control) * roots
            curvatures = self._curvatures(value, derivative, hessian, sizes, widths)
            sizes = np.where(sizes > 0, sizes, np.where(np.isfinite(widths), widths, 0.0))
            for size, normal in violations:
                reach = ratio(size, self._dual_norms(normal))
                sizes = np.where((sizes == 0) & np.isfinite(reach), reach, sizes)
            # The change of cost that goes with a typical step, for controls that it does not see.
            change = next(
                (
                    each
                    for each in (
                        (curvatures * scales**2).max(),
                        (curvatures * sizes**2).max(),
                        abs(value),
                        ratio(self._dual_norms(derivative) ** 2, curvatures).clip(0, 1e300).max(),
                    )
                    if 0 < each < 1e300
                ),
                1.0,
            )
            found = np.where(curvatures > 0, ratio(change, curvatures) ** 0.5, sizes)
            scales = np.where(scales > 0, scales, np.where(found > 0, found, _DORMANT))
        scales = self.fields.largest(self.groups.spread(scales))
        drift = scales / self.scales
        if is_changed := is_first or drift.max() > _DRIFT * drift.min():
            self._set(scales)
        return bool(is_changed)

    def _curvatures(
        self,
        value: float,
        derivative: Array,
        hessian: Operator,
        sizes: Array,
        widths: Array,
    ) -> Array:
        """Along the first gradient of each group; or what would stop a step in time."""
        groups, rates = self.groups, self._dual_norms(derivative)
        gradient = derivative / self.plain.diagonal()
        is_known = groups.spread(groups.largest(self._probe)) > 0
        fresh = ratio(gradient, groups.spread(groups.largest(gradient)))
        self._probe = np.where(is_known, self._probe, fresh)
        probe = np.where(groups.spread(groups.largest(self._probe)) > 0, self._probe, 1.0)
        image = np.zeros_like(probe)
        for group in range(groups.count):
            own = groups.numbers == group
            image[own] = hessian(own * probe)[own]
        masses = np.abs(groups.sums(probe * self.plain.apply(probe)))
        curvatures = np.abs(groups.sums(probe * image)) / masses
        # A step stays within the bounds, and does not promise a hundred times the whole cost.
        for floor in (ratio(rates, widths), ratio(rates**2, 100 * abs(value))):
            curvatures = np.where(np.isfinite(floor), np.maximum(curvatures, floor), curvatures)
        is_linear = (curvatures == 0) & (rates > 0)
        fallback = np.where(sizes > 0, ratio(rates, sizes), rates**2 / ((rates * sizes).max() or 1))
        return np.where(is_linear, fallback, curvatures)

    def _dual_norms(self, dual: Array) -> Array:
        """Roughly the plain dual norm of each group."""
        return self.groups.sums(dual**2 / self.plain.diagonal()) ** 0.5

    def _roots(self) -> Array:
        """The plain norm of the function 1 in each group; a seminorm has only its diagonal."""
        ones = np.ones(self._space.size)
        volumes, traces = map(self.groups.sums, (self.plain.apply(ones), self.plain.diagonal()))
        return np.where(volumes > 1e-12 * traces, volumes, traces) ** 0.5

    def _set(self, scales: Array) -> None:
        self.scales = scales
        self._scaling = scales[0] if len(scales) == 1 else self.fields.spread(scales)
