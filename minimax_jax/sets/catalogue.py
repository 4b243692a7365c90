"""The sets that users write. Each is a pytree of its parameters."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_tuple

from ..atoms.lowering import Kinked
from ..matrices import Entries, Matrix, is_sparse, real_sparse
from ..model.constraint import Equalities, Inequalities, Rows
from ..model.domain import Block, interval_block
from ..notices import warn
from ..numerics import tiny
from ..trace.layout import Layout, PyTree, with_arrays
from ..trace.program import Traced, trace
from .absolute import AbsoluteSum
from .balls import BallRows
from .base import Intersection, Set, broadcast, open_block, require, spread
from .epigraphs import KinkedRows
from .geometry import Balls, CrossPolytope, EuclideanBall, Interval, Simplices
from .spectra import AnyTrace, MatrixCone, Spectraplex, trace_rows
from .trees import Plans, Tree


class NonNegative(Set):
    """Every entry is at least zero."""

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        zeros = jnp.zeros(layout.size, layout.dtype)
        yield Block(span, Interval(zeros, zeros + jnp.inf), lower=zeros)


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

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        lower = spread(self.lower, layout, "Box's lower")
        yield interval_block(span, lower, spread(self.upper, layout, "Box's upper"))


class _NormBall(Set):
    _fields = ("radius", "center")

    def __init__(self, radius: Any = 1.0, center: PyTree = 0.0) -> None:
        name = type(self).__name__
        self.radius = with_arrays(radius, f"{name}'s radius")
        self.center = with_arrays(center, f"{name}'s center")
        message = f"{name}'s radius must be a finite number that is not negative"
        require(lambda r: (r >= 0) & np.isfinite(r), message, self.radius)

    @abc.abstractmethod
    def _describe(
        self, span: slice, center: Array, radius: Array
    ) -> tuple[EuclideanBall, Rows]: ...

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        name = type(self).__name__
        radius = broadcast(self.radius, (), layout, f"{name}'s radius")[0]
        center = spread(self.center, layout, f"{name}'s center")
        hull, rows = self._describe(span, center, radius)
        fixed = jnp.full(layout.size, radius <= tiny(radius))
        yield Block(span, hull, rows=(rows,), fixed=fixed, empty=radius < 0)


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

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        if self.axis is None:
            yield from super()._blocks(layout, span)
            return
        centers, start = spread(self.center, layout, "Ball's center"), 0
        for shape in filter(math.prod, layout.shapes):
            axes = tuple(sorted(normalize_axis_tuple(self.axis, len(shape), "Ball's axis")))
            thin = tuple(1 if k in axes else size for k, size in enumerate(shape))
            each = tuple(size for k, size in enumerate(shape) if k not in axes)
            wanted = thin if jnp.ndim(self.radius) == len(shape) else each
            radii, stop = (
                broadcast(self.radius, wanted, layout, "Ball's radius"),
                start + math.prod(shape),
            )
            radius = jnp.broadcast_to(radii.reshape(thin), shape).ravel()
            hull = Balls(centers[start:stop], radius, shape, axes)
            leaf = slice(span.start + start, span.start + stop)
            rows = BallRows.of(leaf, hull, radii)
            yield Block(
                leaf, hull, rows=(rows,), fixed=radius <= tiny(radius), empty=jnp.any(radii < 0)
            )
            start = stop

    def _describe(self, span: slice, center: Array, radius: Array) -> tuple[EuclideanBall, Rows]:
        def values(z: Array) -> Array:
            return (jnp.sum((z - center) ** 2)[None] - radius**2) / 2

        rows = Inequalities(span, 1, values, diagonal=lambda nu: jnp.full_like(center, nu[0]))
        return EuclideanBall(center, radius), rows


class L1Ball(_NormBall):
    """`‖z − center‖₁ <= radius`, over all the entries that the set covers."""

    def _describe(self, span: slice, center: Array, radius: Array) -> tuple[EuclideanBall, Rows]:
        def values(z: Array) -> Array:
            return jnp.sum(jnp.abs(z - center))[None] - radius

        rows = AbsoluteSum(span, 1, values, center=center, radius=radius)
        return CrossPolytope(center, radius), rows


class Simplex(Set):
    """Each vector along the last axis is non-negative and sums to `total`.

    `total` is a number, or an array with an entry for each vector.
    """

    _fields = ("total",)

    def __init__(self, total: Any = 1.0) -> None:
        self.total = with_arrays(total, "Simplex's total")
        message = "Simplex's total must be finite and not negative"
        require(lambda t: (t >= 0) & np.isfinite(t), message, self.total)

    def _traced(self, layout: Layout) -> Set:
        single = [shape for shape in layout.shapes if shape[-1:] in ((), (1,))]
        if sum(map(math.prod, single)) > 1:
            warn(
                f"Simplex acts along the last axis, axis -1, of each array. So with the shape "
                f"{max(single, key=math.prod)}, each entry is a simplex of its own, and fixed at "
                "the total. Use a flat array for one probability vector."
            )
        return self

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        start = span.start
        for shape in filter(math.prod, layout.shapes):
            totals = broadcast(self.total, shape[:-1], layout, "Simplex's total")
            width = shape[-1] if shape else 1
            leaf = slice(start, start + math.prod(shape))
            rows = Equalities(leaf, totals.size, functools.partial(_excess, totals=totals))
            yield Block(
                leaf,
                Simplices(totals[:, None], width),
                lower=jnp.zeros(math.prod(shape), layout.dtype),
                rows=(rows,),
                fixed=jnp.repeat(totals == 0, width),
                empty=jnp.any(totals < 0),
            )
            start = leaf.stop


def _excess(z: Array, totals: Array) -> Array:
    return z.reshape(totals.size, -1).sum(-1) - totals


class Semidefinite(Set):
    """Each matrix on the last two axes is symmetric and positive semidefinite.

    `trace` is None for any trace, a number, or an array with an entry for each matrix.
    """

    _fields = ("trace",)
    _reads_triangles = True

    def __init__(self, trace: Any = None) -> None:
        self.trace = with_arrays(trace, "Semidefinite's trace")
        message = "Semidefinite's trace must be None, or finite and not negative"
        require(lambda t: (t >= 0) & np.isfinite(t), message, self.trace)

    @property
    def _symmetric(self) -> bool:
        return True

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        start = span.start
        for shape, triangles in zip(layout.shapes, layout.triangles, strict=True):
            if triangles is None:
                continue
            leaf = slice(start, start := start + triangles.count * triangles.width)
            if self.trace is None:
                cone = MatrixCone(leaf, triangles, jnp.ones(triangles.count, bool))
                yield Block(leaf, AnyTrace(triangles), cones=(cone,))
                continue
            totals = broadcast(self.trace, shape[:-2], layout, "Semidefinite's trace")
            matrix = trace_rows(triangles, layout.dtype)
            values = functools.partial(_affine, matrix=matrix, limits=totals)
            yield Block(
                leaf,
                Spectraplex(triangles, totals[:, None]),
                rows=(Equalities(leaf, totals.size, values, matrix),),
                fixed=jnp.repeat(totals == 0, triangles.width),
                empty=jnp.any(totals < 0),
                cones=(MatrixCone(leaf, triangles, totals != 0),),
            )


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

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        if layout.size != self._tree.size:
            raise ValueError(
                f"Treeplex's infosets describe {self._tree.size} sequences, counting the empty "
                f"one, but the variable has {layout.size} entries"
            )
        matrix = self._tree.flows(layout.dtype)
        limits = (jnp.arange(matrix.shape[0]) == 0).astype(layout.dtype)
        values = functools.partial(_affine, matrix=matrix, limits=limits)
        rows = Equalities(span, limits.size, values, matrix)
        yield Block(span, Plans.on(self._tree), jnp.zeros(layout.size, layout.dtype), rows=(rows,))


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

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        rows: list[Rows] = []
        empty = jnp.array(False)
        for kind, make in (("ub", Inequalities), ("eq", Equalities)):
            if getattr(self, f"A_{kind}") is None:
                continue
            matrix = _fitted_matrix(getattr(self, f"A_{kind}"), layout, f"Polytope's A_{kind}")
            name = f"Polytope's b_{kind}"
            limits = broadcast(getattr(self, f"b_{kind}"), matrix.shape[:1], layout, name)
            if kind == "ub":  # a row without a limit becomes 0 ≤ 1
                unlimited = limits == jnp.inf
                limits = jnp.where(unlimited, 1, limits)
                # Huge limits often stand for none. Shrink those rows, or slack² would overflow.
                shrink = jax.lax.stop_gradient(jnp.maximum(limits * tiny(limits) ** 0.5, 1))
                matrix, limits = (
                    matrix * jnp.where(unlimited, 0, 1 / shrink)[:, None],
                    limits / shrink,
                )
            empty |= jnp.any(jnp.isinf(limits))
            if limits.size:
                values = functools.partial(_affine, matrix=matrix, limits=limits)
                rows.append(make(span, limits.size, values, matrix))
        yield dataclasses.replace(open_block(span, *rows), empty=empty)


def _given_matrix(matrix: Any, name: str) -> Any:
    return real_sparse(matrix, name) if is_sparse(matrix) else with_arrays(matrix, name)


def _fitted_matrix(given: Any, layout: Layout, name: str) -> Matrix:
    matrix = given if is_sparse(given) else jnp.asarray(given, layout.dtype)
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, math.prod(matrix.shape))
    if matrix.ndim != 2 or matrix.shape[1] != layout.size:
        raise ValueError(
            f"{name} must be a matrix with {layout.size} columns, one for each entry of the "
            f"variable, but it has shape {matrix.shape}"
        )
    return Entries.of(matrix, layout.dtype) if is_sparse(given) else matrix


def _affine(z: Array, matrix: Matrix, limits: Array) -> Array:
    return matrix @ z - limits


class Constraint(Set):
    """`g(z, *args) <= 0`, for a convex `g` with a scalar or an array of values.

    z is shaped like the part of the start that the set covers.
    """

    _fields = ("g", "args")
    _reads_triangles = True

    def __init__(self, g: Callable[..., Array], args: tuple[Any, ...] = ()) -> None:
        if not callable(g):
            raise TypeError(f"Constraint's g must be a function, not {type(g).__name__}")
        if not isinstance(args, tuple | list):
            raise TypeError("Constraint's args must be a tuple: write args=(data,)")
        self.g: Any = _Function(g)
        self.args = tuple(args)

    def _traced(self, layout: Layout) -> Set:
        if isinstance(self.g, Traced):
            return self
        traced = object.__new__(Constraint)
        traced.g, traced.args = trace(self.g.function, (layout.abstract(),), self.args), ()
        return traced

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        g: Traced = self.g
        output = Layout.of(g.program.output, layout.dtype)
        if not all(
            jnp.issubdtype(o.dtype, jnp.floating) for o in jax.tree.leaves(g.program.output)
        ):
            raise TypeError("Constraint's g must return real values to keep <= 0, not a comparison")
        rows = Inequalities(span, output.size, lambda z: output.flatten(g(layout.unflatten(z))))
        if (kinked := Kinked(g, (layout,))).lifting.kinks:
            rows = KinkedRows.of(span, output.size, kinked)
        yield open_block(span, *[rows][: output.size])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Function:
    function: Callable[..., Array]

    def __call__(self, *args: Any) -> Array:
        return self.function(*args)

    def __repr__(self) -> str:
        return repr(self.function)


def is_bounded(sets: PyTree) -> bool:
    """False if some set is known to be unbounded. Traced bounds count as finite."""

    def sides(member: Set) -> tuple[bool, bool]:
        if isinstance(member, Intersection):
            first, second = sides(member._first), sides(member._second)
            return first[0] or second[0], first[1] or second[1]
        if isinstance(member, Box):
            return finite(member.lower), finite(member.upper)
        closed = isinstance(member, _NormBall | Simplex | Treeplex)
        closed |= isinstance(member, Semidefinite) and member.trace is not None
        return closed or isinstance(member, NonNegative), closed

    def finite(bound: PyTree) -> bool:
        leaves = jax.tree.leaves(bound)
        return all(
            isinstance(b, jax.core.Tracer) or np.isfinite(np.asarray(b)).all() for b in leaves
        )

    return all(all(sides(member)) for member in jax.tree.leaves(sets, lambda s: isinstance(s, Set)))
