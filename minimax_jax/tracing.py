"""Turn a user's function into a pytree: a static program and the arrays that it reads.

Closed-over arrays become ordinary inputs, so they can be batched and differentiated like `args`,
and two closures with the same code share one compiled solver.
"""

import dataclasses
import functools
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeGuard

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

from .layout import PyTree


class Program:
    """A jaxpr that compares equal to any other with the same equations."""

    def __init__(self, jaxpr: Jaxpr, output: PyTree) -> None:
        self.jaxpr = jaxpr
        self.output = output
        self._key = (jax.tree.structure(output), *_fingerprint(jaxpr))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def _fingerprint(jaxpr: Jaxpr) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        parameters = tuple((k, v if _is_hashable(v) else id(v)) for k, v in equation.params.items())
        yield equation.primitive, parameters, *map(name, [*equation.invars, *equation.outvars])
    yield tuple(map(name, jaxpr.outvars))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["closed_over", "data"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the variables alone, with everything else that it reads as leaves."""

    program: Program
    closed_over: list[Any]
    data: list[Any]

    def __call__(self, *variables: PyTree) -> PyTree:
        inputs = [*jax.tree.leaves(variables), *self.data]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.closed_over, *inputs)
        return jax.tree.structure(self.program.output).unflatten(outputs)


def _is_data(leaf: object) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSU"
    return numeric or isinstance(leaf, Array) or type(leaf) in (int, float, complex)


def _bindings(function: object, seen: set[int]) -> Iterator[object]:
    """What the names that `function` reads refer to now, followed through functions and lists."""
    if id(function) in seen:
        return
    seen.add(id(function))
    found: list[object] = []
    if isinstance(function, types.FunctionType):
        codes = [function.__code__]
        for code in codes:
            codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
            found += [function.__globals__.get(name) for name in code.co_names]
        for cell in function.__closure__ or ():
            try:
                found.append(cell.cell_contents)
            except ValueError:  # a variable that is not assigned yet
                found.append(None)
        found += function.__defaults__ or ()
    elif isinstance(function, functools.partial):
        found = [function.func, *function.args, *function.keywords.values()]
    elif isinstance(function, types.MethodType):
        found = [function.__func__, function.__self__]
    elif isinstance(function, dict | list | tuple):
        found = list(function.values() if isinstance(function, dict) else function)
    elif not isinstance(function, type | types.ModuleType | Array):
        found = list(getattr(function, "__dict__", {}).values())
    for value in found:
        if id(value) not in seen:
            yield value
            if len(seen) < _MOST_BINDINGS and not _is_library_code(value):
                yield from _bindings(value, seen)


def _is_library_code(value: object) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] in ("jax", "jaxlib", "numpy")


def _is_mutable_array(value: object) -> TypeGuard[Any]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _snapshot(*roots: object) -> list[tuple[object, int | None]]:
    """The bindings, each with a checksum if it is an array that can change in place."""
    return [
        (value, zlib.crc32(value.ravel("K")) if _is_mutable_array(value) else None)
        for root in roots
        for value in _bindings(root, set())
    ]


def _unchanged(before: list[Any], now: list[Any]) -> bool:
    return len(before) == len(now) and all(
        old is new and old_sum == new_sum
        for (old, old_sum), (new, new_sum) in zip(before, now, strict=True)
    )


_MOST_BINDINGS = 500
_traces: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def _remembered(function: Any) -> dict[Hashable, Any]:
    owner = function.__self__ if isinstance(function, types.MethodType) else function
    try:
        return _traces.setdefault(owner, {})
    except TypeError:  # unhashable, or without weak references: traced on every call
        return {}


def trace(function: Callable[..., PyTree], variables: tuple[PyTree, ...], args: PyTree) -> Traced:
    """Trace `function(*variables, *args)` at abstract `variables`.

    A trace is reused until something that the function reads changes; reusing it blindly, as `jit`
    does, would certify the answer to the previous problem.
    """
    leaves, structure = jax.tree.flatten(args)
    data = [leaf for leaf in leaves if _is_data(leaf)]
    kinds = tuple(jax.typeof(leaf) if _is_data(leaf) else leaf for leaf in leaves)
    shapes, variable_structure = jax.tree.flatten(variables)
    context = jax.sharding.get_abstract_mesh(), jax.dtypes.canonicalize_dtype(float)
    code = getattr(function, "__func__", None)
    key = (code, structure, kinds, variable_structure, tuple(shapes), context)
    remembered = _remembered(function) if _is_hashable(key) else None
    static = [leaf for leaf in leaves if not _is_data(leaf)]

    if remembered is not None and key in remembered:
        snapshot, program, closed_over = remembered[key]
        if _unchanged(snapshot, _snapshot(function, *static)):
            return Traced(program, closed_over, data)

    def call(variables: tuple[PyTree, ...], data: list[Any]) -> PyTree:
        supply = iter(data)
        filled = [next(supply) if _is_data(leaf) else leaf for leaf in leaves]
        return function(*variables, *structure.unflatten(filled))

    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(call, return_shape=True)(variables, data)
    program, closed_over = Program(closed.jaxpr, output), list(closed.consts)
    snapshot = _snapshot(function, *static)  # after tracing, which may itself advance a counter
    held = [*closed_over, *(value for value, _ in snapshot)]
    if remembered is not None and not any(isinstance(value, jax.core.Tracer) for value in held):
        remembered[key] = snapshot, program, closed_over
    return Traced(program, closed_over, data)
