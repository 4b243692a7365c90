"""Name the kinks that were left as they are written, for the message of a failed solve."""

import os
from collections.abc import Iterator

from ..trace.graph import Graph, Step
from ..trace.primitives import Kind, jax_function
from ..trace.program import Traced
from ..unstable import source_info_util
from .facts import POLYHEDRAL, SPECTRAL, Facts, bodies_of
from .lifting import Lifting
from .rules import recognise
from .sorting import INNER_RUNS
from .switches import Switches

_NAMES = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
_NAMES |= {
    "select_n": "where",
    "clamp": "clip",
    "convert_element_type": "astype",
    "largest": "sort",
}

_BY_MAXIMUM = "write the branches as a maximum of convex functions"
_BY_VARIABLE = "put a new variable s in its place, and bound it by s in a Constraint"
_BY_STATES = "make the loop's states variables, and state each pass as a Constraint"
_BY_ONE_PLAYER = "smooth it, or let it read only one player's variables"
_BY_METHOD = "use a Newton method without rho or minimizer"
_REWRITES = {
    "sqrt": "write it as the norm of an affine array",
    "sort": "use the sorted entries in sums alone, with weights that never fall",
    "eigh": "use the largest or the least value, or sums of those, and no vectors",
}
_REWRITES |= dict.fromkeys(("pow", "norm", "hypot", "cbrt"), _REWRITES["sqrt"])
_REWRITES["top_k"] = _REWRITES["sort"]
_REWRITES["svd"] = _REWRITES["eigh"]


def _suspects(graph: Graph, steps: list[Step], rewrite: str | None) -> Iterator[tuple[Step, str]]:
    """Each with what to write instead. An operation of which nothing is known is no suspect."""
    uses = graph.uses()
    for step in steps:
        if step.kind is Kind.LOOP:
            for body in bodies_of(step):
                yield from _suspects(body, list(Switches(body, Facts())), _BY_STATES)
        elif step.kind is Kind.COMPARE:  # it is the choice that a user thinks of as the kink
            choices = (s for s in uses[step.result] if s and s.name in ("select_n", "cond"))
            yield next(choices, step), rewrite or _BY_MAXIMUM
        elif step.kind not in Kind.OTHER | Kind.CUSTOM_JVP | Kind.CUSTOM_VJP or "arg" in step.name:
            yield step, rewrite or _rewrite(step)


def _rewrite(step: Step) -> str:
    """An atom is only left for the sake of what reads it."""
    is_atom = step.name in POLYHEDRAL + SPECTRAL or (step.name == "norm" and recognise(step))
    if not is_atom:
        return _REWRITES.get(step.name, _BY_MAXIMUM)
    return _BY_VARIABLE if len(step.result.players) == 1 else _BY_ONE_PLAYER


def _described(step: Step, rewrite: str) -> str:
    own = step.site.primitive.name
    name = (jax_function(step.site) or _NAMES.get(own, own)).lstrip("_")
    name = "a comparison" if step.kind is Kind.COMPARE and name == own else name
    path, line, *_ = *source_info_util.summarize(step.site.source_info).rsplit(":", 2), "?"
    return f"{name} at {os.path.basename(path)}:{line.split()[0]}. Instead, {rewrite}."


def unlifted(function: Traced, lifted: bool) -> list[str]:
    """Each with its line and a rewrite. Unless the solve has `lifted` any, that is all of them."""
    lifting: Lifting = function.program.analysis
    found = list(
        _suspects(lifting.graph, [s for s in lifting.unlifted if not lifting.is_guard(s)], None)
    )
    found += [(step, _REWRITES["sort"]) for step in lifting.graph.steps if step.name == INNER_RUNS]
    found += [(step, _BY_METHOD) for step in lifting.lifted if not lifted]
    return list(dict.fromkeys(_described(*pair) for pair in found))
