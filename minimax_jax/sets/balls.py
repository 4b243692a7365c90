"""Many balls at once, as second-order cones. As quadratic rows they take three times the steps."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..cones import Lorentz
from ..model.constraint import Dual, Inequalities, Linearisation
from ..numerics import ratio, tiny
from .geometry import Balls

_UNIT_POWER = 1 / 8  # of the least number; a compliance holds the fourth power of a row's unit


@dataclasses.dataclass(frozen=True, kw_only=True)
class BallRows(Inequalities):
    """(radius, z − center) equals a slack in the cone, with a column for each ball.

    The cone's stiffness is a diagonal plus a term of rank one, which takes the place of the row.
    """

    balls: Balls
    radii: Array

    @classmethod
    def of(cls, span: slice, balls: Balls, radii: Array) -> "BallRows":
        def values(z: Array) -> Array:
            return (balls.sums((z - balls.center) ** 2) - radii**2) / 2

        return cls(span, radii.size, values, diagonal=balls.spread, balls=balls, radii=radii)

    @property
    def is_round(self) -> bool:
        return True

    @property
    def _live(self) -> Array:
        return self.radii > tiny(self.radii)

    def _stack(self, flat: Array) -> Array:
        return flat.reshape(-1, self.size)

    def _masked(self, columns: Array, unit: float = 0.0) -> Array:
        return jnp.where(self._live[None], columns, unit * Lorentz.unit(columns))

    def _columns(self, head: Array, v: Array) -> Array:
        return jnp.concatenate([head[None], self.balls.columns(v)])

    def _cone(self, dual: Dual) -> Lorentz:
        return Lorentz(self._stack(dual.slack), self._masked(self._stack(dual.weight), 1))

    def present(self, dual: Dual) -> Array:
        return (Lorentz.unit(self._stack(dual.slack)) * self._live[None] > 0).ravel()

    def scalar(self, dual: Dual) -> bool:
        return False

    def product(self, dual: Dual, change: Dual) -> Array:
        return self._cone(dual).product(*map(self._stack, change[:2])).ravel()

    def shrinkage(self, dual: Dual, change: Dual) -> Array:
        return self._cone(dual).shrinkage(*map(self._stack, change[:2]))

    def multipliers(self, dual: Dual) -> Array:
        return ratio(dual.weight[: self.size], self.radii)

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        offsets = self._columns(0 * self.radii, z - self.balls.center)
        lengths, unit = Lorentz.kink(offsets), Lorentz.unit(offsets)
        heads = jnp.where(lengths < self.radii, self.radii, 2 * lengths)
        slack = self._masked(offsets + unit * heads[None], 1)
        return Dual(slack.ravel(), self._masked(mu * Lorentz.inverse(slack)).ravel(), z[:0])

    def normal(self, z: Array, dual: Dual) -> Array:
        return -self.balls.flat(self._stack(dual.weight)[1:])

    def products(self, z: Array, dual: Dual, normal: Array) -> Array:
        support = self.radii * Lorentz.kink(self._columns(0 * self.radii, normal))
        return self.balls.sums(normal * (z - self.balls.center)) - support

    def _split_stiffness(self, dual: Dual) -> tuple[Array, Array, Array]:
        """The diagonal, a column in the units of the row's gradient, and its compliance."""
        cone = self._cone(dual)
        least = tiny(self.radii) ** _UNIT_POWER
        size = jnp.where(self._live, jnp.clip(self.radii, least, 1 / least), 1) / cone.axis[0]
        return (
            cone.stiffness[0],
            self._masked(size[None] * cone.axis),
            size**2 / (2 * cone.stiffness[0]),
        )

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        diagonal, column, compliance = self._split_stiffness(dual)
        row = -self.balls.flat(column[1:])
        return Linearisation(
            self.balls.spread(diagonal),
            lambda v: self.balls.sums(row * v),
            compliance,
            None,
            self.patterns,
        )

    def _after(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        """The change of the slacks that takes them to z, and the weights that go with it."""
        cone = self._cone(dual)
        change = self._columns(self.radii, z - self.balls.center) - self._stack(dual.slack)
        return self._masked(change), self._masked(
            cone.pull(self._stack(target)) - cone.stiffen(change)
        )

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        return -self.balls.flat(self._after(z, dual, target)[1][1:]), 0 * self.radii

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        (miss, weight), (diagonal, column, _) = (
            self._after(z, dual, target),
            self._split_stiffness(dual),
        )
        move = self._columns(0 * self.radii, dz)
        weight += dnu[None] * column - diagonal[None] * move
        return Dual((miss + move).ravel(), weight.ravel() - dual.weight, dual.free)
