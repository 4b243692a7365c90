"""For each operation, which entries of its operands each entry of its result depends on.

A *pattern* is a boolean sparse matrix with a row for each entry of a value, in row-major order, and
a column for each entry of the input. A rule maps the operands' patterns to the results'. It may
name too many entries, but never too few.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse import csr_array as Pattern

from ..matrices import Entries
from ..unstable import BCOO, BCSR, JaxprEqn
from .interpreter import bind
from .primitives import Kind, kind_of, shape_of

Constant = Callable[[], Any]  # computes a value, or raises `Unknown`
Operands = Sequence[Pattern | Constant]

_MOST_ENTRIES = 2**26  # in one pattern; more would take seconds to find and gigabytes to store
_FEW_ENTRIES = 2**21  # a pattern this small takes milliseconds, however dense it is
_DENSE = 1 / 8  # the share of a square pattern's entries past which dense algebra wins


class Unknown(Exception):
    """A value, or an operation's pattern, is not known before run time."""


class TooDense(Exception):
    pass


def _afford(entries: float) -> None:
    if entries > _MOST_ENTRIES:
        raise TooDense


def _link(rows: Any, columns: Any, shape: tuple[int, int]) -> Pattern:
    indices = np.asarray(rows, np.int32).ravel(), np.asarray(columns, np.int32).ravel()
    return Pattern((np.ones(indices[0].size, bool), indices), shape)


def _through(link: Pattern, pattern: Pattern) -> Pattern:
    per_row = link @ np.diff(pattern.indptr).astype(float)
    entries, columns = np.minimum(per_row, pattern.shape[1]).sum(), pattern.shape[1]
    _afford(entries)
    if entries > max(_FEW_ENTRIES, _DENSE * columns * max(columns, link.shape[0])):
        raise TooDense
    return link @ pattern


def _numbers(shape: Sequence[int]) -> np.ndarray:
    _afford(math.prod(shape))
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _copied(pattern: Pattern, sources: np.ndarray) -> Pattern:
    """Entry i is a copy of entry `sources[i]`, or a constant if that is negative."""
    sources = sources.ravel()
    (real,) = np.nonzero(sources >= 0)
    return _through(_link(real, sources[real], (sources.size, pattern.shape[0])), pattern)


def _added(pattern: Pattern, targets: np.ndarray, size: int) -> Pattern:
    """Entry i is added to entry `targets[i]`, or dropped if that is negative."""
    targets = targets.ravel()
    (real,) = np.nonzero(targets >= 0)
    return _through(_link(targets[real], real, (size, targets.size)), pattern)


def _along(pattern: Pattern, shape: list[int], axis: int, link: Pattern) -> Pattern:
    """Apply `link` along one axis, and update `shape` to match."""
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    _afford(before * link.nnz * after)
    shape[axis] = link.shape[0]
    first, last = (sparse.eye_array(size, dtype=bool) for size in (before, after))
    whole = sparse.kron(sparse.kron(first, link, "coo"), last, "csr")
    return _through(whole.astype(bool), pattern)


def _pooled(pattern: Pattern, shape: Sequence[int], axes: Sequence[int]) -> tuple[Pattern, Any]:
    """The sums over `axes`, and the number of the sum that each entry belongs to."""
    sums = _numbers([1 if axis in axes else size for axis, size in enumerate(shape)])
    return _added(pattern, np.broadcast_to(sums, shape), sums.size), sums


def _moving(equation: JaxprEqn, operands: Operands) -> list[tuple[Pattern, tuple[int, ...]]]:
    pairs = zip(operands, equation.invars, strict=True)
    return [(operand, shape_of(atom)) for operand, atom in pairs if isinstance(operand, Pattern)]


def _value(operand: Pattern | Constant) -> Any:
    if isinstance(operand, Pattern):
        raise Unknown
    return operand()


def _union(patterns: Sequence[Pattern]) -> Pattern:
    union = functools.reduce(operator.add, patterns)
    _afford(union.nnz)
    return union


def _only(operands: Operands, position: int) -> Pattern:
    """The pattern of the one operand that a rule allows to vary."""
    if any(isinstance(o, Pattern) != (i == position) for i, o in enumerate(operands)):
        raise Unknown
    return operands[position]


