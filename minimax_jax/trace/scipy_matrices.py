"""Notice `*` and `**` on a `csr_matrix` or its like: matrix products in SciPy, entrywise in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.ad_checkpoint import checkpoint_name

from ..matrices import from_scipy
from ..notices import warn
from ..unstable import BCOO, Jaxpr, jaxprs_in_params

_MARK = "entrywise operation on a SciPy matrix"


def _watched(name: str, differs: Callable[..., Any] = lambda *_: False) -> Callable[..., Any]:
    """BCOO's method. It leaves a mark in the trace if SciPy's `differs` for these arguments."""

    def method(self: BCOO, *args: Any, **options: Any) -> Any:
        if differs(*args):
            checkpoint_name(self.data, _MARK)
        result = getattr(BCOO, name)(self, *args, **options)
        return _Matrix.of(result) if isinstance(result, BCOO) and result.ndim == 2 else result

    return method


def _is_array(factor: Any) -> bool:
    return isinstance(factor, BCOO) or jnp.ndim(factor) > 0


@jax.tree_util.register_pytree_node_class
class _Matrix(BCOO):
    """What is derived from one is watched too."""

    @classmethod
    def of(cls, matrix: BCOO) -> "_Matrix":
        leaves, static = matrix.tree_flatten()
        return cls.tree_unflatten(static, leaves)

    __mul__, __rmul__ = _watched("__mul__", _is_array), _watched("__rmul__", _is_array)
    __pow__ = _watched("__pow__", lambda _: True)
    __add__, __radd__, __sub__ = map(_watched, ("__add__", "__radd__", "__sub__"))
    __neg__, __truediv__, __matmul__ = map(_watched, ("__neg__", "__truediv__", "__matmul__"))
    __getitem__, astype, transpose = map(_watched, ("__getitem__", "astype", "transpose"))


def as_argument(value: Any) -> Any:
    """`from_scipy`, for a value that the user's own function will receive."""
    converted = from_scipy(value)
    return _Matrix.of(converted) if isinstance(value, scipy.sparse.spmatrix) else converted


def _is_marked(jaxpr: Jaxpr) -> bool:
    return any(
        equation.params.get("name") == _MARK
        or any(map(_is_marked, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def warn_if_misread(jaxpr: Jaxpr) -> None:
    if _is_marked(jaxpr):
        warn(
            "A SciPy sparse matrix in args reaches the function as a BCOO, for which * and ** are "
            "entrywise, and not matrix products as they are for a csr_matrix. Write @ for a matrix "
            "product. If you mean entrywise, pass a csr_array."
        )
