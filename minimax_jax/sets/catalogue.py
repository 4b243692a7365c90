"""The sets that users write. Each is a pytree of its parameters."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.array_utils import normalize_axis_tuple

from ..atoms.lowering import lower_inequalities, trace_atoms
from ..cones.polyhedral import NonNegativeCone, ZeroCone
from ..cones.second_order import SecondOrderCone
from ..cones.semidefinite import SemidefiniteCone
from ..matrices import Entries, Matrix, is_sparse, real_sparse
from ..model.builder import Builder
from ..model.claims import Claim
from ..model.constraint import ConeConstraint, Curvature, Keyed, least_variable
from ..model.geometry import Interval
from ..model.recover import Multipliers
from ..model.variable import Variable
from ..notices import warn
from ..numerics import root, split, tiny
from ..trace.layout import Layout, PyTree, with_arrays
from ..trace.program import Traced
from ..trace.structure import is_affine
from .base import Set, broadcast, leaf_by_leaf, require, spread
from .geometry import Balls, CrossPolytope, EuclideanBall, Simplices
from .spectra import AnyTrace, Spectraplex, trace_rows
from .trees import Plans, Tree


class NonNegative(Set):
    """Every entry is at least zero."""

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        zeros = spread(0, variable, "zero")
        claim = builder.claim(variable, Interval(zeros, zeros + jnp.inf), lower=zeros)
        return {"lower": lambda m: variable.shaped(m.bound(claim, 1))}


class Box(Set):
    """`lower <= z <= upper`, entry by entry.

    The bounds broadcast against the variable, or are pytrees like it. They may be infinite or
    equal, and None means no bound.
    """

    _fields = ("lower", "upper")

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = with_arrays(-math.inf if lower is None else lower, "Box's lower")
        self.upper = with_arrays(math.inf if upper is None else upper, "Box's upper")
        lowers, uppers = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if 1 in (len(lowers), len(uppers)):
            lowers, uppers = lowers * len(uppers), uppers * len(lowers)
        for low, high in zip(lowers, uppers, strict=False):
            shapes = jnp.shape(low), jnp.shape(high)
            try:
                np.broadcast_shapes(*shapes)
            except ValueError:
                raise ValueError(f"Box's lower and upper must broadcast, not {shapes}") from None
            require(np.less_equal, "Box's lower must be at most its upper, and not NaN", low, high)

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        lower = spread(self.lower, variable, "Box's lower")
        upper = spread(self.upper, variable, "Box's upper")
        claim = builder.claim(variable, Interval(lower, upper), lower=lower, upper=upper)
        return {
            "lower": lambda m: variable.shaped(m.bound(claim, 1)),
            "upper": lambda m: variable.shaped(m.bound(claim, -1)),
        }


class _NormBall(Set):
    _fields = ("radius", "center")

    def __init__(self, radius: Any = 1.0, center: PyTree = 0.0) -> None:
        name = type(self).__name__
        self.radius = with_arrays(radius, f"{name}'s radius")
        self.center = with_arrays(center, f"{name}'s center")
        message = f"{name}'s radius must be a finite number that is not negative"
        require(lambda r: (r >= 0) & np.isfinite(r), message, self.radius)

    def _parameters(self, variable: Variable) -> tuple[Array, Array]:
        name = type(self).__name__
        radius = broadcast(self.radius, (), variable, f"{name}'s radius")[0]
        return spread(self.center, variable, f"{name}'s center"), radius


def _claim_ball(
    builder: Builder, variable: Variable, ball: EuclideanBall, *constraints: ConeConstraint
) -> Claim:
    fixed = jnp.broadcast_to(ball.radius <= tiny(ball.radius), variable.size)
    return builder.claim(variable, ball, constraints, fixed=fixed, empty=jnp.any(ball.radius < 0))


class Ball(_NormBall):
    """`‖z − center‖₂ <= radius`, over all the entries that the set covers.

    With `axis`, an integer or a tuple of them, each vector along it has a ball of its own. `radius`
    is then a number, or an array with an entry for each vector.
    """

    _static = ("axis",)
    axis: int | tuple[int, ...] | None = None

    def __init__(
        self, radius: Any = 1.0, center: PyTree = 0.0, axis: int | tuple[int, ...] | None = None
    ) -> None:
        super().__init__(radius, center)
        axes = axis if isinstance(axis, tuple) else (axis,)
        if axis is not None:
            if not all(isinstance(k, int | np.integer) and not isinstance(k, bool) for k in axes):
                raise TypeError(f"Ball's axis must be None, an integer or a tuple, not {axis!r}")
            self.axis = axis

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        if self.axis is not None:
            centers = spread(self.center, variable, "Ball's center")
            own = iter(split(centers, [(leaf.size,) for leaf in variable.leaves()]))
            return leaf_by_leaf(variable, lambda leaf: self._along_axis(builder, leaf, next(own)))
        center, radius = self._parameters(variable)

        # One ball takes fewer steps as a quadratic row, and many take fewer as cones.
        def excess(z: Array, _: Keyed) -> Array:
            return (jnp.sum((variable.entries(z) - center) ** 2) - radius**2) / 2

        cone = NonNegativeCone((1, 1))
        row = builder.constrain(variable, excess, cone, curvature=Curvature.DIAGONAL)
        claim = _claim_ball(builder, variable, EuclideanBall(center, radius), row)
        return {
            "radius": lambda m: radius * m.dual(row)[0, 0] + root(jnp.sum(m.holding(claim) ** 2))
        }

    def _along_axis(self, builder: Builder, leaf: Variable, center: Array) -> dict[str, Any]:
        (shape,), given = leaf.layout.shapes, cast(Any, self.axis)
        axes = tuple(sorted(normalize_axis_tuple(given, len(shape), "Ball's axis")))
        thin = tuple(1 if k in axes else size for k, size in enumerate(shape))
        each = tuple(size for k, size in enumerate(shape) if k not in axes)
        wanted = thin if jnp.ndim(self.radius) == len(shape) else each
        radii = broadcast(self.radius, wanted, leaf, "Ball's radius")
        if not leaf.size:
            return {"radius": lambda _: jnp.zeros(wanted, radii.dtype)}
        balls = Balls(center, jnp.broadcast_to(radii.reshape(thin), shape).ravel(), shape, axes)

        def outside(z: Array, _: Keyed) -> Array:
            return -jnp.concatenate([radii[None], balls.columns(leaf.entries(z) - center)])

        cone = SecondOrderCone((1 + balls.width, radii.size), radii[None] > tiny(radii))
        cones = builder.constrain(leaf, outside, cone, entrywise=True)
        claim = _claim_ball(builder, leaf, balls, cones)

        def radius(m: Multipliers) -> Array:
            return (m.dual(cones)[0] + root(balls.sums(m.holding(claim) ** 2))).reshape(wanted)

        return {"radius": radius}


class L1Ball(_NormBall):
    """`‖z − center‖₁ <= radius`, over all the entries that the set covers."""

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        center, radius = self._parameters(variable)

        def both_signs(z: Array, _: Keyed) -> Array:
            return jnp.stack([variable.entries(z) - center, center - variable.entries(z)])

        cone = NonNegativeCone((2, variable.size))
        sizes = builder.constrain(variable, both_signs, cone, epigraph=True, entrywise=True)
        row = builder.constrain(
            variable,
            lambda _, t: t[sizes.key].sum() - radius,
            NonNegativeCone((1, 1)),
            inner=(sizes,),
        )
        claim = _claim_ball(builder, variable, CrossPolytope(center, radius), sizes, row)
        return {"radius": lambda m: m.dual(row)[0, 0] + jnp.abs(m.holding(claim)).max(initial=0)}


class Simplex(Set):
    """Each vector along the last axis is non-negative and sums to `total`.

    `total` is a number, or an array with an entry for each vector.
    """

    _fields = ("total",)
    _static = ("_positive",)
    _positive: bool | None = None  # known before `jit`; then the solver needs no fixed entries

    def __init__(self, total: Any = 1.0) -> None:
        self.total = with_arrays(total, "Simplex's total")
        message = "Simplex's total must be finite and not negative"
        require(lambda t: (t >= 0) & np.isfinite(t), message, self.total)

    def _traced(self, variable: Variable) -> Set:
        single = [shape for shape in variable.layout.shapes if shape[-1:] in ((), (1,))]
        if sum(map(math.prod, single)) > 1:
            warn(
                f"Simplex acts along the last axis, axis -1, of each array. So with the shape "
                f"{max(single, key=math.prod)}, each entry is a simplex of its own, and fixed at "
                "the total. Use a flat array for one probability vector."
            )
        known = copy.copy(self)
        known._positive = isinstance(self.total, int | float) and self.total > 0
        return known

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        return leaf_by_leaf(variable, functools.partial(self._on_leaf, builder))

    def _on_leaf(self, builder: Builder, leaf: Variable) -> dict[str, Any]:
        (shape,), zeros = leaf.layout.shapes, spread(0, leaf, "zero")
        totals = broadcast(self.total, shape[:-1], leaf, "Simplex's total")
        width = math.prod(shape[-1:])

        def excess(z: Array, _: Keyed) -> Array:
            return leaf.entries(z).reshape(totals.size, width).sum(1) - totals

        sums = builder.constrain(
            leaf, excess, ZeroCone((1, totals.size)), disjoint=not leaf.is_packed
        )
        fixed = None if self._positive else jnp.repeat(totals == 0, width)
        empty = jnp.any(totals < 0)
        claim = builder.claim(
            leaf,
            Simplices(totals[:, None], ((totals.size, width),)),
            (sums,),
            zeros,
            None,
            fixed,
            empty,
        )

        def held(m: Multipliers) -> tuple[Array, Array]:
            """What a total of zero adds to the two multipliers."""
            normal = m.holding(claim).reshape(totals.size, width)
            top = normal.max(1, initial=-jnp.inf)
            return (top[:, None] - normal).ravel(), top

        return {
            "lower": lambda m: (m.bound(claim, 1) + held(m)[0]).reshape(shape),
            "total": lambda m: (m.dual(sums)[0] + held(m)[1]).reshape(shape[:-1]),
        }


class Semidefinite(Set):
    """Each matrix on the last two axes is symmetric and positive semidefinite.

    `trace` is None for any trace, a number, or an array with an entry for each matrix.
    """

    _fields = ("trace",)
    _symmetric = True

    def __init__(self, trace: Any = None) -> None:
        self.trace = with_arrays(trace, "Semidefinite's trace")
        message = "Semidefinite's trace must be None, or finite and not negative"
        require(lambda t: (t >= 0) & np.isfinite(t), message, self.trace)

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        return leaf_by_leaf(variable, functools.partial(self._on_leaf, builder))

    def _on_leaf(self, builder: Builder, leaf: Variable) -> dict[str, Any]:
        (shape,), (svec,), dtype = leaf.layout.shapes, leaf.layout.svecs, leaf.layout.dtype
        if svec is None:  # it has no entries
            shapes = {"cone": shape} | ({} if self.trace is None else {"trace": shape[:-2]})
            return {name: lambda _, own=own: jnp.zeros(own, dtype) for name, own in shapes.items()}
        cone = SemidefiniteCone((svec.width, svec.count))

        def outside(z: Array, _: Keyed) -> Array:
            return -z[leaf.span].reshape(svec.count, -1).T

        def matrices(columns: Array) -> Array:
            return svec.unpack(columns.T).reshape(shape)

        if self.trace is None:
            inside = builder.constrain(leaf, outside, cone, entrywise=True)
            builder.claim(leaf, AnyTrace(svec), (inside,))
            return {"cone": lambda m: matrices(m.dual(inside))}
        totals = broadcast(self.trace, shape[:-2], leaf, "Semidefinite's trace")
        traces = builder.linear(leaf, trace_rows(svec, dtype), totals, ZeroCone)
        live = SemidefiniteCone(cone.shape, totals[None] != 0)
        inside = builder.constrain(leaf, outside, live, entrywise=True)
        fixed, empty = jnp.repeat(totals == 0, svec.width), jnp.any(totals < 0)
        geometry = Spectraplex(svec, totals[:, None])
        claim = builder.claim(leaf, geometry, (traces, inside), fixed=fixed, empty=empty)

        def held(m: Multipliers) -> tuple[Array, Array]:
            """What a trace of zero adds to the two multipliers."""
            normal = svec.pack(m.holding(claim)).reshape(svec.count, -1).T
            top = least_variable(cone, normal)[0]
            return cone.identity(top) * top[None] - normal, top

        return {
            "cone": lambda m: matrices(m.dual(inside) + held(m)[0]),
            "trace": lambda m: (m.dual(traces)[0] + held(m)[1]).reshape(shape[:-2]),
        }


class Treeplex(Set):
    """One player's strategies in a game in sequence form, on the flattened variable z.

    `infosets` is a concrete integer array with a row (parent sequence, first sequence, number of
    actions) for each information set, parents first. A plan has z >= 0, z[0] = 1, and
    `sum(z[first : first + number]) == z[parent]` for each row.
    """

    _fields = ("_tree",)

    def __init__(self, infosets: Any) -> None:
        self._tree = Tree(infosets)

    @property
    def infosets(self) -> np.ndarray:
        return self._tree.infosets

    def __repr__(self) -> str:
        return f"Treeplex(infosets={self.infosets!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Treeplex, (self.infosets,)

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        if variable.size != self._tree.size:
            raise ValueError(
                f"Treeplex's infosets describe {self._tree.size} sequences, counting the empty "
                f"one, but the variable has {variable.size} entries"
            )
        zeros = spread(0, variable, "zero")
        matrix = variable.fold_matrix(self._tree.flows(zeros.dtype))
        limits = (jnp.arange(matrix.shape[0]) == 0).astype(zeros.dtype)
        flow = builder.linear(variable, matrix, limits, ZeroCone)
        claim = builder.claim(variable, Plans.on(self._tree), (flow,), zeros)
        return {
            "lower": lambda m: variable.shaped(m.bound(claim, 1)),
            "flow": lambda m: m.dual(flow)[0],
        }


class Polytope(Set):
    """`A_ub @ z <= b_ub` and `A_eq @ z == b_eq`, for the flattened variable z.

    A pytree is flattened in JAX's order, which sorts a dict by key. Either pair may be left out.
    Unlike in `scipy.optimize.linprog`, z may be negative; intersect with `NonNegative()` or a `Box`
    for bounds. A matrix may be sparse: any of SciPy's, a `BCOO` or a `BCSR`.
    """

    _fields = ("A_ub", "b_ub", "A_eq", "b_eq")

    def __init__(
        self, A_ub: Any = None, b_ub: Any = None, A_eq: Any = None, b_eq: Any = None
    ) -> None:
        for kind, matrix, limits in (("ub", A_ub, b_ub), ("eq", A_eq, b_eq)):
            if (matrix is None) != (limits is None):
                raise ValueError(f"Polytope needs both A_{kind} and b_{kind}, or neither")
        self.A_ub = _given_matrix(A_ub, "Polytope's A_ub")
        self.b_ub = with_arrays(b_ub, "Polytope's b_ub")
        self.A_eq = _given_matrix(A_eq, "Polytope's A_eq")
        self.b_eq = with_arrays(b_eq, "Polytope's b_eq")

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        given = (kind for kind in ("ub", "eq") if getattr(self, f"A_{kind}") is not None)
        return {kind: self._rows(builder, variable, kind) for kind in given}

    def _rows(self, builder: Builder, variable: Variable, kind: str) -> Callable[..., Array]:
        matrix = _fitted_matrix(getattr(self, f"A_{kind}"), variable, f"Polytope's A_{kind}")
        name = f"Polytope's b_{kind}"
        limits = broadcast(getattr(self, f"b_{kind}"), matrix.shape[:1], variable, name)
        scales = jnp.ones_like(limits)
        if kind == "ub":  # a row without a limit becomes 0 ≤ 1
            unlimited = limits == jnp.inf
            limits = jnp.where(unlimited, 1, limits)
            # Huge limits often stand for none. Shrink those rows, or slack² would overflow.
            shrink = lax.stop_gradient(jnp.maximum(limits * tiny(limits) ** 0.5, 1))
            scales, limits = jnp.where(unlimited, 0, 1 / shrink), limits / shrink
            matrix *= scales[:, None]
        cone = NonNegativeCone if kind == "ub" else ZeroCone
        rows = builder.linear(variable, variable.fold_matrix(matrix), limits, cone)
        builder.claim(variable, None, (rows,)[: limits.size], empty=jnp.any(jnp.isinf(limits)))
        return lambda m: scales * m.dual(rows)[0]


def _given_matrix(matrix: Any, name: str) -> Any:
    return real_sparse(matrix, name) if is_sparse(matrix) else with_arrays(matrix, name)


def _fitted_matrix(given: Any, variable: Variable, name: str) -> Matrix:
    matrix = given if is_sparse(given) else jnp.asarray(given, variable.layout.dtype)
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, math.prod(matrix.shape))
    if matrix.ndim != 2 or matrix.shape[1] != variable.size:
        raise ValueError(
            f"{name} must be a matrix with {variable.size} columns, one for each entry of the "
            f"variable, but it has shape {matrix.shape}"
        )
    return Entries.of(matrix, variable.layout.dtype) if is_sparse(given) else matrix


class _OfFunction(Set):
    _fields = ("g", "args")

    def __init__(self, g: Callable[..., Array], args: tuple[Any, ...] = ()) -> None:
        name = type(self).__name__
        if not callable(g):
            raise TypeError(f"{name}'s g must be a function, not {type(g).__name__}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"{name}'s args must be a tuple: write args=(data,)")
        self.g: Any = _Function(g)
        self.args = tuple(args)

    def _traced(self, variable: Variable) -> Set:
        if isinstance(self.g, Traced):
            return self
        return self._of(trace_atoms(self.g.function, (variable.layout.abstract(),), self.args))

    @classmethod
    def _of(cls, g: Traced) -> Set:
        done = object.__new__(cls)
        done.g, done.args = g, ()
        return done

    def _output(self, variable: Variable, aim: str) -> Layout:
        output = self.g.program.output
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(output)):
            name = type(self).__name__
            raise TypeError(f"{name}'s g must return real values to keep {aim}, not a comparison")
        return Layout.of(output, variable.layout.dtype)


class Constraint(_OfFunction):
    """`g(z, *args) <= 0`, for a convex `g` with a scalar or an array of values.

    z is shaped like the part of the start that the set covers.
    """

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        output = self._output(variable, "<= 0")
        rows = lower_inequalities(builder, self.g, variable, output.size)
        builder.claim(variable, None, (*rows.inner, rows) if output.size else ())
        return {"ub": lambda m: output.unflatten(m.dual(rows)[0])}


class Equality(_OfFunction):
    """`g(z, *args) == 0`, for an affine `g` with a scalar or an array of values.

    z is shaped like the part of the start that the set covers.
    """

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        output = self._output(variable, "at 0")
        if not is_affine(self.g, variable.layout.abstract()):
            raise ValueError(
                "Equality's g must be affine, or the set would not be convex: a sum of constant "
                "multiples of the entries, and a constant. For a convex g, Constraint(g) means "
                "g <= 0."
            )
        rows = builder.constrain(
            variable,
            lambda z, _: output.flatten(self.g(variable.tree(z))),
            ZeroCone((1, output.size)),
        )
        builder.claim(variable, None, (rows,)[: output.size])
        return {"eq": lambda m: output.unflatten(m.dual(rows)[0])}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Function:
    function: Callable[..., Array]

    def __call__(self, *args: Any) -> Array:
        return self.function(*args)

    def __repr__(self) -> str:
        return repr(self.function)


def is_bounded(members: list[Set]) -> bool:
    """False if these sets' intersection is known to be unbounded. Traced bounds count as finite."""

    def sides(member: Set) -> tuple[bool, bool]:
        if isinstance(member, Box):
            return finite(member.lower), finite(member.upper)
        closed = isinstance(member, _NormBall | Simplex | Treeplex)
        closed |= isinstance(member, Semidefinite) and member.trace is not None
        return closed or isinstance(member, NonNegative), closed

    def finite(bound: PyTree) -> bool:
        concrete = (b for b in jax.tree.leaves(bound) if not isinstance(b, jax.core.Tracer))
        return all(np.isfinite(np.asarray(b)).all() for b in concrete)

    return all(map(any, zip(*map(sides, members), strict=True)))
