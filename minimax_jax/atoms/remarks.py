"""Name the kinks that were left as they are written, for the message of a failed solve."""

import collections
import os
from collections.abc import Iterator

from ..trace.graph import Graph, Step
from ..trace.primitives import Kind, jax_function
from ..trace.program import Traced
from ..unstable import jaxprs_in_params, source_info_util
from .breakpoints import breakpoints
from .lifting import Lifting

_NAMES = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
_NAMES |= {"select_n": "where", "clamp": "clip"}
_SMOOTH = "logsumexp", "softmax", "log_softmax", "xlogy", "entr"  # though they hold kinks


def _suspects(lifting: Lifting, lifted: bool) -> Iterator[Step]:
    yield from reversed(list(lifting.unlifted()))
    # Kinks at one breakpoint stay as written if one of them turns out to have the wrong sign.
    counts = collections.Counter(at for kink in lifting.kinks for at in breakpoints(kink))
    for kink in lifting.kinks:
        if not lifted or any(counts[at] > 1 for at in breakpoints(kink)):
            yield kink.step
    for step in lifting.graph.steps:
        if step.kind is Kind.LOOP and any(v.players and lifting.is_plain(v) for v in step.results):
            for body in jaxprs_in_params(step.equation.params):
                yield from _suspects(Lifting(Graph(body, [0] * len(body.invars))), lifted=False)


def _described(step: Step) -> str:
    name = (jax_function(step.site) or _NAMES.get(step.name, step.name)).lstrip("_")
    path, line, *_ = *source_info_util.summarize(step.site.source_info).rsplit(":", 2), "?"
    return f"{name} at {os.path.basename(path)}:{line.split()[0]}"


def unlifted(function: Traced, lifted: bool) -> list[str]:
    """Each with its line. Unless the solve has `lifted` any, that is all of them."""
    described = dict.fromkeys(map(_described, _suspects(function.program.analysis, lifted)))
    return [text for text in described if text.split()[0] not in _SMOOTH]
