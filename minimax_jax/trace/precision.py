"""Matrix products ask for the highest precision, or accelerators would round their operands.

The CPU rounds nothing either way. But in newer versions of XLA, asking makes a product with a
vector up to ten times slower.
"""

from typing import Any

import jax
from jax import lax

from ..unstable import ClosedJaxpr, Jaxpr

SLOWS_THE_CPU = jax.__version_info__ >= (0, 11)

_HIGHEST = (lax.Precision.HIGHEST,) * 2


def with_default_precision(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, in which no product asks for the highest."""
    known: dict[int, Any] = {}  # a function that is called twice must stay one function

    def changed(part: Any) -> Any:
        if isinstance(part, Jaxpr):
            return part.replace(eqns=[e.replace(params=parameters(e.params)) for e in part.eqns])
        return part.replace(jaxpr=visit(part.jaxpr))

    def visit(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(visit, part))
        if isinstance(part, Jaxpr | ClosedJaxpr) and id(part) not in known:
            known[id(part)] = changed(part)
        return known.get(id(part), part)

    def parameters(given: dict[str, Any]) -> dict[str, Any]:
        found = {name: visit(value) for name, value in given.items()}
        return found | {"precision": None} if given.get("precision") == _HIGHEST else found

    return visit(program)  # type: ignore[no-any-return]
