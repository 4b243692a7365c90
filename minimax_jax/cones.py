"""Self-dual cones, each with Nesterov and Todd's scaling of a slack and a weight inside it.

A Newton step keeps a pair near slack ∘ weight = target, where ∘ is the cone's own product, by

    weight + change of weight = pull(target) − stiffen(change of slack).

The formulas for the two curved cones are those of Vandenberghe, "The CVXOPT linear and quadratic
cone program solvers" (2010).
"""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array

from .numerics import eigh, epsilon, ratio, tiny
from .reductions import column_sums


class Cone(abc.ABC):
    """Built from a slack and a weight."""

    @abc.abstractmethod
    def stiffen(self, change: Array) -> Array: ...

    @abc.abstractmethod
    def pull(self, target: Array) -> Array: ...

    @abc.abstractmethod
    def product(self, slack: Array, weight: Array) -> Array:
        """What changes of both add to their product, beyond first order."""

    @abc.abstractmethod
    def shrinkage(self, slack: Array, weight: Array) -> Array:
        """For each cone, one over the share of these changes that reaches its boundary."""


class KinkCone(Cone):
    """One cone for each column t, whose kink is the least s for which s·unit − t is in it.

    That is also the largest ⟨u, t⟩ over the *slopes* u: the members of the cone with ⟨unit, u⟩ = 1.
    """

    @abc.abstractmethod
    def __init__(self, slack: Array, weight: Array) -> None: ...

    @abc.abstractmethod
    def stiffen(self, change: Array, give: Array | None = None) -> Array:
        """`give` is a compliance of each entry, in series with the cone's own."""

    @staticmethod
    @abc.abstractmethod
    def unit(like: Array) -> np.ndarray: ...

    @staticmethod
    @abc.abstractmethod
    def kink(t: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def slope(t: Array) -> Array:
        """The shortest slope that attains the kink's value."""

    @staticmethod
    @abc.abstractmethod
    def excess(t: Array, slope: Array) -> Array:
        """kink(t) − ⟨slope, t⟩, without cancellation."""

    @staticmethod
    @abc.abstractmethod
    def inverse(slack: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def tied(t: Array, slope: Array, length: Array) -> Array:
        """Which entries of t hold the point on the kink: slope · length outweighs their slack."""

    @staticmethod
    @abc.abstractmethod
    def across(tied: Array, v: Array) -> Array:
        """The part of v that leads off the kink."""

    @staticmethod
    @abc.abstractmethod
    def on_face(t: Array, slope: Array, tied: Array, eta: Array) -> Array:
        """A smooth function, equal to the kink where it is stationary in the slope's change η."""


class Orthant(KinkCone):
    """Vectors without a negative entry. The kink is the largest entry, which may be beside −∞."""

    def __init__(self, slack: Array, weight: Array) -> None:
        self.slack, self.weight = slack, weight

    def stiffen(self, change: Array, give: Array | None = None) -> Array:
        slack = self.slack if give is None else self.slack + self.weight * give
        return self.weight / slack * change

    def pull(self, target: Array) -> Array:
        return target / self.slack

    def product(self, slack: Array, weight: Array) -> Array:
        return slack * weight

    def shrinkage(self, slack: Array, weight: Array) -> Array:
        return jnp.maximum(-slack / self.slack, -ratio(weight, self.weight))

    @staticmethod
    def unit(like: Array) -> np.ndarray:
        return np.ones((len(like), 1), like.dtype)

    @staticmethod
    def kink(t: Array) -> Array:
        return t.max(0)

    @staticmethod
    def slope(t: Array) -> Array:
        highest = (t == t.max(0, keepdims=True)).astype(t.dtype)
        return highest / highest.sum(0, keepdims=True)

    @staticmethod
    def excess(t: Array, slope: Array) -> Array:
        return jnp.where(slope > 0, slope * (t.max(0, keepdims=True) - t), 0).sum(0)

    @staticmethod
    def inverse(slack: Array) -> Array:
        return 1 / slack

    @staticmethod
    def tied(t: Array, slope: Array, length: Array) -> Array:
        return slope * length[None] >= t.max(0, keepdims=True) - t

    @staticmethod
    def across(tied: Array, v: Array) -> Array:
        v = jnp.where(tied, v, 0)
        return jnp.where(tied, v - ratio(v.sum(0), tied.sum(0, dtype=v.dtype))[None], 0)

    @staticmethod
    def on_face(t: Array, slope: Array, tied: Array, eta: Array) -> Array:
        slope = jnp.where(tied | ~tied.any(0, keepdims=True), slope, 0)
        return ((slope / slope.sum(0, keepdims=True) + Orthant.across(tied, eta)) * t).sum(0)


def _tail(v: Array) -> Array:
    return jnp.sqrt(column_sums(jnp.square(v[1:])))


def _reflected(v: Array) -> Array:
    return v * (2 * Lorentz.unit(v) - 1)


def _with_head(head: Array, v: Array) -> Array:
    return jnp.where(Lorentz.unit(v) > 0, head[None], v)


def _normalised(v: Array) -> tuple[Array, Array]:
    """v at a determinant of 1, and the root of its own. Rounding must not put v outside."""
    tail = _tail(v)
    root = jnp.sqrt(jnp.maximum(v[0] - tail, epsilon(v) * v[0])) * jnp.sqrt(v[0] + tail)
    return v / root[None], root


def _boosted(w: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes the unit to w."""
    along = column_sums(w[1:] * v[1:])
    return _with_head(w[0] * v[0] + along, v + w * (v[0] + along / (1 + w[0]))[None])


class Lorentz(KinkCone):
    """Vectors whose first entry is at least the length of the rest. For (0, t) the kink is ‖t‖."""

    def __init__(self, slack: Array, weight: Array) -> None:
        self._slack, self._weight = _normalised(slack), _normalised(weight)
        (s, s_root), (z, z_root) = self._slack, self._weight
        gamma = jnp.sqrt((1 + jnp.maximum(column_sums(s * z), 1)) / 2)
        self.axis = (_reflected(s) + z) / (2 * gamma)[None]
        self.stiffness = (z_root / s_root)[None]
        mixed = (gamma + z[0])[None] * s + (gamma + s[0])[None] * z
        self._mean = _with_head(gamma, mixed / (s[0] + z[0] + 2 * gamma)[None])

    def stiffen(self, change: Array, give: Array | None = None) -> Array:
        axis, stiffness = self.axis, self.stiffness
        if give is None:
            along = column_sums(axis * change)
        else:  # by Sherman and Morrison's formula
            kept = 1 / (1 + stiffness * give)
            stiffness *= kept
            divisor = 1 + 2 * column_sums(stiffness * give * axis**2)
            along = column_sums(kept * axis * change) / divisor
        return stiffness * (2 * axis * along[None] - _reflected(change))

    def pull(self, target: Array) -> Array:
        mean = self._mean
        head = column_sums(_reflected(mean) * target)
        quotient = _with_head(head, (target - head[None] * mean) / mean[:1])
        return _boosted(self.axis, quotient) / self._slack[1][None]

    def product(self, slack: Array, weight: Array) -> Array:
        first, second = _boosted(self.axis, slack), _boosted(_reflected(self.axis), weight)
        return _with_head(column_sums(slack * weight), first[:1] * second + second[:1] * first)

    def shrinkage(self, slack: Array, weight: Array) -> Array:
        def of(change: Array, v: Array, root: Array) -> Array:
            return self.kink(-_boosted(_reflected(v), change)) / root

        return jnp.maximum(of(slack, *self._slack), of(weight, *self._weight))

    @staticmethod
    def unit(like: Array) -> np.ndarray:
        return np.eye(len(like), 1, dtype=like.dtype)

    @staticmethod
    def kink(t: Array) -> Array:
        return t[0] + _tail(t)

    @staticmethod
    def slope(t: Array) -> Array:
        return _with_head(jnp.ones_like(t[0]), ratio(t, _tail(t)[None]))

    @staticmethod
    def excess(t: Array, slope: Array) -> Array:
        turned, short = _tail(Lorentz.slope(t) - slope), jnp.abs(1 - _tail(slope) ** 2)
        return _tail(t) * (turned**2 + short) / 2

    @staticmethod
    def inverse(slack: Array) -> Array:
        v, root = _normalised(slack)
        return _reflected(v) / root[None]

    @staticmethod
    def tied(t: Array, slope: Array, length: Array) -> Array:
        at_tip = jnp.maximum(1 - _tail(slope), 0) * length >= _tail(t)
        return at_tip[None] & (Lorentz.unit(t) == 0)

    @staticmethod
    def across(tied: Array, v: Array) -> Array:
        return jnp.where(tied, v, 0)

    @staticmethod
    def on_face(t: Array, slope: Array, tied: Array, eta: Array) -> Array:
        flat = tied.any(0) | jnp.all(t == 0, 0)
        plane = ((slope + Lorentz.across(tied, eta)) * t).sum(0)
        return jnp.where(flat, plane, _tail(jnp.where(flat[None], 1, t)))


def _positive(eigenvalues: Array) -> Array:
    """Rounding must not put a matrix outside the cone."""
    return jnp.maximum(eigenvalues, epsilon(eigenvalues) * eigenvalues[:, -1:] + tiny(eigenvalues))


def _congruent(basis: Array, v: Array) -> Array:
    return basis @ v @ basis.mT


class Spectral(Cone):
    """A stack of symmetric positive semidefinite matrices."""

    def __init__(self, slack: Array, weight: Array) -> None:
        values, vectors = eigh(slack)
        roots = jnp.sqrt(_positive(values))[:, None]
        squares, rotation = eigh(_congruent((vectors * roots).mT, weight))
        self._mean = jnp.sqrt(_positive(squares))
        # Each of these takes its side of the pair to the diagonal matrix of `_mean`.
        half = jnp.sqrt(self._mean)[:, :, None]
        self._of_weight = ((vectors * roots) @ rotation).mT / half
        self._of_slack = ((vectors / roots) @ rotation).mT * half
        self.stiffness = self._of_slack.mT @ self._of_slack

    def stiffen(self, change: Array) -> Array:
        return _congruent(self.stiffness, change)

    def pull(self, target: Array) -> Array:
        quotient = 2 * target / (self._mean[:, None] + self._mean[:, :, None])
        return _congruent(self._of_slack.mT, quotient)

    def _scaled(self, slack: Array, weight: Array) -> tuple[Array, Array]:
        return _congruent(self._of_slack, slack), _congruent(self._of_weight, weight)

    def product(self, slack: Array, weight: Array) -> Array:
        product = jnp.matmul(*self._scaled(slack, weight))
        return (product + product.mT) / 2

    def shrinkage(self, slack: Array, weight: Array) -> Array:
        scale = jnp.sqrt(self._mean[:, None] * self._mean[:, :, None])
        return -eigh(jnp.concatenate([v / scale for v in self._scaled(slack, weight)]))[0][:, 0]
