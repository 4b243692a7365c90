"""A set's support function, the largest ⟨slope, u⟩ in it, as a minimum over multipliers.

It is read from the claims that the set makes when it is lowered. Each entry of u is left to one
simple claim, whose support function is a formula. All other claims are dualised: each takes a part
of the slope, which its multipliers set, and charges for it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cones.polyhedral import NonNegativeCone
from ..model.builder import Builder
from ..model.claims import Claim, hull_of, tightest
from ..numerics import embed, join, root, varying
from ..sets.base import lower_sets
from ..sets.geometry import Balls, CrossPolytope, EuclideanBall, Simplices
from ..sets.spectra import AnyTrace, Spectraplex
from ..trace.layout import Layout, PyTree

Take = Callable[[int, bool], Array]  # gives so many new multipliers, and is told if they are ≥ 0


class Dual(NamedTuple):
    """The value is at least the support function wherever the rows hold, and meets it somewhere."""

    value: Array
    inequalities: Array
    equalities: Array


def _lengths(columns: Array) -> Array:
    return root(jnp.sum(columns**2, 0))


def _of_ball(ball: EuclideanBall, t: Array) -> Array:
    return ball.center @ t + ball.radius * _lengths(t)


def _of_balls(balls: Balls, t: Array) -> Array:
    return balls.center @ t + balls.columns(balls.radius)[0] @ _lengths(balls.columns(t))


def _of_cross_polytope(ball: CrossPolytope, t: Array) -> Array:
    return ball.center @ t + ball.radius * jnp.concatenate([t, -t]).max()


def _of_simplices(simplices: Simplices, t: Array) -> Array:
    return simplices.totals[:, 0] @ t.reshape(*simplices.shapes).max(1)


def _largest_eigenvalues(stack: AnyTrace | Spectraplex, t: Array) -> Array:
    return jnp.linalg.eigvalsh(stack.svec.unpack(t))[:, -1]


# Earlier ones are kept first: a simplex's formula rises with its slope, which may be convex.
_FORMULAS: dict[type, Callable[[Any, Array], Array] | None] = {
    Simplices: _of_simplices,
    Spectraplex: lambda stack, t: stack.totals[:, 0] @ _largest_eigenvalues(stack, t),
    AnyTrace: None,  # zero, where no eigenvalue is positive
    EuclideanBall: _of_ball,
    Balls: _of_balls,
    CrossPolytope: _of_cross_polytope,
}


def _has_bounds(claim: Claim) -> bool:
    return claim.lower is not None or claim.upper is not None


def _bounds(claims: Sequence[Claim], side: float, like: Array) -> tuple[Array, np.ndarray]:
    """The tightest, and where there is none. One that is traced must be finite."""

    def merged(bounds: Sequence[Array | None]) -> Array:
        whole = jnp.full_like(like, -side * jnp.inf)
        return whole.at[hull_of(claims)].set(tightest(claims, side, bounds)) if claims else whole

    given = [claim.bound(side) for claim in claims]
    missing = np.ones(like.size, bool)
    for claim, bound in zip(claims, given, strict=True):
        if bound is not None:
            with jax.ensure_compile_time_eval():
                known = claim.on_span(bound, side)
            traced = isinstance(known, jax.core.Tracer)
            missing[claim.variable.span] &= not traced and np.isinf(np.asarray(known))
    bound = merged(given)
    return jnp.where(missing, 0, jnp.where(jnp.isinf(bound), jnp.nan, bound)), missing


@dataclasses.dataclass
class _Terms:
    """A dual form while it is being built."""

    slope: Array  # what no multiplier has taken yet
    take: Take
    value: Array
    inequalities: list[Array] = dataclasses.field(default_factory=list)

    def dualise_rows(self, claim: Claim) -> None:
        for c in (c for c in claim.constraints if c.cone.size):
            prices = self.take(c.cone.size, isinstance(c.cone, NonNegativeCone))
            origin = varying(jnp.zeros(self.slope.shape, self.slope.dtype))
            at_zero, pull = jax.vjp(lambda z, c=c: c(z, {})[0], origin)
            self.value, self.slope = self.value - prices @ at_zero, self.slope - pull(prices)[0]

    def charge(self, claim: Claim, t: Array) -> None:
        geometry: Any = claim.geometry
        if formula := _FORMULAS[type(geometry)]:
            self.value += formula(geometry, t)
        else:
            self.inequalities.append(_largest_eigenvalues(geometry, t))

    def dualise_whole(self, claim: Claim) -> None:
        variable = claim.variable
        share = self.take(variable.size if claim.is_folded else variable.layout.size, False)
        self.charge(claim, share)
        if claim.is_folded:
            self.slope -= jax.vjp(variable.entries, self.slope)[1](share)[0]
        else:
            self.slope -= embed(share, variable.span, self.slope.size)

    def entrywise(self, flat: Sequence[Claim], budgets: Sequence[Claim], own: np.ndarray) -> Dual:
        """Each of these entries lies between its bounds, and pays for leaving a budget's centre."""
        size, t = self.slope.size, self.slope
        (lower, no_lower), (upper, no_upper) = (_bounds(flat, side, t) for side in (1, -1))
        price, center, priced = jnp.zeros_like(t), jnp.zeros_like(t), np.zeros(size, bool)
        for claim in budgets:
            ball: Any = claim.geometry
            span, (rate,) = claim.variable.span, self.take(1, True)
            self.value, priced[span] = self.value + ball.radius * rate, True
            price += embed(jnp.full_like(ball.center, rate), span, size)
            center += embed(ball.center, span, size)
        nearest = jnp.where(~no_lower & (center < lower), lower, center)
        nearest = jnp.where(~no_upper & (nearest > upper), upper, nearest)
        ends = (lower, no_lower), (upper, no_upper)
        corners = [jnp.where(none, nearest, end) for end, none in ends if not none[own].all()]
        corners += [nearest] * bool(budgets)
        gains = [t * u - price * jnp.abs(u - center) if budgets else t * u for u in corners]
        if gains:
            best = jnp.stack([_where(own, gain) for gain in gains])
            self.value += (best.max(0) if len(gains) > 1 else best).sum()
        free = no_lower & no_upper & ~priced
        rows = _where(own & ~free & no_upper, t - price), _where(own & ~free & no_lower, -t - price)
        return Dual(self.value, join([*self.inequalities, *rows], t), _where(own & free, t))


