"""Notice when something that a Python function reads has changed since it was traced."""

import collections
import functools
import types
import zlib
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

_MOST_OBJECTS = 1000
_LIBRARIES = frozenset("jax jaxlib numpy scipy optax chex builtins abc typing functools".split())
_ATOMS = (int, float, complex, str, bytes, type(None), np.generic, Array)


def _is_library(value: object) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return str(module).partition(".")[0] in _LIBRARIES


def _module_attributes(values: Iterable[object], names: list[str], depth: int = 3) -> list[object]:
    modules = [v for v in values if isinstance(v, types.ModuleType) and not _is_library(v)]
    found = [vars(module).get(name) for module in modules for name in names]
    return found + (_module_attributes(found, names, depth - 1) if found and depth else [])


def _read_by(function: types.FunctionType) -> list[object]:
    codes = [function.__code__]
    names: list[str] = []
    for code in codes:
        codes += [const for const in code.co_consts if isinstance(const, types.CodeType)]
        names += code.co_names
    found = [function.__globals__.get(name) for name in names]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # a variable that is not assigned yet
            found.append(None)
    found += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return found + _module_attributes(found, names)


def _children(value: object) -> Iterable[object]:
    if isinstance(value, types.FunctionType):
        return () if _is_library(value) else _read_by(value)
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, dict | list | tuple | set | frozenset | collections.deque):
        return value.values() if isinstance(value, dict) else value
    if isinstance(value, jax.custom_jvp | jax.custom_vjp):
        return [getattr(value, name, None) for name in ("fun", "jvp", "fwd", "bwd")]
    if isinstance(value, type):
        own = (v for name, v in vars(value).items() if name == "__call__" or name[:2] != "__")
        return () if _is_library(value) else (*own, *value.__bases__)
    sparse = type(value).__module__.startswith("scipy.sparse")
    if isinstance(value, types.ModuleType) or (_is_library(type(value)) and not sparse):
        return ()
    slots = [name for cls in type(value).__mro__ for name in getattr(cls, "__slots__", ())]
    attributes = getattr(value, "__dict__", {}).values()
    return type(value), *attributes, *(getattr(value, name, None) for name in slots)


def _checksum(value: object) -> int | None:
    """Of the contents of a NumPy array or its like, such as a table, which can change in place."""
    if isinstance(value, type) or not hasattr(type(value), "__array__"):
        return None
    try:
        entries = np.asarray(value).ravel("K")
    except (TypeError, ValueError, RuntimeError):  # it cannot be read, so f did not read it
        return 0
    return zlib.crc32(entries.data if entries.dtype.kind in "biuf" else entries.tobytes())


class Bindings:
    """What the names in some functions refer to now, followed through containers and objects."""

    def __init__(self, *roots: object) -> None:
        self.values: list[object] = []
        self._checksums: list[int] = []
        pending, seen = list(roots), set(map(id, roots))
        while pending and len(self.values) <= _MOST_OBJECTS:
            value = pending.pop()
            if (checksum := _checksum(value)) is not None:
                self._checksums.append(checksum)
                continue
            for child in _children(value):
                # A reference to the function itself would keep its cache entry alive.
                self.values.append(None if child is roots[0] else child)
                if id(child) not in seen and not isinstance(child, _ATOMS):
                    seen.add(id(child))
                    pending.append(child)
        self._complete = not pending

    def same_as(self, other: "Bindings") -> bool:
        """False also if there was too much to follow."""
        same_objects = list(map(id, self.values)) == list(map(id, other.values))
        return self._complete and same_objects and self._checksums == other._checksums
