"""The row of an `L1Ball`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..model.constraint import Dual, Linearisation, Rows
from ..reductions import largest


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbsoluteSum(Rows):
    """‖z − center‖₁ ≤ radius, as −t ≤ z − center ≤ t and Σt ≤ radius, with t eliminated.

    The slacks are t − (z − center), t + (z − center) and radius − Σt, in that order.
    """

    center: Array
    radius: Array

    @staticmethod
    def _split(stacked: Array) -> tuple[Array, Array, Array]:
        half = stacked.size // 2
        return stacked[:half], stacked[half:-1], stacked[-1:]

    def _slacks(self, z: Array, margin: Array, last: Array) -> Array:
        offset = 2 * (z - self.center)
        below, above = margin + jnp.maximum(-offset, 0), margin + jnp.maximum(offset, 0)
        return jnp.concatenate([below, above, last])

    def multipliers(self, dual: Dual) -> Array:
        return dual.weight[-1:]

    def tangent_values(self, at: Array) -> Callable[[Array], Array]:
        signs = jnp.sign(jax.lax.stop_gradient(at - self.center))
        return lambda z: (signs @ (z - self.center) - self.radius)[None]

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        room = jnp.maximum(jnp.abs(self.values(z)), jnp.mean(margin))
        share = jnp.where(room > 0, room, 1) / (z.size + 1)
        slack = self._slacks(z, share, share)
        return Dual(slack, mu / slack, z[:0])

    def normal(self, z: Array, dual: Dual) -> Array:
        below, above, _ = self._split(dual.weight)
        return below - above

    def products(self, z: Array, dual: Dual, normal: Array) -> Array:
        return (normal @ (z - self.center) - self.radius * largest(normal))[None]

    def _stiffness(self, dual: Dual) -> tuple[Array, Array]:
        """The stiffness of each t, and how t follows z."""
        below, above, _ = self._split(dual.weight / dual.slack)
        return below + above, (below - above) / (below + above)

    def _lift(self, dual: Dual, target: Array) -> Array:
        """The change of t if z and the row's multiplier stayed."""
        below, above, _ = self._split(target / dual.slack)
        return (below + above - dual.weight[-1]) / self._stiffness(dual)[0]

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        below, above, last = self._split(dual.weight / dual.slack)
        stiffness, tilt = self._stiffness(dual)
        compliance = jnp.sum(1 / stiffness) + 1 / last
        return Linearisation(4 * below * (above / stiffness), tilt[None], compliance)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        below, above, _ = self._split(target / dual.slack)
        pull = below - above - self._stiffness(dual)[1] * (below + above - dual.weight[-1])
        used = jnp.sum(dual.slack[:-1]) / 2 + jnp.sum(self._lift(dual, target))
        return pull, self.radius - used - target[-1:] / dual.weight[-1]

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        below, above, _ = self._split(dual.weight / dual.slack)
        stiffness = below + above
        lift = self._lift(dual, target) - dnu / stiffness
        last = (target[-1:] - dual.slack[-1] * dnu) / dual.weight[-1] - dual.slack[-1]
        # dt ∓ dz, arranged so that the small one is not a difference of large ones.
        slack = jnp.concatenate(
            [lift - 2 * above / stiffness * dz, lift + 2 * below / stiffness * dz, last]
        )
        weight = (target - dual.weight * slack) / dual.slack - dual.weight
        return Dual(slack, weight.at[-1].set(dnu[0]), dual.free)

    def settle(self, z: Array, dual: Dual) -> Dual:
        below, above, last = self._split(dual.slack)
        return dual._replace(slack=self._slacks(z, jnp.minimum(below, above), last))