def _where(mask: np.ndarray, v: Array) -> Array:
    return v if mask.all() else v[np.flatnonzero(mask).astype(np.int32)]


def claims_of(sets: PyTree, layout: Layout) -> list[Claim]:
    builder = Builder([layout], [0])
    with jax.ensure_compile_time_eval():  # so that infinite bounds show
        lower_sets(sets, builder, builder.variables[0])
    return [claim for claim in builder.claims if claim.variable.size]


def dual_form(claims: Sequence[Claim], slope: Array, take: Take) -> Dual:
    def is_round(claim: Claim) -> bool:
        """A simplex among other bounds has fewer multipliers as bounds and a row."""
        span, others = claim.variable.span, (c for c in claims if c is not claim and _has_bounds(c))
        meets = any(
            c.variable.start < span.stop and span.start < c.variable.span.stop for c in others
        )
        return type(claim.geometry) in _FORMULAS and not (_has_bounds(claim) and meets)

    empty = jnp.any(jnp.array([claim.empty for claim in claims], bool))
    terms = _Terms(slope, take, jnp.where(empty, -jnp.inf, 0).astype(slope.dtype))
    flat = [claim for claim in claims if not is_round(claim)]
    bounded, covered, priced = np.zeros((3, slope.size), bool)
    for claim in flat:
        terms.dualise_rows(claim)
        bounded[claim.variable.span] |= _has_bounds(claim)
    kept, budgets = list[Claim](), list[Claim]()
    for claim in sorted(
        filter(is_round, claims), key=lambda c: [*_FORMULAS].index(type(c.geometry))
    ):
        span = claim.variable.span
        vacant = not (claim.is_folded or (covered | priced)[span].any())
        if vacant and not bounded[span].any():
            kept, covered[span] = [*kept, claim], True
        elif vacant and isinstance(claim.geometry, CrossPolytope):
            budgets, priced[span] = [*budgets, claim], True
        else:
            terms.dualise_whole(claim)
    for claim in kept:
        terms.charge(claim, terms.slope[claim.variable.span])
    return terms.entrywise(flat, budgets, ~covered)