def _reshaped(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        return _moved(equation, operands)
    return [_only(operands, 0)]


def _entrywise(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    full = shape_of(equation.outvars[0])
    parts = [
        pattern if shape == full else _copied(pattern, np.broadcast_to(_numbers(shape), full))
        for pattern, shape in _moving(equation, operands)
    ]
    return [_union(parts)]


def _moved(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """An operation that only copies entries shows its pattern when it copies their numbers."""
    atom: Any
    inputs, count = [], 0
    for operand, atom in zip(operands, equation.invars, strict=True):
        is_index = len(operands) > 1 and not jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        if is_index:
            inputs.append(_value(operand))
        elif isinstance(operand, Pattern):
            inputs.append(count + _numbers(shape_of(atom)))
            count += inputs[-1].size
        else:
            inputs.append(np.full(shape_of(atom), -1, np.int32))
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": -1})
    _afford(sum(math.prod(shape_of(atom)) for atom in equation.outvars))
    stacked = sparse.vstack([pattern for pattern, _ in _moving(equation, operands)], "csr")
    return [_copied(stacked, np.asarray(sources)) for sources in bind(equation, inputs)]


def _gathered(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """Indices that are not known may pick anything along their axes."""
    with contextlib.suppress(Unknown):
        return _moved(equation, operands)
    shape, axes = shape_of(equation.invars[0]), equation.params["dimension_numbers"].start_index_map
    pattern, sums = _pooled(_only(operands, 0), shape, axes)
    indices: Any = equation.invars[1].aval
    anywhere = functools.partial(np.zeros, indices.shape, indices.dtype)
    return _moved(equation, [_copied(pattern, np.broadcast_to(sums, shape)), anywhere])


def _scattered(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """Each update goes to the entry that the matching gather would read."""
    base, indices, updates = operands
    if isinstance(indices, Pattern):
        raise Unknown
    parts = [base] if isinstance(base, Pattern) else []
    if isinstance(updates, Pattern):
        axes, shape = equation.params["dimension_numbers"], shape_of(equation.invars[0])
        windows = (shape_of(equation.invars[2])[axis] for axis in axes.update_window_dims)
        single = *axes.inserted_window_dims, *axes.operand_batching_dims
        clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
        targets = lax.gather(
            _numbers(shape),
            _value(indices),
            lax.GatherDimensionNumbers(*axes),
            [1 if axis in single else next(windows) for axis in range(len(shape))],
            mode="clip" if clips else "fill",
            fill_value=-1,
        )
        parts.append(_added(updates, np.asarray(targets), math.prod(shape)))
    return [_union(parts)]


def _summed(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    return [_pooled(_only(operands, 0), shape_of(equation.invars[0]), equation.params["axes"])[0]]


def _accumulated(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """Each entry of a result may read its whole line along one axis."""
    shape, given = shape_of(equation.invars[0]), equation.params
    axis = given.get("axis", given.get("dimension", len(shape) - 1))
    pattern, sums = _pooled(_only(operands, 0), shape, [axis])
    return [_copied(pattern, np.broadcast_to(sums, shape_of(atom))) for atom in equation.outvars]


def _multiplied(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    moving = ((side, own) for side, own in enumerate(operands) if isinstance(own, Pattern))
    return [_union([_factor(equation, *pair) for pair in moving])]


def _factor(equation: JaxprEqn, side: int, pattern: Pattern) -> Pattern:
    """Of a dense product: sum over the contracted axes, and repeat along the other factor's."""
    contracted, batch = (tuple(axes[side]) for axes in equation.params["dimension_numbers"])
    shape, full = shape_of(equation.invars[side]), shape_of(equation.outvars[0])
    pattern, sums = _pooled(pattern, shape, contracted)
    free = [axis for axis in range(len(shape)) if axis not in (*batch, *contracted)]
    ones = (1,) * (len(full) - len(batch) - len(free))
    own = tuple(shape[axis] for axis in free)
    spread = (*full[: len(batch)], *(ones + own if side else own + ones))
    sources = sums.transpose(*batch, *free, *contracted).reshape(spread)
    _afford(math.prod(full))
    return _copied(pattern, np.broadcast_to(sources, full))


def _sparsely_multiplied(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """The product of a `BCOO` or `BCSR` matrix or vector with a dense array."""
    pattern, size = _only(operands, len(operands) - 1), equation.params["lhs_spinfo"].shape
    (left, right), (batch, _) = equation.params["dimension_numbers"]
    if batch or len(left) != 1 or len(size) > 2:
        raise Unknown
    fields = jnp.ones(shape_of(equation.invars[0]), np.float32), *map(_value, operands[1:-1])
    matrix: Any = (BCOO if len(fields) == 2 else BCSR)(fields, shape=size)  # type: ignore[arg-type]
    entries = Entries.of(matrix if len(size) == 2 else matrix.reshape(*size, 1), np.float32)
    real = np.asarray(entries.values) != 0
    link = _link(np.asarray(entries.rows)[real], np.asarray(entries.columns)[real], entries.shape)
    order = np.moveaxis(_numbers(shape_of(equation.invars[-1])), right[0], 0)
    return [_along(_copied(pattern, order), list(order.shape), 0, link if left[0] else link.T)]


def _window(
    inputs: int, outputs: int, width: int, stride: int, before: int, spacing: int, reach: int
) -> Pattern:
    """One axis of a stencil: its inputs lie `spacing` apart, and its taps `reach` apart."""
    rows, taps = np.divmod(_numbers((outputs, width)), width)
    columns, between = np.divmod(rows * stride + taps * reach - before, spacing)
    real = (between == 0) & (columns >= 0) & (columns < inputs)
    return _link(rows[real], columns[real], (outputs, inputs))


def _windowed(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    pattern, shape, given = _only(operands, 0), list(shape_of(equation.invars[0])), equation.params
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    for axis, outputs in enumerate(shape_of(equation.outvars[0])):
        width, stride, (before, _), spacing, reach = (given[name][axis] for name in names)
        link = _window(shape[axis], outputs, width, stride, before, spacing, reach)
        pattern = _along(pattern, shape, axis, link)
    return [pattern]


def _convolved(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    given = equation.params
    source, kernel, result = given["dimension_numbers"]  # each: batch, feature, then space
    if given["batch_group_count"] != 1:
        raise Unknown
    order = _numbers(shape_of(equation.invars[0])).transpose(source)
    pattern, shape = _copied(_only(operands, 0), order), list(order.shape)
    full, groups = [shape_of(equation.outvars[0])[k] for k in result], given["feature_group_count"]
    features = (np.arange(size) // (size // groups) for size in (full[1], shape[1]))
    pattern = _along(pattern, shape, 1, Pattern(np.equal.outer(*features)))
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    for axis in range(2, len(shape)):
        stride, (before, _), spacing, reach = (given[name][axis - 2] for name in names)
        width = shape_of(equation.invars[1])[kernel[axis]]
        link = _window(shape[axis], full[axis], width, stride, before, spacing, reach)
        pattern = _along(pattern, shape, axis, link)
    return [_copied(pattern, _numbers(full).transpose(np.argsort(result)))]


def _mixed(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """The worst case: every result depends on all that any operand does."""
    everything = _union([_pooled(p, p.shape[:1], [0])[0] for p, _ in _moving(equation, operands)])
    sizes = [math.prod(shape_of(atom)) for atom in equation.outvars]
    _afford(sum(sizes) * max(everything.nnz, 1))
    return [_copied(everything, np.zeros(size, np.int32)) for size in sizes]


_RULES = {
    kind: rule
    for kinds, rule in {
        Kind.CAST | Kind.RESHAPE: _reshaped,
        Kind.TERM | Kind.NEGATE | Kind.SCALE | Kind.SELECT | Kind.COMPLEX: _entrywise,
        Kind.ANALYTIC | Kind.COMPARE | Kind.LOGIC: _entrywise,
        Kind.BROADCAST | Kind.SLICE | Kind.ASSEMBLE: _moved,
        Kind.SCATTER | Kind.SCATTER_ADD: _scattered,
        Kind.SUM: _summed,
        Kind.CUMULATIVE_SUM: _accumulated,
        Kind.MATMUL: _multiplied,
        Kind.SPARSE_MATMUL: _sparsely_multiplied,
        Kind.WINDOW_SUM: _windowed,
        Kind.CONVOLUTION: _convolved,
    }.items()
    for kind in kinds
}
_BY_NAME = {  # of the kinds whose members differ
    name: rule
    for names, rule in {
        "abs max min sign clamp": _entrywise,
        "reduce_max reduce_min reduce_prod": _summed,
        "gather": _gathered,
        "cummax cummin sort top_k": _accumulated,
    }.items()
    for name in names.split()
}


def follow(equation: JaxprEqn, operands: Operands) -> list[Pattern]:
    """The patterns of an equation's results."""
    rule = _BY_NAME.get(equation.primitive.name) or _RULES.get(kind_of(equation), _mixed)
    try:
        return rule(equation, operands)
    except Unknown:
        return _mixed(equation, operands)
