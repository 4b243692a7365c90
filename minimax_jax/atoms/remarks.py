"""Name the kinks that were left as they are written, for the message of a failed solve."""

import collections
import os
from collections.abc import Iterator

from ..trace.graph import Graph, Step
from ..trace.primitives import Kind, jax_function
from ..unstable import jaxprs_in_params, source_info_util
from .breakpoints import places
from .lifting import Lifting

_NAMES = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
_NAMES |= {"select_n": "where", "clamp": "clip"}
_SMOOTH = "logsumexp", "softmax", "log_softmax", "xlogy", "entr"  # though they hold kinks


def _creases(lifting: Lifting, lifted: bool) -> Iterator[Step]:
    yield from reversed(list(lifting.creases()))
    # Kinks in one place stay as they are written if one of them turns out to have the wrong sign.
    counts = collections.Counter(place for kink in lifting.kinks for place in places(kink))
    for kink in lifting.kinks:
        if not lifted or any(counts[place] > 1 for place in places(kink)):
            yield kink.step
    for step in lifting.graph.steps:
        if step.kind is Kind.LOOP and any(v.players and lifting.is_plain(v) for v in step.results):
            for body in jaxprs_in_params(step.equation.params):
                yield from _creases(Lifting(Graph(body, [0] * len(body.invars))), lifted=False)


def _described(step: Step) -> str:
    name = (jax_function(step.site) or _NAMES.get(step.name, step.name)).lstrip("_")
    path, line, *_ = *source_info_util.summarize(step.site.source_info).rsplit(":", 2), "?"
    return f"{name} at {os.path.basename(path)}:{line.split()[0]}"


def unlifted(lifting: Lifting, lifted: bool) -> list[str]:
    """Each with its line. Unless the solve has `lifted` any, that is all of them."""
    described = dict.fromkeys(map(_described, _creases(lifting, lifted)))
    return [text for text in described if text.split()[0] not in _SMOOTH]
